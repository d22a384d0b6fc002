"""Reshaping the layouts that are not plain long tables, and dropping rows that are not data."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from epiloop.data_pipeline.ages import parse_band
from epiloop.data_pipeline.changes import some
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.limits import MAX_REGIONS
from epiloop.data_pipeline.places import fold, is_place
from epiloop.data_pipeline.reading import vocabulary as words
from epiloop.data_pipeline.reading.cells import date_readings, is_missing, parse_numbers
from epiloop.data_pipeline.reading.columns import (
    COUNT_FIELDS,
    PLACES,
    assign_fields,
    count_field,
    is_known,
    says_imported,
)
from epiloop.data_pipeline.reading.forms.roles import disease
from epiloop.data_pipeline.reading.forms.withheld import without_marks
from epiloop.data_pipeline.reading.gazetteer import is_total
from epiloop.data_pipeline.reading.ledger import Ledger
from epiloop.data_pipeline.reading.sources import Reading
from epiloop.data_pipeline.reading.tables import PART, SDMX_KEYS, Table, UnknownLayout
from epiloop.data_pipeline.reading.vocabulary import means

_TEST_UNIT = re.compile(r"(.+?) - (.*(?:test|unit).*)")


def is_year(header: str) -> bool:
    """Whether a column is named for a year, as in the World Bank's downloads."""
    return re.fullmatch(r"(19|20)\d\d( \[YR\d+\])?", header) is not None


def date_headers(table: Table) -> list[str]:
    """Return the columns that are named for days."""
    return [header for header in table.cells if date_readings(header)]


def unfold(table: Table, key: str, parts: Mapping[str, Mapping[str, str]], ledger: Ledger) -> Table:
    """Make several rows of each. For each value of `key`, `parts` has the columns' old names."""
    old = [header for columns in parts.values() for header in columns.values()]
    new = list(dict.fromkeys(name for columns in parts.values() for name in columns))
    rest, size = table.cells.drop(columns=old), len(table.cells)
    places = np.tile(np.arange(size), len(parts))
    index = table.index[places] + np.repeat(np.arange(len(parts)), size) * PART
    columns = {
        name: table.cells.reindex(
            columns=[own.get(name, "") for own in parts.values()], fill_value=""
        )
        .to_numpy(dtype=object)
        .ravel("F")
        for name in new
    } | {key: np.repeat(np.array(list(parts), dtype=object), size)}
    ledger.unfold(index)
    cells, others = (
        x.iloc[places].set_axis(index) for x in (rest, table.others.reindex(rest.index))
    )
    headers = [*(header for header in table.headers if header not in old), key, *new]
    return replace(table, cells=cells, others=others, headers=headers).assign(columns)


def _is_sdmx(headers: list[str]) -> bool:
    return re.fullmatch(SDMX_KEYS, headers[0] if headers else "") is not None


def from_sdmx(table: Table, ledger: Ledger) -> Table:
    """Turn SDMX's TSV, with all keys in its first column and a column per period, into its CSV."""
    if not _is_sdmx(table.headers) or table.cells.empty:
        return table
    first, *periods = table.headers
    names = first.partition("\\")[0].split(",")
    keys = (
        table.cells[first]
        .astype(str)
        .str.split(",", expand=True)
        .reindex(columns=range(len(names)))
    )
    cells = pd.concat([keys.set_axis(names, axis=1).fillna(""), table.cells[periods]], axis=1)
    table = replace(table, cells=cells, headers=list(cells))
    table = unfold(
        table, "TIME_PERIOD", {period: {"OBS_VALUE": period} for period in periods}, ledger
    )
    values = table.cells["OBS_VALUE"]
    flagless = {cell: re.sub(r" [a-z]+$", "", str(cell)) for cell in values.unique()}
    return table.assign({"OBS_VALUE": values.map(flagless)})


