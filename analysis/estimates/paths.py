"""What a fit says about the epidemic so far, with intervals.

Results are by draw and region. The region "" (`TOTAL`) is all regions together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.data_pipeline.errors import InputError
from epiloop.inference.posterior import Posterior
from epiloop.models.problems.problem import Problem
from epiloop.models.simulation import simulate, variable_names

Estimate = Posterior | xr.Dataset
"""A posterior, or parameters by region, with or without a `draw` dimension."""

TOTAL = ""
DRAWS = 200
HERD_IMMUNITY = 0.6
"""The share of people infected that the paper counts as herd immunity (S5)."""
RECENT_DAYS = 180
"""The paper's "last six months" (Figure 8)."""

ADDITIVE = (
    "reported_cases",
    "reported_deaths",
    "daily_infections",
    "daily_deaths",
    "true_cases",
    "true_deaths",
)
STANDARD = (*ADDITIVE, "reproduction_number", "ifr", "contacts", "share_infected")


def as_draws(estimate: Estimate, count: int | None = None) -> xr.Dataset:
    """Return up to `count` evenly spaced draws (200 by default). A point is one draw."""
    if count is not None and not (isinstance(count, Integral) and count >= 1):
        raise InputError(f"draws must be a whole number of at least 1, not {count}.")
    if isinstance(estimate, Posterior):
        return estimate.parameters(count or DRAWS)
    if "draw" not in estimate.dims:
        return estimate.expand_dims("draw")
    size = estimate.sizes["draw"]
    return estimate.isel(draw=np.linspace(0, size, min(count or DRAWS, size), False).astype(int))


def best_point(estimate: Estimate) -> xr.Dataset:
    """Return a posterior's best fit, or the first of a set of draws."""
    return estimate.best if isinstance(estimate, Posterior) else as_draws(estimate).isel(draw=0)


def model_variables(problem: Problem) -> list[str]:
    """Return the names of the model's stocks and variables, without running it."""
    return variable_names(problem)


def standard_variables(problem: Problem) -> list[str]:
    """Return the expected reports, and those of the `STANDARD` variables that the model has."""
    known = model_variables(problem)
    means = [observation.mean for observation in problem.model.observed]
    return list(dict.fromkeys([*means, *(name for name in STANDARD if name in known)]))


