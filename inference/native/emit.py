"""Translate a scalar JAX function into LLVM instructions that each work on a vector of lanes."""

import math
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from epiloop.models.numerics import at_least, at_most, log, polynomial


class UnsupportedError(Exception):
    """The function is not plain element-by-element arithmetic, so XLA has to run it."""


class Operand(NamedTuple):
    """An LLVM register or constant, and the type of its elements."""

    text: str
    dtype: np.dtype


def exp(x: jax.Array) -> jax.Array:
    """Return eˣ as 2ⁿ·eʳ with a Taylor series in r, since LLVM has no vector exponential."""
    info = np.finfo(x.dtype)
    integer = np.dtype(f"i{x.dtype.itemsize}")
    lowest, highest = (info.minexp + 1) * math.log(2), (info.maxexp - 1) * math.log(2)
    inside = at_most(at_least(x, lowest), highest)
    # Adding 1.5·2^digits rounds to a whole number, and leaves it in the lowest bits.
    rounder = 1.5 * 2.0**info.nmant + (info.maxexp - 1)
    rounded = inside / math.log(2) + rounder
    n = rounded - rounder
    r = inside - n * 0.693145751953125 - n * 1.42860682030941723212e-6  # ln 2, in two exact parts
    degree = 13 if x.dtype == jnp.float64 else 6
    series = polynomial(r, [1 / math.factorial(order) for order in range(degree + 1)])
    bits = lax.bitcast_convert_type(rounded, integer) << int(info.nmant)
    return jnp.where(x < lowest, 0.0, series * lax.bitcast_convert_type(bits, x.dtype))


def _integer_power(x: jax.Array, y: int) -> jax.Array:
    product = math.prod([x] * abs(y), start=jnp.ones_like(x))
    return product if y >= 0 else 1 / product


# Primitives that are written in terms of simpler ones.
_REWRITTEN: dict[str, Callable[..., Any]] = {
    "exp": lambda x, **_: exp(x),
    "log": lambda x, **_: jnp.where(x == 0, -jnp.inf, log(x)),
    "logistic": lambda x, **_: 1 / (1 + exp(-x)),
    "rsqrt": lambda x, **_: 1 / jnp.sqrt(x),
    "square": lambda x: x * x,
    "integer_pow": _integer_power,
    "sign": lambda x: jnp.where(x > 0, 1, jnp.where(x < 0, -1, x)),
    "max": lambda x, y: jnp.where((x > y) | (x != x), x, y),
    "min": lambda x, y: jnp.where((x < y) | (x != x), x, y),
    "neg": lambda x: -1 * x,
    "not": lambda x: x ^ True,
}
_UNCHANGED = {"stop_gradient", "copy", "broadcast_in_dim", "reshape", "squeeze"}
_CALLS = {"jit", "closed_call", "custom_jvp_call", "remat2", "checkpoint"}
_INTRINSICS = {name: name for name in ("sqrt", "floor", "ceil", "pow", "sin", "cos", "tanh")}
_INTRINSICS["abs"] = "fabs"

# No flag lets LLVM reorder sums or assume that values are finite.
_FLAGS = "contract arcp nsz"
_ON_FLOATS = {
    **{name: f"f{name} {_FLAGS}" for name in ("add", "sub", "mul", "div")},
    **{name: f"fcmp o{name}" for name in ("lt", "le", "gt", "ge", "eq")},
    "add_any": f"fadd {_FLAGS}",
    "ne": "fcmp une",
}
_ON_INTEGERS = {
    **{name: name for name in ("add", "sub", "mul", "and", "or", "xor")},
    "shift_left": "shl",
    "shift_right_arithmetic": "ashr",
}
_CONVERSIONS = {"bf": "uitofp", "if": "sitofp", "ff+": "fpext", "ff-": "fptrunc", "ii-": "trunc"}
_TYPES = {"float32": "float", "float64": "double", "int32": "i32", "int64": "i64", "bool": "i1"}


