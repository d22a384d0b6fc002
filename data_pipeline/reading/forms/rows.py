"""What a row of a table stands for: a place, a stratum, a case, or a revision of a count."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd

from epiloop.data_pipeline.changes import logger, rows, some
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.places import fold
from epiloop.data_pipeline.reading import vocabulary as words
from epiloop.data_pipeline.reading.cells import as_numbers, parse_dates
from epiloop.data_pipeline.reading.columns import (
    ALL_COUNTS,
    COUNT_FIELDS,
    MORTALITY,
    SERIES,
    is_known,
)
from epiloop.data_pipeline.reading.forms import delays, roles
from epiloop.data_pipeline.reading.forms.roles import holds_numbers, label_columns
from epiloop.data_pipeline.reading.forms.strata import KEYS, as_strata, is_stratum
from epiloop.data_pipeline.reading.sources import Reading
from epiloop.data_pipeline.reading.tables import Table
from epiloop.data_pipeline.schema import OBSERVED


@dataclass(frozen=True)
class Rows:
    """A table's rows, ready to be added up by `region`, `part` and `stratum`."""

    values: pd.DataFrame
    said: str = "one place"
    events: bool = False  # each row adds to a count, so none is a running total or a repeat
    sparse: bool = False  # a day with no row had nothing to count
    incomplete: pd.Timestamp | pd.Series | None = None  # the first such day, for all or by region
    used: tuple[str, ...] = ()  # the columns that the decision rests on
    partial: pd.DataFrame | None = None  # the `PARTIAL_SERIES`, by region and date


def _record_column(labels: pd.DataFrame) -> str | None:
    """Return the column that gives nearly every row a name or number of its own."""
    for header, cells in labels.items():
        named = words.means(words.RECORD, header)
        if cells.nunique() < max((0.4 if named else 0.8) * len(cells), 2):
            continue
        if named or not (is_known(header) or holds_numbers(cells)):
            return header
        numbers = pd.to_numeric(cells, errors="coerce")
        if (
            numbers.is_unique
            and len(cells) >= 30
            and numbers.max() - numbers.min() < 2 * len(cells)
        ):
            return header  # a serial number
    return None


def _could_count(header: str, cells: pd.Series) -> bool:
    """Whether a column of unknown name may say how many cases a row stands for."""
    if is_known(header) or words.mentions(
        f"code|zip|plz|id$|^id|fips|^lat|^lon|{words.VERSION}", header
    ):
        return False
    if words.means(f"{words.STATUS}|{words.FLAG}|{words.DISEASE}|{words.STRATUM}", header):
        return False
    return holds_numbers(cells) and cells.nunique() > 1


def lists_cases(table: Table, fields: Mapping[str, str], reading: Reading) -> bool:
    """Whether a dated table has a row for each case."""
    kind = reading.given("rows")
    if kind not in (None, "revision") and (reading.forms.rows or kind == "case"):
        return kind == "case"
    counted = [table.cells[fields[f]] for f in (*COUNT_FIELDS, *MORTALITY) if f in fields]
    other = fields.keys() & {*SERIES, *MORTALITY} - set(ALL_COUNTS)
    if other or any(
        as_numbers(x[:50], None).max() > 1 or as_numbers(x, None).max() > 1 for x in counted
    ):
        return False
    labels = label_columns(table, fields).astype(str)
    record = _record_column(labels)
    keys = [fields[f] for f in ("county", "province", "region", "country", "date") if f in fields]
    sizes = table.cells.groupby(keys).size()
    if fields.keys() & {"cases", "tests"} or "cases" in reading.columns:
        ones = counted and (as_numbers(counted[0], None).dropna() == 1).all()
        recurring = sizes[sizes > 1].sum() / sizes.sum()
        return bool(counted and ((record and recurring) or (ones and recurring > 0.2)))
    if any(_could_count(c, labels[c]) for c in labels.columns.drop([record], errors="ignore")):
        return False
    named = record is not None and words.means(words.RECORD, record)
    return (named and not counted) or (sizes.nunique() > 2 and (record is not None or not counted))


def _repeats(values: pd.DataFrame, keys: list[str], counts: list[str]) -> pd.Series:
    """Flag the rows that give a count which another row with the same keys gives too."""
    shared = values.duplicated(keys, keep=False)
    repeated = pd.Series(False, values.index)
    for name in counts if shared.any() else ():
        given = values[shared & values[name].notna()]
        repeated[given.index[given.duplicated(keys, keep=False)]] = True
    return repeated


