"""A compiled loop: like `lax.scan` on a block of lanes, reading and writing NumPy arrays."""

import ctypes
import logging
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epiloop.models.backends.native import machine
from epiloop.models.backends.native.emit import Emitter, Operand, UnsupportedError

CACHE_LINE = 64  # bytes
_LOOK_AHEAD = 2  # steps
_FLUSH_TO_ZERO = 0x8040  # x86 control bits. Subnormal numbers are very slow on some processors.


def on_lists(step: Callable[..., Any]) -> Callable[..., Any]:
    """Let a step take each of its vectors as a list of scalars."""
    return lambda *vectors: step(*(list(jnp.unstack(x)) if len(x) else [] for x in vectors))


def aligned(rows: int, quantities: int, width: int, dtype: np.dtype) -> np.ndarray:
    """Return zeros in which no vector straddles two cache lines, which would slow it."""
    size = rows * quantities * width * dtype.itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    return (
        memory[-memory.ctypes.data % CACHE_LINE :][:size]
        .view(dtype)
        .reshape(rows, quantities, width)
    )


class Loop:
    """Runs `step(carry, constants, *reads) -> (carry, *writes)`, each a vector for one lane.

    Every array has the shape (row, quantity, lane); the carry and the constants have one row.
    `sizes` gives the number of quantities in the carry, the constants and each array read, and
    `writes` in each array written. `streamed` numbers the arrays to fetch ahead of their use.
    A step that cannot be made native runs on XLA instead, and `refusal` then says why.
    """

    def __init__(
        self, step: Callable[..., Any], sizes: Sequence[int], writes: Sequence[int], width: int,
        dtype: np.dtype, streamed: Sequence[int] = (),
    ) -> None:  # fmt: skip
        if width & (width - 1):  # LLVM would pad each vector, and write past the arrays
            raise ValueError(f"A loop's width must be a power of two, not {width}.")
        self.dtype = dtype
        self.shapes = [(size, width) for size in (*sizes, *writes)]
        self._step, self._given = step, len(sizes)
        self.refusal = ""
        try:
            if not machine.available():
                raise UnsupportedError("a machine without native code")
            with jax.enable_x64(dtype == np.float64):
                self._source = _source(step, sizes, writes, Emitter(width), dtype, streamed)
        except UnsupportedError as error:
            self.refusal = str(error)

    @cached_property
    def _run(self) -> Callable[..., None] | None:
        if self.refusal:
            return None
        try:
            address = machine.address(self._source)
        except RuntimeError as error:
            self.refusal = "code that LLVM cannot build"
            logging.getLogger("epiloop").warning("Using XLA for %s: %s", self.refusal, error)
            return None
        pointers = [ctypes.c_void_p] * (1 + len(self.shapes))
        return ctypes.CFUNCTYPE(None, ctypes.c_int64, *pointers)(address)

    @property
    def native(self) -> bool:
        """Whether it runs as native code, which is compiled to find out."""
        return self._run is not None

    @cached_property
    def _scan(self) -> Callable[..., Any]:
        def one_lane(carry: Any, constants: Any, reads: Any) -> Any:
            def step(carry: Any, row: Any) -> tuple[Any, Any]:
                results = jax.tree.leaves(self._step(carry, constants, *row[1:]))
                flat = jnp.concatenate([carry[:0], *map(jnp.ravel, results)], dtype=self.dtype)
                return flat[: len(carry)], flat[len(carry) :]

            return jax.lax.scan(step, carry, reads)

        return jax.jit(jax.vmap(one_lane, -1, -1))

    def _on_xla(self, rows: np.ndarray, carry: np.ndarray, *arrays: np.ndarray) -> None:
        count = self._given - 2
        reads = [array[row] for array, row in zip(arrays[1 : 1 + count], rows.T, strict=False)]
        steps = np.zeros((len(rows), carry.shape[-1]), self.dtype)  # for a loop that reads nothing
        with jax.enable_x64(self.dtype == np.float64):
            carry[0], written = jax.device_get(self._scan(carry[0], arrays[0][0], [steps, *reads]))
        for array, row in zip(arrays[1 + count :], rows.T[count:], strict=True):
            array[row], written = np.split(written, [array.shape[1]], axis=1)

    def __call__(self, rows: np.ndarray, *arrays: np.ndarray) -> None:
        """Update the carry in place. `rows` is (step, array): the row of each array after it."""
        self.bound(rows, *arrays)()

    def bound(self, rows: np.ndarray, *arrays: np.ndarray) -> Callable[[], None]:
        """Check the arguments once, and return a call that works on these very arrays."""
        if not len(rows):
            return lambda: None
        highest = [0, 0, *np.ascontiguousarray(rows.T).max(axis=1).tolist()]
        for array, shape, row in zip(arrays, self.shapes, highest, strict=True):
            fits = array.shape[1:] == shape and row < len(array) and array.dtype == self.dtype
            if not (fits and array.flags.c_contiguous):
                raise ValueError(f"The loop needs {row + 1} rows of {shape}, not {array.shape}.")
        rows = np.ascontiguousarray(rows, np.uint64)
        if self._run is None:
            return partial(self._on_xla, rows, *arrays)
        call = partial(self._run, len(rows), *(array.ctypes.data for array in (rows, *arrays)))
        vars(call)["arrays"] = (rows, arrays)  # which must live as long as their addresses
        return call


