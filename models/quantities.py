"""Parameters, constants, and the namespace in which equations find them."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

Variables = dict[str, Any]

DATE = "date"
"""The unit of a point in time. It is held as model time, and users may give it as an ISO date."""

NEVER = 1e9
"""The model time of a policy that is switched off. Finite, so that gradients stay finite."""


class Values(dict[str, Any]):
    """Named quantities, read as attributes: `v.susceptible`."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(
                f"no parameter, constant, input or stock is named {name}"
            ) from None


def nothing(values: Values) -> Variables:
    """Stand in for a part that a model does not have."""
    return {}


@dataclass(frozen=True)
class Parameter:
    """An unknown to estimate, with a uniform or a hierarchical normal prior between its bounds."""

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


@dataclass(frozen=True)
class Constant:
    """A known quantity, which `--set` and scenarios can change."""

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
