"""Read what a forecast hub publishes: its locations, its teams' forecasts and its truth."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.reading.cells import parse_date_column, parse_numbers
from epiloop.data_pipeline.reading.decoding import unpack
from epiloop.data_pipeline.reading.tables import Table, frame_table, read_tables

KEYS = ["series", "region", "target_end_date"]
_PLACES = ("region", "iso3", "location", "location_name", "abbreviation", "country", "name")
_SERIES = {"hosp|admission": "admissions", "death": "deaths", "case": "cases"}
_NOT_WEEKLY_COUNTS = re.compile(r"\b(cum|day|rate|prop|peak)")
_ALIASES = {
    "origin": ("reference_date", "forecast_date", "origin_date"),
    "target": ("target", "target_variable"),
    "week": ("target_end_date", "date"),
    "quantile": ("output_type_id", "quantile", "quantile_level"),
    "value": ("value", "observation", "oracle_value"),
}
_HEADERS = {*_PLACES, *(name for names in _ALIASES.values() for name in names), "population"}
_DATED = re.compile(r"^\d{4}-\d\d-\d\d-(?=.)")  # a submission's name, before its model's


def _header(name: str) -> str:
    return name.lower().replace(" ", "_")


def read_table(source: Path | pd.DataFrame, label: str = "") -> Table:
    """Return the one table of a CSV, xlsx or parquet file, with its headers in lower case."""
    if isinstance(source, pd.DataFrame):
        tables = [frame_table(source, bool, label=label)]
    else:
        tables = [
            table
            for data in unpack(source).values()
            for table in read_tables(data, str(source), lambda x: _header(x) in _HEADERS, bool)
        ]
    if len(tables) != 1:
        raise InputError(f"{source} holds {len(tables)} tables. Give a file with one.")
    cells = tables[0].cells.rename(columns=_header)
    return Table(tables[0].label, cells, list(cells), tables[0].separator)


def column(table: Table, field: str) -> str:
    """Return the header under which a table has a field."""
    names = _ALIASES.get(field, (field,))
    for name in names:
        if name in table.cells:
            return name
    raise InputError(f"{table.label} has no column {' or '.join(names)}.")


def texts(table: Table, field: str) -> pd.Series:
    """Return a field as text. A whole number has no decimals."""
    cells = table.cells[column(table, field)]
    return cells.map({x: x if isinstance(x, str) else f"{x:.15g}" for x in cells.unique()})


def numbers(table: Table, field: str) -> pd.Series:
    """Return a field as numbers, which may be missing."""
    name = column(table, field)
    return parse_numbers(table, [name], (), None)[name].replace([np.inf, -np.inf], np.nan)


def dates(table: Table, field: str, *, required: bool = True) -> pd.Series:
    """Return a field as days."""
    name = column(table, field)
    days = pd.Series(parse_date_column(table, name, None), table.index)
    for line in days.index[days.isna() & required]:
        raise InputError(f"{table.at(line, name)} has no date. Write it like 2021-03-13.")
    return days


def spelt_as(codes: pd.Series, known: Iterable[str]) -> pd.Series:
    """Give codes back the leading zeros that a spreadsheet or a column of integers has dropped."""
    full = {code.lstrip("0"): code for code in known if code.isdigit()}
    return codes.map({x: full.get(x.lstrip("0"), x) for x in codes.unique()})


def _regions(table: Table, panel: Panel) -> pd.Series:
    """Return each row's region, or NaN, by the column of places that names the most regions."""
    places = {x: spelt_as(texts(table, x), panel.regions) for x in _PLACES if x in table.cells}
    keys = {
        header: {name: key for name in names.unique() if name and (key := panel.lookup(name))}
        for header, names in places.items()
    }
    if not any(keys.values()):
        raise InputError(
            f"{table.label} names none of the data's regions in any column of {', '.join(_PLACES)}."
        )
    best = max(keys, key=lambda name: len(set(keys[name].values())))
    return places[best].map(keys[best])


def _series(target: str) -> str | None:
    if _NOT_WEEKLY_COUNTS.search(target := target.lower().replace("_", " ")):
        return None
    return next((name for words, name in _SERIES.items() if re.search(words, target)), None)


def _weeks(table: Table, panel: Panel | None) -> pd.DataFrame:
    """Without a panel, the series and regions are the hub's own targets and locations."""
    targets = texts(table, "target")
    columns = {
        "series": targets.map({x: _series(x) for x in targets.unique()}) if panel else targets,
        "region": _regions(table, panel) if panel else texts(table, "location"),
        "target_end_date": dates(table, "target_end_date", required=False),  # a peak has none
        "value": numbers(table, "value"),
    }
    return pd.DataFrame(columns)


