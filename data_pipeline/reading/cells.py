"""Numbers and dates as people write them. What could be read two ways is refused, not guessed."""

import datetime
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser as date_parser

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.limits import MAX_DAYS
from epiloop.data_pipeline.reading.tables import Table
from epiloop.data_pipeline.reading.vocabulary import MONTHS

DATE_ORDERS = ("dmy", "mdy", "ymd")
MISSING = re.compile(r"|#?n[/.]?a\.?|<na>|nan|nat|null|none|[-–—:]|\.{1,3}")

# For each decimal mark, a number with or without the other mark between its thousands.
# One with an exponent has no thousands.
_NUMBERS = {
    decimal: re.compile(
        rf"(?!.*[{group}].*e)[+-]?(?=[{decimal}]?\d)(\d*|[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}})"
        rf"([{decimal}]\d*)?(e[+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}
# By far the commonest, so tried first. Three decimals after a short number could be thousands.
_PLAIN_DECIMAL = re.compile(
    r"-?(?:[0-9]{1,30}\.(?:[0-9]{1,2}|[0-9]{4,30})|(?:0|[0-9]{4,30})\.[0-9]{3})"
)
_CLOCK = re.compile(r"[t ,]+\d{1,2}:\d\d.*$")
_TRIPLE = re.compile(r"(\d{1,4}) ?[-/. 年년] ?(\d{1,2}) ?[-/. 月월] ?(\d{1,4})[.日일]?")
_SERIAL_ZERO = datetime.date(1899, 12, 30)  # of spreadsheets' day numbers
_YEARS = range(1900, 2101)


def _simplify(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip().lstrip("'").lower().replace("−", "-")


def _first_line(table: Table, column: str, cell: Any) -> str:
    return table.at((table.cells[column] == cell).idxmax(), column)


def _readings(cell: Any) -> dict[str, float]:
    """Return the cell's value under each decimal mark that makes it a number."""
    if not isinstance(cell, str):
        value = float(cell)
        return dict.fromkeys(".,", value) if math.isfinite(value) else {}
    if cell.isascii() and cell.isdigit() and len(cell) < 100:
        return dict.fromkeys(".,", float(cell))
    if _PLAIN_DECIMAL.fullmatch(cell):
        return {".": float(cell)}
    text = _simplify(cell)
    if MISSING.fullmatch(text):
        return dict.fromkeys(".,", math.nan)
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", text)
    values = {
        decimal: float(text.replace(group, "").replace(decimal, "."))
        for decimal, group in (".,", ",.")
        if _NUMBERS[decimal].fullmatch(text)
    }
    return {decimal: value for decimal, value in values.items() if math.isfinite(value)}


def _decimal_mark(
    table: Table,
    column: str,
    readings: Mapping[Any, dict[str, float]],
    marks: set[str],
    count: bool,
) -> str:
    """Choose a column's decimal mark, given the `marks` that the file's clear cells use."""
    own = [next(iter(values)) for values in readings.values() if len(values) == 1]
    if own:
        return max(".,", key=own.count)
    if len(marks) == 1:
        return next(iter(marks))
    unclear = next((cell for cell, v in readings.items() if abs(v["."] - v[","]) > 0), None)
    if unclear is None or ("," in unclear and table.separator == ","):
        return "."
    if not count:
        return "," if "," in unclear else "."
    values = readings[unclear]
    raise InputError(
        f"{_first_line(table, column, unclear)}: {unclear!r} could be {values['.']:g} or "
        f"{values[',']:g}. Name the file's decimal mark with --decimal . or --decimal ,"
    )


def is_number(cell: Any) -> bool:
    """Whether a cell is a number, or marks one as missing."""
    return bool(_readings(cell))


def as_numbers(cells: pd.Series, decimal: str | None) -> pd.Series:
    """Return the numbers in rows that are not read, and so cannot be at fault: NaN for the rest."""
    found = {cell: _readings(cell).get(decimal or ".", math.nan) for cell in cells.unique()}
    return cells.map(found).astype(float)


def shown_decimal(table: Table, columns: Iterable[str]) -> str | None:
    """Return the decimal mark of these columns, if they show it and any number depends on it."""
    cells = [
        c for column in columns for c in table.cells[column].unique()[:300] if isinstance(c, str)
    ]
    cells = [cell for cell in cells if not cell.isdigit()]
    if not any(map(has_two_readings, cells)):
        return None
    marks = {mark for values in map(_readings, cells) if len(values) == 1 for mark in values}
    return marks.pop() if len(marks) == 1 else None


def shown_order(cells: pd.Series) -> str | None:
    """Return the order of day, month and year, if only one fits all these dates."""
    readings = [days for cell in cells.unique() if 0 < len(days := date_readings(cell)) < 3]
    orders = [order for order in DATE_ORDERS if all(order in days for days in readings)]
    return orders[0] if len(orders) == 1 else None


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty, or says `NA` or the like."""
    return MISSING.fullmatch(_simplify(str(cell))) is not None


def has_two_readings(cell: Any) -> bool:
    """Whether a number depends on the decimal mark, as `1.234` does."""
    values = _readings(cell) if re.search(r"[.,]\d{3}", str(cell)) else {}
    return len(values) == 2 and abs(values["."] - values[","]) > 0


def parse_numbers(
    table: Table, columns: Iterable[str], counts: Collection[str], decimal: str | None
) -> pd.DataFrame:
    """Return these columns as floats.

    A cell such as `1.234` follows the cells of its column, or else of its file, that can be read
    only one way. Failing that it is a decimal, unless its column is among the `counts`.
    """
    codes, readings, read = {}, {}, cache(_readings)
    for column in columns:
        codes[column], distinct = pd.factorize(table.cells[column].to_numpy())
        readings[column] = {cell: read(cell) for cell in distinct}
        for cell, values in readings[column].items():
            if not values:
                raise InputError(
                    f"{_first_line(table, column, cell)}: {cell!r} is not a number. "
                    "Correct it, or leave the cell empty if the value is unknown."
                )
    marks = {mark for r in readings.values() for v in r.values() if len(v) == 1 for mark in v}
    if decimal and len(marks) != 1:  # the option is for the files that do not show their mark
        marks = {decimal}
    numbers = {}
    for column, found in readings.items():
        mark = _decimal_mark(table, column, found, marks, column in counts)
        if odd := [cell for cell, values in found.items() if mark not in values]:
            raise InputError(
                f"{_first_line(table, column, odd[0])}: {odd[0]!r} does not fit the rest of the "
                f"column, whose decimal mark is {mark!r}."
            )
        numbers[column] = np.array([values[mark] for values in found.values()])[codes[column]]
    return pd.DataFrame(numbers, table.cells.index, dtype=float)


def _day(year: str, month: str, day: str) -> datetime.date | None:
    with suppress(ValueError):
        if len(year) in (2, 4) and len(day) <= 2:
            full = int(year) if len(year) == 4 else datetime.datetime.strptime(year, "%y").year
            return datetime.date(full, int(month), int(day)) if full in _YEARS else None
    return None


def _spelt_out(text: str) -> datetime.date | None:
    """Read a date with a month's name, if it gives all of day, month and year."""
    text = re.sub(r"\bde\b", " ", text)
    for month, starts in MONTHS.items():
        text = re.sub(rf"(?<![^\W\d])(?:{starts})[^\W\d]*", month, text)
    with suppress(ValueError, OverflowError):
        defaults = (datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 3))
        one, other = (
            date_parser.parse(text, default=d, dayfirst=True, ignoretz=True) for d in defaults
        )
        return one.date() if one == other and one.year in _YEARS else None
    return None


@lru_cache(maxsize=16_384)
def date_readings(cell: Any) -> dict[str, datetime.date]:
    """Return the day that a cell names under each order of day, month and year that fits it."""
    text = re.sub(r"^(\d+)\.0$", r"\1", _CLOCK.sub("", _simplify(str(cell))))
    days: dict[str, datetime.date | None] = {}
    clear = None
    if match := _TRIPLE.fullmatch(text):
        a, b, c = match.groups()
        clear = _day(a, b, c) if len(a) == 4 else None
        days = {"dmy": _day(c, b, a), "mdy": _day(c, a, b), "ymd": _day(a, b, c)}
    elif re.fullmatch(r"\d{7,8}", text):  # a spreadsheet drops a leading zero
        t = text.zfill(8)
        days = {
            "dmy": _day(t[4:], t[2:4], t[:2]),
            "mdy": _day(t[4:], t[:2], t[2:4]),
            "ymd": _day(t[:4], t[4:6], t[6:]),
        }
    elif re.fullmatch(r"[3-5]\d{4}(\.\d+)?", text):
        clear = _SERIAL_ZERO + datetime.timedelta(days=int(float(text)))
    elif match := re.fullmatch(r"(\d\d)(\d\d)(\d\d)", text):
        a, b, c = match.groups()
        days = {"dmy": _day(c, b, a), "mdy": _day(c, a, b), "ymd": _day(a, b, c)}
    elif match := re.fullmatch(r"((?:19|20)\d\d)-?w(\d\d?)", text):
        with suppress(ValueError):
            clear = datetime.date.fromisocalendar(int(match[1]), int(match[2]), 7)
    elif re.search(r"[^\W\d]{3}", text) and re.search(r"\d\d", text) and len(text) < 40:
        clear = _spelt_out(text)
    if clear:
        return dict.fromkeys(DATE_ORDERS, clear)
    return {order: day for order, day in days.items() if day}


def _date_fault(cell: Any, readable: bool) -> str:
    if readable:
        return "is not in the order of the other dates. Write dates as YYYY-MM-DD"
    if match := _TRIPLE.fullmatch(_CLOCK.sub("", _simplify(str(cell)))):
        if any(len(part) == 4 and int(part) not in _YEARS for part in match.groups()):
            return f"is outside the years {_YEARS[0]} to {_YEARS[-1]}. Correct its year"
        return "is not a date: the calendar has no such day"
    return "is not a date. Write dates as YYYY-MM-DD"


def _date_order(
    readings: Mapping[Any, dict[str, datetime.date]],
    chosen: str | None,
    where: Callable[[Any], str],
) -> str:
    fits = {order: sum(order in days for days in readings.values()) for order in DATE_ORDERS}
    orders = [order for order in DATE_ORDERS if fits[order] == len(readings)]
    if not orders:
        best = chosen or max(DATE_ORDERS, key=fits.__getitem__)
        cell = next(cell for cell, days in readings.items() if best not in days)
        raise InputError(f"{where(cell)}: {cell!r} {_date_fault(cell, bool(readings[cell]))}.")
    if chosen in orders:
        return chosen
    days = {order: [found[order] for found in readings.values()] for order in orders}
    span = {order: (max(days[order]) - min(days[order])).days for order in orders}
    # Reading days as years gives a year for every day, which no series has.
    years = {order: len({day.year for day in days[order]}) for order in orders}
    likely = [o for o in orders if span[o] <= MAX_DAYS and years[o] <= min(years.values()) + 1]
    orders = likely or orders
    dotted = all(re.match(r"\d+\. ?\d+\. ?\d{4}", str(cell)) for cell in readings)
    for cell, found in readings.items():
        if len({found[order] for order in orders}) > 1 and not dotted:
            options = " or ".join(f"{found[order]} (--date-order {order})" for order in orders)
            raise InputError(
                f"{where(cell)}: the date {cell!r} is ambiguous. It could be {options}."
            )
    return orders[0]


def parse_dates(cells: Any, order: str | None, where: Callable[[Any], str]) -> np.ndarray:
    """Return the days that `cells` name, all in one order. `where` locates a cell for a message."""
    codes, distinct = pd.factorize(np.asarray(cells, dtype=object))
    readings = {c: date_readings(c) for c in distinct if not is_missing(c)}
    chosen = _date_order(readings, order, where) if readings else ""
    days = [readings[cell][chosen] if cell in readings else None for cell in distinct]
    return np.array(days, dtype="datetime64[D]").astype("datetime64[ns]")[codes]


def parse_date_column(table: Table, column: str, order: str | None) -> np.ndarray:
    """Return a column of a table as days."""
    return parse_dates(table.cells[column], order, lambda cell: _first_line(table, column, cell))
