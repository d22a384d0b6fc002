"""What each chart over time shows."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.analysis.estimates.caveats import caveat
from epiloop.analysis.estimates.paths import (
    DRAWS,
    TOTAL,
    as_draws,
    intervals,
    standard_variables,
    totals,
)
from epiloop.analysis.estimates.pointwise import fitted_evidence
from epiloop.analysis.figures.chart import Chart, Curve
from epiloop.analysis.figures.colours import BLUE, COLOURS, GREEN, VERMILION
from epiloop.analysis.figures.evidence import with_evidence
from epiloop.analysis.forecasting.trends import by_date, has_trends
from epiloop.inference.posterior import Posterior
from epiloop.models.problems.problem import Problem
from epiloop.models.simulation import simulate

LEVEL = 0.95
PER_DAY = "people a day"
TITLES = {
    "reported_cases": "Reported cases",
    "reported_deaths": "Reported deaths",
    "reported_admissions": "Reported admissions",
    "daily_infections": "True infections",
    "daily_deaths": "True deaths",
}
_REPORTED_AS = {"daily_infections": "cases", "daily_deaths": "deaths"}
_INDICATORS = {
    "reproduction_number": ("Reproduction number", "R", 1),
    "growth_rate": ("Growth of infections", "% a day", 100),
    "ifr": ("Infection fatality rate", "% of resolved infections", 100),
    "contacts": ("Contacts", "% of normal", 100),
}
_REFERENCES = {"reproduction_number": 1.0, "growth_rate": 0.0}
_FIRST_PEOPLE = 50.0  # ratios among fewer infected people than this are numerical noise
_LEAD_DAYS = 14
_MOST_CELLS = 4_500_000  # draws × regions × days, which keeps a report to seconds
_FEWEST_DRAWS = 40


def _bands(values: xr.DataArray) -> np.ndarray:
    """Return (median, lower, upper) by region, if there are regions, and date."""
    found = intervals(values.transpose("draw", ..., "date"), LEVEL)
    return np.stack([found[name].values for name in ("median", "lower", "upper")])


def reports(problem: Problem, series: str, failed: Collection[str] = ()) -> pd.DataFrame:
    """Return a reported series by simulated date and region, with the `TOTAL` of all regions.

    The total leaves out the `failed` regions, and the days when some region has stopped reporting.
    """
    table = pd.DataFrame(
        problem.frame.series(problem.panel, series), problem.dates, problem.regions
    )
    counted = table.drop(columns=list(failed))
    stopped = counted.bfill().isna() & counted.notna().any()
    table[TOTAL] = counted.sum(axis=1, min_count=1).mask(stopped.any(axis=1))
    return table


def daily_draws(problem: Problem, posterior: Posterior) -> xr.Dataset:
    """Return the standard variables and noisy reports, for fewer draws in a large fit."""
    cells = len(problem.regions) * len(problem.dates)
    count = int(np.clip(_MOST_CELLS // cells, _FEWEST_DRAWS, DRAWS))
    draws, rng = posterior.parameters(count), np.random.default_rng(0)
    return simulate(problem, draws, standard_variables(problem), reports=rng)


def last_day(problem: Problem, posterior: Posterior, daily: xr.Dataset) -> xr.Dataset:
    """Return the last day of `daily_draws`, on a forecast's draws even if the curves have fewer."""
    draws = as_draws(posterior)
    if draws.sizes["draw"] == daily.sizes["draw"]:
        return daily.isel(date=[-1])
    return simulate(problem, draws, standard_variables(problem), dates=[problem.clock.last])


def fit_charts(problem: Problem, posterior: Posterior, daily: xr.Dataset) -> dict[str, list[Chart]]:
    """Return the charts of each region, and of the `TOTAL`, from `daily_draws`."""
    bands = {str(name): _bands(values) for name, values in daily.items()}
    if has_trends(problem.model):  # so that the curves are those of by-date.csv
        table = by_date(problem, posterior).set_index(["variable", "region", "date"])
        found = table[["median", "lower", "upper"]].to_xarray().to_dataarray("end")
        found = found.reindex(region=problem.regions, date=problem.dates)
        bands |= {name: found.sel(variable=name).to_numpy() for name in found["variable"].values}
    names = {*problem.counts, *_REPORTED_AS.values()}
    data = {
        name: reports(problem, name, posterior.failed.keys() & problem.regions) for name in names
    }
    charts = {
        region: _region_charts(
            problem,
            {name: x[:, i] for name, x in bands.items()},
            {name: table[region].to_numpy() for name, table in data.items()},
            {name: np.isnan(counts[:, i]) for name, counts in problem.counts.items()},
        )
        for i, region in enumerate(problem.regions)
    }
    if len(problem.evidence):
        fitted = fitted_evidence(problem, posterior.parameters(daily.sizes["draw"]))
        charts = {key: with_evidence(problem, x, daily, key, fitted) for key, x in charts.items()}
    overall = {name: _bands(totals(daily[[name]])[name]) for name in _REPORTED_AS if name in daily}
    whole = {name: table[TOTAL].to_numpy() for name, table in data.items()}
    charts[TOTAL] = _true_charts(problem, overall, whole, _shown_days(overall))
    return charts


