"""A model joined to a panel: checked, and laid out as the arrays that a solve needs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.schema import fittable
from epiloop.models.likelihood import Added
from epiloop.models.observations import Level, Observation, with_fading
from epiloop.models.problems.completion import lay, reporting, with_knots, without_absent
from epiloop.models.problems.solve import Dynamics, check_solver
from epiloop.models.problems.tallies import with_tallies
from epiloop.models.problems.terms import (
    Terms,
    evidence_rows,
    evidence_terms,
    report_terms,
    whole_periods,
)
from epiloop.models.quantities import DATE, HIDDEN, NEVER, Constant
from epiloop.models.record import Clock, Frame, Inputs, Model
from epiloop.models.timeline import NEAR, Grid, shown
from epiloop.models.walks import Knots, walking

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
_SPARSE = 0.5  # with data at a smaller share of the saved times, the others get no terms


@dataclass(frozen=True, eq=False)
class Problem:
    """A model on a panel. Nothing is compiled until it is simulated or fitted.

    Parameters
    ----------
    model
        It is completed for the panel: `Problem.model` has a parameter for each step of its walks,
        and lacks the optional series that no region has.
    solver
        By default the model's own.
    until
        The last simulated day, or time; by default the model's last one of data.
    vensim
        Use the exact reading of the authors' software instead of the smooth one for fitting.
    fitting
        Let the model leave out what its constants switch off. Scenarios need False.
    history
        For a scenario, the problem as it was. Its run gives the variables that are `replayed`.
    """

    model: Model
    panel: Panel
    solver: str = ""
    until: Any = None
    vensim: bool = False
    fitting: bool = True
    history: "Problem | None" = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "solver", check_solver(self.solver or self.model.solver))
        object.__setattr__(self, "model", without_absent(self.model, self.panel))
        first, last = self.span
        if self.until is not None and self.until <= first:
            raise InputError(
                f"{self.moment(self.until)} is not after the first simulated "
                f"{'time' if self.model.timeline else 'day'}, {self.moment(first)}."
            )
        if self.until is not None and self.until > last and self.model.no_forecast:
            raise InputError(self.model.no_forecast)
        if self.model.walks:
            object.__setattr__(self, "model", with_knots(self.model, self.walks))

    @property
    def regions(self) -> list[str]:
        return self.panel.regions

    @cached_property
    def clock(self) -> Clock:
        """The calendar. All that needs one asks here, and so refuses a model that has none."""
        if timeline := self.model.timeline:
            raise InputError(
                f"This needs a model with dates, and the {self.model.name} model counts time in "
                f"{timeline.unit}. `fit`, `simulate` and `report` take it."
            )
        return self.model.clock(self.panel)

    @cached_property
    def dates(self) -> pd.DatetimeIndex:
        return pd.date_range(self.clock.first, self.until or self.clock.last, name="date")

    @property
    def day_zero(self) -> pd.Timestamp | None:
        return None if self.model.timeline else self.clock.day_zero

    @cached_property
    def span(self) -> tuple[Any, Any]:
        """The first and last of the dates, or times, that a fit covers."""
        if timeline := self.model.timeline:
            return timeline.span(self.panel, lead=any(o.total for o in self.model.observed))
        return self.clock.first, self.clock.last

    @cached_property
    def times(self) -> pd.Index:
        """Where results are saved: the `dates`, or a timeline's numbers. Its name is their axis."""
        if timeline := self.model.timeline:
            last = self.span[1] if self.until is None else self.until
            return timeline.saved(self.span[0], last, self.model.time_step)
        return self.dates

    def moment(self, time: Any) -> str:
        """Return one of the `times` as text."""
        return shown(time) if self.model.timeline else f"{time:%Y-%m-%d}"

    def at(self, times: pd.Index, values: Labelled) -> Labelled:
        """Return values of the saved times at those of the data, or the other way round."""
        if not self.model.timeline:
            return values.reindex(date=times)
        return values.reindex(time=times, method="nearest", tolerance=NEAR * self.model.period)

    def time(self, moment: Any) -> float:
        """Return a date as model time. A number is taken to be model time already."""
        if isinstance(moment, pd.Timestamp):
            return (moment - self.clock.day_zero) / pd.Timedelta(days=1)
        return float(moment)

    @cached_property
    def constants(self) -> dict[str, np.ndarray]:
        """Every constant, by region."""
        return {row.name: self._by_region(row) for row in self.model.constants}

    def _by_region(self, row: Constant) -> np.ndarray:
        if row.value is not None:
            return np.full(len(self.regions), self.time(row.value))
        if row.name not in self.panel.constants:
            raise InputError(
                f"The {self.model.name} model needs a column {row.name!r} in the data."
            )
        column = self.panel.constants[row.name]
        if row.unit == DATE:
            return np.array([NEVER if pd.isna(day) else self.time(day) for day in column])
        for region, reason in _outside_bounds(row, self.panel).items():
            raise InputError(f"{region}: {reason}.")
        return _filled(row, self.panel)

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.dates, self.clock.day_zero, self.constants, self.fitting, self.vensim)

    @cached_property
    def grid(self) -> Frame | Grid:
        """The `frame`, or what stands for it on a timeline."""
        if not self.model.timeline:
            return self.frame
        times = self.times.to_numpy()
        return Grid(times, self.model.period, self.constants, self.fitting, self.vensim)

    @cached_property
    def inputs(self) -> Inputs:
        return self.model.inputs(self.panel, self.grid)

    @cached_property
    def walks(self) -> tuple[Knots, ...]:
        """The model's random walks, on this calendar."""
        if not self.model.walks:
            return ()
        known = {**self.constants, **self.inputs.regional}
        return tuple(lay(walk, self.model, self.clock, known) for walk in self.model.walks)

    def reported(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return each report of a series and the days that it covers, on the last of these.

        Both are (day, region). The authors' data, and their software's reading, know only days.
        """
        return self._reported[name] if name in self._reported else self._read(name)

    @cached_property
    def _reported(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Kept, since every block of a forecast asks."""
        return {o.series: self._read(o.series) for o in self.model.observed}

    def _read(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        if self.vensim or self.panel.day_zero is not None or not self.panel.has_periods(name):
            series = self.grid.series(self.panel, name)
            return series, np.isfinite(series).astype(int)
        reports = self.panel.reports(name).reindex(date=self.dates).transpose("date", "region")
        return reports["count"].to_numpy(), reports["days"].fillna(0).to_numpy().astype(int)

    @cached_property
    def counts(self) -> dict[str, np.ndarray]:
        """Each observed series as (day, region), with NaN wherever it is not fitted.

        The count of a longer period is spread evenly, and is fitted only if all its days are.
        """
        in_time, counts = np.ones((len(self.times), 1), bool), {}
        if self.until is not None:
            margin = NEAR * self.model.period if self.model.timeline else pd.Timedelta(0)
            in_time = (self.times <= self.span[1] + margin)[:, None]
        for o in self.model.observed:
            values, lengths = self.reported(o.series)
            allowed = np.broadcast_to(
                self.inputs.window.get(o.series, True) & in_time, values.shape
            )
            values = self._possible(o, values, allowed)
            counts[o.series] = whole_periods(values, lengths, allowed)
        return counts

    def _possible(self, o: Observation, values: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """Refuse data that the model could not have given. Negative reports are corrections."""
        ruled_out = np.isfinite(values) & ~self.model.likelihood_of(o).possible(values)
        refused = ruled_out & fitted & (bool(self.model.timeline) | (values >= 0))
        for day, region in np.argwhere(refused)[:1]:
            raise InputError(
                f"{o.series} is {values[day, region]:g} at {self.times.name} "
                f"{self.moment(self.times[day])} in the region {self.regions[region]}, which its "
                "errors rule out. Choose other errors, or leave the value empty if it is unknown."
            )
        if o.total and (np.isfinite(values[0]) & fitted[0]).any():
            raise InputError(
                f"{o.series} is a total over the period before each time, and has one at the "
                f"model's start, {self.moment(self.times[0])}. Start its Timeline earlier."
            )
        return np.where(ruled_out, np.nan, values)

    @cached_property
    def periods(self) -> dict[str, np.ndarray]:
        """By series, the days that each fitted report covers, on the last of them; else 0."""
        return {name: self.reported(name)[1] * np.isfinite(x) for name, x in self.counts.items()}

    @cached_property
    def evidence(self) -> pd.DataFrame:
        """The rows of evidence that are fitted, after any adding up, each with its `term`."""
        return evidence_rows(self.model.evidence, self.panel, *self.span)

    @cached_property
    def observations(self) -> tuple[Observation, ...]:
        """The reports, then the kinds of evidence that have rows, each with its likelihood."""
        model = self.model
        present = [o for o in model.evidence if (self.evidence["kind"] == o.series).any()]
        steady = {*self.constants, *(p.name for p in model.parameters)}

        def completed(o: Observation) -> Observation:
            errors, size = model.likelihood_of(o), o.dispersion
            if errors.varying and isinstance(size, str) and size not in steady:
                o = o._replace(also=tuple(dict.fromkeys((*o.also, size))))
            return o._replace(likelihood=errors)

        return tuple(map(completed, (*model.observed, *present)))

    @cached_property
    def term_times(self) -> np.ndarray:
        """Which of the `times` have terms, in a series whose likelihood takes each by itself."""
        everywhere = np.ones(len(self.times), bool)
        if not (self.model.timeline and self.periods):
            return everywhere
        known = np.any([days.any(axis=1) for days in self.periods.values()], axis=0)
        return known if 0 < known.mean() < _SPARSE else everywhere

    def _scored(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the `counts` and `periods` of a series, less those that the model follows."""
        counts, periods = self.counts[name], self.periods[name]
        if name in self.inputs.followed:
            free = np.isfinite(counts) & ~self.inputs.followed[name]
            counts = whole_periods(self.reported(name)[0], periods, free)
        return counts, periods * np.isfinite(counts)

    @cached_property
    def terms(self) -> dict[str, Terms]:
        """The terms of the log-likelihood, under each observation's label."""
        return {
            o.label: evidence_terms(o, self.evidence, self.panel, self.clock.first)
            if o.meets
            else report_terms(
                o,
                *self._scored(o.series),
                self.inputs.columns.get(o.series),
                self.term_times,
            )
            for o in self.observations
        }

    @cached_property
    def payoffs(self) -> tuple[Observation, ...]:
        """The model's payoffs, in the form of observations that meet no data."""
        tallied = round(self.model.period / self.model.time_step) > 1
        return tuple(
            Observation(
                p.label,
                HIDDEN + p.label if tallied and p.when == "always" else p.variable,
                p.weight,
                Added(p.squares),
            )
            for p in self.model.payoffs
        )

    @cached_property
    def payoff_terms(self) -> dict[str, Terms]:
        """Their terms: one for each saved time that counts."""
        day, terms = np.arange(len(self.times)), {}
        for payoff, o in zip(self.model.payoffs, self.payoffs, strict=True):
            kept = {"always": day >= 0, "start": day == 0, "end": day == day[-1]}[payoff.when]
            once = np.repeat(kept[:, None], len(self.regions), axis=1).astype(int)
            terms[o.label] = report_terms(o, np.where(once, 0.0, np.nan), once, kept=kept)
        return terms

    @property
    def observed(self) -> dict[str, dict[str, np.ndarray]]:
        """The data of each observation, as its likelihood wants them."""
        return {label: terms.data for label, terms in self.terms.items()}

    @cached_property
    def notes(self) -> list[tuple[str, str]]:
        """What a reader should know of some regions' data, as pairs of a region and a predicate."""
        notes = list(self.inputs.notes.items())
        given, fitted = fittable(self.panel.evidence), self.evidence
        for o in self.model.evidence:
            counts = (x["region"][x["kind"] == o.series].value_counts() for x in (given, fitted))
            rows, used = (x.reindex(self.regions, fill_value=0) for x in counts)
            # Series of counts usually run on past a fit, so only the loss of them all is news.
            lost = rows - used if isinstance(o.meets, Level) else rows.where(used == 0, 0)
            for region, count in lost[lost > 0].items():
                kind = f"{count} row{'s' * (count > 1)} of {o.series}"
                notes.append((str(region), f"has {kind} outside the simulated days, not fitted."))
        if isinstance(self.grid, Grid):
            beyond = ~self.grid.covers(self.panel.times.to_numpy())
            names = [o.series for o in self.model.observed if o.series in self.panel.series]
            outside = sum(np.isfinite(self.panel.values(name)[beyond]).sum(0) for name in names)
            span = " to ".join(map(self.moment, self.times[[0, -1]]))
            for place in np.flatnonzero(outside):
                values = f"{(size := np.take(outside, place))} value{'s' * int(size > 1)}"
                notes.append((self.regions[place], f"has {values} outside {span}, not fitted."))
        return notes

    def unusable(self) -> dict[str, str]:
        """Return the regions that cannot be fitted, each with the reason."""
        reasons: dict[str, str] = {}
        if not (self.observations or self.payoffs):
            raise InputError(
                f"The {self.model.name} model observes nothing, so it cannot be fitted."
            )
        fitted = [*self.periods.values(), np.full((len(self.times), 1), bool(self.payoffs))]
        dates = np.any(np.broadcast_arrays(*fitted), axis=0).sum(axis=0)
        for region, count in zip(self.regions, np.resize(dates, len(self.regions)), strict=True):
            if count == 0:
                reasons[region] = "no report falls inside its fitting window"
            elif count == 1 and self.panel.dated and self.panel.day_zero is None:
                reasons[region] = "it has reports of only one date to fit"
        return reasons | dict(self.inputs.left_out) | lacking(self.model, self.panel)

    def bounds(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a parameter's lower and upper bounds, by region."""
        row = self.model.quantity(name)
        low, high = self.inputs.bounds.get(name, (row.low, row.high))
        return np.full(len(self.regions), low, float), np.full(len(self.regions), high, float)

    def _built_in(self, row: Constant) -> bool:
        return self.fitting and not row.changed and isinstance(row.value, int | float)

    @cached_property
    def regional(self) -> dict[str, np.ndarray]:
        """The constants and inputs that compiled code takes as arguments, by region."""
        passed = [row.name for row in self.model.constants if not self._built_in(row)]
        inputs = {name: np.asarray(x, float) for name, x in self.inputs.regional.items()}
        return {name: self.constants[name] for name in passed} | inputs

    @cached_property
    def dynamics(self) -> Dynamics:
        model = self.model
        fixed: Mapping[str, float | bool] = {
            **{row.name: self.time(row.value) for row in model.constants if self._built_in(row)},
            **self.inputs.switches,
            "vensim": self.vensim,
        }
        start, rates = with_fading(model.start, model.rates, self.observations)
        integrals = tuple(dict.fromkeys((o.variable, o.mean) for o in model.observed if o.total))
        pairs = zip(self.payoffs, model.payoffs, strict=True)
        sums = tuple((o.variable, p.variable) for o, p in pairs if o.variable != p.variable)
        start, rates = with_tallies(start, rates, integrals, sums)
        return Dynamics(
            walking("derive", model.derive, self.walks),
            walking("start", start, self.walks),
            walking("rates", rates, self.walks),
            tuple(sorted(fixed.items())),
            model.time_step,
            self.solver,
            len(self.times),
            model.period,
        )


def _filled(row: Constant, panel: Panel) -> np.ndarray:
    values = panel.constants[row.name].to_numpy(float)
    return np.where(np.isnan(values), np.nan if row.missing is None else row.missing, values)


def _outside_bounds(row: Constant, panel: Panel) -> dict[str, str]:
    values, bounds = _filled(row, panel), f"{row.low:g} to {row.high:g} ({row.unit})"
    return {
        str(region): f"{row.name} = {value:g} is outside its bounds, {bounds}"
        for region, value in zip(panel.constants.index, values, strict=True)
        if not row.low <= value <= row.high
    }


def lacking(model: Model, panel: Panel) -> dict[str, str]:
    """Return the regions that the model cannot run at all, each with the reason."""
    reasons: dict[str, str] = {}
    for row in model.constants:
        if row.value is None and row.unit != DATE and row.name in panel.constants:
            if (
                row.name == "population" and panel.dated
            ):  # patient zero must leave someone to infect
                row = replace(row, low=max(row.low, 2))
            reasons |= {k: f"its {why}" for k, why in _outside_bounds(row, panel).items()}
    for name in model.needs:
        absent = np.array(panel.regions)[~reporting(panel, name)].tolist()
        reasons |= dict.fromkeys(absent, f"it has no data on {name}")
    return reasons


def without(model: Model, panel: Panel, left_out: Mapping[str, str]) -> Panel:
    """Return the panel less some regions, or explain why nothing is left."""
    kept = [region for region in panel.regions if region not in left_out]
    if kept:
        return panel.select(kept) if left_out else panel
    reasons = [f"{region}: {reason}" for region, reason in left_out.items()]
    more = f"; and {len(reasons) - 3} more" if len(reasons) > 3 else ""
    message = f"The {model.name} model can use no region ({'; '.join(reasons[:3])}{more})."
    if panel.dated and any("tests" in reason for reason in left_out.values()):
        message += " The models burden, tracker and seirb need no tests: choose one with --model."
    raise InputError(message)


def usable(model: Model, panel: Panel, solver: str = "") -> tuple[Problem, dict[str, str]]:
    """Return the problem on the regions that can be fitted, and why each other one cannot."""
    left_out = lacking(model, panel)
    while True:  # leaving a region out can change the calendar, and what the others have to fit
        problem = Problem(model, without(model, panel, left_out), solver)
        if not (more := problem.unusable()):
            return problem, left_out
        left_out |= more
