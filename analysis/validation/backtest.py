"""Refit on past dates with the data of the time, and score the forecasts as a hub would."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import xarray as xr

from epiloop.analysis.forecasting.forecast import extended, forecasts, quantile_draws
from epiloop.analysis.forecasting.hubverse import TARGETS, WEEK, Hub, first_week, hub_table
from epiloop.analysis.forecasting.scenarios import BASELINE as NO_CHANGE
from epiloop.analysis.hubs.files import KEYS
from epiloop.analysis.results import Results, check_folder
from epiloop.analysis.run_folder import FORMAT, read_manifest, write_manifest
from epiloop.analysis.validation import figures
from epiloop.analysis.validation.holdout import BASELINE, FORECAST_DRAWS
from epiloop.analysis.validation.hub_scores import score_tables, scored_weeks
from epiloop.analysis.validation.scores import carried_forward
from epiloop.analysis.validation.study import IN_MEMORY, Study, convergence
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.preparing.unsmoothed import raw_counts
from epiloop.data_pipeline.reading.forms.periods import looks_rolling
from epiloop.inference.settings import Settings
from epiloop.inference.workers import workers
from epiloop.models.choices.fingerprint import digest
from epiloop.models.problems.problem import Problem

HORIZONS, MAX_HORIZONS = 4, 52
_FILES = ("backtest", "by-horizon", "by-date", "by-region", "weeks", "convergence", "forecasts")


def weekly_truth(panel: Panel) -> pd.Series:
    """Return the totals of a panel's whole weeks, Sunday to Saturday, by the hub `KEYS`."""
    tables = {}
    for series in (name for name in TARGETS if name in panel.series):
        daily: pd.DataFrame = raw_counts(panel, series).to_pandas()
        tables[series] = daily.T.resample("W-SAT").sum(min_count=7).unstack()
    return pd.concat(tables, names=KEYS).dropna()


def as_weeks(truth: pd.Series, label: str) -> pd.Series:
    """Return counts by the hub `KEYS` as weekly totals. Daily ones are added up to whole weeks."""
    tables = []
    for (series, region), own in truth.groupby(KEYS[:2]):
        counts = own.droplevel(KEYS[:2]).sort_index()
        if counts.index.to_series().diff().median() < WEEK / 2:
            if looks_rolling(own.droplevel("series").sort_index()):
                raise InputError(
                    f"{label}: the {series} of {region} have a row for every day, but look like "
                    "rolling sums. Keep only the rows of Saturdays, or give each day's own count."
                )
            counts = counts.resample("W-SAT").sum(min_count=7)
        tables.append(pd.concat({(series, region): counts}, names=KEYS))
    return pd.concat(tables).dropna()


def backtest(
    problems: Mapping[pd.Timestamp, Problem],
    truth: pd.Series,
    settings: Settings,
    *,
    against: Sequence[pd.DataFrame] = (),
    horizons: int = HORIZONS,
    study: Study = IN_MEMORY,
) -> Results:
    """Fit each date's problem from nothing, and score its forecast of the next weeks' reports.

    Parameters
    ----------
    problems
        By date, the model on the data that were known then.
    truth, against
        Weekly totals by the hub `KEYS`, and others' forecasts as `read_forecasts` gives them.
    """
    problems = dict(sorted(problems.items()))
    _check(problems, truth, horizons)
    earliest = next(iter(problems.values()))
    if study.folder is not None:
        check_folder(Path(study.folder), [*(f"{name}.csv" for name in _FILES), "scores.png"])
    with study.claimed("backtest", earliest, settings):
        steps = _run(problems, settings, horizons, study)
    own = earliest.model.name
    tables = [
        table.assign(forecast=name, date=date)
        for date, problem in problems.items()
        for name, table in (
            (own, pd.DataFrame(steps[date]["quantiles"])),
            (BASELINE, _baseline(problem, date, horizons, settings.seed)),
        )
    ]
    made = pd.concat(tables).astype({"target_end_date": "datetime64[ns]"})
    others = [_on_dates(table, list(problems), {own, BASELINE}) for table in against]
    weeks = scored_weeks(pd.concat([made, *others], ignore_index=True), truth, own)
    fits = pd.DataFrame([{"date": date} | steps[date]["fit"] for date in problems])
    results = score_tables(weeks, own) | {
        "weeks": weeks,
        "convergence": fits,
        "forecasts": made[["forecast", "date", *KEYS, "quantile", "value"]],
    }
    unscored = {name for table in others for name in table["forecast"]} - set(weeks["forecast"])
    notes = _notes(earliest, fits, settings, sorted(unscored))
    return Results(results, {"scores": figures.scores(results["by-horizon"])}, notes)


def _check(problems: Mapping[pd.Timestamp, Problem], truth: pd.Series, horizons: int) -> None:
    if not 1 <= horizons <= MAX_HORIZONS:
        raise InputError(f"horizons must be from 1 to {MAX_HORIZONS} weeks, not {horizons}.")
    if not problems:
        raise InputError("Name at least one date with --dates.")
    known = truth[truth >= 0].index.to_frame()
    for date, problem in problems.items():
        first = first_week(date)
        if problem.panel.dates[-1] > date:
            raise InputError(
                f"The data for {date.date()} go on to {problem.panel.dates[-1].date()}."
            )
        Hub().check(extended(problem, first + (horizons - 1) * WEEK))
        wanted = known["region"].isin(problem.regions) & known["series"].isin(problem.counts)
        if not known["target_end_date"][wanted].between(first, first + (horizons - 1) * WEEK).any():
            raise InputError(
                f"No week after {date.date()} can be scored: the first would end on "
                f"{first.date()}. Choose an earlier date, or give later counts with --truth."
            )


