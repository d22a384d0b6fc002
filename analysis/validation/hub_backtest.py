"""Replay a hub's past rounds from the versions known then, and score them beside its models."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.analysis.forecasting.hubverse import QUANTILES
from epiloop.analysis.hubs import files as hub_files
from epiloop.analysis.hubs.clone import Clone, Unforecastable
from epiloop.analysis.hubs.files import KEYS
from epiloop.analysis.hubs.forecaster import Choices, Forecaster, Series
from epiloop.analysis.hubs.paths import WEEK
from epiloop.analysis.hubs.tasks import Round, round_on
from epiloop.analysis.results import Results
from epiloop.analysis.validation import figures
from epiloop.analysis.validation.holdout import BASELINE
from epiloop.analysis.validation.hub_scores import score_tables, scored_weeks
from epiloop.analysis.validation.scores import carried_forward
from epiloop.data_pipeline.changes import some
from epiloop.data_pipeline.errors import InputError, unknown
from epiloop.data_pipeline.files import StrPath
from epiloop.inference.settings import Progress, silent

OWN = "epiloop"
FILES = ("backtest", "by-horizon", "by-date", "by-region", "weeks", "forecasts")


def _rounds(clone: Clone, dates: Sequence[pd.Timestamp] | None) -> list[Round]:
    """Return the rounds asked for, or else all that had fresh data and can be scored."""
    if dates is not None:
        return [round_on(clone.rounds, date) for date in sorted(set(dates))]
    last = clone.data["week"].max()
    fresh = (day for day in clone.rounds if day <= last)
    return [clone.rounds[x] for x in fresh if x - clone.known(x)["week"].max() <= WEEK]


def _quantiles(
    series: Series, date: pd.Timestamp, levels: Sequence[float], seed: int
) -> pd.DataFrame:
    """Return our quantiles and the baseline's, for the weeks that had not been reported."""
    paths, newest = series.paths, series.paths.reported.index[-1]
    past = xr.DataArray(paths.reported.T, {"region": list(paths.places)}, ("region", "week"))
    rng, tables = np.random.default_rng([seed, date.toordinal()]), []
    flat = carried_forward(past, paths.steps, rng, levels).transpose(
        "horizon", "quantile", "region"
    )
    index = pd.MultiIndex.from_product([levels, paths.places], names=["quantile", "region"])
    for horizon, week in series.weeks.items():
        if horizon >= 0 and week > newest:
            own = np.quantile(paths.on(week), levels, axis=0, method="inverted_cdf")
            for name, values in ((OWN, own), (BASELINE, flat[(week - newest) // WEEK - 1].values)):
                table = pd.DataFrame({"value": values.ravel().round(8)}, index).reset_index()
                tables.append(table.assign(forecast=name, target_end_date=week, horizon=horizon))
    return pd.concat(tables).assign(date=date, series=series.label) if tables else pd.DataFrame()


def _latest(clone: Clone, drawn: Sequence[Series]) -> pd.Series:
    """Return the last version of each series, by the `KEYS`."""
    tables = {}
    for series in drawn:
        rows = clone.rows_of(clone.data, series.target, alone=True)
        for name in series.stratum.keys() & set(rows):
            rows = rows[rows[name] == str(series.stratum[name])]
        rows = rows.sort_values("as_of", kind="stable")
        rows = rows.drop_duplicates(["location", "week"], keep="last")
        tables[series.label] = rows.set_index(["location", "week"])["value"]
    return pd.concat(tables, names=KEYS).dropna()


def _others(
    clone: Clone, against: Sequence[StrPath], dates: Sequence[pd.Timestamp]
) -> pd.DataFrame:
    """Read files, folders and the hub's own models, of which only these dates are opened."""
    paths, models = [], clone.folder / "model-output"
    for given in against:
        path = Path(given).expanduser()
        if (models / path).is_dir() and not path.is_file():
            path = models / path
        elif not path.exists():
            known = [own.name for own in models.glob("*") if own.is_dir()]
            raise (
                unknown("file or model", str(given), known)
                if known
                else InputError(
                    f"There is no file {given}, and the hub has no such model in model-output."
                )
            )
        days = tuple(f"{date:%Y-%m-%d}" for date in dates)
        files = hub_files.submissions(path) if path.is_dir() else []
        paths += [file for file in files if file.name.startswith(days)] or files[:1] or [path]
    table = hub_files.read_forecasts(paths).rename(columns={"origin": "date"})
    names = table["forecast"].replace({name: f"{name} (given)" for name in (OWN, BASELINE)})
    regions = hub_files.spelt_as(table["region"], clone.places.index)
    return table.assign(forecast=names, region=regions)


def _chosen(clone: Clone, regions: Sequence[str]) -> list[str]:
    by_name = {name.lower(): code for code, name in clone.places["name"].items()}
    codes = hub_files.spelt_as(pd.Series(list(regions), dtype=str), clone.places.index)
    found = [code if code in clone.places.index else by_name.get(code.lower()) for code in codes]
    if None in found:
        raise unknown("location", regions[found.index(None)], [*clone.places.index, *by_name])
    return found  # type: ignore[return-value]


def hub_backtest(
    clone: Clone,
    choices: Choices,
    *,
    dates: Sequence[pd.Timestamp] | None = None,
    against: Sequence[StrPath] = (),
    truth: Path | None = None,
    regions: Sequence[str] | None = None,
    progress: Progress = silent,
) -> Results:
    """Forecast each round as `submit` would have, and score the weeks that have since come."""
    rounds, scored = _rounds(clone, dates), None if regions is None else _chosen(clone, regions)
    if not rounds:
        raise InputError(f"{clone.folder} has no past round with data from before and after it.")
    others = [_others(clone, against, [own.date for own in rounds])] if against else []
    tables, latest, notes = [], dict[str, Series](), []
    listed = (o.ids for task in rounds[-1].tasks for o in task.outputs if o.kind == "quantile")
    levels = [round(level, 6) for level in next(listed, QUANTILES)]
    for done, own in enumerate(rounds):
        progress("Rounds", done, len(rounds))
        forecaster = Forecaster(clone, own, clone.known(own.date), choices)
        try:
            drawn = forecaster.draw(peaks=False)
        except Unforecastable as why:
            if dates is not None:
                raise
            notes.append(str(why))
            continue
        notes += [note for note in forecaster.notes if "is skipped" in note or "history" in note]
        tables += [_quantiles(series, own.date, levels, choices.seed) for series in drawn]
        latest |= {series.label: series for series in drawn}
    progress("Rounds", len(rounds), len(rounds))
    if not any(map(len, tables)):
        raise InputError(notes[-1] if notes else "The hub's rounds ask for no week ahead.")
    made = pd.concat(tables)[["forecast", "date", *KEYS, "horizon", "quantile", "value"]]
    if truth is None:
        actual = _latest(clone, list(latest.values()))
    else:
        only = next(iter(latest)) if len(latest) == 1 else ""
        rows = hub_files.read_truth(truth, target=only).reset_index()
        codes = hub_files.spelt_as(rows["region"], clone.places.index)
        actual = rows.assign(region=codes).set_index(KEYS)["value"]
    totals = {series.paths.total for series in latest.values()} - {None}
    rows = pd.concat([made, *others], ignore_index=True)
    rows = rows[~rows["region"].isin(totals) if scored is None else rows["region"].isin(scored)]
    weeks = scored_weeks(rows, actual, OWN, levels)
    if weeks.empty:
        raise InputError("No week of these rounds has been reported yet. Choose earlier --dates.")
    if totals and scored is None:
        notes.append(f"{some(totals)} is made of the other places, and scored only by --regions.")
    if not clone.has_versions:
        notes.append("Warning: the hub's data have no as_of, so each round saw later revisions.")
    notes.append(
        f"Each row has the weeks that it shares with {OWN}. wis_log is the WIS of ln(1 + value). A "
        f"ratio is {OWN}'s score over the row's, so below 1 it is the better. Bias runs from -1 "
        "(too low) to 1 (too high)."
    )
    for name in sorted(set(rows["forecast"]) - set(weeks["forecast"])):
        notes.append(f"{name} is not scored: it has no forecast of these weeks with all levels.")
    results = score_tables(weeks, OWN) | {"weeks": weeks, "forecasts": made}
    charts = {"scores": figures.scores(results["by-horizon"])}
    return Results(results, charts, list(dict.fromkeys(notes)))
