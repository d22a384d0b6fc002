"""Parameters, constants, and the namespace in which equations find them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import pandas as pd

from epiloop.data_pipeline.errors import InputError, unknown

Variables = dict[str, Any]

DATE = "date"
"""The unit of a point in time. It is held as model time, and users may give it as an ISO date."""

NEVER = 1e9
"""The model time of a policy that is switched off. Finite, so that gradients stay finite."""

HIDDEN = "hidden:"
"""Stocks and variables whose names start so are a model's workings, and not among its results."""


class Next(NamedTuple):
    """In place of a stock's rate of change: it is held through the time step, and then is this.

    Parameters
    ----------
    value
        The stock at the end of the step.

    Examples
    --------
    >>> def rates(v):
    ...     return {"last_step": epiloop.Next(v.infected)}, {}
    >>> rates(epiloop.Values(infected=3.0))
    ({'last_step': Next(value=3.0)}, {})
    """

    value: Any


class NextSaved(NamedTuple):
    """`Next(value)` in a step that starts at a saved time. In others, `Next(between)`, or held."""

    value: Any
    between: Any = None


class Values(dict[str, Any]):
    """Named quantities, read as attributes: `v.susceptible`.

    Examples
    --------
    >>> epiloop.Values(susceptible=990.0).susceptible
    990.0
    """

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(
                f"no parameter, constant, input or stock is named {name}"
            ) from None


def value_of(quantity: str | float, values: Values) -> Any:
    """Return a number as it is, or the value that has this name."""
    if not isinstance(quantity, str):
        return float(quantity)
    if quantity not in values:
        raise unknown("quantity in the model's record", quantity, values)
    return values[quantity]


def nothing(values: Values) -> Variables:
    """Stand in for a part that a model does not have."""
    return {}


@dataclass(frozen=True)
class Parameter:
    """An unknown to estimate, with a uniform, normal or hierarchical prior between its bounds.

    Parameters
    ----------
    name, unit
        What the equations call it, and any text. The unit `date` makes it a point in time.
    low, high
        Its bounds.

    Examples
    --------
    >>> beta = epiloop.Parameter("beta", "1/day", 0.05, 3, typical=0.4, scale="log10", sigma=0.2)
    """

    name: str
    unit: str
    low: float
    high: float
    typical: float
    """Where searches begin, and the centre of the weak prior on the mean over regions."""
    scale: Literal["linear", "log10"] = "linear"
    """The scale on which the prior is uniform or normal."""
    sigma: float | Literal["estimated"] | None = None
    """The spread of regions about their mean, on `scale`. With None, regions are independent."""
    source: str = ""
    """Its name in the authors' software."""
    shared: bool = False
    """Whether one value serves all regions."""
    tight: bool = False
    """Whether σ is so small that the mean acts as a shared value."""
    source_mean: str = ""
    """The authors' name for the mean over regions."""
    sd: float | None = field(default=None, repr=False)
    """The width, on `scale`, of a normal prior about `typical` that pools nothing."""
    only_with: str | tuple[str, ...] = field(default="", repr=False)
    """Series or kinds of evidence. If one is in no region, the parameter is held at `typical`."""
    walk: str = field(default="", repr=False)
    """The random walk of which this is a step. A `Problem` adds such parameters."""
    prior: Any = field(default=None, repr=False, compare=False)
    """A user's own prior, which replaces the built-in one."""
    mean_sd: float | None = field(default=None, repr=False)
    """The width of the prior on the mean over regions; by default a quarter of the range."""

    def __post_init__(self) -> None:
        if self.sd is not None and not (self.sd > 0 and self.sigma is None):
            raise ValueError(f"The sd of {self.name} must be above 0, and rules out a sigma.")


@dataclass(frozen=True)
class Constant:
    """A known quantity, which `--set` and scenarios can change.

    Parameters
    ----------
    name, unit
        What the equations call it, and any text. The unit `date` makes it a point in time.
    source
        Its name in the authors' software.
    low, high
        The values that a user may give it.

    Examples
    --------
    >>> duration = epiloop.Constant("duration", "days", 7.0, low=1)
    >>> population = epiloop.Constant("population", "people")  # each region's, from the data
    """

    name: str
    unit: str
    value: float | pd.Timestamp | None = None
    """With None, it is each region's entry in the panel's constants, under `name`."""
    source: str = ""
    low: float = 0.0
    high: float = math.inf
    changed: bool = False
    """Whether the user set it. Such values are passed to compiled code, not built into it."""
    missing: float | None = None
    """What an empty entry in the panel stands for. With None, it is an error."""


@dataclass(frozen=True)
class Option:
    """A choice that shapes the record itself, such as a disease or a number of weeks."""

    name: str
    default: Any = field(hash=False)
    check: Callable[[Any], Any]
    """Return a user's value as JSON can hold it, or raise InputError. It takes its own result."""
    earlier: Any = field(default=None, hash=False)
    """The value, if any, that a run has when it stores none, as runs from before the option do."""


def edition_option(model: str, edition: Any, latest: int) -> Option:
    """Return the option by which a stored run keeps the equations that it was fitted with."""

    def check(given: Any) -> int:
        if given not in range(1, latest + 1):
            raise InputError(f"This epiloop has no edition {given!r} of the {model}'s equations.")
        return int(given)

    return Option("edition", check(edition), check, earlier=1)
