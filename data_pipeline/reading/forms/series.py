"""A dated table's series, through each decision in turn, and what the user is told of them."""

from collections.abc import Mapping

import pandas as pd

from epiloop.data_pipeline.changes import logger, some
from epiloop.data_pipeline.reading.cells import as_numbers
from epiloop.data_pipeline.reading.columns import ALL_COUNTS, COUNT_FIELDS, SERIES
from epiloop.data_pipeline.reading.forms import adding
from epiloop.data_pipeline.reading.forms.accumulation import renamed_counts
from epiloop.data_pipeline.reading.forms.calendar import Dating
from epiloop.data_pipeline.reading.forms.delays import treat_incomplete
from epiloop.data_pipeline.reading.forms.periods import with_periods
from epiloop.data_pipeline.reading.forms.rows import Rows
from epiloop.data_pipeline.reading.forms.totals import mend_totals
from epiloop.data_pipeline.reading.forms.years import check_years
from epiloop.data_pipeline.reading.sources import Reading
from epiloop.data_pipeline.reading.tables import Table
from epiloop.data_pipeline.schema import IMPORTED


def to_series(
    table: Table, fields: Mapping[str, str], rows: Rows, dating: Dating, reading: Reading
) -> pd.DataFrame:
    """Return the rows by region and date, and say how they were read."""
    values = rows.values.filter([*adding.KEYS, *SERIES, "days"])
    empty = values.filter(SERIES).isna().all(axis=1)
    check_years(table, values, rows.sparse, reading)
    if reading.forms.negatives == "withdrawn":
        values = _without_withdrawn(values, reading)
    entries = values
    if not rows.events:
        values = adding.without_repeats(table, values, reading)
    if not rows.events or reading.forms.counts:
        renamed = renamed_counts(table.label, fields, values, reading)
        values, entries = values.rename(columns=renamed), entries.rename(columns=renamed)
        fields = {renamed.get(field, field): header for field, header in fields.items()}
    lead = next((field for field in values if field in COUNT_FIELDS), None)
    reading.decide(
        "counts", lead and ("new" if lead.removeprefix("total_") in values else "cumulative")
    )
    series = adding.with_gaps(table.label, adding.added_up(values), rows.sparse, reading)
    series = mend_totals(table.label, series, fields, reading)
    reading.ledger.leave(empty.index[empty], "it has no count")
    _book(table, fields, entries, series, reading)
    estimated = rows.partial is not None and not isinstance(rows.incomplete, pd.Series)
    series = treat_incomplete(table.label, series, rows.incomplete, estimated, reading)
    series = series if rows.partial is None else series.join(rows.partial)
    if IMPORTED in series and "cases" not in series:
        reading.note(f"{table.label}: imported cases are not used, as its cases are running totals")
        series = series.drop(columns=IMPORTED)
    series, covered = with_periods(table.label, series, fields, dating, reading)
    dated = f", dated by {fields['date']!r}" if "date" in fields else ""
    covers = f"; it covers {covered}" if covered else ""
    logger.info("%s", f"{table.label}: a row is {rows.said} (--rows){dated}{covers}.")
    for field in series.columns.intersection(SERIES, sort=False):
        logger.info("%s", _describe(series, field, fields.get(field)))
    return series


def _without_withdrawn(values: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Count as 0 the negative counts, where those have already been taken off the other rows."""
    counts, why = values.filter(ALL_COUNTS), "withdrawn, and already gone from the other rows"
    reading.ledger.book(counts)
    for name in counts:
        reading.ledger.leave(counts.index[counts[name] < 0], why, [name])
    values = values.assign(**counts.clip(lower=0))
    return reading.without(values, (counts < 0).any(axis=1) & ~(counts > 0).any(axis=1), why)


def _book(
    table: Table,
    fields: Mapping[str, str],
    entries: pd.DataFrame,
    series: pd.DataFrame,
    reading: Reading,
) -> None:
    """Enter each row's counts in the ledger. Of a running total, that is what a day adds to it."""
    counts, keys = entries.filter(ALL_COUNTS), entries[["region", "date"]]
    gone = table.whole[~table.whole.index.isin(entries.index)]
    for name in (name for name in ALL_COUNTS if name not in counts and f"total_{name}" in series):
        totals = series[f"total_{name}"].dropna()
        steps = totals.groupby("region").diff().fillna(totals).rename("step")
        first = keys[entries[f"total_{name}"].notna()].drop_duplicates()
        counts[name] = first.join(steps, on=["region", "date"])["step"]
    others = {}
    for name in entries.columns.intersection(ALL_COUNTS) if len(gone) else ():
        header = fields.get(name)
        if header in gone:
            others[name] = as_numbers(gone[header], reading.given("decimal"))
        elif header and {fields.get("indicator"), fields.get("spread")} <= set(gone):
            own = gone[gone[fields["indicator"]] == header]
            others[name] = as_numbers(own[fields["spread"]], reading.given("decimal"))
        elif header is None and name == counts.columns[0]:
            others[name] = pd.Series(1.0, gone.index)  # a row is a case
    reading.ledger.book(pd.concat([counts, pd.DataFrame(others)]) if others else counts, keys)


def _describe(series: pd.DataFrame, field: str, header: str | None) -> str:
    name = field.removeprefix("total_") if field in COUNT_FIELDS else field
    origin = f"  {name} from {'the rows' if header is None else repr(header)}"
    given = series[series[field].notna()]
    if given.empty:
        return f"{origin}: empty"
    ends = given.index.get_level_values("date")
    lengths = given.get(f"{name}_days", pd.Series(1.0, given.index)).fillna(1).to_numpy()
    first = (ends - pd.to_timedelta(lengths - 1, unit="D")).min()
    form = ""
    if field in COUNT_FIELDS:
        form = f"{'new counts' if field == name else 'running totals'} (--counts), "
    return f"{origin}: {form}{first:%Y-%m-%d} to {ends.max():%Y-%m-%d}"


def name_unused(headers: list[str]) -> None:
    """Name a table's columns of numbers that nothing reads."""
    if headers:
        logger.info("  Not used (--column FIELD=NAME): %s", some(headers, 60))
