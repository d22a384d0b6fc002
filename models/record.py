"""The one model interface: a record that fitting, forecasts and the report are written against."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from epiloop.data_pipeline.errors import InputError, unknown
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.vensim.syntax import key as plain_name
from epiloop.models.likelihood import NEGATIVE_BINOMIAL, Likelihood
from epiloop.models.observations import Observation as Observation
from epiloop.models.observations import Payoff
from epiloop.models.quantities import DATE, Constant, Option, Parameter, Values, Variables, nothing
from epiloop.models.timeline import Timeline, divides, interpolated
from epiloop.models.walks import Walk

RESERVED = ("time", "time_step", "vensim", "region", "chain", "draw", "log_density", "name")
"""Names that the equations' namespace or the results use for something else."""


class Clock(NamedTuple):
    """Where a model's time begins on some data, and the days that a fit covers."""

    day_zero: pd.Timestamp  # `time` counts days from here
    first: pd.Timestamp
    last: pd.Timestamp


class Frame(NamedTuple):
    """What a model's `inputs` function is told about the run."""

    dates: pd.DatetimeIndex  # every simulated day, which may go past the data
    day_zero: pd.Timestamp
    constants: Mapping[str, np.ndarray]  # each by region
    fitting: bool  # False when scenarios may still change the constants
    vensim: bool  # the exact reading of the authors' software, jumps and all

    def days(self, dates: Any) -> np.ndarray:
        """Return dates as model time, with NaN for a missing date."""
        return np.asarray((pd.DatetimeIndex(dates) - self.day_zero) / pd.Timedelta(days=1))

    def series(self, panel: Panel, name: str) -> np.ndarray:
        """Return a series of the panel as (day, region), NaN where there is no datum."""
        if name not in panel.series:
            return np.full((len(self.dates), len(panel.regions)), np.nan)
        return panel.series[name].reindex(date=self.dates).transpose("date", "region").to_numpy()

    def filled(self, panel: Panel, name: str) -> np.ndarray:
        """Return a series as (day, region), gaps interpolated and its end values held."""
        return interpolated(self.days(self.dates), self.days(panel.dates), panel.values(name))


@dataclass(frozen=True)
class Inputs:
    """The arrays that a model takes from a panel. Everything here depends on data alone.

    Examples
    --------
    >>> def inputs(panel, frame):  # for `Model.inputs`, so that the equations find `v.tests`
    ...     return epiloop.Inputs(drivers={"tests": frame.filled(panel, "tests")})
    """

    drivers: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Finite (day, region) series, read by `rates` with linear interpolation within the day."""
    steps: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Like `drivers`, but held through each day."""
    regional: Mapping[str, np.ndarray] = field(default_factory=dict)
    """One finite number per region."""
    window: Mapping[str, np.ndarray] = field(default_factory=dict)
    """By observed series, the (day, region) cells that may be fitted. All, if left out."""
    bounds: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """By parameter, lower and upper bounds per region that replace those of the table."""
    switches: Mapping[str, bool] = field(default_factory=dict)
    """Plain Python values that the equations may branch on; each combination compiles anew."""
    left_out: Mapping[str, str] = field(default_factory=dict)
    """By region, why the model cannot fit it: "it has under three weeks of data"."""
    notes: Mapping[str, str] = field(default_factory=dict)
    """By region, what its reader should know: "has three last days that look incomplete"."""
    columns: Mapping[str, Mapping[str, np.ndarray]] = field(default_factory=dict)
    """By observed series, further finite (day, region) arrays for its likelihood's `data`."""
    followed: Mapping[str, np.ndarray] = field(default_factory=dict)
    """By observed series, the cells that the equations take as given. They are no evidence too."""
    widths: Mapping[str, np.ndarray] = field(default_factory=dict)
    """By parameter, a factor for each region on the `sd` of its prior."""


class Source(NamedTuple):
    """The files that a record was built from. A run keeps them, and builds the record again."""

    reader: str  # a key of `catalogue.READERS`
    files: Mapping[str, bytes]  # by relative path, with forward slashes
    arguments: Mapping[str, Any]  # for the reader, as JSON can hold them


class Limit(NamedTuple):
    """Something in a region's data that is beyond a model."""

    region: str
    reason: str  # without its subject: "has variants, which the model lacks."
    advice: str = ""
    grave: bool = True  # a warning, and not only a note


def _whole_panel(panel: Panel) -> Clock:
    return Clock(panel.dates[0], panel.dates[0], panel.dates[-1])


def _no_inputs(panel: Panel, frame: Any) -> Inputs:
    return Inputs()


