"""Recognising a table by its content, and reading it into a `Source`."""

from dataclasses import replace
from pathlib import PurePosixPath

import pandas as pd

from epiloop.data_pipeline.ages import parse_band
from epiloop.data_pipeline.changes import logger, some
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.places import fold
from epiloop.data_pipeline.reading import layouts
from epiloop.data_pipeline.reading.columns import (
    COUNT_FIELDS,
    DATE_CONSTANTS,
    MORTALITY,
    NUMBER_CONSTANTS,
    PLACES,
    SERIES,
)
from epiloop.data_pipeline.reading.fields import (
    holds_mortality,
    named_fields,
    record_fields,
    with_date_by_content,
    with_region_by_content,
)
from epiloop.data_pipeline.reading.forms import delays, names
from epiloop.data_pipeline.reading.forms.calendar import Dating, find_dates
from epiloop.data_pipeline.reading.forms.partial import about_counts
from epiloop.data_pipeline.reading.forms.roles import holds_numbers, label_columns
from epiloop.data_pipeline.reading.forms.rows import (
    Rows,
    judge_rows,
    lists_cases,
)
from epiloop.data_pipeline.reading.forms.series import name_unused, to_series
from epiloop.data_pipeline.reading.mortality import mortality_periods, with_ends
from epiloop.data_pipeline.reading.regions import UNPLACED, locate
from epiloop.data_pipeline.reading.sources import Reading, Source
from epiloop.data_pipeline.reading.tables import PART, Table, UnknownLayout
from epiloop.data_pipeline.reading.values import constants_by_region, read_values
from epiloop.data_pipeline.reading.vocabulary import NAMES, means
from epiloop.data_pipeline.reading.wide import wide_series
from epiloop.data_pipeline.schema import PARTIAL_SERIES


def _refuse_layout(table: Table, lacking: str, option: str) -> UnknownLayout:
    return UnknownLayout(
        f"{table.label} has no column for {lacking}. Its columns are: {some(table.headers, 12)}. "
        f"If one of them is meant, add --column {option}=NAME."
    )


def _tidy(table: Table, reading: Reading) -> tuple[Table, dict[str, str], Dating]:
    """Bring the known layouts into long form, and return the table with its fields."""
    fields, spread = named_fields(table, reading), {}
    if "indicator" in fields:
        indicator, value = fields["indicator"], fields.get("value")
        long, table = table, layouts.spread_indicators(table, fields, reading)
        fields = named_fields(table, reading)
        if table is long:  # its values are in no column of their own, so it is a label like others
            del fields["indicator"]
        else:
            spread = {"indicator": indicator, "spread": value or "value"}
    if table.cells.empty and not table.cells.columns.empty:
        raise UnknownLayout(f"{table.label} has a header but no rows of data.")
    named = dict(fields)
    if holds_mortality(fields, reading):
        fields["all_cause_deaths"] = fields.pop("deaths")
        logger.info(
            "%s: %r was read as deaths of all causes (--column deaths=NAME).",
            *(table.label, fields["all_cause_deaths"]),
        )
    table, fields = with_date_by_content(table, fields)
    by_period = not fields.keys() & set(MORTALITY)
    table, dated, dating = find_dates(table, fields, reading, by_period)
    if "date" in dated and not dated.keys() & set(PLACES):
        table, dated = with_region_by_content(table, dated, reading)
    record_fields(fields | {f: dated[f] for f in PLACES if f in dated}, named, reading)
    fields = dated | spread
    places = [fields[kind] for kind in PLACES if kind in fields]
    if not places and "date" not in fields:
        lacking = "the date" if fields.keys() & set(SERIES) else "the date, nor for the region"
        raise _refuse_layout(table, lacking, "date")
    if "date" in fields:
        table = layouts.dated_rows(table, fields, places, reading)
    else:
        table = layouts.named_rows(table, places, reading)
    if table.cells.empty:
        raise UnknownLayout(f"{table.label} has no row that names a region.")
    if "region" in fields and fields.keys() & {"tests", "total_tests"}:
        table = layouts.one_test_series(table, fields["region"], reading)
    return table, fields, dating


def _placed_values(
    table: Table,
    fields: dict[str, str],
    more: list[str],
    wide: bool,
    listed: bool,
    reading: Reading,
) -> pd.DataFrame:
    """Return the values of the rows that are about a region, with its key."""
    earlier = set(reading.known.names)
    if fields.keys() & set(PLACES):
        places = locate(table, fields, wide, listed, reading)
    else:
        name = PurePosixPath(table.label.removeprefix("the ")).name.partition(".")[0] or "region"
        places = pd.DataFrame(
            {"region": reading.known.other(name), "part": ""}, table.index, dtype=object
        )
    values = read_values(table[table.index.isin(places.index)], fields, more, places, reading)
    if "report_date" in values:
        values = delays.by_event(table.label, values, reading)
    unplaced, values = values[values["region"] == UNPLACED], values[values["region"] != UNPLACED]
    values = values.assign(part="") if listed else names.without_parts(table.label, values, reading)
    if reading.forms.rows != "place":
        values = names.one_spelling(table.label, values, earlier, reading)
        if "date" in values and not listed:
            values = names.without_total(values, unplaced, reading)
    return values


