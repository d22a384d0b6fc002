"""Several files' series into one table. The first file named wins; later ones fill its gaps."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from epiloop.data_pipeline.changes import Changes, logger, rows
from epiloop.data_pipeline.reading.columns import ALL_COUNTS, VACCINE_SHARES
from epiloop.data_pipeline.reading.sources import Reading, Source

EPIDEMIC_COLUMNS = ["cases", "deaths", "total_cases", "total_deaths"]
ADMISSION_COLUMNS = ["admissions", "total_admissions", "admissions_days"]


def within(source: Source, keys: Sequence[str], reading: Reading) -> pd.DataFrame:
    """Return the source's series for these regions, from `since` to `until`."""
    assert source.series is not None
    series = source.series[source.series.index.get_level_values("region").isin(keys)]
    if (first := reading.since) is not None:
        dates = series.index.get_level_values("date")
        if (source.forms.dated or source.record.guessed.get("dated")) == "start":
            dates -= pd.to_timedelta(lengths(series) - 1, unit="D")
        series = from_day(
            series, dates < first, f"before {first:%Y-%m-%d}", [source], reading.changes
        )
    if reading.until is not None:
        series = between(series, None, reading.until, [source], reading.changes)
    return series


def lengths(series: pd.DataFrame) -> np.ndarray:
    """Return the most days that any count of each row covers."""
    return series.filter(like="_days").to_numpy(na_value=1).max(axis=1, initial=1)


def from_day(
    series: pd.DataFrame, early: np.ndarray, why: str, sources: Sequence[Source], changes: Changes
) -> pd.DataFrame:
    """Drop the `early` rows. What a running total then adds first is kept as that row's count."""
    dates = series.index.get_level_values("date").to_series(index=series.index)
    for name in (name for name in ALL_COUNTS if f"total_{name}" in series):
        given = pd.DataFrame(
            {
                "total": series[f"total_{name}"],
                "date": dates,
                "early": early,
                "days": lengths(series),
            }
        ).dropna()
        before = given.groupby("region").shift()
        first = (
            before["early"].eq(True)
            & ~given["early"]
            & ((given["date"] - before["date"]).dt.days <= given["days"])
        )
        steps = (given["total"] - before["total"])[first].reindex(series.index)
        series = series.assign(**{name: steps.fillna(series[name]) if name in series else steps})
    return _without(series, early, why, sources, changes)


def _without(
    series: pd.DataFrame, gone: np.ndarray, why: str, sources: Sequence[Source], changes: Changes
) -> pd.DataFrame:
    label = " + ".join(source.label for source in sources)
    for region, count in series.index.get_level_values("region")[gone].value_counts().items():
        changes.add(str(region), f"left out {rows(count)} of {label}: {why}")
    for source in sources if gone.any() else ():
        assert source.series is not None
        others = source.series.drop(columns=series.columns, errors="ignore").dropna(how="all")
        names = [str(name).removeprefix("total_") for name in series]
        source.ledger.leave_keys(series.index[gone], why, names)
        source.ledger.leave_keys(series.index[gone].difference(others.index), why)
    return series[~gone]


def between(
    series: pd.DataFrame,
    first: pd.Timestamp | None,
    last: pd.Timestamp,
    sources: Sequence[Source],
    changes: Changes,
) -> pd.DataFrame:
    """Keep the rows from `first` to `last`, and account for the others."""
    late = series.index.get_level_values("date") > last
    series = _without(series, late, f"after {last:%Y-%m-%d}", sources, changes)
    if first is None:
        return series
    early = series.index.get_level_values("date") < first
    return _without(series, early, f"before {first:%Y-%m-%d}", sources, changes)


def with_people_vaccinated(reports: pd.DataFrame, population: pd.Series) -> pd.DataFrame:
    """Turn shares vaccinated into people, before and after the days that have them as numbers."""
    counts = (["people_vaccinated", "vaccinations"], ["people_fully_vaccinated"])
    for share, names in zip(VACCINE_SHARES, counts, strict=True):
        if share in reports:
            given = reports.reindex(columns=names)
            known = given.notna().any(axis=1)
            inside = known.groupby("region").cummax() & known[::-1].groupby("region").cummax()[::-1]
            people = population.reindex(reports.index.get_level_values("region")).to_numpy(float)
            derived = (reports[share] * people).round().mask(inside)
            reports = reports.assign(**{names[0]: given[names[0]].fillna(derived)})
    return reports


def _as_daily_where_led_by_daily(merged: pd.DataFrame, later: pd.DataFrame) -> pd.DataFrame:
    """Turn a later file's totals into new counts for regions that so far have only those.

    Running totals overrule daily counts, and would otherwise let the later file win.
    """
    for name in ALL_COUNTS:
        total = f"total_{name}"
        if name not in merged or total not in later:
            continue
        counted = merged.reindex(columns=[name, total]).groupby("region").count()
        led = counted.index[(counted[name] > 0) & (counted[total] == 0)]
        affected = later.index.get_level_values("region").isin(led)
        dates = later.index.get_level_values("date").to_series(index=later.index)
        covered = later.reindex(columns=[f"{name}_days"]).iloc[:, 0].fillna(1)
        steps = later[total].groupby("region").diff().where(dates.diff().dt.days == covered)
        daily = later.reindex(columns=[name])[name]
        later = later.assign(
            **{name: daily.fillna(steps.where(affected)), total: later[total].mask(affected)}
        )
    return later


def merge_series(tables: Sequence[tuple[Source, pd.DataFrame]], changes: Changes) -> pd.DataFrame:
    """Merge the sources' tables by region and date, and list every value on which they disagree."""
    merged = tables[0][1]
    for source, later in tables[1:]:
        label, why = source.label, "an earlier file has those days"
        had = merged.notna().rename(columns=lambda name: name.removeprefix("total_"))
        had = had.T.groupby(level=0).any().T.reindex(later.index, fill_value=False)
        fresh = np.zeros(len(later), dtype=bool)
        for column in later.columns[~later.columns.str.endswith("_days")]:
            taken = had.get(name := column.removeprefix("total_"), pd.Series(False, later.index))
            source.ledger.leave_keys(later.index[taken], why, [name])
            fresh |= (later[column].notna() & ~taken).to_numpy()
        source.ledger.leave_keys(later.index[~fresh], why)
        later = _as_daily_where_led_by_daily(merged, later)
        spans = [name for name in later if name.endswith("_days")]
        for name in spans:  # a period goes with its count
            count = name.removesuffix("_days")
            taken = merged.reindex(later.index, columns=[count, f"total_{count}"]).notna()
            later = later.assign(**{name: later[name].mask(taken.any(axis=1))})
        disagreements = 0
        for column in merged.columns.intersection(later.columns).difference(spans):
            both = pd.concat([later[column], merged[column]], axis=1, join="inner").dropna()
            differing = both[~np.isclose(both.iloc[:, 0], both.iloc[:, 1], rtol=1e-9)]
            reason = f"{label} disagrees with an earlier file, whose value is used"
            for (region, date), theirs, kept in differing.itertuples(name=None):
                changes.add(region, reason, date=date, column=column, before=theirs, after=kept)
            disagreements += len(differing)
        if disagreements:
            logger.warning(
                "%s disagrees with an earlier file on %s values. The earlier file's are used.",
                *(label, f"{disagreements:,}"),
            )
        merged = merged.combine_first(later)
    return merged.sort_index()
