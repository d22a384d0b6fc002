"""Scenarios: changes to a model's constants and parameters, by date and region."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epiloop.analysis.forecasting import scenarios_vaccination as vaccination
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import DateLike, parse_date
from epiloop.models.choices.settings import checked_value
from epiloop.models.problems.problem import Problem
from epiloop.models.quantities import DATE, NEVER, Constant, Parameter
from epiloop.models.record import Model
from epiloop.models.simulation import Change

logger = logging.getLogger("epiloop")

PAPER_POLICY_START = pd.Timestamp("2021-01-01")
PROJECTED_DAYS = 180
"""From the start of the scenarios: 2021-01-01 to 2021-06-30 in the paper."""
PANDEMIC_DECLARED = pd.Timestamp("2020-03-11")


@dataclass(frozen=True)
class Intervention:
    """Values to set and factors to apply, by our name or the authors', from one day to another.

    Both days are included. Without them it covers the whole run, the past too, and without
    `regions` it covers every region. A constant that is a date takes a date or "never".

    Parameters
    ----------
    set, multiply
        New values, and factors on the present ones, by parameter or constant.
    start, until
        Its first and last days.
    regions
        Names or codes.

    Examples
    --------
    >>> caution = epiloop.Intervention(multiply={"responsiveness": 2}, start="2020-10-01")
    """

    set: Mapping[str, Any] = field(default_factory=dict)
    multiply: Mapping[str, float] = field(default_factory=dict)
    start: DateLike | None = None
    until: DateLike | None = None
    regions: Sequence[str] | None = None
    origin: str = field(default="", compare=False)
    """Where it was written, for error messages."""


@dataclass(frozen=True)
class Scenario:
    """Built-in scenarios to include, then interventions in order. `first + second` is both.

    Parameters
    ----------
    name
        What tables and figures call it.
    interventions
        Its own changes.
    include
        The names of built-in scenarios, such as `vaccination`.

    Examples
    --------
    >>> caution = epiloop.Intervention(multiply={"responsiveness": 2}, start="2020-10-01")
    >>> scenario = epiloop.Scenario("caution", (caution,))
    >>> ahead = epiloop.forecast("runs/demo", "2020-12-31", scenario, draws=20)
    >>> ahead.tables["outcomes"]["scenario"].unique().tolist()
    ['baseline', 'caution']
    """

    name: str
    interventions: tuple[Intervention, ...] = ()
    include: tuple[str, ...] = ()

    def __add__(self, other: "Scenario") -> "Scenario":
        return Scenario(
            f"{self.name}+{other.name}",
            (*self.interventions, *other.interventions),
            tuple(dict.fromkeys((*self.include, *other.include))),
        )


def policy_start(problem: Problem) -> pd.Timestamp:
    """Return the day on which the paper's scenarios begin: its own, or where other data end."""
    last = problem.clock.last
    return last if problem.panel.day_zero is None else max(last, PAPER_POLICY_START)


def _responsive(problem: Problem) -> dict[str, Any]:
    return {"response_policy_start": policy_start(problem), "response_policy_weight": 0.2}


def _vaccination(problem: Problem) -> dict[str, Any]:
    start = policy_start(problem)
    return {"vaccine_start": start, "vaccination_period": 365, "vaccination_ramp": 0.1}


def _early_testing(problem: Problem) -> dict[str, Any]:
    return {
        "test_policy_start": max(PANDEMIC_DECLARED, problem.clock.first),
        "test_goal": 0.001,
        "test_goal_weight": 1,
        "test_goal_may_fall": 1,
    }


BUILT_IN: Mapping[str, Callable[[Problem], dict[str, Any]]] = {
    "baseline": lambda problem: {},
    "responsive": _responsive,
    "vaccination": _vaccination,
    "responsive-vaccination": lambda problem: _responsive(problem) | _vaccination(problem),
    "no-fatigue": lambda problem: {"fatigue_end": problem.clock.first, "fatigue_after_end": 0},
    "early-testing": _early_testing,
    "no-vaccination": lambda problem: {"vaccination_multiplier": 0},
    "earlier-vaccination": lambda problem: {"vaccination_lead": 30},
}
"""By name, the constants that each built-in scenario sets."""

BASELINE = Scenario("baseline", include=("baseline",))


