"""Several scenarios side by side, each reduced to intervals before the next is run."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.analysis.estimates.findings import Findings
from epiloop.analysis.estimates.paths import Estimate, interval_table, intervals, totals, with_total
from epiloop.analysis.forecasting.continuity import forecast_findings
from epiloop.analysis.forecasting.forecast import drifts, first_day_kept, forecasts
from epiloop.analysis.forecasting.hubverse import WEEK, Hub, hub_table
from epiloop.analysis.forecasting.scenarios import BASELINE, Scenario
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import DateLike
from epiloop.inference.settings import Progress, silent
from epiloop.models.problems.problem import Problem

RUNNING_TOTALS = {"true_cases": "cases", "true_deaths": "deaths"}
_DIGITS = 6


@dataclass(frozen=True, eq=False)
class Outcome:
    """What is kept of one scenario's draws."""

    daily: dict[str, xr.Dataset]
    """By variable: `lower`, `median` and `upper` by region (with the total, "") and date."""
    final: xr.Dataset
    """By draw and region (with the total): `cases` and `deaths` in all, and mean `contacts` on
    the days from the last one of data."""
    hub: pd.DataFrame | None = None
    best_fit: bool = False
    findings: Findings = field(default_factory=Findings)
    """For the baseline: where it does not carry on from the reports."""


def compare_scenarios(
    problem: Problem,
    posterior: Estimate,
    scenarios: Sequence[Scenario],
    *,
    draws: int | None = None,
    seed: int = 0,
    variables: Sequence[str] | None = None,
    since: DateLike | None = None,
    level: float = 0.95,
    hub: Hub | None = None,
    progress: Progress = silent,
) -> dict[str, Outcome]:
    """Run the baseline and each scenario to the problem's last day, on the same draws.

    With a `hub`, the first scenario given also gets the forecast hubs' table.
    """
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, like 0.95, not {level}.")
    if hub is not None:
        hub.check(problem)
    first = first_day_kept(problem, since)
    named = {BASELINE.name: BASELINE}
    for scenario in scenarios:
        if named.setdefault(scenario.name, scenario) != scenario:
            raise InputError(f"Two scenarios are called {scenario.name}. Give one another `name`.")
    for_hub = (scenarios[0] if scenarios else BASELINE).name if hub else None
    runs = forecasts(
        problem,
        posterior,
        list(named.values()),
        draws=draws,
        seed=seed,
        variables=variables,
        since=min(first, problem.clock.last - WEEK),
    )
    outcomes: dict[str, Outcome] = {}
    for name in named:
        progress("Running scenarios", len(outcomes), len(named))
        run = next(runs)
        outcomes[name] = replace(
            _outcome(problem, run.sel(date=slice(first, None)), level),
            hub=hub_table(problem, run, hub) if name == for_hub else None,
            findings=forecast_findings(problem, run) if name == BASELINE.name else Findings(),
        )
        del run
    progress("Running scenarios", len(named), len(named))
    return outcomes


def _outcome(problem: Problem, run: xr.Dataset, level: float) -> Outcome:
    noisy = [observation.series for observation in problem.model.observed]
    means = [observation.mean for observation in problem.model.observed]
    exact = run.isel(draw=[0]) if run.attrs["best_fit"] and not drifts(problem) else run
    daily = {}
    for draws, names in ((exact, [n for n in run if n not in noisy]), (run, noisy)):
        total = totals(draws[names], [*noisy, *means])
        for name in names:
            overall = intervals(total[name], level) if name in total else xr.Dataset()
            daily[str(name)] = with_total(intervals(draws[name], level), overall)
    return Outcome(daily, final_outcomes(problem, exact), best_fit=bool(run.attrs["best_fit"]))


def final_outcomes(problem: Problem, run: xr.Dataset) -> xr.Dataset:
    """Return a run's `Outcome.final`. Without running totals, its expected reports are added up."""
    means = [observation.mean for observation in problem.model.observed]
    ends = {
        new: run[old].isel(date=-1, drop=True) for old, new in RUNNING_TOTALS.items() if old in run
    }
    final = xr.Dataset(ends or {n: run[n].sum("date", skipna=False) for n in means if n in run})
    overall = final.sum("region", min_count=1)
    if "contacts" in run:
        ahead = run["contacts"].sel(date=slice(min(problem.clock.last, problem.dates[-1]), None))
        final["contacts"] = ahead.mean("date", skipna=False)
    return with_total(final, overall).copy(deep=True)


def differences(outcome: Outcome, baseline: Outcome) -> xr.Dataset:
    """Return, draw by draw, what a scenario averts and each outcome's relative change."""
    found = xr.Dataset()
    for name, before in baseline.final.items():
        if name != "contacts":
            found[f"{name}_averted"] = before - outcome.final[name]
        found[f"{name}_change"] = outcome.final[name] / before.where(before > 0) - 1
    return found


def outcome_table(outcomes: dict[str, Outcome], level: float = 0.95) -> pd.DataFrame:
    """Return `scenario, region, variable, lower, median, upper`: totals and differences."""
    tables = {}
    for name, outcome in outcomes.items():
        found = outcome.final
        if name != BASELINE.name:
            found = found.assign(differences(outcome, outcomes[BASELINE.name]))
        tables[name] = interval_table(found, level)
    return _by_scenario(tables)


def daily_table(outcomes: dict[str, Outcome]) -> pd.DataFrame:
    """Return `scenario, region, date, variable, lower, median, upper`, to six digits."""
    tables = {}
    for name, outcome in outcomes.items():
        bands = {
            variable: band.map(_rounded).to_dataframe(["region", "date"]).dropna(subset="median")
            for variable, band in outcome.daily.items()
        }
        table = pd.concat(bands, names=["variable"]).reset_index()
        tables[name] = table[["region", "date", "variable", "lower", "median", "upper"]]
    return _by_scenario(tables)


def _by_scenario(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["scenario"]).reset_index("scenario").reset_index(drop=True)


def _rounded(values: xr.DataArray) -> xr.DataArray:
    size = np.floor(np.log10(np.nan_to_num(abs(values.to_numpy()), posinf=1).clip(min=1e-15)))
    places = _DIGITS - 1 - size
    up, down = 10 ** places.clip(min=0), 10 ** (-places).clip(min=0)
    return (values * up / down).round() * down / up
