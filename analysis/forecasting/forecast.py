"""Projections and counterfactuals, draw by draw."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.analysis.estimates.paths import DRAWS, Estimate, as_draws, standard_variables
from epiloop.analysis.forecasting.scenarios import BASELINE, Applied, Scenario, apply
from epiloop.analysis.forecasting.scenarios_toml import ScenarioLike, find_scenario
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import DateLike, parse_date
from epiloop.models.problems.problem import Problem
from epiloop.models.simulation import simulate

logger = logging.getLogger("epiloop")

MAX_YEARS_AHEAD = 10
"""A later date is taken for a typing mistake, before it can fill the memory."""
_QUANTILE_DRAWS, _QUANTILE_CELLS = 1000, 8_000_000  # the latter is draws × regions × days
IN_VIEW = pd.Timedelta(weeks=8)
"""How far ahead a model of recent weeks is usually asked to look."""
_CONTEXT = pd.Timedelta(weeks=4)


class Unobserved(Problem):
    """A problem whose reports are drawn afresh: no error seen in the data is carried forward."""

    @classmethod
    def of(cls, problem: Problem) -> "Unobserved":
        return cls(**{f.name: getattr(problem, f.name) for f in fields(problem) if f.init})

    @cached_property
    def counts(self) -> dict[str, np.ndarray]:
        nothing = np.full((len(self.dates), len(self.regions)), np.nan)
        return {observation.series: nothing for observation in self.model.observed}


def extended(problem: Problem, until: DateLike | None) -> Problem:
    """Return the problem run to `until`, with every constant open to change."""
    last = problem.until if until is None else parse_date(until, "until")
    if last is not None and last.year > problem.clock.last.year + MAX_YEARS_AHEAD:
        raise InputError(
            f"until: {last.date()} is more than {MAX_YEARS_AHEAD} years after the data end, on "
            f"{problem.clock.last.date()}."
        )
    return replace(problem, until=last, fitting=False)


def drifts(problem: Problem) -> bool:
    """Return whether a run goes past the data with a walk, whose steps it then has to draw."""
    return problem.dates[-1] > problem.clock.last and any(k.typical for k in problem.walks)


def _of_recent_weeks(problem: Problem) -> bool:
    return bool(problem.walks) and not problem.model.totals


def quantile_draws(problem: Problem, estimate: Estimate | None = None) -> int | None:
    """Return the draws for a model of recent weeks, whose outer quantiles need many; else None.

    With the `estimate`, their number does not depend on which of its regions the problem keeps.
    """
    if not _of_recent_weeks(problem):
        return None
    regions = len(problem.regions)
    if estimate is not None:
        regions = as_draws(estimate, 1).sizes.get("region", regions)
    last = max(problem.dates[-1], problem.clock.last + IN_VIEW)
    affordable = _QUANTILE_CELLS // (regions * ((last - problem.dates[0]).days + 1))
    return min(max(affordable, DRAWS), _QUANTILE_DRAWS)


def first_day_written(problem: Problem) -> pd.Timestamp:
    """Return the day from which a forecast's tables run, unless the user names one."""
    ahead = problem.dates[-1] > problem.clock.last
    return max(problem.clock.last - _CONTEXT, problem.dates[0]) if ahead else problem.dates[0]


def first_day_kept(problem: Problem, since: DateLike | None) -> pd.Timestamp:
    """Return the day that a user names, or else the first simulated."""
    first = problem.dates[0] if since is None else parse_date(since, "from")
    if first > problem.dates[-1]:
        raise InputError(f"from: {first.date()} is after the last day, {problem.dates[-1].date()}.")
    return first


def assumptions(problem: Problem, *, walks_held: bool = False) -> list[str]:
    """Return what a run takes for granted on the days for which it has no data."""
    notes, last = [], problem.dates[-1]
    if last > problem.clock.last:
        notes.append(
            f"The data end on {problem.clock.last.date()}. After that the parameters stay as "
            "estimated, unless a scenario changes them."
        )
    if drifts(problem):
        names = ", ".join(knots.walk.name for knots in problem.walks if knots.typical)
        drawn = "goes on doing so at random, and widens the intervals"
        notes.append(f"What drifts ({names}) {'stays where it ended' if walks_held else drawn}.")
    observed = [observation.series for observation in problem.model.observed]
    for name in (name for name in problem.model.needs if name not in observed):
        table = problem.panel.series[name].transpose("date", "region").to_pandas()
        ends = pd.DatetimeIndex([table[region].last_valid_index() for region in table])
        if (early := ends[ends < last]).size:
            span = " to ".join(dict.fromkeys(str(day.date()) for day in (early.min(), early.max())))
            notes.append(f"Each region's {name} are held at their last reported value ({span}).")
    if "weather" in problem.inputs.drivers and problem.panel.weather is not None:
        weather_ends = pd.Timestamp(problem.panel.weather["date"].to_numpy().max())
        if last > weather_ends:
            notes.append(f"After {weather_ends.date()} the weather repeats the year before.")
    return notes