class Applied(NamedTuple):
    """A scenario in the form that `simulate(problem, parameters, schedule=schedule)` takes."""

    problem: Problem
    schedule: dict[str, Change]


class _Edit(NamedTuple):
    """One checked change: on these days and in these regions, x becomes factor × x + offset."""

    row: Parameter | Constant
    factor: float
    offset: float
    days: np.ndarray
    regions: np.ndarray
    origin: str
    dated: bool = False


def apply(scenario: Scenario, problem: Problem, scheduled: Iterable[str] = ()) -> Applied:
    """Check a scenario against a problem, and return what to simulate. Nothing is compiled.

    Runs share a compilation if they vary the same names by day. The names in `scheduled` are put
    in the schedule even where this scenario leaves them alone.
    """
    problem = replace(problem, fitting=False) if problem.fitting else problem
    model = vaccination.with_levers(problem.model)
    scheduled, included = list(scheduled), {*scenario.include} - {"baseline"}
    if model.replayed and (scheduled or included or scenario.interventions):
        problem = replace(problem, history=problem.history or problem)
    edits = [edit for name in scenario.include for edit in _built_in(name, problem, model)]
    for number, intervention in enumerate(scenario.interventions, start=1):
        origin = intervention.origin or f"Scenario {scenario.name}, change {number}"
        try:
            edits += _edits(intervention, problem, model, origin)
        except InputError as error:
            raise InputError(f"{origin}: {error}") from None

    schedule = {problem.model.quantity(name).name: Change() for name in scheduled}
    fitted = {row.name: problem.constants.get(row.name, row.value) for row in model.constants}
    begins, changes, values = _added_campaign(edits, problem), {}, {}
    for row in dict.fromkeys(edit.row for edit in edits):
        own = [edit for edit in edits if edit.row == row]
        since = begins if row.name in vaccination.OF_THE_CAMPAIGN else np.nan
        changes[row.name] = factor, offset = _combined(own, problem, since)
        if isinstance(row, Constant):
            values[row.name] = factor * fitted[row.name] + offset
            _check_bounds(row, values[row.name], own[-1].origin)
    levers, adding = values.keys() - problem.constants.keys(), np.isfinite(begins)
    if levers and not vaccination.vaccinated(problem).any():
        logger.warning(
            "The data have no vaccinations for the scenario %s to change.", scenario.name
        )
    elif levers or adding.any():
        model, undone = vaccination.with_doses(problem, values, adding)
        problem, values = replace(problem, model=model), values | undone
        changes |= {name: Change(0.0, x) for name, x in undone.items()}
    # A model's `inputs` see constants but not the schedule.
    constants = {name: x[0] for name, x in values.items() if (x == x[0]).all()}
    schedule |= {name: x for name, x in changes.items() if name not in {*constants, *levers}}
    constants = {name: x for name, x in constants.items() if name not in levers}
    return Applied(_with_regional_constants(problem, constants), schedule)


def _combined(edits: Sequence[_Edit], problem: Problem, since: Any = np.nan) -> Change:
    """Return what these edits come to. Those without dates wait for any time `since`."""
    shape = (len(problem.dates), len(problem.regions))
    factor, offset = np.ones(shape), np.zeros(shape)
    begun = ~(problem.frame.days(problem.dates)[:, None] < since)
    for edit in edits:
        cells = np.zeros(shape, bool)
        cells[np.ix_(edit.days, edit.regions)] = True
        cells &= begun | edit.dated
        factor[cells] *= edit.factor
        offset[cells] = offset[cells] * edit.factor + edit.offset
    return Change(factor, offset)


def _added_campaign(edits: Sequence[_Edit], problem: Problem) -> np.ndarray:
    """Return by region the time at which a new campaign joins observed vaccinations, or NaN."""
    own = [edit for edit in edits if edit.row.name == "vaccine_start"]
    if not own or "vaccine_start" not in problem.constants:
        return np.full(len(problem.regions), np.nan)
    (factor, offset), fitted = _combined(own, problem), problem.constants["vaccine_start"]
    begins = factor[0] * fitted + offset[0]
    new = (begins < NEVER) & (fitted >= NEVER)
    return np.where(new & vaccination.vaccinated(problem), begins, np.nan)


