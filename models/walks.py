"""Quantities that drift: random walks whose steps become parameters once the dates are known.

A walk is linear between knots. Its level is a sum of ramps, one for each step, so that it needs no
series by day, and every solver and executor runs it as part of the model's own equations.
"""

import math
import re
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from epiloop.models.numerics import at_least, at_most, log, log1p
from epiloop.models.quantities import Parameter, Values, Variables, value_of

_CALENDAR = pd.Timestamp("2000-01-01")  # a Saturday, on which forecast hubs end their weeks
_REACH = 10  # typical steps from zero to a bound, which a normal prior never feels
_LONG_REACH = 30  # the same for heavy tails, or for a size that is estimated


@dataclass(frozen=True)
class Walk:
    """A random walk in each region. Equations read its level, `NAME`, and its `NAME_slope` a day.

    It starts at zero. Each step is a parameter, named by the date on which it ends, and forecasts
    draw further steps from the same prior.

    Parameters
    ----------
    name
        What the equations call its level.

    Examples
    --------
    >>> drift = epiloop.Walk("drift", every=14, step=0.1)  # then use exp(v.drift) in `rates`
    """

    name: str
    every: int
    """Days from one knot to the next."""
    step: float | str
    """The scale of a step: a number, or a constant, parameter or derived value. 0 holds it."""
    tails: float | None = None
    """The degrees of freedom of Student's t for the steps. With None they are normal."""
    since: str = ""
    """A constant or regional input: the model time until which the walk stays at zero."""
    end_on_last_day: bool = False
    """Count the knots back from the last day of data. By default they keep to a fixed calendar."""
    only_with: str | tuple[str, ...] = ""
    """Series or kinds of evidence. If one is in no region, the walk stays at zero."""
    typical: float | None = None
    """A usual value of `step`, needed only if that is a derived value."""
    common: float = 0.0
    """The scale of a further step that all regions take together, as a multiple of `step`. Then
    `step` must be one known number, and only forecasts' steps have `tails`."""

    def __post_init__(self) -> None:
        if not (self.every >= 1 and self.every == int(self.every)):
            raise ValueError(f"The walk {self.name} needs a whole number of days between knots.")
        if not (isinstance(self.step, str) or self.step >= 0):
            raise ValueError(f"The step of the walk {self.name} must be at least 0.")
        if not (self.tails is None or self.tails > 0):
            raise ValueError(f"The tails of the walk {self.name} must be above 0, or None.")

    def knot_dates(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        """Return the fewest knots that span these days."""
        anchor = last if self.end_on_last_day else _CALENDAR
        before, after = ((day - anchor).days / self.every for day in (first, last))
        places = np.arange(math.floor(before), max(math.ceil(after), math.floor(before)) + 1)
        return anchor + pd.to_timedelta(places * self.every, unit="D")

    def step_name(self, end: pd.Timestamp) -> str:
        return f"{self.name}_{end:%Y_%m_%d}"

    def has_step(self, name: str) -> bool:
        """Return whether a name has the form of one of this walk's steps, on any date."""
        return re.fullmatch(rf"{re.escape(self.name)}_\d{{4}}_\d\d_\d\d", name) is not None

    def shocks(self, seed: int, region: str, end: pd.Timestamp, draws: int) -> np.ndarray:
        """Draw one step of unit scale. It does not depend on what else is drawn."""

        def drawn(*labels: str) -> np.ndarray:
            keys = (zlib.crc32(text.encode()) for text in labels)
            rng = np.random.default_rng([seed, *keys, end.toordinal()])
            return rng.standard_t(self.tails, draws) if self.tails else rng.standard_normal(draws)

        own = drawn(self.name, region)
        return own + self.common * drawn(self.name) if self.common else own


@dataclass(frozen=True)
class Knots:
    """A walk laid on a problem's calendar. Times are model time."""

    walk: Walk
    steps: tuple[str, ...] = ()  # the parameters, in order
    first_knot: float = 0.0
    first_time: float = 0.0
    typical: float = 0.0  # the size of a step; 0 if the walk is held at zero
    plain: bool = True  # whether the parameters' own normal prior is the whole of it

    def parameters(self) -> tuple[Parameter, ...]:
        reach = self.typical * (_REACH if self.plain else _LONG_REACH)
        unit = f"change in {self.walk.name}"
        prior: dict[str, Any] = {"sd": self.typical}
        if self.walk.common:
            prior = {"sigma": self.typical, "mean_sd": self.walk.common * self.typical}
        return tuple(
            Parameter(name, unit, -reach, reach, 0.0, walk=self.walk.name, **prior)
            for name in self.steps
        )

    def _starts(self) -> list[tuple[str, float]]:
        return [(name, self.first_knot + k * self.walk.every) for k, name in enumerate(self.steps)]

    def _sum_of_ramps(self, v: Values, time: Any) -> Any:
        every = float(self.walk.every)
        ramps = (v[k] * at_most(at_least(time - t, 0.0), every) for k, t in self._starts())
        return sum(ramps) / every

    def derive(self, v: Values) -> Variables:
        if not self.steps:
            return {}
        since = v[self.walk.since] if self.walk.since else self.first_time + 0 * v[self.steps[0]]
        return {f"{self.walk.name}_origin": self._sum_of_ramps(v, at_least(since, self.first_time))}

    def now(self, v: Values) -> Variables:
        """Return the level and the slope at `v.time`."""
        name, every = self.walk.name, self.walk.every
        level = slope = 0.0 * v.time
        if self.steps:
            level = self._sum_of_ramps(v, v.time) - v[f"{name}_origin"]
            for step, start in self._starts():
                slope = jnp.where(v.time < start, slope, v[step])
            slope = jnp.where(v.time < start + every, slope / every, 0.0)
        if self.steps and self.walk.since:
            level = jnp.where(v.time > v[self.walk.since], level, 0.0)
            slope = jnp.where(v.time < v[self.walk.since], 0.0, slope)
        if f"{name}_onward" in v:
            size = value_of(self.walk.step, v)
            level, slope = level + size * v[f"{name}_onward"], slope + size * v[f"{name}_heading"]
        return {name: level, f"{name}_slope": slope}

    def correction(self, v: Values) -> Array:
        """Return minus the log of the steps' prior over the normal that their parameters carry."""
        steps, tails = jnp.stack([v[name] for name in self.steps]), self.walk.tails
        size = value_of(self.walk.step, v) + 0 * steps[0]
        squares = (steps / size) ** 2
        fall = (tails + 1) * log1p(squares / tails) if tails else squares
        beyond = jnp.sum(fall - (steps / self.typical) ** 2, axis=0) / 2
        return beyond + len(self.steps) * log(size / self.typical)

    def features(self, v: Values, anchor: Values) -> Array:
        """Return the Fisher features of `correction`, as far as it adds information."""
        steps, tails = jnp.stack([v[name] for name in self.steps]), self.walk.tails
        size, held = (value_of(self.walk.step, x) + 0 * steps[0] for x in (v, anchor))
        location, scale = ((tails + 1) / (tails + 3), tails / (tails + 3)) if tails else (1, 1)
        more = jnp.sqrt(at_least(location / held**2 - self.typical**-2, 0.0))
        about_size = math.sqrt(2 * scale * len(self.steps)) * log(size)
        return jnp.concatenate([more * steps, about_size[None]])


@dataclass(frozen=True)
class _Wrapped:
    function: Callable[[Values], Any]
    walks: tuple[Knots, ...]

    def _now(self, v: Values) -> Variables:
        return {name: x for knots in self.walks for name, x in knots.now(v).items()}


class _Seeing(_Wrapped):
    def __call__(self, v: Values) -> Variables:
        return self.function(Values(v | self._now(v)))


class _Rates(_Wrapped):
    def __call__(self, v: Values) -> tuple[Variables, Variables]:
        now = self._now(v)
        changes, variables = self.function(Values(v | now))
        return changes, {k.walk.name: now[k.walk.name] for k in self.walks} | variables


class _Derive(_Wrapped):
    def __call__(self, v: Values) -> Variables:
        return self.function(v) | {k: x for own in self.walks for k, x in own.derive(v).items()}


def walking(part: str, function: Callable[[Values], Any], walks: Sequence[Knots]) -> Any:
    """Return a model's `derive`, `start`, `rates` or `penalty`, with its walks in view."""
    wrapper = {"derive": _Derive, "rates": _Rates}.get(part, _Seeing)
    return wrapper(function, tuple(walks)) if walks else function
