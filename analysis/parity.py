"""Results in Vensim's terms, and how far they are from a table that Vensim wrote."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.analysis.forecasting.forecast import extended
from epiloop.analysis.parameter_files import input_means, source_names
from epiloop.data_pipeline.changes import some
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import StrPath
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.published.covidglobal import read_results
from epiloop.models.nations.payoff import Payoff, payoff
from epiloop.models.problems.problem import Problem
from epiloop.models.record import plain_name
from epiloop.models.simulation import Change, simulate

WINDOWS = ("vensim", "data")
_PAYOFF_NAMES = {
    "included": "DataIncluded",
    "cases": "NBLLFlow[Infection]",
    "deaths": "NBLLFlow[Death]",
}
_NOT_AVAILABLE = -1e33  # Vensim's :NA: is a number just below this
_LABELS = ("country", "day", "date", "scenario", "synthetic")


def vensim_payoff(problem: Problem, point: xr.Dataset, window: str = "vensim") -> Payoff:
    """Return the authors' payoff at a point, whose means stand for their `InputAve`."""
    means = input_means(problem.model, point)
    return payoff(problem, point, window=window, input_means=means)  # type: ignore[arg-type]


def vensim_run(
    problem: Problem, point: xr.Dataset, schedule: Mapping[str, Change] | None = None
) -> xr.Dataset:
    """Return a run under Vensim's names, with the coordinates `country` and `day` added."""
    sources = problem.model.sources
    run = simulate(problem, point, schedule=schedule)
    if sources:
        run = run[[name for name in sources if name in run]].rename_vars(
            {name: source for name, source in sources.items() if name in run}
        )
    if problem.model.name == "nations" and not schedule:  # the payoff knows of no schedule
        daily = vensim_payoff(problem, point).daily
        run = run.assign({new: daily[old].astype(float) for old, new in _PAYOFF_NAMES.items()})
    days = (problem.dates - problem.clock.day_zero).days
    return run.assign_coords(country=("region", source_names(problem.panel)), day=("date", days))


def as_table(run: xr.Dataset) -> pd.DataFrame:
    """Return a run with a row for each region and date; `country,day,date` in Vensim's terms."""
    axes = ["region", "date" if "date" in run.dims else "time"]
    table = run.to_dataframe(axes).reset_index()
    keys = ["country", "day", "date"] if "country" in run.coords else axes
    table = table[[*keys, *run.data_vars]]
    return table.assign(synthetic=True) if run.attrs.get("synthetic") else table


@dataclass(frozen=True)
class Differences:
    """How a run compares with a table of results, each error as a share of its series' peak."""

    table: pd.DataFrame
    """By variable: the `worst_error`, its `country` and `day`, and the `values` compared."""
    first: str
    """The first place where they part by more than the tolerance; empty if they never do."""
    skipped: list[str]
    """What the table holds that could not be compared."""


def against_table(
    problem: Problem, point: xr.Dataset, path: StrPath, tolerance: float
) -> Differences:
    """Run the model as far as a table of results goes, and compare the two."""
    if not 0 <= tolerance < math.inf:
        raise InputError(f"The tolerance must be a number of at least 0, not {tolerance}.")
    theirs = _checked_results(read_results(path), problem.panel, str(path))
    if not abs(last_day := theirs["day"].max()) < 1e4:
        raise InputError(f"{path}: {last_day} is not a day that can be simulated.")
    last = problem.clock.day_zero + pd.Timedelta(days=int(last_day))
    run = vensim_run(extended(problem, max(last, problem.clock.last)), point)
    return _differences(run, theirs, tolerance, str(path))


def _checked_results(theirs: pd.DataFrame, panel: Panel, origin: str) -> pd.DataFrame:
    """Return a table of results with the key of each row's `region`; empty where unknown."""
    keys = {}
    for name in theirs["country"].dropna().unique():
        try:
            keys[name] = panel.find(str(name))
        except InputError:
            continue
    if not keys:
        raise InputError(f"{origin} has none of the countries in the run.")
    theirs = theirs.assign(region=theirs["country"].map(keys))
    known = theirs.dropna(subset="region")
    for _, row in known[known.duplicated(["region", "day"])].head(1).iterrows():
        advice = " Keep the rows of one scenario." if "scenario" in theirs else ""
        raise InputError(
            f"{origin} has several rows for {row['country']} on day {row['day']:g}.{advice}"
        )
    return theirs


def _differences(
    run: xr.Dataset, theirs: pd.DataFrame, tolerance: float, origin: str
) -> Differences:
    """Compare a `vensim_run` with a table of results."""
    day = pd.Index(run["day"].values).get_indexer(theirs["day"])
    region = pd.Index(run["region"].values).get_indexer(theirs["region"])
    matched = (day >= 0) & (region >= 0)
    rows, day, region = theirs[matched].reset_index(drop=True), day[matched], region[matched]
    ours = {plain_name(str(name)).replace(" ", ""): name for name in run.data_vars}
    worst, partings, unknown = [], [], []
    for column in rows.columns.difference([*_LABELS, "region"], sort=False):
        if (name := ours.get(plain_name(column).replace(" ", ""))) is None:
            unknown.append(column)
            continue
        wanted = _numbers(rows, column, origin)
        got = run[name].transpose("region", "date").values[region, day]
        peak = wanted.abs().groupby(region).transform("max")
        gap = (wanted - got).abs().fillna(np.inf)
        error = (gap / peak.where(peak > 0, 1.0))[wanted.notna()]
        if error.empty:
            continue
        worst.append(
            (column, error.max(), *rows.loc[error.idxmax(), ["country", "day"]], len(error))
        )
        if (error > tolerance).any():
            at = rows["day"][error.index[error > tolerance]].idxmin()
            place = f"{column} for {rows['country'][at]} on day {rows['day'][at]:g}"
            values = f"{got[at]:.10g} here and {wanted[at]:.10g} there"
            partings.append((rows["day"][at], -error[at], f"{place}: {values}"))
    if not worst:
        raise InputError(f"{origin} has no variable, country and day in common with the run.")
    skipped = (
        [f"{(~matched).sum():,} rows of other countries or times"] if not matched.all() else []
    )
    if unknown:
        skipped.append(f"the variables {some(unknown)}")
    table = pd.DataFrame(worst, columns=["variable", "worst_error", "country", "day", "values"])
    return Differences(table, min(partings)[2] if partings else "", skipped)


def _numbers(rows: pd.DataFrame, column: str, origin: str) -> pd.Series:
    numbers = pd.to_numeric(rows[column], errors="coerce").astype(float)
    for _, row in rows[~np.isfinite(numbers) & rows[column].notna()].head(1).iterrows():
        raise InputError(
            f"{origin}: {column} for {row['country']} on day {row['day']:g} is {row[column]!r}, "
            "which is not a number."
        )
    return numbers.where(numbers > _NOT_AVAILABLE)