def _shown_days(bands: Mapping[str, np.ndarray]) -> slice:
    """Leave out the long quiet before the first infections."""
    if "daily_infections" not in bands:
        return slice(None)
    return slice(max(0, int(np.argmax(bands["daily_infections"][0] >= 1)) - _LEAD_DAYS), None)


def _title(problem: Problem, name: str) -> str:
    """Call nothing true that rests on an assumption alone."""
    return TITLES[name].replace("True", "Implied") if caveat(problem, name) else TITLES[name]


def _true_charts(
    problem: Problem,
    bands: Mapping[str, np.ndarray],
    data: Mapping[str, np.ndarray],
    days: slice,
) -> list[Chart]:
    return [
        Chart(
            name,
            _title(problem, name),
            PER_DAY,
            problem.dates[days],
            (Curve("estimated", VERMILION, *bands[name][:, days]),),
            data[series][days],
            note=caveat(problem, name),
        )
        for name, series in _REPORTED_AS.items()
        if name in bands
    ]


def _steady(edges: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Average the noisy edges of a band over a week, but keep the expected weekday pattern."""
    weekly = pd.DataFrame(np.stack([expected, *edges]).T).rolling(7, center=True, min_periods=1)
    level, *smooth = weekly.mean().to_numpy().T
    return np.array(smooth) * np.divide(expected, level, np.ones(len(level)), where=level > 1)


def _region_charts(
    problem: Problem,
    bands: Mapping[str, np.ndarray],
    data: Mapping[str, np.ndarray],
    unfitted: Mapping[str, np.ndarray],
) -> list[Chart]:
    days, charts = _shown_days(bands), []
    for series, mean, _ in problem.model.observed:
        if not np.isfinite(data[series]).any():
            continue
        expected = bands[mean][0]
        curve = Curve(
            "expected", BLUE, expected[days], *_steady(bands[series][1:], expected)[:, days]
        )
        reported = (data[series][days], unfitted[series][days])
        charts.append(
            Chart(mean, f"Reported {series}", PER_DAY, problem.dates[days], (curve,), *reported)
        )
    charts += _true_charts(problem, bands, data, days)
    begun = bands["true_cases"][0] >= _FIRST_PEOPLE if "true_cases" in bands else True
    for name, (title, unit, scale) in _INDICATORS.items():
        if name in bands:
            values = scale * np.where(begun | (name == "contacts"), bands[name], np.nan)
            if name == "ifr":  # it is 0 until some infection has ended
                values[values == 0] = np.nan
            if name == "contacts" and caveat(problem, name):  # which says what they are a share of
                unit = "%"
            curves = (Curve("estimated", GREEN, *values[:, days]),)
            chart = Chart(name, title, unit, problem.dates[days], curves)
            charts.append(
                replace(chart, reference=_REFERENCES.get(name), note=caveat(problem, name))
            )
    return charts


def scenario_charts(problem: Problem, runs: Mapping[str, xr.Dataset], region: str) -> list[Chart]:
    """Return a chart for each daily variable, with a curve for each named run by draw and date."""
    first = next(iter(runs.values()))
    dates = pd.DatetimeIndex(first["date"].values)
    observed = {o.mean: o.series for o in problem.model.observed}
    bands = {name: [_bands(run[name]) for run in runs.values()] for name in TITLES if name in first}
    days = _shown_days({name: found[0] for name, found in bands.items()})
    charts = []
    for name, found in bands.items():
        curves = tuple(
            Curve(label, COLOURS[i % len(COLOURS)], *found[i][:, days])
            for i, label in enumerate(runs)
        )
        data = None
        if name in observed:
            data = reports(problem, observed[name])[region].reindex(dates).to_numpy()[days]
        extras = {"today": problem.clock.last, "note": caveat(problem, name)}
        charts.append(
            Chart(name, _title(problem, name), PER_DAY, dates[days], curves, data, **extras)
        )
    return charts
