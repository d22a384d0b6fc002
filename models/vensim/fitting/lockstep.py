"""Follow the graph from the payoff in all regions at once, to find their common equations."""

from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.vensim.syntax import NA, Equation
from epiloop.models.vensim.fitting.lane import Kind, Lane
from epiloop.models.vensim.fitting.unknowns import CoupledError, Element, Regions, Unknown
from epiloop.models.vensim.operations import ARITY, IS_PIPE, IS_STATE, Op, among
from epiloop.models.vensim.run import MAX_CELLS, Run
from epiloop.models.vensim.translation import CONTROLS, Translation

MAX_DELAY = 1000  # steps of a fixed delay, each of which is a state

_Visit = Generator[tuple[np.ndarray, bool], int, int]
_CORNERS = 16


class Known:
    """Which nodes the parameters move, and the whole run of the others that those use."""

    def __init__(
        self, model: Translation, elements: Sequence[Element], roots: np.ndarray, method: str
    ) -> None:
        graph = model.graph
        self.model, self.elements, self.staged = model, elements, method != "euler"
        used = graph.ancestors(np.concatenate([roots, *(ids for _, ids in model.settled)]))
        self._free = np.array([element.node for element in elements], int)
        self.ranges = np.array([(x.low, x.value, x.high) for x in elements]).T
        for name in CONTROLS[:3]:
            if cause := self._cause(model.control(name).ids):
                raise InputError(
                    f"{model.path}: {cause} cannot be fitted, since it sets {name.upper()}. Give "
                    f'that a number, with --set "{name.upper()}=…".'
                )
        self.moved = self._following(used, self._free)
        for equation, ids in model.settled:
            if self.moved[np.intersect1d(ids, used)].any():
                self._refuse_settled(equation, ids, roots)
        if self.staged:  # Runge-Kutta's stages need these between the steps too
            self.moved |= self._following(used, used[among(Op.STOCK, Op.TIME)[graph.op[used]]])
        used = graph.ancestors(roots)
        edge = np.union1d(graph.arguments[used[self.moved[used]]], roots)
        run = Run(model, edge := edge[~self.moved[edge]], method)
        self.span, self._slots = run.span, np.zeros(graph.size, int)
        if not run.span.fixed:
            raise InputError(f"{model.path}: a fit needs a constant TIME STEP and FINAL TIME.")
        slots, self._slots[edge] = np.unique(run.program.slots(edge), return_inverse=True)
        timed = run.program.changes(slots)
        if timed.sum() * run.span.steps > MAX_CELLS:
            raise InputError(
                f"{model.path}: its data pass the limit of {MAX_CELLS:,} numbers for a fit."
            )
        self._series = np.array([run.values[slots[timed]] for _ in run])
        self._last, self._columns = run.values[slots], np.where(timed, timed.cumsum() - 1, -1)

    def _cause(self, ids: np.ndarray) -> str:
        """Return the name of a free element that has a part in some nodes, or nothing."""
        causes = set(self.model.graph.ancestors(ids).tolist())
        return next((element.label for element in self.elements if element.node in causes), "")

    def _refuse_settled(self, equation: Equation, ids: np.ndarray, roots: np.ndarray) -> None:
        """A parameter may not shape the graph, unless the payoff has no need of that part."""
        graph, model = self.model.graph, self.model
        own = model.variable(equation.name.text).ids
        if np.isin(own[own > 0], graph.ancestors(roots)).any():
            name = self._cause(ids)
            raise InputError(
                f"{model.path}, line {equation.line}: {equation.name}: {name} cannot be fitted, "
                "since it sets an order, a length, an offset or data. Take it out of the .voc file."
            )

    def _following(self, used: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Return a mask of some nodes and of all, among `used`, that they have a part in."""
        graph = self.model.graph
        inputs = graph.arguments[used].ravel()
        order = np.argsort(inputs, kind="stable")
        inputs, users = inputs[order], used[order // 3]

        def users_of(ids: np.ndarray) -> np.ndarray:
            start, end = inputs.searchsorted(ids), inputs.searchsorted(ids, "right")
            counts = end - start
            return users[np.repeat(end - counts.cumsum(), counts) + np.arange(counts.sum())]

        mask = np.zeros(graph.size, bool)
        mask[graph.reach(first, users_of)] = True
        return mask

    def values(self, ids: np.ndarray, initial: bool) -> np.ndarray:
        """Return (step or 1, node) values."""
        if initial:
            return self.model.graph.initial(ids)[None]
        last, columns = self._last[self._slots[ids]], self._columns[self._slots[ids]]
        return (
            last[None]
            if (columns < 0).all()
            else np.where(columns < 0, last, self._series[:, columns])
        )

    def at(self, ids: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return initial values with each free element at a share of the way between its bounds."""
        graph, nodes, (low, value, high) = self.model.graph, self._free, self.ranges
        graph.assign(nodes, low + shares * (high - low))
        found = graph.initial(ids)
        graph.assign(nodes, value)
        return found


class Lockstep:
    """Writes into a `Lane` the entry for any array that has a node for each region."""

    def __init__(
        self, known: Known, unknowns: Sequence[Unknown], regions: Regions, smooth: bool
    ) -> None:
        self.known, self.regions, self.model = known, regions, known.model
        self.lane = Lane(len(regions.names), known.span.step, smooth)
        self.sources: dict[int, np.ndarray] = {}  # by known series, its nodes
        self._unknowns = {element.node: x for x in unknowns for element in x.elements}
        self._entries: dict[tuple[bytes, bool], int] = {}
        self._states: list[tuple[int, np.ndarray]] = []
        self._variables = list(self.model.variables.values())
        self._owner = np.full(self.model.graph.size, -1)
        for number, variable in enumerate(self._variables):
            self._owner[variable.ids[variable.ids > 0]] = number

    def entry(self, ids: Any) -> int:
        """Return the entry of some nodes, with every state that it needs in place."""
        found = self._resolved(np.broadcast_to(ids, self.lane.regions).astype(np.int32), False)
        while self._states:
            self._close(*self._states.pop())
        return found

    def _resolved(self, ids: np.ndarray, initial: bool) -> int:
        """A model may be deeper than Python's stack, so each visit asks for the next."""
        asked: Any = ids, initial
        visits: list[tuple[Any, _Visit]] = []
        while True:
            answer: Any = self._entries.get(name := (asked[0].tobytes(), asked[1]))
            if answer is None:
                visits.append((name, self._visit(*asked)))
            while visits:
                try:
                    asked = visits[-1][1].send(answer)
                    break
                except StopIteration as done:
                    answer = self._entries[visits.pop()[0]] = done.value
            else:
                return answer

    def name(self, node: int) -> str:
        """Return the name, without its region, of the element that a node is."""
        if self._owner[node] < 0:
            return ""
        variable = self._variables[self._owner[node]]
        return self.regions.split(
            variable, next(variable.elements(np.flatnonzero(variable.ids == node)))
        )[0]

    def _visit(self, ids: np.ndarray, initial: bool) -> _Visit:
        graph, lane, moved = self.model.graph, self.lane, self.known.moved[ids]
        if not moved.any():
            self.sources.setdefault(entry := lane.known(self.known.values(ids, initial)), ids)
            return entry
        ops, arguments = graph.view(ids, initial)
        if (copies := (ops == Op.COPY) & moved).any() and (graph.op[ids] != Op.DETACHED).all():
            entry = yield np.where(copies, arguments[:, 0], ids), initial
            if not initial and entry not in lane.names and (name := self.name(ids[0])):
                lane.names[entry] = name
            return entry
        if not moved.all() or (ops != ops[0]).any():
            raise CoupledError("they do not all have the same equations")
        op, inputs = Op(graph.op[ids[0]]), [np.ascontiguousarray(x) for x in graph.arguments[ids].T]
        if op == Op.CONSTANT:
            return self._parameter(ids)
        if op == Op.TIME:
            return (
                lane.known(self.known.span.start)
                if initial
                else lane.leaf("time", Kind.MOVING, "time")
            )
        if op == Op.FROZEN:
            return (yield inputs[0], True)
        if IS_STATE[op]:
            self._states.append((entry := lane.leaf("state", Kind.MOVING), ids))
            return entry
        if op >= Op.NOISE:
            raise InputError(
                f"{self.model.path}: {self._user(ids[0])} draws random numbers whose distribution "
                "or seed the parameters move, which cannot be fitted. Switch that noise off."
            )
        if op == Op.MULTIPLY and self.known.moved[inputs[0]].any():
            inputs[:2] = inputs[1::-1]  # what is switched off is then never visited
        first = yield inputs[0], initial
        if op == Op.SELECT and lane.truth(first) is not None:
            return (yield inputs[1 if lane.truth(first) else 2], initial)
        if op == Op.MULTIPLY and lane.number(first) == 0:
            return first
        if op >= Op.INTERPOLATE:
            tables = [graph.tables.points(x) for x in graph.initial(inputs[1])]
            return lane.look_up(
                op.name.lower(), first, [x if len(x[0]) else (np.array([NA]),) * 2 for x in tables]
            )
        others = []
        for own in inputs[1 : ARITY[op]]:
            others.append((yield own, initial))
        return lane.make(op.name.lower(), first, *others)

    def _parameter(self, ids: np.ndarray) -> int:
        unknown = self._unknowns[int(ids[0])]
        if (ids != unknown.column("node")).any():
            raise CoupledError(f"one of them depends on another's {unknown.name}")
        entry = self.lane.leaf("parameter", Kind.STEADY, unknown.name)
        self.lane.names[entry] = unknown.name
        if unknown.column("low").min() >= 0:
            self.lane.positive.add(entry)
        return entry

    def _user(self, node: int) -> str:
        """Return the variable in whose equation a node is."""
        graph = self.model.graph
        while self._owner[node] < 0 and len(
            users := np.argwhere(graph.arguments[: graph.size] == node)
        ):
            node = users[-1, 0]
        return self.model.label(node)

    def _close(self, state: int, ids: np.ndarray) -> None:
        """Say what a state starts from and how it moves."""
        graph, lane = self.model.graph, self.lane
        op, inputs = graph.op[ids[0]], [np.ascontiguousarray(x) for x in graph.arguments[ids].T]
        first, change = self._resolved(inputs[0], True), self._resolved(inputs[1], False)
        if IS_PIPE[op]:
            return self._pipe(state, ids, first, change, inputs[2])
        lane.states[state] = first, change, op == Op.STOCK

    def _pipe(
        self, state: int, ids: np.ndarray, first: int, entering: int, steps: np.ndarray
    ) -> None:
        """A delay becomes a row of states, as long as its parameters' bounds may make it."""
        lane, make, count = self.lane, self.lane.make, self._resolved(steps, False)
        if lane[count].kind == Kind.KNOWN:
            longest = lane[count].value.max()
        elif lane[count].kind == Kind.STEADY:
            corners = np.random.default_rng(0).integers(
                2, size=(_CORNERS, len(self.known.elements))
            )
            longest = np.nanmax(
                [self.known.at(steps, x) for x in (0 * corners[0], *corners, *1 - corners)]
            )
        else:
            longest = np.inf
        if (
            not (longest := min(longest, self.known.span.steps + 1)) <= MAX_DELAY
            or lane[count].kind > Kind.STEADY
        ):
            raise InputError(
                f"{self.model.path}: {self._user(ids[0])} cannot be fitted: a discrete delay must "
                f"last at most {MAX_DELAY:,} steps, and its time must not follow the stocks."
            )
        zero, opening = lane.known(0), self._resolved(steps, True)
        row = [state, *(lane.leaf("state", Kind.MOVING) for _ in range(int(longest) - 1))]
        for place, (own, behind) in enumerate(zip(row, [*row[1:], zero], strict=True), start=1):
            here = make("equal", count, lane.known(place))
            arriving = (
                make("add", behind, entering)
                if self.model.graph.op[ids[0]] == Op.PIPE_ADD
                else entering
            )
            start = make("select", make("at_most", lane.known(place), opening), first, zero)
            if (
                place == 1 and longest <= self.known.span.steps
            ):  # a longer delay must not pass unseen
                start = make(
                    "select",
                    make("at_most", opening, lane.known(longest)),
                    start,
                    lane.known(np.nan),
                )
            lane.states[own] = start, make("select", here, arriving, behind), False