class Emitter:
    """Collects the instructions of one LLVM function."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.lines: list[str] = []
        self.declarations: set[str] = set()

    def vector(self, dtype: np.dtype) -> str:
        if dtype.name not in _TYPES:
            raise UnsupportedError(dtype.name)
        return f"<{self.width} x {_TYPES[dtype.name]}>"

    def typed(self, operand: Operand) -> str:
        return f"{self.vector(operand.dtype)} {operand.text}"

    def assign(self, instruction: str) -> str:
        """Add an instruction, and return the register that holds its result."""
        register = f"%v{len(self.lines)}"
        self.lines.append(f"{register} = {instruction}")
        return register

    def constant(self, value: Any, dtype: np.dtype) -> Operand:
        number = np.asarray(value).astype(dtype)
        if number.ndim:
            raise UnsupportedError("an array constant")
        self.vector(dtype)
        text = str(int(number)) if dtype.kind != "f" else f"0x{struct.pack('>d', number).hex()}"
        return Operand(f"splat ({_TYPES[dtype.name]} {text})", dtype)

    def call(self, function: Callable[..., Any], operands: Sequence[Operand]) -> list[Operand]:
        """Trace a function of scalars, and emit it. Its results come back as a flat list."""
        shapes = [jax.ShapeDtypeStruct((), operand.dtype) for operand in operands]
        return self._jaxpr(jax.make_jaxpr(function)(*shapes), operands)

    def _jaxpr(self, closed: Any, operands: Sequence[Operand]) -> list[Operand]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.invars, operands, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            known[variable] = self.constant(value, variable.aval.dtype)

        def read(x: Any) -> Operand:
            return self.constant(x.val, x.aval.dtype) if isinstance(x, core.Literal) else known[x]

        for equation in jaxpr.eqns:
            if any(variable.aval.shape for variable in equation.outvars):
                raise UnsupportedError(f"an array from {equation.primitive.name}")
            results = self._equation(equation, [read(x) for x in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(x) for x in jaxpr.outvars]

    def _equation(self, equation: Any, operands: list[Operand]) -> list[Operand]:
        name, parameters = equation.primitive.name, equation.params
        if name in _CALLS:
            return self._jaxpr(parameters.get("jaxpr") or parameters["call_jaxpr"], operands)
        if name in _REWRITTEN:
            return self.call(lambda *x: _REWRITTEN[name](*x, **parameters), operands)
        if name == "optimization_barrier":
            return operands
        if len(equation.outvars) != 1 or not operands:
            raise UnsupportedError(name)
        dtype = equation.outvars[0].aval.dtype
        if name in _UNCHANGED or (name == "convert_element_type" and operands[0].dtype == dtype):
            return operands
        return [Operand(self.assign(self._instruction(name, operands, dtype)), dtype)]

    def _instruction(self, name: str, operands: list[Operand], dtype: np.dtype) -> str:
        first, result = operands[0], self.vector(dtype)
        binary = _ON_FLOATS if first.dtype.kind == "f" else _ON_INTEGERS
        alike = all(operand.dtype == first.dtype for operand in operands)
        if name in binary and alike:
            return f"{binary[name]} {self.typed(first)}, {operands[1].text}"
        if name == "select_n" and first.dtype.kind == "b":
            return f"select {', '.join(self.typed(operands[i]) for i in (0, 2, 1))}"
        if name == "bitcast_convert_type":
            return f"bitcast {self.typed(first)} to {result}"
        if name in _INTRINSICS and first.dtype.kind == "f" and alike:
            function = f"{result} @llvm.{_INTRINSICS[name]}.v{self.width}f{dtype.itemsize * 8}"
            self.declarations.add(f"declare {function}({', '.join([result] * len(operands))})")
            return f"call {function}({', '.join(map(self.typed, operands))})"
        kinds = first.dtype.kind + dtype.kind
        if first.dtype.kind == dtype.kind:
            kinds += "+" if dtype.itemsize > first.dtype.itemsize else "-"
        if name == "convert_element_type" and kinds in _CONVERSIONS:
            return f"{_CONVERSIONS[kinds]} {self.typed(first)} to {result}"
        raise UnsupportedError(name)