def _by_region(headers: list[str], chosen: Iterable[str]) -> dict[str, dict[str, str]]:
    """Return by region the columns that fit a pattern such as `*_cases`, `chosen` or shown."""
    patterns = [name for name in chosen if "*" in name and name not in headers]
    fields = assign_fields(headers, {})
    if shown := not patterns and not fields.keys() & {*PLACES, *COUNT_FIELDS}:
        cuts = [(h, m) for h in headers[:MAX_REGIONS] for m in re.finditer(r"[\W_]+", h)]
        found = [p for h, m in cuts for p in (f"*{h[m.start() :]}", f"{h[: m.end()]}*")]
        best = sorted(Counter(filter(count_field, found)).items(), key=lambda x: (x[1], len(x[0])))
        patterns = list({count_field(name): name for name, times in best if times > 1}.values())
    regions: dict[str, dict[str, str]] = {}
    for header in (header for header in headers if header and header not in fields.values()):
        for pattern in sorted(patterns, key=len, reverse=True):
            if match := re.fullmatch(re.escape(pattern).replace(r"\*", "(.+)", 1), header, re.I):
                regions.setdefault(match[1].replace("_", " "), {})[pattern] = header
                break
    odd = (
        [
            name
            for name in regions
            if disease(name)
            or (means(words.NO_PLACE, name) and not (len(name) > 3 and is_place(name)))
        ]
        if shown
        else []
    )
    return {} if odd else regions


def to_unfold(headers: list[str], chosen: Iterable[str]) -> set[str]:
    """Return the headers that name periods or regions, and whose columns will become rows."""
    if _is_sdmx(headers):
        return set(headers)
    return {header for own in _by_region(headers, chosen).values() for header in own.values()}


def unfold_regions(table: Table, reading: Reading) -> Table:
    """Give each region its rows, where it has a column."""
    chosen = [name for name in reading.columns.values() if name]
    if set(chosen) & to_unfold(table.headers, ()) or not (
        regions := _by_region(table.headers, chosen)
    ):
        return table
    if not any("*" in name for name in chosen):
        reading.note(f"{table.label}: each of {some(regions)} was read as a region with a column")
    return unfold(table, "region", regions, reading.ledger)


def add_columns(table: Table, reading: Reading) -> Table:
    """Add the columns that are chosen as sums of others, like `local + imported`.

    The parts go, but for that of imported cases.
    """
    headers = {fold(header): header for header in table.cells}
    for name in reading.columns.values():
        parts = [headers.get(fold(part), "") for part in name.split(" + ")]
        if len(parts) > 1 and all(parts) and name not in table.cells:
            plain = without_marks(table, parts, reading)
            total = parse_numbers(plain, parts, parts, reading.given("decimal")).sum(
                axis=1, skipna=False
            )
            imports = fold(reading.columns.get("imported", ""))
            parts = [h for h in parts if not (says_imported(h) or fold(h) == imports)]
            cells = table.cells.drop(columns=parts).assign(
                **{name: total.astype(object).where(total.notna(), "")}
            )
            table = replace(
                table, cells=cells, headers=[*(h for h in table.headers if h not in parts), name]
            )
    return table


def one_test_series(table: Table, place: str, reading: Reading) -> Table:
    """Split OWID's `Country - unit`, and keep for each country its longest series.

    Of series about equally long, one that counts tests beats one that counts people.
    """
    entities = table.cells[place]
    matches = {entity: _TEST_UNIT.fullmatch(str(entity)) for entity in entities.unique()}
    split = {entity: match for entity, match in matches.items() if match}
    if len(split) <= len(matches) / 2:
        return table
    lengths = entities.value_counts()
    worth = {e: lengths[e] * (1 if re.search("people|unit", m[2]) else 2) for e, m in split.items()}
    best = {split[entity][1]: entity for entity in sorted(split, key=lambda e: (worth[e], e))}
    kept = entities.isin(best.values()) | ~entities.isin(split)
    table = reading.without(table, ~kept, "the country's other test series is used", entities)
    names = {entity: country for country, entity in best.items()}
    return table.assign({place: entities[kept].replace(names)})


