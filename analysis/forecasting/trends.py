"""R and the growth rate by date, and whether each region's epidemic is rising or falling."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.analysis.estimates.paths import (
    as_draws,
    interval_table,
    intervals,
    model_variables,
)
from epiloop.analysis.estimates.rounding import rounded
from epiloop.analysis.forecasting.forecast import quantile_draws
from epiloop.data_pipeline.panel import Panel
from epiloop.inference.posterior import Posterior
from epiloop.models.problems.problem import Problem
from epiloop.models.record import Model
from epiloop.models.simulation import simulate

VARIABLES = ("daily_infections", "daily_deaths", "reproduction_number", "growth_rate")
RECENT_DAYS = 14
CLEAR = 0.9
TREND_RULE = (
    f"A region is rising or falling if its infections have done so over the last {RECENT_DAYS} "
    f"days with a probability of at least {CLEAR:.0%}. R is that of the last day, about which "
    "reports say little yet, so its interval is wider."
)
_MOST_CELLS = 8_000_000  # draws × regions × days that are held at once
_FEWEST = 1e-9  # infections a day, below which there is no epidemic to have an R


def has_trends(model: Model) -> bool:
    """Return whether a model's transmission can drift, so that its R follows the reports."""
    return bool(model.walks)


def direction(rising: np.ndarray) -> np.ndarray:
    """Return the word for each probability of a rise. Exactly 0.9 and 0.1 are clear."""
    clear = [np.round(chance, 9) >= CLEAR for chance in (rising, 1 - rising)]
    return np.select(clear, ["rising", "falling"], "unclear")


def _growth(infections: xr.DataArray) -> xr.DataArray:
    level = xr.apply_ufunc(np.log, infections.where(infections > 0))
    return level - level.shift(date=1)


def _paths(problem: Problem, draws: xr.Dataset) -> xr.Dataset:
    """Return those of the `VARIABLES` that the model allows, by draw, region and date."""
    known = model_variables(problem)
    names = [name for name in VARIABLES if name in known]
    paths = simulate(problem, draws, names)
    if "daily_infections" not in paths:
        return paths
    if "growth_rate" not in paths:
        paths["growth_rate"] = _growth(paths["daily_infections"])
    begun = (paths["daily_infections"] > _FEWEST).cumsum("date") > 0
    return paths.assign({k: paths[k].where(begun) for k in VARIABLES[2:] if k in paths})


@lru_cache(maxsize=1)
def _tables(
    model: Model, panel: Panel, solver: str, posterior: Posterior, level: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both tables come from one run, which a fit's files, report and terminal all ask for."""
    whole = Problem(model, panel, solver, fitting=False)
    draws = as_draws(posterior, quantile_draws(whole))
    size = max(1, _MOST_CELLS // (draws.sizes["draw"] * len(whole.dates)))
    parts = [whole.regions[first : first + size] for first in range(0, len(whole.regions), size)]
    dated, latest = [], []
    for part in parts:
        paths = _paths(replace(whole, panel=panel.select(part)) if parts[1:] else whole, draws)
        dated.append(_by_date(paths, level))
        latest.append(_trends(paths, level))
    order = {name: place for place, name in enumerate(paths)}
    table = pd.concat(dated).sort_values("variable", key=lambda x: x.map(order), kind="stable")
    return table.reset_index(drop=True), pd.concat(latest)


def by_date(problem: Problem, posterior: Posterior, level: float = 0.95) -> pd.DataFrame:
    """Return `region, date, variable, median, lower, upper` for the days of data.

    The growth rate is that of infections, per day. It and R are left out before the first one.
    """
    return _tables(problem.model, problem.panel, problem.solver, posterior, level)[0].copy()


def _by_date(paths: xr.Dataset, level: float) -> pd.DataFrame:
    table = interval_table(paths, level)
    numbers = ["median", "lower", "upper"]
    table = table.reindex(columns=["region", "date", "variable", *numbers])
    return table.assign(**{k: [float(f"{x:.6g}") for x in table[k]] for k in numbers})


def trends(problem: Problem, posterior: Posterior, level: float = 0.95) -> pd.DataFrame:
    """Return by region the `direction` that `TREND_RULE` gives, and its `probability_rising`.

    `reproduction_number`, `growth_rate` (the recent days' mean), and `doubling_time` or
    `halving_time` (days; only with a direction) each have a `_lower` and an `_upper` too. A time
    is infinite where its interval allows no change. A best fit has no direction but `unclear`.
    """
    return _tables(problem.model, problem.panel, problem.solver, posterior, level)[1].copy()


def _trends(paths: xr.Dataset, level: float) -> pd.DataFrame:
    nothing = xr.DataArray(np.full((1, paths.sizes["region"]), np.nan), dims=("draw", "region"))
    growth = number = nothing
    if "daily_infections" in paths:
        growth = _growth(paths["daily_infections"].tail(date=RECENT_DAYS + 1)).mean("date")
    if "reproduction_number" in paths:
        number = paths["reproduction_number"].isel(date=-1)
    sampled = growth.notnull().all("draw") & (growth.sizes["draw"] > 1)
    rising = (growth > 0).mean("draw").where(sampled).to_numpy()
    way = direction(rising)
    table = pd.DataFrame(
        {"direction": way, "probability_rising": rising},
        paths.indexes["region"],
    )
    with np.errstate(divide="ignore"):
        doubling, halving = (math.log(2) / (way * growth).clip(min=0) for way in (1, -1))
    for name, draws, shown in (
        ("reproduction_number", number, True),
        ("growth_rate", growth, True),
        ("doubling_time", abs(doubling), way == "rising"),
        ("halving_time", abs(halving), way == "falling"),
    ):
        found = intervals(draws, level)
        for part, suffix in (("median", ""), ("lower", "_lower"), ("upper", "_upper")):
            table[name + suffix] = np.where(shown, found[part], np.nan)
    return table


def trend_sentence(row: Mapping[str, Any] | pd.Series) -> str:
    """Return a row of `trends` in words: "rising, doubling in 12 days (8 to 25)"."""
    verb = {"rising": "doubling", "falling": "halving"}.get(row["direction"])
    if verb is None:
        return str(row["direction"])
    median, lower, upper = (row[f"{verb}_time{suffix}"] for suffix in ("", "_lower", "_upper"))
    span = f"{lower:.0f} to {upper:.0f}" if upper < 365 else f"{lower:.0f} or more"
    return f"{row['direction']}, {verb} in {median:.0f} days ({span})"


def readable_trends(table: pd.DataFrame, names: pd.Series) -> pd.DataFrame:
    """Return `trends` for printing, without the regions that have no result."""
    rows = [
        (names[key], *rounded(*row.filter(like="reproduction_number")), trend_sentence(row))
        for key, row in table.dropna(subset="reproduction_number").iterrows()
    ]
    found = pd.DataFrame(rows, columns=["region", "R", "95% interval", "trend"])
    return found if table["probability_rising"].notna().any() else found[["region", "R"]]