def _built_in(name: str, problem: Problem, model: Model) -> list[_Edit]:
    settings = BUILT_IN[name](problem)
    rows = {row.name: row for row in model.constants}
    if lacking := [key for key in settings if key not in rows]:
        raise InputError(
            f"The scenario {name} is written for the nations model: the {problem.model.name} "
            f"model has no constant {lacking[0]}. Describe the change in a scenario file."
        )
    starts = [value for value in settings.values() if isinstance(value, pd.Timestamp)]
    if starts and min(starts) >= problem.dates[-1]:
        logger.warning(
            "The scenario %s starts on %s, so it changes nothing up to %s.",
            name,
            min(starts).date(),
            problem.dates[-1].date(),
        )
    days, regions = np.arange(len(problem.dates)), np.arange(len(problem.regions))
    return [
        _Edit(rows[key], 0.0, problem.time(value), days, regions, f"Scenario {name}")
        for key, value in settings.items()
    ]


def _edits(intervention: Intervention, problem: Problem, model: Model, origin: str) -> list[_Edit]:
    days = _days(intervention, problem)
    names = problem.regions if intervention.regions is None else intervention.regions
    regions = np.array([problem.regions.index(key) for key in problem.panel.select(names).regions])
    dated = intervention.start is not None or intervention.until is not None
    edits = []
    for name, value in intervention.set.items():
        row = model.quantity(name)
        if dated and (row.unit == DATE or row is vaccination.LEAD):
            what = "is itself a date" if row.unit == DATE else "moves all the doses"
            raise InputError(f"{name} {what}, so set it in a change that has no `from` or `until`.")
        edits.append(_Edit(row, 0.0, _value(row, value, problem), days, regions, origin, dated))
    for name, factor in intervention.multiply.items():
        if (row := model.quantity(name)) is vaccination.LEAD:
            raise InputError(f"{name} is a number of days, which can be set but not multiplied.")
        edits.append(_Edit(row, _factor(row, factor), 0.0, days, regions, origin, dated))
    return edits


def _simulated_day(day: DateLike, key: str, problem: Problem) -> pd.Timestamp:
    date, first, last = parse_date(day, key), problem.dates[0], problem.dates[-1]
    if not first <= date <= last:
        raise InputError(
            f"{key} = {date.date()} is outside the simulated days, {first.date()} to {last.date()}."
        )
    return date


def _days(intervention: Intervention, problem: Problem) -> np.ndarray:
    start, until = problem.dates[0], problem.dates[-1]
    if intervention.start is not None:
        start = _simulated_day(intervention.start, "from", problem)
    if intervention.until is not None:
        until = parse_date(intervention.until, "until")
    if until < start:
        raise InputError(f"until = {until.date()} is before the change begins, on {start.date()}.")
    return np.flatnonzero((problem.dates >= start) & (problem.dates <= until))


def _value(row: Parameter | Constant, value: Any, problem: Problem) -> float:
    if row.unit != DATE:
        return problem.time(checked_value(row, value))
    if value == "never":
        return NEVER
    return problem.time(_simulated_day(str(value).removesuffix(" 00:00:00"), row.name, problem))


def _factor(row: Parameter | Constant, factor: Any) -> float:
    if row.unit == DATE:
        raise InputError(f"{row.name} is a date, which can be set but not multiplied.")
    number = checked_value(Constant(f"The factor on {row.name}", "ratio", high=math.inf), factor)
    if number == 0 and row.low > 0:
        raise InputError(f"The factor on {row.name} must be above 0, as {row.name} itself must.")
    return float(number)


def _check_bounds(row: Constant, values: np.ndarray, origin: str) -> None:
    try:
        for extreme in (values.min(), values.max()):
            checked_value(row, float(f"{extreme:.12g}"))
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None


def _with_regional_constants(problem: Problem, constants: Mapping[str, np.ndarray]) -> Problem:
    """Return the problem with these constants taken from its panel, where regions may differ."""
    if not constants:
        return problem
    table = problem.panel.constants.loc[problem.regions].copy()
    rows = []
    for row in problem.model.constants:
        if row.name in constants:
            values = constants[row.name]
            if row.unit == DATE:
                days = pd.to_timedelta(np.where(values >= NEVER, np.nan, values), unit="D")
                values = problem.clock.day_zero + days
            table[row.name] = values
        rows.append(replace(row, value=None) if row.name in constants else row)
    model = replace(problem.model, constants=tuple(rows))
    return replace(problem, model=model, panel=replace(problem.panel, constants=table))
