"""A table of series under any names, by a time that is a number. Nothing in it is repaired."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from epiloop.data_pipeline.changes import logger, some
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import StrPath, unescape_cell
from epiloop.data_pipeline.panel import ONE_REGION, Panel
from epiloop.data_pipeline.reading.cells import is_number, parse_numbers
from epiloop.data_pipeline.reading.decoding import unpack
from epiloop.data_pipeline.reading.gazetteer import warn_of_spellings
from epiloop.data_pipeline.reading.tables import Table, frame_table, read_tables


class Wanted(NamedTuple):
    """The columns that a model takes."""

    time: Sequence[str]  # the headers that the times may have, the likeliest first
    series: Sequence[str]
    constants: Sequence[str]  # which hold one number for each region
    optional: Collection[str]  # those of them that a table may lack
    counts: Collection[str]  # those in which 1.234 may well be thousands


def read_timed(data: StrPath | pd.DataFrame, wanted: Wanted, unit: str) -> Panel:
    """Return the panel of a table with a row for each time, or for each `region` and time."""
    table = _table(data, wanted)
    time = next(filter(None, (_header(table, name) for name in wanted.time)), None)
    if time is None:
        raise InputError(
            f"{table.label} needs a column of times, headed {' or '.join(wanted.time)}. It has "
            f"{some(table.headers)}. Rename one, or name it in Timeline(column=...)."
        )
    headers = {name: _header(table, name) for name in (*wanted.series, *wanted.constants)}
    for name in (name for name in headers if not headers[name] and name not in wanted.optional):
        raise InputError(f"{table.label} has no column {name!r}. It has {some(table.headers)}.")
    found = {name: header for name, header in headers.items() if header}
    counts = [found[name] for name in wanted.counts if name in found]
    numbers = _numbers(table, time, list(found.values()), counts, unit)
    keys = pd.MultiIndex.from_arrays([_regions(table), numbers[time]], names=["region", "time"])
    _check_distinct(table, keys)

    values = numbers.set_axis(keys)
    regions, times = list(keys.unique("region")), np.unique(numbers[time])
    whole = values.reindex(pd.MultiIndex.from_product([regions, times]))
    series = {
        name: whole[found[name]].to_numpy().reshape(len(regions), -1)
        for name in wanted.series
        if name in found
    }
    constants = {k: _constant(table, values[found[k]]) for k in wanted.constants if k in found}
    name = "" if isinstance(data, pd.DataFrame) else Path(data).stem
    return Panel.on_times(times, series, unit, regions, pd.DataFrame(constants, regions), name)


def _plain(header: str) -> str:
    return " ".join(header.lstrip("#").split())


def _table(data: StrPath | pd.DataFrame, wanted: Wanted) -> Table:
    names = ("region", *wanted.time, *wanted.series, *wanted.constants)
    known = {_plain(name).casefold() for name in names}

    def keep(header: str) -> bool:
        return header.casefold() in known

    if isinstance(data, pd.DataFrame):
        return frame_table(data, keep)
    files = unpack(Path(data).expanduser()).items()
    tables = [table for label, raw in files for table in read_tables(raw, label, keep, keep)]
    tables = [table for table in tables if len(table.cells.columns) > 1] or tables[:1]
    if len(tables) != 1:
        labels = some([table.label for table in tables])
        raise InputError(f"{data} must hold one table of the model's series, not {labels or 0}.")
    return tables[0]


def _header(table: Table, name: str) -> str | None:
    wanted = _plain(name).casefold()
    return next((header for header in table.cells if header.casefold() == wanted), None)


def _numbers(
    table: Table, time: str, columns: list[str], counts: list[str], unit: str
) -> pd.DataFrame:
    if table.cells.empty:
        raise InputError(f"{table.label} has no rows of data.")
    for line, cell in table.cells[time].drop_duplicates().items():
        if not is_number(cell):
            raise InputError(
                f"{table.at(line, time)}: {cell!r} is not a number. The model counts time in "
                f"{unit}, so give each row's as a number of those."
            )
    try:
        numbers = parse_numbers(table, list(dict.fromkeys([time, *columns])), counts, None)
    except InputError as error:  # there is no option to name the decimal mark with
        fault, advice, _ = str(error).partition("Name the file's decimal mark")
        raise InputError(fault + "Write it without a mark for thousands." * bool(advice)) from None
    for line in numbers.index[numbers[time].isna()]:
        raise InputError(f"{table.at(line, time)}: the time is missing.")
    return numbers


def _regions(table: Table) -> list[str]:
    if (header := _header(table, "region")) is None:
        return [ONE_REGION] * len(table.index)
    for line in table.index[table.cells[header] == ""]:
        raise InputError(f"{table.at(line, header)}: the region is missing.")
    cells = table.cells[header]
    regions = [unescape_cell(x) if isinstance(x, str) else f"{x:.15g}" for x in cells]
    warn_of_spellings(table.label, regions, "regions")
    return regions


def _check_distinct(table: Table, keys: pd.MultiIndex) -> None:
    """Refuse two rows for one time, and name any column that may tell regions apart."""
    others = table.others.reindex(table.index)
    labels = [
        str(name)
        for name, cells in others.items()
        if 1 < cells.nunique() <= len(cells) / 2 and not all(map(is_number, cells.unique()))
    ]
    hint = "If a column tells regions apart, head it `region`."
    if labels and _header(table, "region") is None:
        hint = f"If {' or '.join(map(repr, labels))} tells regions apart, head it `region`."
        if keys.is_unique:
            logger.warning("%s: all rows are read as those of one region. %s", table.label, hint)
    for place in np.flatnonzero(keys.duplicated()):
        region, time = keys[place]
        where = "" if region == ONE_REGION else f" in {region}"
        raise InputError(
            f"{table.at(table.index[place])} is a second row for time {time:.10g}{where}. {hint}"
        )


def _constant(table: Table, values: pd.Series) -> pd.Series:
    by_region = values.groupby("region")
    for region in by_region.nunique().loc[lambda count: count > 1].index:
        raise InputError(
            f"{table.label}: {values.name} is a constant of the model, but has several values in "
            f"the region {region}."
        )
    return by_region.first()
