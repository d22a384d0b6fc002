"""What is measured, which of a model's variables it is set against, and with what errors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

from epiloop.data_pipeline.errors import unknown
from epiloop.data_pipeline.schema import KINDS
from epiloop.models.likelihood import Added, Data, Likelihood
from epiloop.models.quantities import Values, Variables, value_of


@dataclass(frozen=True)
class Total:
    """A row of evidence is the total of a daily variable from its `start` to its `end`."""

    days: int = 1
    """Rows that follow one another are added up until they cover this many days."""


@dataclass(frozen=True)
class Level:
    """A row of evidence is a variable's level, `lag` days before the middle of its dates."""

    lag: int = 0
    fading: float | str | None = None
    """The mean days for which each rise in the variable stays visible. With None, for ever."""

    def __post_init__(self) -> None:
        if not (self.fading is None or isinstance(self.fading, str) or self.fading >= 1):
            raise ValueError(f"fading must be at least 1 day, not {self.fading}.")


@dataclass(frozen=True)
class Payoff:
    """A variable that is added to the log density as it is, times `weight`, and meets no data."""

    variable: str
    weight: float = 1.0
    when: Literal["always", "start", "end"] = "always"
    """`always` sums it over every time step, the first and last times included."""
    squares: bool = False
    """A hint that the term is minus a sum of squares. Otherwise it is taken for a log density."""

    @property
    def label(self) -> str:
        """The name of its terms of the log density."""
        kind = {"always": "payoff", "start": "initial payoff", "end": "final payoff"}[self.when]
        return f"{self.variable} ({kind})"


class _Fields(NamedTuple):
    series: str
    mean: str
    dispersion: str | float


class Observation(_Fields):
    """A series of the panel, or a kind of its evidence, and the variable that describes it.

    It unpacks and indexes as the tuple `(series, mean, dispersion)`.

    Parameters
    ----------
    series
        For example "cases".
    mean
        The variable that is its expected value.
    dispersion
        A number, or the name of a parameter, constant or derived value. For the negative binomial,
        a day's variance is mean + dispersion × mean².
    likelihood
        Its own likelihood, in place of the model's.
    optional
        Leave it out of the fit, and of forecasts, where the data do not have it.
    meets
        With `Total()` or `Level()`, `series` is a kind of evidence. Otherwise it is a series of
        reports, each of which is set against the day, or the total of the days, that it covers.
    total
        On a `Timeline`, a datum is the integral of `mean` over the `every` that ends at its time,
        and not its value then.
    also
        Other variables that its likelihood reads. It finds each among its `Values`, by term.

    Examples
    --------
    >>> tuple(epiloop.Observation("cases", "reported_cases", dispersion=0.1))
    ('cases', 'reported_cases', 0.1)
    """

    likelihood: Likelihood | None = None
    optional: bool = False
    meets: Total | Level | None = None
    total: bool = False
    also: tuple[str, ...] = ()

    def __new__(
        cls,
        series: str,
        mean: str,
        dispersion: str | float,
        likelihood: Likelihood | None = None,
        optional: bool = False,
        meets: Total | Level | None = None,
        total: bool = False,
        also: tuple[str, ...] = (),
    ) -> Self:
        if meets and series not in KINDS:
            raise unknown("kind of evidence", series, KINDS)
        self = super().__new__(cls, series, mean, dispersion)
        given = {"likelihood": likelihood, "optional": optional, "meets": meets}
        given |= {"total": total, "also": tuple(also)}  # type: ignore[dict-item]
        vars(self).update({name: x for name, x in given.items() if x})
        return self

    @property
    def label(self) -> str:
        """The name of its terms of the log-likelihood."""
        return f"{self.series}_evidence" if self.meets else self.series

    @property
    def errors(self) -> Likelihood:
        """Its likelihood, which each of `Problem.observations` has."""
        if self.likelihood is None:
            raise ValueError(f"{self.series} has its model's likelihood: see Model.likelihood_of.")
        return self.likelihood

    @property
    def is_series(self) -> bool:
        """Whether it meets a series of data, and is neither evidence nor a `Payoff`."""
        return not (self.meets or isinstance(self.likelihood, Added))

    @property
    def fading(self) -> float | str | None:
        return self.meets.fading if isinstance(self.meets, Level) else None

    @property
    def variable(self) -> str:
        """The variable that a solve records for it: `mean`, its total, or what has not faded."""
        if self.total:
            return f"total of {self.mean}"
        return f"{self.series}_level" if self.fading else self.mean

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"An Observation cannot be changed. Use _replace({name}=...).")

    def _replace(self, **changes: Any) -> Self:  # type: ignore[misc,override]
        return type(self)(**(self._asdict() | vars(self) | changes))

    __replace__ = _replace

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and vars(self) == getattr(other, "__dict__", {})

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={x!r}" for name, x in (self._asdict() | vars(self)).items())
        return f"Observation({shown})"


def observation_values(
    values: Values, observation: Observation, also: Mapping[str, Any] | None = None
) -> Values:
    """Return a model's values with the entries that a `Likelihood` also looks for."""
    v = Values(values | dict(also or {}))
    v |= {"series": observation.series, "dispersion": value_of(observation.dispersion, v)}
    return v


def term_arguments(
    observation: Observation,
    values: Values,
    mean: Any,
    data: Data,
    also: Mapping[str, Any] | None = None,
) -> tuple[Values, Any]:
    """Return the values and expected terms that an observation's own likelihood takes.

    `mean` and `also` hold totals over each term's days. The likelihood gets the latter's averages.
    """
    if also and "unused" in data:
        also = {name: x / data["days"] + data["unused"] for name, x in also.items()}
    v = observation_values(values, observation, also)
    if "unused" not in data:  # each term is one day
        return v, mean
    dispersion = observation.errors.dispersion_of_total(v.dispersion, data["days"])
    if dispersion is not None:
        v["dispersion"] = dispersion
    return v, mean + data["unused"]  # a total over no days is 0, which may have no logarithm


@dataclass(frozen=True)
class _Fading:
    function: Callable[[Values], Any]
    observations: tuple[Observation, ...]


class _FadingStart(_Fading):
    def __call__(self, v: Values) -> Variables:
        return self.function(v) | {f"{o.series}_faded": 0.0 for o in self.observations}


class _FadingRates(_Fading):
    def __call__(self, v: Values) -> tuple[Variables, Variables]:
        changes, variables = map(dict, self.function(v))
        for o in self.observations:
            faded = f"{o.series}_faded"
            variables[o.variable] = level = value_of(o.mean, Values(v | variables)) - v[faded]
            changes[faded] = level / value_of(o.fading or 1, v)
        return changes, variables


def with_fading(start: Any, rates: Any, observations: tuple[Observation, ...]) -> tuple[Any, Any]:
    """Return a model's `start` and `rates`, with a stock of what has faded from each level."""
    fading = tuple(o for o in observations if o.fading)
    return (_FadingStart(start, fading), _FadingRates(rates, fading)) if fading else (start, rates)
