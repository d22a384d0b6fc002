"""A `.vpd` file's elements as nodes of the graph. The payoff is their sum, and is maximised."""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from epiloop.data_pipeline.changes import some
from epiloop.data_pipeline.errors import InputError, unknown
from epiloop.data_pipeline.vensim.settings import PayoffElement
from epiloop.data_pipeline.vensim.syntax import NA, Equation, Name, key
from epiloop.models.vensim.functions.data import NO_POINTS, Points, as_data, points_of
from epiloop.models.vensim.graph import Nodes
from epiloop.models.vensim.operations import Op
from epiloop.models.vensim.run import Span
from epiloop.models.vensim.site import Site
from epiloop.models.vensim.translation import Translation
from epiloop.models.vensim.variables import Variable

POLICY_PAYOFFS = ("integral", "sum")

_log = logging.getLogger("epiloop")


def _ln(x: Nodes) -> Nodes:
    return x.through(Op.LN)


ERRORS: dict[str, Callable[[Nodes, Nodes, Nodes], Nodes]] = {
    "C": lambda x, y, weight: -(((x - y) * weight) ** 2),
    "CG": lambda x, y, sd: -(((x - y) / sd) ** 2) / 2 - _ln(sd),
    "CK": lambda x, y, variance: -((x - y) ** 2 / variance + _ln(variance)) / 2,
    "CR": lambda x, y, scale: -abs(x - y) / scale - _ln(scale),
    "CY": lambda x, y, scale: -_ln(1 + ((x - y) / scale) ** 2) - _ln(scale),
    "CO": lambda x, y, weight: (
        weight * ((y > 0).choose(y * _ln(x), 0) - x - (y + 1).through(Op.GAMMA_LN))
    ),
}
"""By type, a datum's payoff: of the model's value, the datum, and the line's weight."""


class Term(NamedTuple):
    """One element of one line of a payoff."""

    element: PayoffElement
    variable: Variable
    subscripts: tuple[str, ...]  # as written
    node: int  # what it adds in a step
    value: int  # the node of its variable
    weight: int
    datum: int  # 0 in a policy payoff

    @property
    def when(self) -> str:
        return {"PI": "start", "PF": "end"}.get(self.element.kind, "always")

    @property
    def label(self) -> str:
        return str(Name(self.variable.name, self.subscripts))


def add_payoff(model: Translation, elements: Sequence[PayoffElement], policy: str) -> list[Term]:
    """Add a payoff to a model's graph, and return its terms."""
    if policy not in POLICY_PAYOFFS:
        raise unknown("policy payoff", policy, POLICY_PAYOFFS)
    terms = []
    for element in elements:
        try:
            terms += _terms(model, element, policy)
        except InputError as error:
            raise InputError(f"{element.origin}: {str(error).rstrip('.')}.") from None
    model.finish()
    return terms


def _terms(model: Translation, element: PayoffElement, policy: str) -> list[Term]:
    variable, name = model.variable(element.name.text), element.name
    if variable.places and not name.subscripts:
        raise InputError(f"{name} needs its subscripts")
    at = model.site(Equation(name, "=", None, 0))
    defined = variable.ids.ravel()[cells := variable.cells(name.subscripts)] > 0
    value, weight, datum = at.value(name), at.value(element.weight), model.graph.nodes(0)
    x = _ln(value) if element.logarithmic else value
    if element.kind.startswith("P"):
        node = x * weight
        if element.kind == "P" and policy == "integral":
            node, weight = node * at.time_step, weight * at.time_step
    else:
        series = _on_steps(model, element, _data(at, element.data or name))
        bare = defined & np.reshape([not len(x) for x, _ in series], at.shape)
        if bare.any():
            labels = some(variable.labels(cells[bare]))
            _log.warning("%s: the payoff leaves out %s, for want of data.", element.origin, labels)
        datum = as_data(at, series, "raw")
        y = _ln(datum) if element.logarithmic else datum
        counted = datum > 0 if element.logarithmic else ~datum.equals(NA)
        node = counted.choose(ERRORS[element.kind](x, y, weight), 0)
    columns = (
        nodes.spread(at.shape).ids[defined].tolist() for nodes in (node, value, weight, datum)
    )
    rows = zip(variable.elements(cells[defined]), *columns, strict=True)
    return [Term(element, variable, *row) for row in rows]


def _data(at: Site, name: Name) -> list[Points]:
    """Return the points of a data variable, or else of that name in the data files."""
    model = at.model
    if key(name.text) in model.variables:
        ids = model.graph.behind(at.value(name).spread(at.shape).ids)
        if (model.graph.op[ids] == Op.DATA).any():
            return points_of(model.graph, ids)
    each = (
        np.broadcast_to(np.reshape(x, shape), at.shape).ravel()
        for shape, x in map(at.along, name.subscripts)
    )
    subscripts = zip(*each, strict=True) if name.subscripts else [()]
    found = [model.data.get((key(name.text), *own)) for own in subscripts]
    return [x.points() if x else NO_POINTS for x in found] * (int(np.prod(at.shape)) // len(found))


def _on_steps(model: Translation, element: PayoffElement, series: list[Points]) -> list[Points]:
    """Return the points that fall in the run, having said what becomes of any odd ones."""
    span, name, kept = Span.of(model), element.data or element.name, []
    moved = outside = skipped = 0
    for x, y in series:
        steps = (x - span.start) / span.step
        inside = (steps >= -0.5) & (steps < span.steps + 0.5)
        nearest = np.floor(steps[inside] + 0.5)
        if len(crowded := x[inside][1:][np.diff(nearest) == 0]):
            raise InputError(f"{name} has two data within one TIME STEP, at time {crowded[0]:g}")
        moved += (abs(steps[inside] - nearest) > 0.01).sum()
        outside, skipped = outside + (~inside).sum(), skipped + (y[inside] <= 0).sum()
        kept.append((x[inside], y[inside]))
    if not any(len(x) for x, _ in kept):
        raise InputError(
            f"there are no data for {name} from time {span.start:g} to {span.end:g}. Give them "
            "with --data, under that name"
        )
    for count, fate in (
        (moved, "fall between time steps, and are set against the nearest"),
        (outside, "are outside the run, and are left out"),
        (skipped * element.logarithmic, "are not above 0, and are left out, as in Vensim"),
    ):
        if count:
            _log.warning("%s: %d data of %s %s.", element.origin, count, name, fate)
    return kept