def _latest_records(
    table: Table, values: pd.DataFrame, labels: pd.DataFrame, record: str, reading: Reading
) -> pd.DataFrame:
    """Return a line list with each record once."""
    named = labels[record] != ""
    copies = pd.concat([values, labels], axis=1).duplicated() & named
    values = reading.without(values, copies, f"each repeats a {record}", warn=True)
    version = next((c for c in labels if words.means(words.VERSION, c)), None)
    keys = values.filter(["region", "report_date"]).assign(record=labels[record])[
        named[values.index]
    ]
    again = keys.duplicated(["region", "record"], keep="last")
    if reading.forms.rows == "revision":
        if version and holds_numbers(labels[version]):
            keys["order"] = as_numbers(labels[version], None)
        elif version:
            keys["order"] = parse_dates(
                labels[version][keys.index], reading.given("date_order"), lambda _: table.label
            )
        keys = keys.sort_values([c for c in ("order", "report_date") if c in keys], kind="stable")
        older = keys.index[keys.duplicated(["region", "record"], keep="last")]
        return reading.without(values, values.index.isin(older), "a later row replaces it")
    if again.any() and not reading.forms.rows and words.means(words.RECORD, record):
        doubt = (
            f"{table.label}: {rows(again.sum())} have the {record!r} of another, such as "
            f"{keys['record'][again].iloc[0]!r}. If the last replaces the others, add --rows "
            "revision. If each is a case, add --rows case."
        )
        if version or (again.mean() > 0.02 and not words.mentions("patient|person", record)):
            raise InputError(doubt)
        logger.warning("%s Each was counted.", doubt)
    return values


def _as_cases(table: Table, values: pd.DataFrame, labels: pd.DataFrame, reading: Reading) -> Rows:
    if record := _record_column(labels):
        values = _latest_records(table, values, labels, record, reading)
    if "cases" in values:
        uncounted = values["cases"].isna() & ~values.filter(COUNT_FIELDS).any(axis=1)
        values = values.assign(cases=values["cases"].mask(uncounted, 1.0))
    values, _ = roles.without_ruled_out(table, values, labels.loc[values.index], reading)
    sizes = labels.loc[values.index].nunique()
    across = some(sizes.index[(sizes > 1) & (sizes.index != record)], 12)
    said = f"one case, whatever its {across}" if across else "one case"
    return Rows(values, said, events=True, sparse=True, used=(record,) if record else ())


def _is_revised(table: Table, header: str, values: pd.DataFrame, lead: str) -> bool:
    """Whether later reports of a day replace the earlier ones, rather than add to them."""
    if words.means(words.REVISION, header):
        return True
    steps = values.sort_values("report_date").groupby([*KEYS, "stratum"])[lead].diff().dropna()
    levels = values[lead][steps.index]
    rising = len(steps) >= 10 and (steps < 0).mean() <= 0.05 and values[lead].max() > 5
    alike = levels.median() > 5 and (steps.abs() / levels).median() < 0.15
    if rising or alike or words.means(words.PUBLISHED, header):
        raise InputError(
            f"{table.label}: a day's {lead} are given anew for each {header!r}. If each report "
            "replaces the one before, add --rows revision. If they add up, add --rows stratum."
        )
    return False


def _ask(table: Table, values: pd.DataFrame, labels: pd.DataFrame, counts: list[str]) -> None:
    """Stop if rows differ in a column of unknown meaning, which may be a source or a version."""
    keys = [*KEYS, "stratum"]
    differing = values.drop_duplicates([*keys, *counts])
    clashing = differing[_repeats(differing, keys, counts)]
    groups = labels.loc[clashing.index].groupby([clashing[key] for key in keys])
    telling = [c for c in labels if (groups[c].nunique() > 1).mean() > 0.5]
    telling.sort(key=lambda c: (holds_numbers(labels[c]), labels[c].nunique()))
    if telling and (len(clashing) > 2 or not holds_numbers(labels[telling[0]])):
        first, others = clashing.iloc[0], some(map(repr, telling[1:]))
        example = f"as for {first['region']} on {first['date']:%Y-%m-%d}"
        raise roles.question(
            table,
            telling[0],
            labels[telling[0]],
            f"and in {others}, {example}" if others else example,
            " If all such rows add up, add --rows stratum. If they are places, add --column "
            f"'region={telling[0]}'. If each replaces the one before, add --rows revision.",
        )


