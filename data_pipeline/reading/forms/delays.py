"""Tables that give both the date of an event and the date of its report."""

from typing import Any

import numpy as np
import pandas as pd

from epiloop.data_pipeline.changes import logger, rows
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.reading import vocabulary as words
from epiloop.data_pipeline.reading.sources import Reading
from epiloop.data_pipeline.reading.tables import Table
from epiloop.data_pipeline.revisions import learn_revisions
from epiloop.data_pipeline.schema import completeness_series

_COMPLETE = 0.95  # of a day's reports
_LONGEST_WAIT = pd.Timedelta(days=90)
_WATCHED = 182  # days, of reports from which delays are learned


def by_event(label: str, values: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Date a row with no event date by its report, and drop what was reported after `until`."""
    if (undated := values["date"].isna() & values["report_date"].notna()).any():
        reading.note(
            f"{label}: {rows(undated.sum())} with no date of the event took the date of the report"
        )
        values = values.assign(date=values["date"].fillna(values["report_date"]))
    return values


def known_by(label: str, values: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Drop the rows that were reported after `until`."""
    if reading.until is None or not (late := values["report_date"] > reading.until).any():
        return values
    if late.all():
        raise InputError(f"{label}: nothing was reported by {reading.until:%Y-%m-%d}.")
    return reading.without(values, late, f"reported after {reading.until:%Y-%m-%d}")


def flagged_incomplete(table: Table, labels: pd.DataFrame, values: pd.DataFrame) -> pd.Series:
    """Return by region the first of the last days that a column marks as still being reported."""
    flagged = pd.Series(False, values.index)
    for header, cells in labels.items():
        if words.means(words.INCOMPLETE, header):
            mark = f"{words.YES}|10?"
        elif words.means(words.COMPLETE, header):
            mark = f"{words.NO}|00?"
        elif words.mentions("stat|flag|note|remark|quality", header):
            mark = words.INCOMPLETE
        else:
            continue
        flagged |= cells.isin([x for x in cells.unique() if words.means(mark, x)])[values.index]
    if not flagged.any():
        return values["date"][:0]
    settled = values["date"].mask(flagged).groupby(values["region"]).transform("max")
    late = values[flagged & (values["date"] > settled)].groupby("region")["date"]
    if late.ngroups and (late.max() - late.min()).median() > _LONGEST_WAIT:
        logger.warning("%s marks months of counts as provisional. All are used.", table.label)
        return values["date"][:0]
    return late.min()


def first_incomplete_day(values: pd.DataFrame, weights: pd.Series) -> pd.Timestamp | None:
    """Return the first day of which under 95% can have been reported, going by earlier delays."""
    delays = (values["report_date"] - values["date"]).dt.days.clip(lower=0)
    earlier = values["date"] <= values["date"].quantile(0.5)  # whose late reports are in
    reported = weights[earlier].groupby(delays[earlier]).sum().cumsum()
    if reported.empty or reported.iloc[-1] <= 0:
        return None
    wait = (reported >= _COMPLETE * reported.iloc[-1]).idxmax()
    return values["report_date"].max() - pd.Timedelta(days=wait - 1) if wait else None


def completeness(values: pd.DataFrame, added: pd.DataFrame) -> pd.DataFrame | None:
    """Return the completeness of recent counts, from what each report `added` to each."""
    dates, last = np.sort(values["date"].unique()), values["report_date"].max()
    gaps = np.diff(dates) / np.timedelta64(1, "D")
    if not len(gaps) or pd.isna(last) or added.columns.empty:
        return None
    days = 1 if (gaps % 7).any() else 7
    step, end = pd.Timedelta(days=days), values["date"].max()
    periods = pd.date_range(end=end, periods=_WATCHED // days, freq=step, unit="ns")
    periods, regions = periods[periods >= dates[0]], pd.Index(values["region"].unique())
    # Versions are whole periods apart, so that counts of one age have had the same time.
    before = ((last - values["report_date"]) // step).to_numpy(float, na_value=np.nan)
    period = periods.get_indexer(values["date"])
    used = (period >= 0) & np.isfinite(before)
    back, version = np.unique(-before[used].clip(max=2 * len(periods)), return_inverse=True)
    if len(back) < 2:
        return None
    newest = (len(periods) - 1 + (last - end) // step + back).astype(int)
    found = {}
    for name, counts in added.items():
        cube = np.zeros((len(back), len(periods), len(regions)))
        at = version, period[used], regions.get_indexer(values["region"][used])
        np.add.at(cube, at, counts[used].fillna(0))
        to_come, sd = learn_revisions(cube.cumsum(axis=0).clip(min=0), newest, days)
        for key, x in zip(completeness_series(str(name)), (np.exp(-to_come), sd), strict=True):
            found[key] = np.where(sd > 0, x, np.nan).T.ravel()
    return pd.DataFrame(
        found, pd.MultiIndex.from_product([regions, periods], names=["region", "date"])
    )


def treat_incomplete(
    label: str, series: pd.DataFrame, first: Any, estimated: bool, reading: Reading
) -> pd.DataFrame:
    """Name the days from the `first` incomplete one, for all or by region. Drop them if asked.

    `--incomplete estimate` keeps them without a word, if their completeness is `estimated`.
    """
    if reading.forms.incomplete == "estimate" and estimated:
        return series
    regions, dates = (series.index.get_level_values(level) for level in ("region", "date"))
    flagged = isinstance(first, pd.Series)
    late = dates >= (pd.DatetimeIndex(first.reindex(regions)) if flagged else first or pd.NaT)
    if not late.any():
        return series
    days = dates[late].unique().sort_values()
    span = f"{label}: the counts from {days[0]:%Y-%m-%d} to {days[-1]:%Y-%m-%d} are incomplete"
    dropped = reading.forms.incomplete in ("drop", "estimate")
    for day in days:
        reason = f"incomplete in {label}, and {'left out' if dropped else 'kept'}"
        reading.changes.add("", reason, date=day)
    if dropped:
        logger.info("%s, and were left out.", span)
        reading.ledger.leave_keys(series.index[late], "still being reported")
        return series[~late]
    logger.warning(
        "%s, %s. %s would take that for a decline; --incomplete drop leaves them out.",
        *(span, "as the file says" if flagged else "going by the delays of earlier reports"),
        "Any model but tracker" if estimated else "A fit",
    )
    return series