def quantiles(values: xr.DataArray, levels: Sequence[float]) -> xr.DataArray:
    """Return quantiles over draws, along a last dimension `quantile`; NaN if any draw is NaN.

    The same as numpy's default, but several times faster for many short columns.
    """
    values = values.transpose(..., "draw")
    ordered = np.array(values.to_numpy(), dtype=float, order="C")
    ordered.sort()
    position = np.asarray(levels) * (ordered.shape[-1] - 1)
    below, above = (ordered[..., way(position).astype(int)] for way in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        result = np.where(below == above, below, below + (above - below) * (position % 1))
    result[np.isnan(ordered[..., -1])] = np.nan
    coords = {name: x for name, x in values.coords.items() if "draw" not in x.dims}
    dims = (*values.dims[:-1], "quantile")
    return xr.DataArray(result, {**coords, "quantile": list(levels)}, dims)


def intervals(values: xr.DataArray, level: float = 0.95) -> xr.Dataset:
    """Return `lower`, `median` and `upper` over draws. One draw gives no interval: NaN."""
    if not 0 < level < 1:
        raise InputError(f"The level of an interval must be between 0 and 1, not {level}.")
    found = quantiles(values, [(1 - level) / 2, 0.5, (1 + level) / 2])
    if values.sizes["draw"] == 1:
        found[..., [0, 2]] = np.nan
    return found.assign_coords(quantile=["lower", "median", "upper"]).to_dataset("quantile")


def interval_table(results: xr.Dataset, level: float = 0.95) -> pd.DataFrame:
    """Return a row for each variable and cell, with `lower`, `median` and `upper`.

    Cells that have no value, such as a total of R_E, are left out.
    """
    tables = []
    for name, values in results.items():
        table = intervals(values, level).to_dataframe().reset_index().dropna(subset="median")
        table.insert(len(table.columns) - 3, "variable", name)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def totals(results: xr.Dataset, also: Sequence[str] = ()) -> xr.Dataset:
    """Return the sum over regions of what adds up, and the IFR of all resolved infections (160)."""
    names = [name for name in dict.fromkeys((*ADDITIVE, *also)) if name in results]
    total = results[names].sum("region", skipna=False)
    for name in (name for name in names if total[name].isnull().any()):  # many times slower
        total[name] = results[name].sum("region", min_count=1)
    if "ifr" in results and "true_deaths" in results:
        resolved = results["true_deaths"] / results["ifr"].where(results["ifr"] > 0)
        total["ifr"] = total["true_deaths"] / resolved.sum("region", min_count=1)
    return total


def with_total(results: xr.Dataset, total: xr.Dataset) -> xr.Dataset:
    """Return the results with one more region, `TOTAL`; NaN for what has no total."""
    row = total.expand_dims(region=[TOTAL]).reindex(region=[*results["region"].values, TOTAL])
    joined = results.reindex(region=row["region"])
    for name in total:
        joined[name] = joined[name].where(joined["region"] != TOTAL, row[name])
    return joined


@dataclass(frozen=True, eq=False)
class Estimates:
    """Draws of the quantities that a model's standard variables allow.

    Attributes
    ----------
    daily
        By draw, region and date: the standard variables, and each observed series as it might
        have been reported, noise included.
    total
        By draw and date: sums over regions, `ifr`, `case_ratio` and `death_ratio`.
    summary
        By draw and region, `TOTAL` included, on the last day of data: `true_cases`,
        `true_deaths`, `case_ratio` and `death_ratio` (true over reported), `ifr`,
        `share_infected`, `reproduction_number`, `reproduction_number_p90` (over the days since
        the first infection), `recent_reproduction_number` and `recent_deaths_per_million` (daily
        means over 180 days), `days_to_herd_immunity` and `days_to_herd_immunity_at_peak` (at the
        current and the highest infection rate), and `excess_death_ratio` (estimated unreported
        deaths over reported excess deaths).
    """

    daily: xr.Dataset
    total: xr.Dataset
    summary: xr.Dataset

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Return `summary` as rows of `region, variable, lower, median, upper`."""
        return interval_table(self.summary, level)


def estimates(
    problem: Problem, posterior: Estimate, *, draws: int | None = None, seed: int = 0
) -> Estimates:
    """Simulate the days of data for up to `draws` draws (200 by default), and sum them up."""
    problem = replace(problem, until=None, fitting=False)
    names = standard_variables(problem)
    if "excess_deaths" in problem.constants and "missed_deaths" in model_variables(problem):
        names.append("missed_deaths")
    rng = np.random.default_rng(seed)
    daily = simulate(problem, as_draws(posterior, draws), names, reports=rng)
    total = totals(daily, [observation.series for observation in problem.model.observed])
    last = daily.isel(date=-1, drop=True)
    summary = last[
        [n for n in ("true_cases", "true_deaths", "ifr", "reproduction_number") if n in last]
    ]
    for series, ratio in (("cases", "case_ratio"), ("deaths", "death_ratio")):
        if (true := f"true_{series}") in daily and series in problem.panel.series:
            reported = reported_so_far(problem, series).where(last[true].notnull().all("draw"))
            summary[ratio] = last[true] / _positive(reported.isel(date=-1, drop=True))
            total[ratio] = total[true] / _positive(reported.sum("region"))
    summary = summary.assign(_per_person(problem, daily) | _reproduction(daily))
    if "missed_deaths" in daily:
        summary["excess_death_ratio"] = last["missed_deaths"] / excess_death_figure(problem)
    overall = total.isel(date=-1, drop=True)[[name for name in total if name in summary]]
    if "share_infected" in summary:
        counted = population(problem).where(last["true_cases"].notnull())
        infected = (summary["share_infected"] * counted).sum("region", min_count=1)
        overall["share_infected"] = infected / counted.sum("region")
    summary = summary.assign_coords(region=problem.regions)
    return Estimates(daily, total, with_total(summary, overall))


def reported_so_far(problem: Problem, series: str) -> xr.DataArray:
    """Return the reported running total on each simulated day, held through gaps."""
    total: pd.DataFrame = (
        problem.panel.reported_total(series).transpose("date", "region").to_pandas()
    )
    filled = total.reindex(total.index.union(problem.dates)).ffill().fillna(0.0).loc[problem.dates]
    return xr.DataArray(filled.to_numpy().T, {"region": problem.regions, "date": problem.dates})


def _positive(values: xr.DataArray) -> xr.DataArray:
    return values.where(values > 0)


def _by_region(problem: Problem, values: np.ndarray) -> xr.DataArray:
    return xr.DataArray(np.asarray(values, float), {"region": problem.regions})


def population(problem: Problem) -> xr.DataArray:
    """Return each region's people, or NaN if neither the model nor the data say."""
    known = problem.panel.constants.reindex(problem.regions, columns=["population"])["population"]
    return _by_region(problem, problem.constants.get("population", known))


def excess_death_figure(problem: Problem) -> xr.DataArray:
    """Return the data's one figure of excess deaths, where the fit used it; else NaN."""
    excess = problem.constants.get("excess_deaths", np.nan)
    if len(problem.evidence) or np.ndim(excess) == 0:  # evidence takes its place
        return _by_region(problem, np.full(len(problem.regions), np.nan))
    used = excess >= problem.constants.get("min_excess_deaths", 1)
    return _by_region(problem, np.where(used, excess, np.nan))


def _per_person(problem: Problem, daily: xr.Dataset) -> dict[str, xr.DataArray]:
    people, found = population(problem), {}
    if "daily_deaths" in daily:
        recent = daily["daily_deaths"].tail(date=RECENT_DAYS).mean("date", skipna=False)
        found["recent_deaths_per_million"] = recent / people * 1e6
    if "true_cases" in daily:
        infected = daily["true_cases"].isel(date=-1, drop=True)
        found["share_infected"] = daily.isel(date=-1, drop=True).get(
            "share_infected", infected / people
        )
        if "daily_infections" in daily:
            share = problem.constants.get("herd_immunity_share", HERD_IMMUNITY)
            to_go = (share * people - infected).clip(min=0)
            now = daily["daily_infections"].isel(date=-1, drop=True)
            peak = daily["daily_infections"].max("date", skipna=False)
            found["days_to_herd_immunity"] = to_go / now
            found["days_to_herd_immunity_at_peak"] = to_go / peak
    return found


def _reproduction(daily: xr.Dataset) -> dict[str, xr.DataArray]:
    if "reproduction_number" not in daily:
        return {}
    number = _positive(daily["reproduction_number"])  # it is 0 before anyone is infected
    ordered = np.sort(number.transpose(..., "date").to_numpy())
    rank = np.round(0.9 * (np.isfinite(ordered).sum(-1, keepdims=True) - 1)).astype(int)
    recent = number.tail(date=RECENT_DAYS).mean("date")
    return {
        "reproduction_number_p90": recent.copy(data=np.take_along_axis(ordered, rank, -1)[..., 0]),
        "recent_reproduction_number": recent,
    }