def _source(
    step: Callable[..., Any], sizes: Sequence[int], writes: Sequence[int], code: Emitter,
    dtype: np.dtype, streamed: Sequence[int],
) -> str:  # fmt: skip
    counts, vector = (*sizes, *writes), code.vector(dtype)

    def addresses(array: int, step: str = "%step") -> list[str]:
        row = "0"
        if array >= 2:
            table = f"[{len(counts) - 2} x i64], ptr %rows, i64 {step}, i64 {array - 2}"
            row = code.assign(f"load i64, ptr {code.assign(f'getelementptr {table}')}")
        start = f"getelementptr [{counts[array]} x {vector}], ptr %array{array}, i64 {row}"
        return [code.assign(f"{start}, i64 {quantity}") for quantity in range(counts[array])]

    def load(array: int) -> Operand:
        cells = [code.assign(f"load {vector}, ptr {at}, {alignment}") for at in addresses(array)]
        return Operand(np.array(cells, object), dtype)

    # A tape outgrows the caches, and processors do not foresee one that is read backwards.
    ahead, last = code.assign(f"add i64 %step, {_LOOK_AHEAD}"), code.assign("sub i64 %steps, 1")
    soon = code.assign(f"call i64 @llvm.umin.i64(i64 {ahead}, i64 {last})")
    fetches = [
        f"call void @llvm.prefetch.p0(ptr {line}, i32 {int(array >= len(sizes))}, i32 3, i32 1)"
        for array in streamed
        for at in addresses(array, soon)
        for offset in range(0, code.width * dtype.itemsize, CACHE_LINE)
        for line in [code.assign(f"getelementptr i8, ptr {at}, i64 {offset}")]
    ]
    first, alignment = len(code.lines), f"align {dtype.itemsize}"
    results = code.call(step, [load(array) for array in range(len(sizes))])
    cells = [cell for result in results for cell in result.cells.flat]
    targets = [at for array in (0, *range(len(sizes), len(counts))) for at in addresses(array)]
    for cell, at in zip(cells, targets, strict=True):
        code.lines.append(f"store {vector} {cell}, ptr {at}, {alignment}")

    # Spread out, since a burst of fetches stalls the processor as a miss would.
    for place, fetch in zip(
        np.linspace(len(code.lines), first, len(fetches)), fetches[::-1], strict=True
    ):
        code.lines.insert(int(place), fetch)
    return _function(code, len(counts))


def _function(code: Emitter, arrays: int) -> str:
    """Return the text of a function that repeats the emitted step."""
    enter = leave = ""
    if machine.is_x86():
        code.declarations |= {f"declare void @llvm.x86.sse.{op}mxcsr(ptr)" for op in ("st", "ld")}
        enter = f"""%saved = alloca i32
            %wanted = alloca i32
            call void @llvm.x86.sse.stmxcsr(ptr %saved)
            %before = load i32, ptr %saved
            %flushing = or i32 %before, {_FLUSH_TO_ZERO}
            store i32 %flushing, ptr %wanted
            call void @llvm.x86.sse.ldmxcsr(ptr %wanted)"""
        leave = "call void @llvm.x86.sse.ldmxcsr(ptr %saved)"
    arguments = "".join(f", ptr noalias %array{array}" for array in range(arrays))
    return "\n".join([
        *sorted(code.declarations),
        "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)",
        "declare i64 @llvm.umin.i64(i64, i64)",
        f"define void @run(i64 %steps, ptr noalias %rows{arguments}) #0 {{",
        "entry:", enter, "br label %loop",
        "loop:", "%step = phi i64 [0, %entry], [%next, %loop]", *code.lines,
        "%next = add i64 %step, 1", "%more = icmp slt i64 %next, %steps",
        "br i1 %more, label %loop, label %done",
        "done:", leave, "ret void", "}",
        f"attributes #0 = {{ nounwind alignstack={CACHE_LINE}",  # or a spill would straddle two
        '"prefer-vector-width"="512" "probe-stack"="inline-asm" }',
    ])  # fmt: skip