def _with_dated_deaths(rows: Rows, reading: Reading) -> Rows:
    """Move a line list's deaths to their dates of death, as far as the list's cases run."""
    values = rows.values
    if not rows.events or "death_date" not in values or values["death_date"].isna().all():
        return rows
    died = values["death_date"].notna()
    deaths = values.loc[died, ["region", "part", "stratum"]].assign(
        date=values["death_date"][died], deaths=1.0
    )
    undated = values["deaths"].mask(died, 0.0) if "deaths" in values else 0.0
    values = pd.concat([values.assign(deaths=undated), deaths.set_axis(deaths.index + PART)])
    reading.ledger.unfold(values.index)
    return replace(rows, values=values)


def read_table(table: Table, reading: Reading) -> Source:
    """Return what a table holds: series, constants, ages or all-cause deaths."""
    table, fields, dating = _tidy(table, reading)
    dated, mortal = "date" in fields, bool(fields.keys() & set(MORTALITY))
    days = [] if dated else layouts.date_headers(table)
    spare = [] if dated or mortal else [header for header in table.cells if header not in days]
    bands = {header: band for header in spare if (band := parse_band(header))}
    needs_date = set(COUNT_FIELDS) - {"admissions", "total_deaths", "total_tests"}
    if not (days or dated) and fields.keys() & needs_date:
        raise _refuse_layout(table, "the date", "date")
    listed = dated and lists_cases(table, fields, reading)
    known = fields.keys() & {*SERIES, *NUMBER_CONSTANTS, *DATE_CONSTANTS, *MORTALITY}
    if not (days or bands or listed or known):
        error = _refuse_layout(table, "cases, deaths, tests or a known constant", "cases")
        more = (
            "Likewise deaths, admissions, or total_cases for a running total. If each row is one "
            "case, add --rows case. If each column is a region, add --column 'cases=*'."
        )
        raise UnknownLayout(f"{error} {more}") if dated else error
    for line, text in table.notes.items():
        if text:
            reading.changes.add(
                "", f"left out {table.at(line)}, which has only a note: {text[:60]}"
            )
    values = _placed_values(table, fields, [*days, *bands], bool(days), listed, reading)
    if (
        listed
        and not {*fields, *reading.columns} & {"cases", "total_cases"}
        and "tests" not in fields
    ):
        deaths = means(NAMES["death_date"].replace(" ", "|"), fields["date"])
        values = values.assign(**{"deaths" if deaths else "cases": 1.0})
    if mortal and not dated:
        values = with_ends(table, fields, values, reading)
    table = table[table.index.isin(values.index)]
    rows = judge_rows(table, fields, values, listed, reading) if dated or mortal else Rows(values)
    labels = label_columns(table, fields)
    used = {*fields.values(), *days, *bands, *rows.used}
    unused = [
        h
        for h in dict.fromkeys(table.headers)
        if h not in used and (h not in labels or holds_numbers(labels[h]))
    ]
    source = Source(
        table.label,
        constants=constants_by_region(table, rows.values, reading),
        headers=tuple(h for h in table.headers if h not in days),
        unused=tuple(unused),
        placeless=not fields.keys() & set(PLACES),
    )
    if days:
        return replace(source, series=wide_series(table, fields, days, values, reading), unused=())
    reading.ledger.book(values[[]], values[["region"]])
    if len(bands) > 1 or ("age_group" in fields and "population" in fields and not dated):
        source = _with_ages(source, table, fields, bands, values)
    if mortal:
        # Six days on, a week's first day is its last, and a month's is still in that month.
        shift = 6 * (
            (reading.forms.dated or dating.dated) == "start" and dated and not dating.labelled
        )
        ended = rows.values.assign(date=rows.values["date"] + pd.Timedelta(days=shift))
        source = replace(
            source, mortality=mortality_periods(table, fields, replace(rows, values=ended), reading)
        )
    if dated and rows.values.columns.isin(SERIES).any():
        if len(flagged := delays.flagged_incomplete(table, labels, rows.values)):
            rows = replace(rows, incomplete=flagged)
        about, read = about_counts(table, fields, labels, rows, reading)
        rows = replace(rows, partial=about if about.size else None)
        series = to_series(table, fields, _with_dated_deaths(rows, reading), dating, reading)
        about, unused = series.filter(PARTIAL_SERIES), [h for h in unused if h not in read]
        source = replace(source, series=series.drop(columns=about.columns), unused=tuple(unused))
        source = replace(source, partial=about if about.size else None)
        name_unused(unused)
    return source


def _with_ages(
    source: Source, table: Table, fields: dict[str, str], bands: dict, values: pd.DataFrame
) -> Source:
    """Add the table's people by `region`, `year` and `band`, from columns or rows per band."""
    keys = values.reindex(columns=["region", "year"])
    if len(bands) > 1:
        wide = keys.assign(**{h: values[f"column {h}"] for h in bands})
        wide = wide.drop_duplicates(["region", "year"], keep="last")
        ages = wide.melt(["region", "year"], var_name="band", value_name="people")
        return replace(source, ages=ages.assign(band=ages["band"].map(bands)))
    labels = table.cells[fields["age_group"]].map(lambda cell: str(cell).removesuffix(".0"))
    parsed = {a: (int(a), int(a) + 1) if a.isdecimal() else parse_band(a) for a in labels.unique()}
    if odd := [
        a for a, band in parsed.items() if not band and fold(a) not in ("total", "all", "allages")
    ]:
        raise InputError(
            f"{table.at((labels == odd[0]).idxmax(), fields['age_group'])}: {odd[0]!r} is not an "
            "age band such as 10-19 or 80+."
        )
    ages = keys.assign(band=labels.map(parsed), people=values["people"]).dropna(subset="band")
    return replace(source, ages=ages)