def spread_indicators(table: Table, fields: Mapping[str, str], reading: Reading) -> Table:
    """Give each indicator its own column, where one column names it and others hold its value."""
    value = fields.get("value")
    if years := [header for header in table.cells if is_year(header)]:
        parts = {year[:4]: {"value": year} for year in years}
        table, value = unfold(table, "year", parts, reading.ledger), "value"
        table = reading.without(table, table.cells[value].isin(["", ".."]), "no value")
    if value is None:
        return table
    names = table.cells[fields["indicator"]].astype(str)
    chosen, all_names = {fold(name) for name in reading.columns.values()}, list(names.unique())
    used = [
        name for name in all_names if is_known(name) or parse_band(name) or fold(name) in chosen
    ]
    if not used:
        raise UnknownLayout(
            f"{table.label} has no {fields['indicator']!r} that is known to be cases, deaths, "
            f"tests or admissions. It has {some(map(repr, all_names), 12)}. If one of them counts "
            f"people, name it, like --column 'cases={all_names[0]}'."
        )
    spare = [name for name in all_names if name not in used]
    table = reading.without(table, names.isin(spare), f"{some(map(repr, spare), 4)}: not used")
    spread = {name: table.cells[value].where(names == name, "") for name in used}
    headers = [header for header in table.headers if header != value]
    table = replace(table, cells=table.cells.drop(columns=value), headers=[*headers, *all_names])
    return table.assign(spread)


def dated_rows(
    table: Table, fields: Mapping[str, str], places: list[str], reading: Reading
) -> Table:
    """Drop totals, repeated headers, rows of units or notes, and counts of an unknown day."""
    date = fields["date"]
    labels = table.cells[date]
    dated = ~labels.isin([cell for cell in labels.unique() if not re.search(r"\d", str(cell))])
    if "report_date" in fields:
        reported = table.cells[fields["report_date"]]
        dated |= reported.isin([cell for cell in reported.unique() if re.search(r"\d", str(cell))])
    if not dated.any():
        raise InputError(f"{table.label} has no dates in its column {date!r}.")
    if dated.all():
        return table
    inside = dated.cummax() & dated[::-1].cummax()[::-1]
    listed = table.cells[dated].duplicated([*places, date]).mean() > 0.2  # so a blank is no slip
    unknown = {}
    for line, row, within in zip(
        labels.index[~dated],
        table.cells[~dated].astype(str).to_dict("records"),
        inside[~dated],
        strict=True,
    ):
        label, cells = row[date], row.values()
        has_numbers = any(re.fullmatch(r"[\d.,]+", cell) for cell in cells)
        heading = any(fold(cell) == fold(name) for name, cell in row.items())
        nowhere = any(means(words.UNASSIGNED, row[place]) for place in places)
        blank = is_missing(label) and (label or listed or nowhere)
        undated = means(words.UNASSIGNED, label) or blank
        if heading or is_total(label) or (not undated and any(map(is_total, cells))):
            continue
        if undated and (has_numbers or listed):
            unknown[line] = row[places[0]] if places else ""
        elif within or has_numbers:
            found = f"{label!r} is not a date" if label else "the date is missing"
            raise InputError(f"{table.at(line, date)}: {found}.")
    names = f" ({some(sorted(set(unknown.values()) - {''}))})" if any(unknown.values()) else ""
    why = f"the date is unknown{names}"
    table = reading.without(table, table.index.isin(unknown), why, warn=True)
    return reading.without(table, ~dated[table.index], "a total or heading, with no date")


def named_rows(table: Table, places: list[str], reading: Reading) -> Table:
    """Drop a first or last row that names no place: it holds units or totals."""
    unnamed = np.zeros(len(table.cells), dtype=bool)
    for row in (0, -1) if len(table.cells) > 1 else ():
        unnamed[row] = all(
            name == "" or is_total(str(name)) for name in table.cells[places].iloc[row]
        )
    return reading.without(table, unnamed, "a total or heading, with no region")