def judge_rows(
    table: Table, fields: Mapping[str, str], values: pd.DataFrame, listed: bool, reading: Reading
) -> Rows:
    """Decide what a row is. The table is `listed` if it is known to have a row for each case."""
    kind = reading.forms.rows
    counts = [field for field in (*COUNT_FIELDS, *MORTALITY) if field in values]
    values = values.assign(stratum=0)
    if not counts:
        return Rows(values)
    lead, labels = counts[0], label_columns(table, fields).loc[values.index]
    roles.check_counts(table, fields, values, lead, reading)
    roles.check_diseases(table, labels, reading)
    if listed:
        reading.decide("rows", "case")
        return _with_delays(
            table, _as_cases(table, values, labels.astype(str), reading), lead, reading
        )
    repeated = _repeats(values, KEYS, counts)
    if kind == "place" or not repeated.any():
        reading.decide("rows", None, "place")
        return Rows(values)
    labels = labels.astype(str).astype(object)
    varying = labels[repeated].groupby([values.loc[repeated, key] for key in KEYS]).nunique().max()
    labels = labels.loc[:, varying > 1]
    versions = [c for c in labels if kind == "revision" and not is_stratum(c, labels[c], fields)]
    values, statuses = roles.without_ruled_out(
        table, values, labels.drop(columns=versions), reading
    )
    labels = labels.loc[values.index]
    stated = {
        fold(name) for name in (*reading.forms.strata, *(() if versions else reading.forms.where))
    }
    strata = [
        c
        for c in labels
        if is_stratum(c, labels[c], fields)
        or fold(c) in stated
        or c in statuses
        or (kind == "stratum" and not holds_numbers(labels[c]) and c != _record_column(labels))
    ]
    roles.check_sums(table, labels if kind == "stratum" else labels[strata], values[lead], reading)
    values = as_strata(values, labels[strata], lead, reading)
    roles.check_breakdowns(table, labels.loc[values.index], strata, values[lead], reading)
    said = f"one group by {' and '.join(strata)}, and groups add up" if strata else "one place"
    if "report_date" in values and _repeats(values, [*KEYS, "stratum"], counts).any():
        reports = values.groupby([*KEYS, "stratum"])["report_date"].nunique().max() > 1
        header = fields["report_date"]
        if reports and kind is None:
            kind = "revision" if _is_revised(table, header, values, lead) else "stratum"
            said = f"what one {header!r} adds to a day's count"
            # The date of the report does not explain rows that share it.
            by = values.groupby(["stratum", "report_date"], dropna=False).ngroup()
            spare = [c for c in labels if c not in strata and not holds_numbers(labels[c])]
            _ask(table, values.assign(stratum=by), labels[spare], counts)
    reading.decide("rows", kind or ("stratum" if strata else None), "place")
    if kind == "revision":
        return _latest(table, values, tuple(strata), reading)
    sparse = lead in ALL_COUNTS and values[lead].min() <= 1 and values[counts].any(axis=1).all()
    if kind == "stratum":
        events = bool(_repeats(values, [*KEYS, "stratum"], counts).any())
        said = "one group, and groups add up" if said == "one place" else said
        found = Rows(values, said, events, sparse, used=tuple(strata))
        return _with_delays(table, found, lead, reading)
    _ask(table, values, labels.drop(columns=strata), counts)
    found = Rows(values, said, sparse=sparse and bool(strata), used=tuple(strata))
    return _with_delays(table, found, lead, reading) if strata else found


def _latest(table: Table, values: pd.DataFrame, used: tuple[str, ...], reading: Reading) -> Rows:
    keys, first = [*KEYS, "stratum", *values.columns.intersection(["indicator"])], None
    shares = None
    if "report_date" in values:
        values = delays.known_by(table.label, values, reading)
        values = values.sort_values("report_date", kind="stable")
        counts = values[next(field for field in (*COUNT_FIELDS, *MORTALITY) if field in values)]
        added = counts.groupby([values[key] for key in keys]).diff().fillna(counts)
        watched = values["date"] >= values["report_date"].min()  # from their first report on
        first = delays.first_incomplete_day(values[watched], added[watched])
        filled = values.filter(OBSERVED).groupby([values[key] for key in keys]).ffill()
        steps = filled.groupby([values[key] for key in keys]).diff().fillna(filled)
        shares = delays.completeness(values, steps)
    latest = reading.without(
        values, values.duplicated(keys, keep="last"), "a later row replaces it"
    )
    said = "one revision of a count, and the last is used"
    return Rows(latest.sort_index(), said, incomplete=first, used=used, partial=shares)


def _with_delays(table: Table, found: Rows, lead: str, reading: Reading) -> Rows:
    if "report_date" not in found.values:
        return found
    values = delays.known_by(table.label, found.values, reading)
    first = delays.first_incomplete_day(values, values[lead].fillna(0))
    shares = delays.completeness(values, values.filter(OBSERVED))
    return replace(found, values=values, incomplete=first, partial=shares)
