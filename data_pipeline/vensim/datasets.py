"""Series over time, from `.dat` files and from tables with time across, down or in a list."""

import csv
import io
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from epiloop.data_pipeline.changes import logger
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import StrPath, atomic_write, escape_cell, unescape_cell
from epiloop.data_pipeline.reading.decoding import check_workbook_size, read_text, to_utf8, unpack
from epiloop.data_pipeline.reading.gazetteer import warn_of_spellings
from epiloop.data_pipeline.vensim.parser import parse_name
from epiloop.data_pipeline.vensim.syntax import NA, Name, key

Rows = list[list[str]]
Key = tuple[str, ...]
T = TypeVar("T")

_MISSING = re.compile(r"|:?na:?|n/a|nan|null|-+|—|\?|#.*", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+,\d+(?:[eE][-+]?\d+)?\s*")
_DOTTED_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d+)?\s*")
_TIME = re.compile(r"time(?: ?[(\[].*)?")
_TIME_UNIT = re.compile(r"t|(?:second|minute|hour|day|week|month|quarter|year)s?")
_TITLE_ROWS = 10


class Series(NamedTuple):
    """A series as its file has it. Only those that are used need to hold numbers."""

    name: Name
    times: Sequence[float] | np.ndarray
    cells: Sequence[str]
    origin: str

    def values(self) -> np.ndarray:
        """Return the value at each time, and NaN where there is none."""
        values = np.full(len(self.times), np.nan)
        try:
            values[: len(self.cells)] = [float(cell or "nan") for cell in self.cells]
        except ValueError:
            for place, (time, cell) in enumerate(zip(self.times, self.cells, strict=False)):
                values[place] = number(cell)
                if math.isnan(values[place]) and not _MISSING.fullmatch(cell.strip()):
                    raise InputError(
                        f"{self.origin}: {self.name} is {cell[:40]!r} at time {time:g}, which is "
                        "no number. Leave a missing value empty."
                    ) from None
        return np.where(np.isinf(values) | (abs(values / NA - 1) < 1e-4), np.nan, values)

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the times that have a value, in order, and the values."""
        values = self.values()
        times, values = np.asarray(self.times)[~np.isnan(values)], values[~np.isnan(values)]
        if (np.diff(times) > 0).all():
            return times, values
        distinct, first, which = np.unique(times, return_index=True, return_inverse=True)
        for time in times[values != values[first][which]][:1]:
            raise InputError(f"{self.origin}: {self.name} has two values at time {time:g}.")
        return distinct, values[first]


def key_of(name: Name) -> Key:
    """Return how an element's name compares."""
    return key(name.text), *map(key, name.subscripts)


def number(cell: Any) -> float:
    """Return a cell's value, or NaN for text."""
    try:
        return float(cell)
    except (TypeError, ValueError):
        return math.nan


def _refuse_binary(path: Path) -> None:
    if path.suffix.lower() in (".vdf", ".vdfx"):
        raise InputError(
            f"{path} is in Vensim's closed binary format. In Vensim, choose Model > Export "
            "Dataset, save it as .tab, .csv or .dat, and give that file with --data."
        )
    if path.suffix.lower() in (".vmf", ".vmfx", ".vpm", ".vpmx"):
        raise InputError(f"{path} is a binary model. In Vensim, save it as a .mdl file.")


def text_of(path: Path) -> str:
    """Return the text of a model or its settings, which are Unicode or else Western European."""
    _refuse_binary(path)
    if len(members := unpack(path)) != 1:
        raise InputError(f"{path} holds {len(members)} files. Unpack it and name one.")
    data = re.sub(rb"\\\r?\n\t*(?=[\x80-\xbf])", b"", members.popitem()[1])  # a letter cut in two
    if data.startswith(b"{UTF-8}"):
        return data.decode(errors="replace")
    return to_utf8(data, str(path), "latin-1").decode()


def delimited(path: Path, delimiter: str = "") -> Rows:
    """Return all the rows of a text table, the empty ones too."""
    _refuse_binary(path)
    text = read_text(path)
    delimiter = delimiter or ("\t" if "\t" in text[:2000] else "")
    if not delimiter:
        start = text.lstrip()[:2000]
        delimiter = ";" if start.count(";") > start.count(",") / 2 else ","
    quoting: Any = csv.QUOTE_NONE if delimiter == "\t" else csv.QUOTE_MINIMAL
    try:
        rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, quoting=quoting))
    except csv.Error as error:
        raise InputError(f"Cannot read {path}: {error}.") from error
    if delimiter == "\t" and '"' in text:
        return [
            [c.strip('"') if not math.isnan(number(c.strip('"'))) else c for c in r] for r in rows
        ]
    if delimiter == ";" and any(_DECIMAL_COMMA.fullmatch(cell) for row in rows for cell in row):
        return [list(map(_with_decimal_point, row)) for row in rows]
    return rows


def _with_decimal_point(cell: str) -> str:
    if _DECIMAL_COMMA.fullmatch(cell) or _DOTTED_THOUSANDS.fullmatch(cell):
        return cell.replace(".", "").replace(",", ".")
    return cell