def _run(
    problems: Mapping[pd.Timestamp, Problem], settings: Settings, horizons: int, study: Study
) -> dict[pd.Timestamp, dict]:
    """Return each date's step, from the folder if it is there. A cluster takes a date a worker."""
    names, files = {}, {}
    for date, problem in problems.items():
        names[date] = f"{date.date()}-{problem.panel.digest(whole=True)[:8]}"
        length = digest([settings.draws, settings.max_minutes, horizons])[:8]
        files[date] = study.step(f"{names[date]}-{length}.json")
    steps = {date: read_manifest(file) for date, file in files.items() if file and file.exists()}
    # With few dates, a cluster is better spent on each fit's regions.
    with workers(study.scheduler) as pool:
        while waiting := [date for date in problems if date not in steps]:
            study.progress("Dates", len(steps), len(problems))
            spread = study.scheduler is not None and len(waiting) > 1
            batch = waiting[: pool.size if spread else 1]
            jobs = [(date, names[date], problems[date]) for date in batch]
            step = partial(_step, IN_MEMORY if spread else study, settings, horizons)
            for date, done in zip(batch, (pool.map if spread else map)(step, jobs), strict=True):
                steps[date] = done
                if (file := files[date]) is not None:
                    write_manifest(file, done)
    study.progress("Dates", len(steps), len(problems))
    return steps


def _step(
    study: Study, settings: Settings, horizons: int, job: tuple[pd.Timestamp, str, Problem]
) -> dict:
    """Fit and forecast one date, and return what JSON can hold."""
    date, name, problem = job
    first = first_week(date)
    with jax.enable_x64(True):
        posterior = study.fit(name, problem, settings)
        ahead = extended(problem, first + (horizons - 1) * WEEK)
        draws, since = quantile_draws(ahead) or FORECAST_DRAWS, problem.clock.last - WEEK
        (run,) = forecasts(
            ahead,
            posterior,
            [NO_CHANGE],
            draws=draws,
            seed=settings.seed,
            variables=(),
            since=since,
        )
    table = hub_table(ahead, run).query("target_end_date >= @first")
    quantiles = {
        "series": table["target"].map({target: series for series, target in TARGETS.items()}),
        "region": table["location"],
        "target_end_date": table["target_end_date"].dt.strftime("%Y-%m-%d"),
        "quantile": table["output_type_id"],
        "value": table["value"],
    }
    fit = pd.Series({"last_data": str(problem.clock.last.date())} | convergence(posterior))
    return {
        "format": FORMAT,
        "fit": {k: None if pd.isna(x) else np.asarray(x).item() for k, x in fit.items()},
        "quantiles": {name: column.tolist() for name, column in quantiles.items()},
    }


def _baseline(problem: Problem, date: pd.Timestamp, horizons: int, seed: int) -> pd.DataFrame:
    """Carry forward each region's last seven days of reports."""
    rng, tables = np.random.default_rng([seed, date.toordinal()]), {}
    for series in (name for name in problem.counts if name in TARGETS):
        counts = raw_counts(problem.panel, series)
        days = counts.to_numpy()
        latest_last = np.take_along_axis(days, np.isfinite(days).argsort(1, kind="stable"), 1)
        whole = latest_last[:, days.shape[1] % 7 :].reshape(len(days), -1, 7).sum(-1)
        past = xr.DataArray(whole, {"region": counts["region"]}, ("region", "week"))
        tables[series] = carried_forward(past, horizons, rng).to_dataframe("value")
    table = pd.concat(tables, names=["series"]).reset_index().dropna(subset="value")
    ends = first_week(date) + (table.pop("horizon") - 1) * WEEK
    return table.assign(target_end_date=ends, value=table["value"].round(3))


def _on_dates(table: pd.DataFrame, dates: list[pd.Timestamp], taken: set[str]) -> pd.DataFrame:
    """Set others' forecasts beside those of the dates that have the same first week."""
    weeks = pd.DataFrame({"date": dates, "first_week": [first_week(date) for date in dates]})
    names = {name: f"{name} (given)" for name in taken}
    taken.update(table["forecast"])
    table = table.assign(forecast=table["forecast"].replace(names))
    return table.merge(weeks, how="left").drop(columns="first_week")


def _notes(
    problem: Problem, fits: pd.DataFrame, settings: Settings, unscored: Sequence[str]
) -> list[str]:
    notes = ["The data are synthetic."] * problem.panel.synthetic
    notes.append(
        f"Each row has the weeks that it shares with {problem.model.name}. wis_log is the WIS of "
        f"ln(1 + count). A ratio is {problem.model.name}'s score over the row's, so below 1 it is "
        "the better. Bias runs from -1 (too low) to 1 (too high)."
    )
    notes += [
        f"{name} is not scored: it has no forecast with all 23 quantiles for these dates and weeks."
        for name in unscored
    ]
    if settings.method == "map":
        notes.append("These are best fits, whose intervals leave out the parameters' uncertainty.")
    elif len(doubtful := fits["date"][fits["converged"].eq(False)]):
        dates = ", ".join(doubtful.dt.strftime("%Y-%m-%d"))
        notes.append(f"Warning: the fits of {dates} have not converged. Allow more draws.")
    return notes