def _once_each(rows: pd.DataFrame, keys: Sequence[str], table: Table) -> pd.DataFrame:
    rows = rows.dropna(subset=list(keys)).drop_duplicates()
    for line in rows.index[rows.duplicated(list(keys))]:
        raise InputError(f"{table.at(line)}, gives another value for an earlier line's week.")
    return rows


def _not_empty(rows: pd.DataFrame, path: Path) -> pd.DataFrame:
    if rows.empty:
        raise InputError(f"{path} has no weekly cases, deaths or admissions of the data's regions.")
    return rows


def read_locations(path: Path, panel: Panel) -> dict[str, str]:
    """Return by region key the name in a table's `location` column."""
    table = read_table(path)
    if "location" not in table.cells:
        raise InputError(f"{path} has no column location, for the hub's name of each region.")
    named = pd.DataFrame({"region": _regions(table, panel), "location": texts(table, "location")})
    named = named.dropna().drop_duplicates()
    for region in named["region"][named["region"].duplicated()]:
        raise InputError(f"{path} gives {region} more than one location.")
    return dict(zip(named["region"], named["location"], strict=True))


def _quantiles(path: Path, panel: Panel | None) -> pd.DataFrame:
    table = read_table(path)
    for kind in {"output_type", "type"} & set(table.cells):
        table = table[table.cells[kind] == "quantile"]
    if table.cells.empty:
        return pd.DataFrame()
    if "horizon" in table.cells:
        table = table[~texts(table, "horizon").str.startswith("-")]
    named = (texts(table, name) for name in ("model", "model_id") if name in table.cells)
    found = _weeks(table, panel).assign(
        forecast=next(named, _DATED.sub("", path.name.split(".")[0])),
        quantile=numbers(table, "quantile").round(6),
        origin=dates(table, "origin"),
    )
    first = found.groupby(["forecast", "origin"])["target_end_date"].transform("min")
    found = found.assign(first_week=first).drop(columns="origin" if panel else "first_week")
    return _once_each(found, list(found.columns.drop("value")), table)


def read_forecasts(path: Path | Sequence[Path], panel: Panel | None = None) -> pd.DataFrame:
    """Return `forecast`, `first_week`, the `KEYS`, `quantile` and `value`, of files or folders.

    `first_week` ends the earliest week that was forecast on the same day, leaving aside negative
    horizons. Unlike a hub's own dates and horizons, it means the same at every hub. Without a
    panel, the hub's own names are kept, and its `origin` stands in the place of `first_week`.
    """
    tables = []
    for given in [path] if isinstance(path, Path) else path:
        files = submissions(given) if given.is_dir() else [given]
        if not files:
            raise InputError(f"{given} has no files named like 2025-01-18-team-model.csv.")
        found = pd.concat([_quantiles(file, panel) for file in files])
        tables.append(_not_empty(found, given))
    found = pd.concat(tables, ignore_index=True).drop_duplicates(ignore_index=True)
    for _, row in found[found.duplicated(list(found.columns.drop("value")))].iterrows():
        raise InputError(
            f"Two files give different forecasts by {row['forecast']} for {row['region']} and the "
            f"week to {row['target_end_date']:%Y-%m-%d}. Leave one out."
        )
    return found


def submissions(folder: Path) -> list[Path]:
    """Return the dated files in a model's folder."""
    return sorted(path for path in folder.iterdir() if _DATED.match(path.name))


def is_truth_table(path: Path) -> bool:
    """Return whether a file has a hub's weekly totals, and not data as for a fit."""
    with suppress(InputError):
        return path.is_file() and "target_end_date" in read_table(path).cells
    return False


def read_truth(path: Path, panel: Panel | None = None, target: str = "") -> pd.Series:
    """Return weekly totals by the `KEYS`, without the weeks that an `anomaly` column marks.

    A hub's table without a column of targets is taken to be of `target`, if that is given.
    """
    table = read_table(path)
    if "anomaly" in table.cells:
        table = table[~texts(table, "anomaly").str.lower().isin(["true", "1", "yes"])]
    if "output_type" in table.cells:  # a hub's oracle output
        table = table[table.cells["output_type"] == "quantile"]
    if panel is None:
        table = table.assign({"target_end_date": table.cells[column(table, "week")]})
    if target and not set(_ALIASES["target"]) & set(table.cells):
        table = table.assign({"target": target})
    rows = _not_empty(_once_each(_weeks(table, panel), KEYS, table), path)
    return rows.set_index(KEYS)["value"]