def forecast(
    problem: Problem,
    posterior: Estimate,
    *,
    until: DateLike | None = None,
    scenario: ScenarioLike = None,
    draws: int | None = None,
    seed: int = 0,
    variables: Sequence[str] | None = None,
    since: DateLike | None = None,
) -> xr.Dataset:
    """Return a scenario's outcomes by draw, region and date.

    Each observed series (`cases`, `deaths`) is there as it would be reported, noise included.
    Draw n has the same parameters in every scenario, so subtract runs draw by draw.

    Parameters
    ----------
    posterior
        A posterior, or parameters by (draw and) region.
    scenario
        A built-in name, a TOML file, a `Scenario`, or a list of them to combine.
    draws
        By default the posterior's, up to 200, or 1,000 for a model of recent weeks. A single best
        fit is repeated, so that its draws differ only in their reporting noise and future drift.
        A model that drifts repeats a posterior too, if it has fewer draws than were asked for.
    variables
        The model's variables to keep; by default the standard ones that it has.
    since
        The first date to keep; by default the first simulated day.
    """
    chosen = [find_scenario(scenario)]
    options = {"draws": draws, "seed": seed, "variables": variables, "since": since}
    problem = extended(problem, until)
    for note in assumptions(problem):
        logger.info(note)
    return next(forecasts(problem, posterior, chosen, **options))  # type: ignore[arg-type]


def forecasts(
    problem: Problem,
    posterior: Estimate,
    scenarios: Sequence[Scenario],
    *,
    draws: int | None = None,
    seed: int = 0,
    variables: Sequence[str] | None = None,
    since: DateLike | None = None,
    noise: bool = True,
    scheduled: Iterable[str] = (),
) -> Iterator[xr.Dataset]:
    """Yield `forecast` for each scenario in turn, all checked first and compiled once.

    The commands, both pages and `Fit` all come here, and so use the same draws.

    Parameters
    ----------
    noise
        Draw the observed series too. The other variables are the same either way.
    scheduled
        What later calls will vary, so that they share this one's compilation.
    """
    if seed < 0:
        raise InputError(f"seed must be at least 0, not {seed}.")
    checked = [apply(scenario, problem) for scenario in scenarios]
    solved, in_view = problem, problem.clock.last + IN_VIEW
    if noise and _of_recent_weeks(problem) and problem.clock.last < problem.dates[-1] < in_view:
        # Noise is drawn for all days at once. So a week's reports do not depend on the last day.
        solved = replace(problem, until=in_view)
        checked = [apply(scenario, solved) for scenario in scenarios]
    varied = {*scheduled, *(name for run in checked for name in run.schedule)}
    unchanged = apply(BASELINE, solved, varied)
    first = first_day_kept(problem, since)
    draws = quantile_draws(problem, posterior) if draws is None else draws
    parameters = as_draws(posterior, draws)
    point = as_draws(posterior, 2).sizes["draw"] == 1
    if (point and noise) or ((point or draws) and drifts(problem)):
        parameters = parameters.isel(draw=np.arange(draws or DRAWS) % parameters.sizes["draw"])
    notes = assumptions(problem)
    kept = standard_variables(problem) if variables is None else variables

    for scenario, (changed, own) in zip(scenarios, checked, strict=True):
        run = Applied(changed, unchanged.schedule | own)
        _check_fractions(scenario, run, parameters)
        rewritten = noise and scenario != BASELINE
        rewritten = rewritten and _rewrites_history(run, unchanged, parameters.isel(draw=0))
        yield simulate(
            Unobserved.of(changed) if rewritten else changed,
            parameters,
            kept,
            schedule=run.schedule,
            dates=problem.dates[problem.dates >= first],
            reports=np.random.default_rng(seed) if noise else None,
            seed=seed,
        ).assign_attrs(
            scenario=scenario.name,
            best_fit=int(point),
            counterfactual=int(rewritten),
            assumptions=" ".join(notes),
        )


def _check_fractions(scenario: Scenario, run: Applied, parameters: xr.Dataset) -> None:
    """A factor may take a parameter past its prior's bounds, but not a fraction past 1."""
    for row in run.problem.model.parameters:
        if row.name in run.schedule and row.unit == "fraction":
            values = parameters.sel(region=run.problem.regions)[row.name]
            largest = values.max([dim for dim in values.dims if dim != "region"])
            factor, offset = run.schedule[row.name]
            if (top := np.nanmax(factor * largest.to_numpy() + offset)) > max(1, row.high):
                raise InputError(
                    f"Scenario {scenario.name} takes {row.name}, a fraction, up to {top:.3g}."
                )


def _rewrites_history(run: Applied, unchanged: Applied, point: xr.Dataset) -> bool:
    """Whether expected reports change on fitted days, so that the data's errors say nothing."""
    observed = run.problem.model.observed
    means = [observation.mean for observation in observed]
    before, after = (
        simulate(r.problem, point, means, schedule=r.schedule) for r in (unchanged, run)
    )
    for o in observed:
        fitted = np.isfinite(unchanged.problem.counts[o.series]).T
        old, new = (result[o.mean].to_numpy() for result in (before, after))
        for region, day in np.argwhere(np.isfinite(old) & ~np.isfinite(new))[:1]:
            raise InputError(
                f"The scenario's values are more than the model can take: {o.mean} in "
                f"{run.problem.regions[region]} has no value from {run.problem.dates[day].date()}."
            )
        # The last fitted day may be the first of a policy.
        fitted[:, run.problem.dates >= run.problem.clock.last] = False
        if not np.allclose(old[fitted], new[fitted], rtol=1e-6, equal_nan=True):
            return True
    return False