class Workbook(NamedTuple):
    """A spreadsheet's cells by sheet, and its named ranges by sheet (or "") and name."""

    sheets: dict[str, Rows]
    names: dict[tuple[str, str], str]


def read_workbook(path: Path) -> Workbook:
    """Return the values, never the formulas, of an `.xlsx` or `.xls` file. Keys are lower case."""

    def cells(rows: Iterable[Iterable[Any]]) -> Rows:
        return [["" if x is None else str(x).removesuffix(".0") for x in row] for row in rows]

    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        if not (data := path.read_bytes()).startswith(b"PK"):
            import xlrd

            old = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())
            names = {}
            for name in old.name_obj_list:
                if name.result and name.result.kind == xlrd.oREF:
                    scope = old.sheet_names()[name.scope].lower() if name.scope >= 0 else ""
                    names[scope, name.name.lower()] = name.result.text
            sheets = {
                s.name.lower(): cells(
                    ["#N/A" if c.ctype == xlrd.XL_CELL_ERROR else c.value for c in row] for row in s
                )
                for s in old.sheets()
            }
            return Workbook(sheets, names)
        import openpyxl  # slow to import

        check_workbook_size(data, str(path))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        scopes = {"": book, **{sheet.title.lower(): sheet for sheet in book.worksheets}}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # which a file may misstate
        return Workbook(
            {sheet.title.lower(): cells(sheet.values) for sheet in book.worksheets},
            {
                (scope, name.lower()): area.attr_text
                for scope, owner in scopes.items()
                for name, area in getattr(owner, "defined_names", {}).items()
            },
        )
    except InputError:
        raise
    except Exception as error:  # the libraries raise many kinds for a damaged file
        raise InputError(f"Cannot read {path} as a spreadsheet: {error}") from error


def read_series(path: Path) -> list[Series]:
    """Return the series of a data file or a saved run, in order."""
    if path.suffix.lower() == ".dat":
        found = list(_from_dat(path))
    else:
        sheets = path.suffix.lower() in (".xlsx", ".xlsm", ".xls")
        tables = read_workbook(path).sheets.values() if sheets else [delimited(path)]
        found = [series for rows in tables for series in _from_table(rows, str(path))]
    if not found:
        raise InputError(
            f"{path} holds no series. It needs a row or a column `Time` of numbers in the model's "
            "own time, and the variables' names beside it."
        )
    return found


def read_datasets(paths: Iterable[Path]) -> dict[Key, Series]:
    """Return the series of some files. Where one is repeated the last counts, as in Vensim."""
    return {key_of(series.name): series for path in paths for series in read_series(path)}


def _no_time(origin: str, cell: str) -> InputError:
    return InputError(f"{origin}: {cell[:40]!r} is no time. Times are numbers in the model's unit.")


def _from_dat(path: Path) -> Iterator[Series]:
    found: dict[Key, tuple[Name, list[float], list[str]]] = {}
    current = None
    for count, line in enumerate(text_of(path).removeprefix("{UTF-8}").splitlines(), start=1):
        if not (words := line.split()):
            continue
        if not math.isfinite(time := number(words[0])):
            if re.match(r"[-+.]?\d", words[0]):
                raise _no_time(f"{path}, line {count}", words[0])
            label = re.match(r'(?:"[^"]*+"|[^/])*+', line)
            if (name := parse_name(label[0] if label else line)).text.endswith(">"):
                raise InputError(f"{path}, line {count}: a time base of its own is not supported.")
            current = found.setdefault(key_of(name), (name, [], []))
        elif current is None or len(words) < 2:
            raise InputError(f"{path}, line {count}: expected a name, or a time and a value.")
        else:
            current[1].append(time)
            current[2].append(words[1])
    return (Series(*series, str(path)) for series in found.values())


def _rejoined(row: list[str]) -> list[str]:
    """Join the cells of names whose subscripts are parted by commas and are not in quotes."""
    if "[" not in "".join(row):
        return row
    cells: list[str] = []
    for cell in row:
        if cells and cells[-1].count("[") > cells[-1].count("]"):
            cells[-1] += f",{cell}"
        else:
            cells.append(cell)
    return cells


def _named(label: str, subscripts: Iterable[str]) -> Name:
    if label.startswith('"') and label.rstrip().endswith(']"'):  # as a spreadsheet quotes commas
        label = label.strip()[1:-1].replace('""', '"')
    name = parse_name(unescape_cell(label))
    return Name(name.text, (*name.subscripts, *(s.strip() for s in subscripts if s.strip())))


def _is_number(cell: str) -> bool:
    return math.isfinite(number(cell))


def _heading(cell: str) -> str:
    """Return how a header compares, with `time` for `Time (Day)` too."""
    return "time" if _TIME.fullmatch(name := key(cell)) else name


