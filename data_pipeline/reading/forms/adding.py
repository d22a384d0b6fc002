"""From a table's rows to one row for each region and date."""

import numpy as np
import pandas as pd

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.reading.columns import ALL_COUNTS, MORTALITY, VACCINE_SHARES
from epiloop.data_pipeline.reading.sources import Reading
from epiloop.data_pipeline.reading.tables import Table, line_of
from epiloop.data_pipeline.schema import OBSERVED

KEYS = ["region", "part", "stratum", "date"]
_NEW = (*ALL_COUNTS, *MORTALITY[:2], "vaccinations", "doses", "boosters")
_FEW = 5  # counts, beside which a zero is likely
_LEVELS = ("stringency", "weather", "days")


def _refuse_conflict(table: Table, repeated: pd.DataFrame, reading: Reading) -> None:
    groups = repeated.groupby(KEYS, sort=False)
    differing = groups.nunique() > 1
    if not differing.to_numpy().any():
        return
    key = differing.any(axis=1).idxmax()
    name, column = reading.known.names[key[0]], differing.loc[key].idxmax()
    values = groups.get_group(key)[column].dropna().drop_duplicates()
    one, other = (f"{x:.15g} on line {line_of(line)}" for line, x in values.iloc[:2].items())
    raise InputError(
        f"{table.label} has different rows for {name} on {key[-1]:%Y-%m-%d}: "
        f"{column} is {one} and {other}. Keep one row for each region and day. If such rows add "
        "up, add --rows stratum; if the later replaces the earlier, --rows revision."
    )


def without_repeats(table: Table, values: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Drop and list the rows that repeat others. Refuse those that contradict them."""
    if "days" in values:
        longer = values["days"] > values.groupby(KEYS)["days"].transform("min")
        values = reading.without(values, longer, "its period holds that of another row", warn=True)
    repeated = values[values.duplicated(KEYS, keep=False)]
    if repeated.empty:
        return values
    _refuse_conflict(table, repeated, reading)
    copies = repeated.loc[repeated.duplicated().to_numpy(), ["region", "date"]]
    for line, region, date in copies.itertuples():
        reason = f"left out {table.at(line)}, which repeats an earlier line"
        reading.changes.add(region, reason, date=date)
    reading.ledger.leave(copies.index, "it repeats an earlier line")
    for name in repeated.columns.intersection(ALL_COUNTS):
        given = repeated.dropna(subset=name)
        reading.ledger.leave(
            given.index[given.duplicated(KEYS)], "it repeats an earlier line", [name]
        )
    return values.groupby(KEYS, as_index=False).first()


def added_up(values: pd.DataFrame) -> pd.DataFrame:
    """Add up each region's parts and strata. One that skips a day keeps its last running total."""
    if not values.duplicated(["region", "date"]).any() and (
        len(values.drop_duplicates(KEYS[:3])) == values["region"].nunique()
    ):
        return values.drop(columns=["part", "stratum"]).set_index(["region", "date"]).sort_index()
    shares = values[values.filter(VACCINE_SHARES).notna().any(axis=1)]
    if (shares["part"].ne("") | shares["stratum"].ne(0)).any():
        raise InputError(
            "The shares vaccinated are of parts or groups of a region, and shares do not add up. "
            "Give numbers of people, or read none with --column share_first_dose="
        )
    sums, days = {}, values.groupby(["region", "date"])
    for column in values.columns.drop(KEYS):
        if column in _NEW or column == "days":
            sums[column] = days[column].max() if column == "days" else days[column].sum(min_count=1)
            continue
        groups = values.groupby(KEYS)[column]
        grid = (groups.mean() if column in _LEVELS else groups.sum(min_count=1)).unstack("date")
        reported = grid.notna().groupby("region").any()
        parts = grid.ffill(axis=1).groupby("region")
        total = parts.mean() if column in _LEVELS else parts.sum()
        sums[column] = total.where(reported).stack(future_stack=True)
    return pd.DataFrame(sums).round(9).dropna(how="all").sort_index()


def with_zeros(series: pd.DataFrame) -> pd.DataFrame:
    """Give each region a count of 0 on the dates for which a list of events has no row."""
    dates = series.index.unique("date").sort_values()
    gaps = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
    if not len(gaps) or not (gaps % 7).any():
        dates = pd.date_range(dates[0], dates[-1], freq="7D" if len(gaps) else "D", unit="ns")
    elif gaps.min() < 6:  # else they are the ends of fortnights, months or the like
        dates = pd.date_range(dates[0], dates[-1], unit="ns")
    grid = pd.MultiIndex.from_product(
        [series.index.unique("region"), dates], names=series.index.names
    )
    full, new = series.reindex(grid), series.columns.intersection(_NEW)
    full.loc[~grid.isin(series.index), new] = 0.0
    if "days" in full:
        full["days"] = (
            full["days"]
            .fillna(full["days"].groupby("date").transform("max"))
            .fillna(full["days"].median())
        )
    return full


def with_gaps(label: str, series: pd.DataFrame, sparse: bool, reading: Reading) -> pd.DataFrame:
    """Decide what a date with no row is. Small counts that are never 0 leave out their zeros."""
    counts = series.filter(OBSERVED).max(axis=1).dropna()
    if (gaps := reading.decide("gaps", "zero" if sparse else None)) == "missing" or counts.empty:
        return series
    if sparse or reading.forms.gaps:
        return with_zeros(series)
    if not gaps and (counts.min() != 1 or series.filter(like="total_").size):
        return series
    full = with_zeros(series)
    added, around = ~full.index.isin(series.index), counts.reindex(full.index).groupby("region")
    quiet = added & (np.fmin(around.ffill(), around.bfill()) <= _FEW)
    weekdays = [x.unique("date").day_of_week.nunique() for x in (series.index, full.index)]
    if not gaps and (quiet.sum() < max(2, added.sum() / 2) or weekdays[0] < weekdays[1]):
        return series
    reading.decide("gaps", "zero")
    reading.note(
        f"{label} has small counts and no row for a zero, so {quiet.sum():,} missing rows were "
        "read as zero; --gaps missing leaves them unknown"
    )
    return full[quiet | ~added]
