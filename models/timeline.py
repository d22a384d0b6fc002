"""Time as a number in any unit, for a model that has no calendar."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.panel import Panel

NEAR = 0.01
"""A datum belongs to a saved time within this share of `every`, so that 1/12 may be 0.083."""
MAX_STEPS = 2_000_000
"""Of one run. More are taken for a mistake in the times, before they can fill the memory."""
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Timeline:
    """A model's own time. Its rates are per `unit`, and `v.time` counts in that.

    Parameters
    ----------
    unit
        Any text, such as "years".
    every
        The time between the saved results. Each fitted datum must lie on one of those.
    start, end
        By default the first and last times of the data.
    column
        The header of a table's times, if it is neither `time` nor the unit.

    Examples
    --------
    >>> quarters = epiloop.Timeline("years", every=0.25, start=1990)
    """

    unit: str
    every: float = 1.0
    start: float | None = None
    end: float | None = None
    column: str = ""

    def __post_init__(self) -> None:
        if not 0 < self.every < math.inf:
            raise InputError(f"A timeline's `every` must be above 0, not {self.every}.")
        if not all(x is None or math.isfinite(x) for x in (self.start, self.end)):
            raise InputError("A timeline's start and end must be finite numbers.")

    def span(self, panel: Panel, lead: int = 0) -> tuple[float, float]:
        """Return the first and last times. By default it starts `lead` periods before the data."""
        if panel.dated:
            raise InputError(
                f"The model counts time in {self.unit}, and the data {panel.name} are by date. "
                "Give it a table whose times are numbers."
            )
        if panel.time_unit != self.unit:
            raise InputError(
                f"The model's time is in {self.unit}, the data's in {panel.time_unit}."
            )
        times = panel.times
        if not len(times) and None in (self.start, self.end):
            raise InputError("Without data, the model's Timeline needs a start and an end.")
        first = times[0] - lead * self.every if self.start is None else self.start
        if self.end is not None:
            return float(first), float(self.end)
        return float(first), float(
            first + self.every * np.ceil((times[-1] - first) / self.every - NEAR)
        )

    def saved(self, first: float, last: float, time_step: float) -> pd.Index:
        """Return the saved times of a run."""
        if last < first:
            raise InputError(
                f"The run would end at {shown(last)}, before its start, {shown(first)}."
            )
        if (last - first) / time_step > MAX_STEPS:
            raise InputError(
                f"From {shown(first)} to {shown(last)} {self.unit} in steps of {time_step:g} is "
                f"more than {MAX_STEPS:,} steps. Check the times and their unit."
            )
        times = first + self.every * np.arange(int((last - first) / self.every + _ROUNDING) + 1)
        decimals = 10 - math.floor(math.log10(self.every))  # so that three tenths are 0.3
        return pd.Index([round(time, decimals) + 0.0 for time in times.tolist()], name="time")


def divides(step: float, period: float) -> bool:
    """Return whether a whole number of steps make up the period."""
    return (
        0 < step < 2 * period
        and abs(period / step - round(period / step)) <= _ROUNDING * period / step
    )


def shown(time: float) -> str:
    """Return a time as text."""
    return f"{time:.10g}"


class Grid(NamedTuple):
    """What the `inputs` function of a model with a `Timeline` is told about the run."""

    times: np.ndarray  # every saved time, which may go past the data
    every: float
    constants: Mapping[str, np.ndarray]  # each by region
    fitting: bool
    vensim: bool

    def series(self, panel: Panel, name: str) -> np.ndarray:
        """Return a series of the panel as (time, region), NaN where there is no datum."""
        placed = np.full((len(self.times), len(panel.regions)), np.nan)
        if name not in panel.series:
            return placed
        values, times = panel.values(name), panel.times.to_numpy()
        rows = np.flatnonzero(self.covers(times) & np.isfinite(values).any(axis=1))
        position = (times[rows] - self.times[0]) / self.every
        place = np.rint(position).astype(int)
        for time in times[rows[abs(position - place) > NEAR]][:1]:
            raise InputError(
                f"{name} has a value at time {shown(time)}, but the model's results are saved "
                f"every {self.every:g} from {shown(self.times[0])}. Give its Timeline a shorter "
                "`every`, or another `start`."
            )
        row, region = np.nonzero(np.isfinite(values[rows]))
        placed[place[row], region] = values[rows[row], region]
        if np.isfinite(placed).sum() < len(row):
            time = self.times[place[np.argmin(np.diff(place))]]
            raise InputError(
                f"{name} has two values at about time {shown(time)}. Give the model's Timeline a "
                f"shorter `every` than {self.every:g}."
            )
        return placed

    def filled(self, panel: Panel, name: str) -> np.ndarray:
        """Return a series as (time, region), gaps interpolated and its end values held."""
        if name not in panel.series:
            raise InputError(
                f"The data have no {name}. To read it, list it in the model's `needs`."
            )
        return interpolated(self.times, panel.times.to_numpy(), panel.values(name))

    def covers(self, times: np.ndarray) -> np.ndarray:
        """Return which of these times lie within the run."""
        margin = NEAR * self.every
        return (times >= self.times[0] - margin) & (times <= self.times[-1] + margin)


def interpolated(wanted: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return (known, region) values at other times, and 0 for a region that has none."""
    filled = np.zeros((len(wanted), values.shape[1]))
    for region, column in enumerate(values.T):
        if (present := np.isfinite(column)).any():
            filled[:, region] = np.interp(wanted, known[present], column[present])
    return filled