def _from_table(rows: Rows, origin: str) -> Iterable[Series]:
    rows = [_rejoined(row) for row in rows if any(map(str.strip, row))]
    starts = (k for k, row in enumerate(rows[:_TITLE_ROWS]) if "time" in map(_heading, row[:20]))
    if len(rows := rows[next(starts, 0) :]) < 2:
        return ()
    header, keys = rows[0], [_heading(cell) for cell in rows[0]]
    first = next((k for k, cell in enumerate(header) if _is_number(cell)), None)
    many = sum(map(_is_number, header)) > 2 and keys[0] != key(rows[1][0])
    if first and ("time" in keys or not keys[0] or many):
        return _across(rows, first, origin)
    if first or (keys[-2:] == ["time", "value"] and not _is_number(rows[1][0])):
        return _listed(rows, origin)
    if "time" in keys:
        return _down(rows, keys.index("time"), origin)
    if not _is_number(rows[1][0]):
        return ()
    if not _TIME_UNIT.fullmatch(keys[0]):
        for other in filter(_TIME_UNIT.fullmatch, keys):
            raise InputError(
                f"{origin}: its times may be in its first column or in {other!r}. Head them `Time`."
            )
        logger.warning("%s has no column `Time`, so its first is taken for the times.", origin)
    return _down(rows, 0, origin)


def _across(rows: Rows, first: int, origin: str) -> Iterator[Series]:
    header = rows[0][first:]
    header = header[: max(k for k, cell in enumerate(header) if cell.strip()) + 1]
    times = np.array([number(cell) for cell in header])
    for place in np.flatnonzero(~np.isfinite(times))[:1]:
        raise InputError(f"{origin}: its row of times has {header[place]!r}, which is no number.")
    for row in rows[1:]:
        labels = [cell for cell in row[:first] if cell.strip()]
        for cell in filter(_is_number, labels[1:]):
            raise InputError(f"{origin}: {labels[0]} has the value {cell} under no time.")
        for cell in filter(_is_number, row[first + len(times) :] if labels else ()):
            raise InputError(f"{origin}: {labels[0]} has the value {cell} after the last time.")
        if labels and len(row) > first:
            cells = row[first : first + len(times)]
            yield Series(_named(labels[0], labels[1:]), times, cells, origin)


def _gathered(names: Iterable[Key], rows: Iterable[T], origin: str) -> dict[Key, list[T]]:
    """Return the rows of each name as it is first written, compared as Vensim does."""
    first: dict[Key, Key] = {}
    groups: dict[Key, list[T]] = defaultdict(list)
    for name, row in zip(names, rows, strict=True):
        groups[first.setdefault(tuple(map(key, name)), name)].append(row)
    warn_of_spellings(origin, map(",".join, groups), "elements")
    return groups


def _listed(rows: Rows, origin: str) -> Iterator[Series]:
    names, points = list[Key](), list[tuple[float, str]]()
    for row in rows:
        first = next((k for k, cell in enumerate(row[:-1]) if _is_number(cell)), None)
        if first is None and len(row) > 2 and _is_number(row[-1]):
            raise _no_time(origin, row[-2])
        if first and any(map(_is_number, row[first + 2 :])):
            raise InputError(f"{origin}: {row[0]} has several values at time {row[first]}.")
        if first:
            names.append(tuple(row[:first]))
            points.append((float(row[first]), row[first + 1]))
    for (label, *subscripts), own in _gathered(names, points, origin).items():
        times, cells = zip(*own, strict=True)
        yield Series(_named(label, subscripts), times, cells, origin)


def _down(rows: Rows, time: int, origin: str) -> Iterator[Series]:
    header, width = rows[0], len(rows[0])
    body = [row + [""] * (width - len(row)) for row in rows[1:]]
    for row in body:
        if not _is_number(row[time]):
            raise _no_time(origin, row[time])
        if any(map(str.strip, row[width:])):
            raise InputError(f"{origin}: the row of time {row[time]} is longer than the header.")

    def names_things(column: int) -> bool:
        cells = {row[column].strip() for row in body}  # NA is also a code for Namibia
        named = all(re.match(r'[^\W\d]|"', cell) for cell in cells)
        return named and not all(map(_MISSING.fullmatch, cells))

    subscripts = [column for column in range(width) if names_things(column)]
    names = (tuple(row[column] for column in subscripts) for row in body)
    for elements, own in _gathered(names, body, origin).items():
        columns = list(zip(*own, strict=False))
        times = np.array(columns[time], float)
        for column, label in enumerate(header):
            if label.strip() and column != time and column not in subscripts:
                yield Series(_named(label, elements), times, columns[column], origin)


def write_run(table: pd.DataFrame, path: StrPath) -> None:
    """Write a table of numbers as CSV at full precision. Pandas is too slow for a large model's."""
    import pyarrow as pa  # slow to import
    from pyarrow import compute

    values, width = table.to_numpy(float), table.shape[1]
    with atomic_write(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(map(escape_cell, table.columns))
        for rows in np.array_split(values, 1 + values.size // 2**20):
            cells = pa.array(rows.ravel() + 0.0, from_pandas=True).cast(pa.string()).fill_null("")
            lists = pa.ListArray.from_arrays(
                np.arange(len(rows) + 1, dtype=np.int32) * width, cells
            )
            file.writelines(f"{line}\n" for line in compute.binary_join(lists, ",").to_pylist())
