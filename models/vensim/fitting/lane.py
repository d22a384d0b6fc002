"""One region's equations as a list of scalar operations, simplified as they are written down.

What no parameter moves is `known`: an array by step and region, worked out beforehand.
"""

from collections.abc import Callable, Collection, Iterable
from enum import IntEnum
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from epiloop.data_pipeline.errors import InputError
from epiloop.models.vensim.operations import SMALLEST_DIVISOR, Op, Tables, function_of

MAX_OPERATIONS = 20_000
HUGE = 1e30  # as large as :NA:

_LOGIC = ("less", "at_most", "equal", "and", "or", "not")
_NO_GRADIENT = (*_LOGIC, "floor", "detached")


class Kind(IntEnum):
    KNOWN = 0
    STEADY = 1  # it follows from the parameters, and keeps its value through the run
    TIMED = 2  # and from known series
    MOVING = 3  # and from the states


class Entry(NamedTuple):
    """An operation of `operations.Op` in lower case, or a leaf: known, parameter, state or time."""

    op: str
    arguments: tuple[int, ...]
    kind: Kind
    value: Any = None  # a known (step or 1, region) array, or a parameter's name


class Lane:
    """Entries are numbered in an order in which they can be computed."""

    def __init__(self, regions: int, time_step: float, smooth: bool) -> None:
        self.regions, self.time_step, self._smooth = regions, time_step, smooth
        self.entries: list[Entry] = []
        self.states: dict[int, tuple[int, int, bool]] = {}  # first value; rate or next; is a rate
        self.names: dict[int, str] = {}  # of the entries that are a variable's element
        self.positive: set[int] = set()  # parameters that are never below 0
        self._numbers: dict[Any, int] = {}
        self._blurred: set[int] = set()  # truths that may lie between 0 and 1

    def __getitem__(self, entry: int) -> Entry:
        return self.entries[entry]

    def _entered(self, identity: Any, entry: Entry) -> int:
        if identity not in self._numbers:
            if len(self.entries) >= MAX_OPERATIONS:
                raise InputError(
                    f"The payoff needs more than {MAX_OPERATIONS:,} operations a step, which is "
                    "the limit for a fit. If the model's regions are independent, use --across."
                )
            self._numbers[identity] = len(self.entries)
            self.entries.append(entry)
        return self._numbers[identity]

    def known(self, values: Any) -> int:
        """Enter a number, or an array that broadcasts to (step, region)."""
        values = np.atleast_2d(np.asarray(values, float))
        values = np.nan_to_num(values, nan=1e300, posinf=1e300, neginf=-1e300) + 0.0
        values = values[:1] if (values == values[:1]).all() else values
        values = np.broadcast_to(values, (len(values), self.regions))
        identity = len(values), hash(values.tobytes()), values.sum()
        return self._entered(identity, Entry("known", (), Kind.KNOWN, values))

    def leaf(self, op: str, kind: Kind, name: Any = None) -> int:
        """Enter a parameter or the time, or with no name a new state."""
        return self._entered((op, name or len(self.entries)), Entry(op, (), kind, name))

    def number(self, entry: int) -> float | None:
        """Return an entry's value, if it has one everywhere and always."""
        values = self[entry].value
        same = (
            self[entry].kind == Kind.KNOWN and len(values) == 1 and (values == values[0, 0]).all()
        )
        return float(values[0, 0]) if same else None

    def truth(self, entry: int) -> bool | None:
        """Return whether an entry is true, if it is so or not so everywhere and always."""
        if self[entry].kind > Kind.KNOWN or self[entry].value.any() != self[entry].value.all():
            return None
        return bool(self[entry].value.any())

    def varies(self, entry: int) -> bool:
        """Return whether an entry changes from step to step."""
        own = self[entry]
        return own.kind > Kind.STEADY or (own.kind == Kind.KNOWN and len(own.value) > 1)

    def make(self, op: str, *arguments: int) -> int:
        """Enter an operation, or something simpler that has its value."""
        if all(self[x].kind == Kind.KNOWN for x in arguments):
            with np.errstate(all="ignore"):
                return self.known(
                    function_of(Op[op.upper()], Tables())(*(self[x].value for x in arguments))
                )
        simpler = self._simpler(op, *arguments)
        if simpler is None and self._smooth:
            simpler = self._smoothed(op, *arguments)
        return self._plain(op, *arguments) if simpler is None else simpler

    def _plain(self, op: str, *arguments: int) -> int:
        kind = max(
            Kind.TIMED if any(map(self.varies, arguments)) else Kind.STEADY,
            *(self[x].kind for x in arguments),
        )
        return self._entered((op, arguments), Entry(op, arguments, kind))

    def _simpler(self, op: str, a: int, b: int = 0, c: int = 0) -> int | None:
        x, y = self.number(a), self.number(b)
        match op:
            case "add" | "multiply" | "min" | "max" | "and" | "or" if self[a].kind < self[b].kind:
                return self.make(op, b, a)
            case "add" | "subtract" if y == 0:
                return a
            case "multiply" | "divide" | "power" if y == 1:
                return a
            case "multiply" | "and" if y == 0:
                return b
            case "divide" if x == 0:
                return a
            case "divide" if self.varies(a) and not self.varies(b):
                return self.make("multiply", a, self.make("divide", self.known(1), b))
            case "xidz" if (not self.varies(b) and self.varies(a)) or self[b].kind == Kind.KNOWN:
                small = self.make("less", self.make("abs", b), self.known(SMALLEST_DIVISOR))
                divisor = self.make("select", small, self.known(1), b)
                return self.make("select", small, c, self.make("divide", a, divisor))
            case "power" if y == 0.5:
                return self.make("sqrt", a)
            case "power" if y is not None and y.is_integer() and abs(y) <= 8:
                half = self.make("power", a, self.known(abs(y) // 2)) if y else self.known(1)
                whole = self.make(
                    "multiply", self.make("multiply", half, half), a if y % 2 else self.known(1)
                )
                return whole if y >= 0 else self.make("divide", self.known(1), whole)
            case "power" if self[a].kind == Kind.KNOWN and (self[a].value > 0).all():
                return self.make("exp", self.make("multiply", b, self.make("ln", a)))
            case "select" if b == c or self.truth(a) is not None:
                return b if self.truth(a) else c
        return None

    def _smoothed(self, op: str, a: int, b: int = 0, c: int = 0) -> int | None:
        """Let a moment that parameters set fall inside a step, which then counts in part.

        In the middle of a step that gives Vensim's numbers, and between two middles a line.
        """
        make, one = self.make, self.known(1)
        if op in ("less", "at_most") and any(
            self._is_clock(x) and self[y].kind == Kind.STEADY for x, y in ((a, b), (b, a))
        ):
            share = make(
                "add",
                make("divide", make("subtract", b, a), self.known(self.time_step)),
                self.known(0.5),
            )
            result = self._plain(
                "smooth", make("min", make("max", share, self.known(0)), one), self._plain(op, a, b)
            )
        elif op == "select" and a in self._blurred:
            blend = make("add", c, make("multiply", a, make("subtract", b, c)))
            blend = make("select", make("at_most", a, self.known(0)), c, blend)
            return make("select", make("less", a, one), blend, b)
        elif op == "not" and a in self._blurred:
            result = make("subtract", one, a)
        elif op in ("and", "or") and self._blurred & {a, b}:
            a, b = (x if x in self._blurred else make("not", make("not", x)) for x in (a, b))
            both = make("multiply", a, b)
            result = both if op == "and" else make("subtract", make("add", a, b), both)
        else:
            return None
        self._blurred.add(result)
        return result

    def _is_clock(self, entry: int) -> bool:
        known = self[entry].kind == Kind.KNOWN and self.varies(entry)
        return known and np.allclose(np.diff(self[entry].value, axis=0), self.time_step, atol=0)

    def look_up(self, op: str, x: int, tables: list[tuple[np.ndarray, np.ndarray]]) -> int:
        """Enter each region's table at x, as a choice among its pieces."""
        size, make, known = max(len(own) for own, _ in tables), self.make, self.known
        xs, ys = (
            np.array([np.pad(own[k], (0, size - len(own[k])), "edge") for own in tables]).T
            for k in (0, 1)
        )

        def piece(passed: Iterable[int], values: np.ndarray) -> int:
            choices = zip(passed, values[1:], strict=True)
            return reduce(
                lambda before, x: make("select", x[0], known(x[1]), before),
                choices,
                known(values[0]),
            )

        if op == "backward":
            return piece([make("at_most", known(at), x) for at in xs[1:]], ys)
        passed = [make("less", known(at), x) for at in xs]
        if op == "forward":
            return piece(passed[:-1], ys)
        rise, run = np.diff(ys, axis=0), np.diff(xs, axis=0)
        slopes = np.pad(np.divide(rise, run, out=0 * run, where=run > 0), ((1, 1), (0, 0)))
        offset = make("subtract", x, piece(passed, np.r_[xs[:1], xs]))
        return make(
            "add", piece(passed, np.r_[ys[:1], ys]), make("multiply", piece(passed, slopes), offset)
        )

    def needs(
        self,
        roots: Iterable[int],
        follow: Callable[[int], Iterable[int]] | None = None,
        stop: Collection[int] = (),
    ) -> list[int]:
        """Return entries and all that they need, in order: by default, within one step."""
        found, waiting = set(), list(roots)
        while waiting:
            if (entry := waiting.pop()) not in found:
                found.add(entry)
                if entry not in stop:
                    waiting += follow(entry) if follow else self[entry].arguments
        return sorted(found)

    def over_time(self, entry: int) -> tuple[int, ...]:
        """Return an entry's arguments, or what a state starts from and moves by."""
        return self.states[entry][:2] if entry in self.states else self[entry].arguments

    def with_gradient(self, entry: int) -> tuple[int, ...]:
        """Return those of `over_time` in which an entry has a gradient."""
        op, arguments = self[entry].op, self.over_time(entry)
        return () if op in _NO_GRADIENT else arguments[1:] if op == "select" else arguments

    def support(self, entry: int) -> np.ndarray:
        """Return by step and region where an entry may be other than 0."""
        found: dict[int, np.ndarray] = {}
        for x in self.needs([entry]):
            op, arguments, _, value = self[x]
            own = [found[y] for y in arguments]
            if op == "select" and self[arguments[0]].kind == Kind.KNOWN:
                found[x] = np.where(*own)
            elif op in ("add", "subtract", "select"):
                found[x] = own[-1] | own[-2]
            elif op in ("multiply", "and", "divide"):
                found[x] = own[0] & (own[1] | (op == "divide"))
            else:
                found[x] = value != 0 if op == "known" else np.ones((1, self.regions), bool)
        return found[entry]

    def sign(self, entry: int) -> int:
        """Return 1 if an entry is never negative, -1 if it is never positive, and else 0."""
        found: dict[int, set[int]] = {}  # the signs that each may have
        for x in self.needs([entry]):
            op, arguments, _, value = self[x]
            own = [found[y] for y in arguments]
            if op == "known":
                found[x] = {s for s in (1, -1) if ((s * value > 0) & (abs(value) < HUGE)).any()}
            elif op in ("abs", "sqrt", "exp", "smooth", *_LOGIC) or x in self.positive:
                found[x] = {1}
            elif op in ("multiply", "divide", "xidz"):
                found[x] = (
                    {1} if arguments[0] == arguments[1] else {s * t for s in own[0] for t in own[1]}
                )
                found[x] |= own[2] if op == "xidz" else set()
            elif op in ("add", "select", "subtract"):
                found[x] = own[-2] | {-s if op == "subtract" else s for s in own[-1]}
            elif (op == "max" and (-1 not in own[0] or -1 not in own[1])) or (
                op == "power" and -1 not in own[0]
            ):
                found[x] = {1}
            else:
                found[x] = {1, -1}
        return sum(found[entry])
