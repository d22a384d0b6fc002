"""The constants that a `.voc` file frees, gathered by region where a subscript is the regions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epiloop.data_pipeline.errors import InputError, unknown
from epiloop.data_pipeline.vensim.parser import parse_name
from epiloop.data_pipeline.vensim.settings import Bounded, Change
from epiloop.data_pipeline.vensim.syntax import key, label
from epiloop.models.vensim.translation import CONTROLS, Translation
from epiloop.models.vensim.variables import Variable

WHOLE = "all"
"""The one region of a model that has no others."""


class CoupledError(Exception):
    """The regions cannot be run apart. The message says why."""


class Regions(NamedTuple):
    """The elements of the subscript that is the regions, or one region for the whole model."""

    range: str = ""
    names: tuple[str, ...] = (WHOLE,)

    @classmethod
    def of(cls, model: Translation, across: str) -> "Regions":
        ranges, written = model.subscripts.ranges, model.subscripts.written
        if key(across) not in ranges:
            raise unknown("subscript range", across, (written[name] for name in ranges))
        return cls(written[key(across)], tuple(written[x] for x in ranges[key(across)]))

    def split(self, variable: Variable, subscripts: tuple[str, ...]) -> tuple[str, int | None]:
        """Return an element's name without its region, and the number of that, if it has one."""
        for place, element in enumerate(subscripts if self.range else ()):
            if element in self.names:
                others = subscripts[:place] + subscripts[place + 1 :]
                return label(variable.name, others), self.names.index(element)
        return label(variable.name, subscripts), None


class Element(NamedTuple):
    """One constant that is free."""

    node: int
    variable: Variable
    subscripts: tuple[str, ...]
    low: float
    value: float
    high: float

    @property
    def label(self) -> str:
        return label(self.variable.name, self.subscripts)


@dataclass(frozen=True, eq=False)
class Unknown:
    """A parameter: one element for all regions, or one for each."""

    name: str
    elements: tuple[Element, ...]
    shared: bool

    def column(self, field: str) -> np.ndarray:
        """Return one field of each element."""
        return np.array([getattr(element, field) for element in self.elements])

    @property
    def typical(self) -> float:
        """The files' value, kept off the bounds; or the middle, if it is outside them."""
        low, high = self.column("low").min(), self.column("high").max()
        value, wide = float(np.median(self.column("value"))), low > 0 and high > 100 * low
        if low < value < high:
            return value
        share = {low: 0.05, high: 0.95}.get(value, 0.5)
        return float(low * (high / low) ** share if wide else low + share * (high - low))


def named_elements(
    model: Translation, lines: Sequence[Bounded], held: Sequence[Change]
) -> list[Element]:
    """Return what a `.voc` file names, less what is held. A later line replaces an earlier one.

    One whose bounds are equal is among them, at that value.
    """
    found: dict[int, Element] = {}
    for text, low, value, high, origin in lines:
        variable, cells = model.constants(name := parse_name(text), origin)
        if variable.is_lookup or key(name.text) in CONTROLS:
            raise InputError(f"{origin}: {name} cannot be fitted.")
        if not (math.isfinite(high - low) and low <= high):
            raise InputError(
                f"{origin}: {name} needs two bounds, as in `0 <= {name} <= 10`. They are its prior."
            )
        ids = variable.ids.ravel()[cells]
        values = model.graph.initial(ids) if value is None else np.full(len(ids), value)
        for node, own, x in zip(
            ids.tolist(), variable.elements(cells), values.tolist(), strict=True
        ):
            found[node] = Element(node, variable, own, low, low if low == high else x, high)
    for change in held:
        if not isinstance(change.value, str):
            variable, cells = model.constants(change.name, change.origin)
            for node in variable.ids.ravel()[cells].tolist():
                found.pop(node, None)
    for element in found.values():
        model.graph.assign(np.array(element.node), element.value)
    return list(found.values())


def gathered(elements: Sequence[Element], regions: Regions) -> list[Unknown]:
    """Return the parameters that some elements make up."""
    groups: dict[str, dict[int | None, Element]] = {}
    for element in elements:
        name, region = regions.split(element.variable, element.subscripts)
        groups.setdefault(name, {})[region] = element
    unknowns = []
    for name, own in groups.items():
        if set(own) == {None}:
            unknowns.append(Unknown(name, (own[None],), bool(regions.range)))
        elif set(own) == set(order := range(len(regions.names))):
            unknowns.append(Unknown(name, tuple(own[k] for k in order), False))
        else:
            raise CoupledError(f"{name} is free in only some of them")
    return unknowns