@dataclass(frozen=True)
class Model:
    """A model: its parameters, the data it needs, its dynamics and how it is observed.

    The equations are plain functions of one `Values` namespace, which holds the parameters,
    constants, inputs and derived values by name, with `time`, `time_step` and `vensim`. `rates`
    and `penalty` also find the stocks there. Every quantity is a scalar or an array over regions,
    so the equations must work element by element.

    With a `timeline`, time is a number in any unit, nothing is assumed of the names, and a "day"
    below is the time from one saved result to the next. Otherwise the model is of an epidemic, by
    date. Variables with these names then get estimates, figures and forecasts: `reported_cases`,
    `reported_deaths`, `daily_infections`, `daily_deaths` (people a day); `true_cases`,
    `true_deaths` (running totals); `reproduction_number`, `ifr` and `contacts`.

    Parameters
    ----------
    name
        For messages, and for the run folder.
    parameters, constants
        What is estimated, and what is known.
    observed
        Each series of the data, with the variable that describes it.
    likelihood
        That of each observation that has none of its own: by default the negative binomial.
    clock
        Return the days that it covers on some data; by default all of theirs.
    timeline
        Its own time, in place of dates.
    options
        Choices that shape the record itself, such as a disease.
    payoffs, source
        For a model that was read from files: terms added to its log-likelihood, and those files.

    Examples
    --------
    >>> decay = epiloop.Model(
    ...     name="decay",
    ...     parameters=(epiloop.Parameter("rate", "1/hour", 0.01, 1, typical=0.1),),
    ...     start=lambda v: {"mass": 100.0},
    ...     rates=lambda v: ({"mass": -v.rate * v.mass}, {}),
    ...     observed=(epiloop.models.measurement.normal("weighed", "mass", sd=2.0),),
    ...     timeline=epiloop.Timeline("hours", start=0, end=2),
    ...     time_step=1.0,
    ... )
    >>> epiloop.simulate(None, {"rate": 0.5}, model=decay)["mass"].values.tolist()
    [[100.0, 50.0, 25.0]]
    """

    name: str
    parameters: tuple[Parameter, ...]
    start: Callable[[Values], Variables]
    """Return every stock's first value."""
    rates: Callable[[Values], tuple[Variables, Variables]]
    """Return every stock's change per unit of time, or its `Next` value; and the variables."""
    observed: tuple[Observation, ...]
    constants: tuple[Constant, ...] = ()
    derive: Callable[[Values], Variables] = nothing
    """Return values that follow from parameters and constants alone, to be computed once."""
    penalty: Callable[[Values], Variables] = nothing
    """Return named terms, each at least 0, taken off the log-likelihood. Sees the last day."""
    likelihood: Likelihood = NEGATIVE_BINOMIAL
    needs: tuple[str, ...] = ()
    """Series without which a region cannot be run."""
    clock: Callable[[Panel], Clock] = _whole_panel
    inputs: Callable[[Panel, Any], Inputs] = _no_inputs
    """It is given a `Frame`, or with a timeline a `Grid`."""
    time_step: float = 0.25
    """It must divide a day, or the timeline's `every`."""
    sources: Mapping[str, str] = field(default_factory=dict, hash=False)
    """By variable, its name in the authors' software."""
    no_forecast: str = ""
    """Why the model cannot run past its data, if it cannot."""
    sigma_tables: Mapping[str, Mapping[str, float]] = field(default_factory=dict, hash=False)
    """Other named sets of prior widths, each listing the parameters that differ."""
    straighten: Callable[[Values], Variables] = nothing
    """Help for sampling a curved ridge in the shared values. Given the means of the tight
    parameters, return for some of them a shift that, added to the logit of its mean, gives a
    quantity that the data pin down. A shift may use only means that are not shifted."""
    rough: bool = False
    """A hint that the likelihood has corners or jumps. A best fit then restarts more often, and
    ends without gradients: on the authors' own files, in their software's exact reading."""
    totals: tuple[str, ...] = ("true_cases", "true_deaths")
    """Variables whose value on the last day is kept with each draw, if the model has them."""
    evidence: tuple[Observation, ...] = ()
    """The kinds of `Panel.evidence` that are fitted, where the data have them."""
    reads: tuple[str, ...] = ()
    """What else `inputs` takes from a panel, such as "weather": users hear if theirs lacks it."""
    evidence_on_request: bool = False
    """Whether `fit` leaves out the data's evidence unless it is given some with `evidence=`."""
    smooth: str | None = None
    """How `fit` prepares a raw file, unless told: a value of `--smooth`, or None for the usual."""
    walks: tuple[Walk, ...] = ()
    """Quantities that drift."""
    options: tuple[Option, ...] = ()
    rebuild: Callable[..., Model] | None = None
    """Return the record for some values of the `options`, given by name."""
    caveats: Mapping[str, str] = field(default_factory=dict, hash=False)
    """By variable or constant, a sentence to show beside it. `{name}` stands for a constant."""
    nearly_normal: bool = field(default=False, repr=False)
    """A hint that each region's posterior has one peak and is close to normal, so that a fit needs
    no restarts and little warm-up. Without it, the fit measures that."""
    completed: bool = field(default=False, repr=False)
    """Whether a `Problem` has already dropped the optional series that its data lack."""
    ratios: tuple[str, ...] = field(default=("reproduction_number", "ifr", "contacts"), repr=False)
    """The `totals` that are no counts, and so are not summed over regions. Nor is one that is at
    most 1 in every region, which is taken for a share."""
    limits: Callable[[Panel], Iterable[Limit]] | None = field(default=None, repr=False)
    """Return what in these data is beyond the model. The terminal, files and pages show it."""
    timeline: Timeline | None = field(default=None, repr=False)
    solver: str = field(default="euler", repr=False)
    """The one that is used unless another is asked for."""
    payoffs: tuple[Payoff, ...] = field(default=(), repr=False)
    warnings: tuple[str, ...] = field(default=(), repr=False)
    """Sentences that a reader of any fit must see before its intervals."""
    source: Source | None = field(default=None, repr=False, hash=False)
    without_gradient: tuple[str, ...] = field(default=(), repr=False)
    """Parameters that act only through jumps. While one is free, DREAM takes the place of NUTS."""
    for_data: Callable[[Model, Panel], Model] | None = field(default=None, repr=False)
    """Return the record for these data. It is called once, and stays for any part of them."""
    replayed: tuple[str, ...] = field(default=(), repr=False)
    """Variables that the equations work out from the data. A scenario must not work them out again,
    so it gives the equations each one as it was, under `NAME_replayed`."""
    sample_shared: bool = field(default=False, repr=False)
    """Whether a fit samples the shared values by default, however many regions it has."""

    def __post_init__(self) -> None:
        both = (*self.observed, *self.evidence)  # either list may hold either sort
        labels = Counter([*(o.label for o in both), *(p.label for p in self.payoffs)])
        for label in (label for label, count in labels.items() if count > 1):
            raise InputError(f"The {self.name} model observes {label} twice.")
        object.__setattr__(self, "observed", tuple(o for o in both if not o.meets))
        object.__setattr__(self, "evidence", tuple(o for o in both if o.meets))
        if self.timeline:
            self._check_undated(self.timeline)
        elif any(o.total for o in both):
            raise InputError(
                f"The {self.name} model has no timeline, so its variables are amounts a day, and "
                "each report meets their total already. Leave out `total`."
            )

    def _check_undated(self, timeline: Timeline) -> None:
        table: tuple[Parameter | Constant, ...] = (*self.parameters, *self.constants)
        dated = {
            "walks": self.walks,
            "evidence": self.evidence,
            "clock": self.clock is not _whole_panel,
            f"quantity whose unit is {DATE!r}": any(row.unit == DATE for row in table),
        }
        for part in (part for part in dated if dated[part]):
            raise InputError(f"The {self.name} model has no dates, so it can have no {part}.")
        for name in {*(row.name for row in table), *(o.series for o in self.observed)} & {
            *RESERVED
        }:
            raise InputError(f"The {self.name} model uses the name {name}, which is reserved.")
        if not divides(self.time_step, timeline.every):
            raise InputError(
                f"The {self.name} model's time_step, {self.time_step:g}, must divide its "
                f"timeline's `every`, {timeline.every:g}."
            )

    @property
    def period(self) -> float:
        """The time from one saved result to the next."""
        return float(self.timeline.every) if self.timeline else 1.0

    def day_zero(self, panel: Panel) -> pd.Timestamp | None:
        """Return the date from which `time` counts on these data, unless it has a timeline."""
        return None if self.timeline else self.clock(panel).day_zero

    @property
    def uses(self) -> frozenset[str]:
        """The series and constants that it takes from a panel. Nothing warns of the others."""
        series = (o.series for o in self.observed if not o.optional)
        constants = (row.name for row in self.constants if row.value is None)
        return frozenset((*series, *constants, *self.needs, *self.reads))

    def likelihood_of(self, observation: Observation) -> Likelihood:
        """Return an observation's own likelihood, or else the model's."""
        return observation.likelihood or self.likelihood

    def quantity(self, name: str) -> Parameter | Constant:
        """Return the parameter or constant that has this name, ours or the authors'."""
        table: tuple[Parameter | Constant, ...] = (*self.parameters, *self.constants)
        for row in table:
            if row.name == name:  # K and k may be two quantities
                return row
        wanted = plain_name(name)
        for row in table:
            if wanted and wanted in (plain_name(row.name), plain_name(row.source)):
                return row
        names = [known for row in table for known in (row.name, row.source) if known]
        raise unknown(f"constant of the {self.name} model", name, names)

    def level(self, level: Literal["region", "shared"]) -> tuple[Parameter, ...]:
        """Return the parameters that each region has, or those that all regions share."""
        return tuple(p for p in self.parameters if p.shared == (level == "shared"))
