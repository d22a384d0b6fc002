"""The rows that each task of a round wants, from the series that were drawn for it."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from epiloop.analysis.hubs import outputs
from epiloop.analysis.hubs.clone import Unforecastable
from epiloop.analysis.hubs.forecaster import Forecaster, Series
from epiloop.analysis.hubs.paths import WEEK
from epiloop.analysis.hubs.tasks import END_DATES, Round, Target, Task
from epiloop.data_pipeline.changes import some


def submission_table(forecaster: Forecaster) -> pd.DataFrame:
    """Return the hub's rows, once the series are drawn. What is left out goes to the notes."""
    tables, samples = [], 1
    for task in forecaster.round.tasks:
        found = []
        for target in task.targets:
            try:
                found += list(_answers(forecaster, task, target))
            except Unforecastable as why:
                forecaster.skip(target, why)
        for output in task.outputs:
            if own := [rows for rows in found if rows["output_type"].eq(output.kind).any()]:
                rows = pd.concat(own, ignore_index=True)
                if output.samples:
                    rows = outputs.with_sample_ids(rows, output, list(rows), samples)
                    samples += rows["output_type_id"].nunique()
                tables.append(rows)
    table = pd.concat(tables, ignore_index=True).reindex(columns=forecaster.round.columns)
    return table.astype({"horizon": "Int64"} if "horizon" in table else {})


def _answers(forecaster: Forecaster, task: Task, target: Target) -> Iterator[pd.DataFrame]:
    targets, rule = forecaster.targets, forecaster.choices.categories
    change = target.name == rule.target
    name = rule.of if change else targets.peak_of(target) or target.name
    found = [series for series in forecaster.series if series.target.name == name]
    if targets.is_plain(target):
        for series in (x for x in found if x.stratum in targets.strata(task, target)):
            yield from _weekly(forecaster.round, task, target, series)
        return
    splits = targets.splits(task, target)
    found = [x for x in found if all(v in splits.get(k, [v]) for k, v in x.stratum.items())]
    if not found:
        unknown = "it is not a weekly series, its change or its peak"
        raise Unforecastable(unknown if name == target.name else f"{name} is not forecast")
    for series in found:
        if _task_ids(forecaster.round, task, target, series).empty:
            raise Unforecastable(f"none of its locations has a forecast of {name}")
        yield from (_changes if change else _peaks)(forecaster, task, target, series)


def _horizons(task: Task, series: Series) -> list[int]:
    """Return those of a series' horizons that a task lists, as such and by their weeks."""
    ends = pd.to_datetime([x for name in END_DATES for x in task.values.get(name, ())])
    return [
        horizon
        for horizon in task.values.get("horizon") or series.weeks
        if horizon in series.weeks and (ends.empty or series.weeks[horizon] in ends)
    ]


def _task_ids(
    round: Round, task: Task, target: Target, series: Series, horizon: int | None = None
) -> pd.DataFrame:
    """Return a row for each place that the task has, indexed by its number in the series."""
    codes = {str(code): code for code in task.values.get("location", ())}
    ids = {round.id_column or "": f"{round.date:%Y-%m-%d}", **series.stratum, **target.keys}
    if horizon is not None:
        ids |= {"horizon": horizon} | dict.fromkeys(END_DATES, f"{series.weeks[horizon]:%Y-%m-%d}")
    places = {k: codes[place] for k, place in enumerate(series.paths.places) if place in codes}
    rows = pd.DataFrame({"location": list(places.values())}, pd.Index(list(places), int))
    return rows.assign(**{k: x for k, x in ids.items() if task.values.get(k)})


def _weekly(round: Round, task: Task, target: Target, series: Series) -> Iterator[pd.DataFrame]:
    for output in filter(outputs.is_numeric, task.outputs):
        for horizon in _horizons(task, series):
            rows = _task_ids(round, task, target, series, horizon)
            draws = series.paths.on(series.weeks[horizon])[:, rows.index]
            yield outputs.summarised(rows, draws, output)


def _changes(
    forecaster: Forecaster, task: Task, target: Target, series: Series
) -> Iterator[pd.DataFrame]:
    rule, paths = forecaster.choices.categories, series.paths
    listed = next((o.ids for o in task.outputs if o.kind == "pmf"), ())
    if set(listed) != set(rule.categories):
        raise Unforecastable(f"its categories are not those of {rule.source}")
    people = forecaster.clone.places["population"].reindex(paths.places).to_numpy()
    if np.isnan(people).all():
        raise Unforecastable("auxiliary-data/locations.csv gives no populations")
    if lacking := list(paths.places[np.isnan(people)]):
        forecaster.note(f"Warning: {target.name} lacks {some(lacking)}: no population is given.")
    horizon, week = next(iter(series.weeks.items()))
    baseline = week + (rule.baseline_horizon - horizon) * WEEK
    horizons = [h for h in _horizons(task, series) if h in rule.thresholds]
    if baseline not in paths.weeks or not (horizons and task.values.get("horizon")):
        raise Unforecastable(f"{rule.source} has no thresholds for its horizons")
    forecaster.note(f"{target.name} has the thresholds of {rule.source}. Check this season's.")
    for horizon in horizons:
        rows = _task_ids(forecaster.round, task, target, series, horizon)
        rows = rows[np.isfinite(people[rows.index])]
        change = (paths.on(series.weeks[horizon]) - paths.on(baseline))[:, rows.index]
        drawn = rule.classify(change, people[rows.index], horizon)
        yield outputs.probabilities(rows, drawn, rule.categories)


def _peaks(
    forecaster: Forecaster, task: Task, target: Target, series: Series
) -> Iterator[pd.DataFrame]:
    paths, season = series.paths, forecaster.targets.peak_weeks(series.target)
    if not season:
        raise Unforecastable("tasks.json lists no weeks of this round's season for the peak")
    if max(season) not in paths.weeks:
        raise Unforecastable("a peak needs a year of the hub's data, and an earlier season")
    rows, past = _task_ids(forecaster.round, task, target, series), paths.reported.reindex(season)
    drawn = np.empty((len(paths.draws), len(season), len(paths.places)))
    for k, week in enumerate(season):
        drawn[:, k] = paths.on(week) if week in paths.weeks else past.iloc[k].fillna(0)
    drawn = drawn[..., rows.index]
    for output in task.outputs:
        if output.kind == "pmf":
            # A peak that is still open may come in any week of which something is unknown.
            possible = pd.DatetimeIndex(season) >= paths.weeks[0]
            ties = np.random.default_rng(forecaster.choices.seed).random(drawn.shape) * 1e-9
            weeks = (drawn + ties).argmax(axis=1)
            yield outputs.probabilities(rows, weeks, list(output.ids), possible)
        elif outputs.is_numeric(output) and not re.search("week|time", target.name):
            yield outputs.summarised(rows, drawn.max(axis=1), output)
