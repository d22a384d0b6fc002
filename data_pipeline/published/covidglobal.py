"""The authors' Vensim files: model inputs, `.out` parameter files and tables of results."""

import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.data_pipeline.ages import CHINA_IFR
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import EXACT_FLOATS, StrPath, unescape_cell
from epiloop.data_pipeline.lookup import find_regions
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.places import country_by_name, country_name
from epiloop.data_pipeline.reading.decoding import read_text
from epiloop.data_pipeline.vensim.datasets import Series, number, read_series
from epiloop.data_pipeline.vensim.settings import bounded, lines_of
from epiloop.data_pipeline.vensim.syntax import label

DAY_ZERO = pd.Timestamp("2019-10-15").as_unit("ns")
ATTENTION_ORIGIN = 99  # the day from which DataAttentionTime counts

SERIES = {
    "DataFlowInfection": "cases",
    "DataFlowDeath": "deaths",
    "DataTestRate": "tests",
    "DataCmltInfection": "total_cases",
    "DataCmltDeath": "total_deaths",
}
INPUT_FILES = ("FlowData", "FormattedData", "TestData", "ConstantData")
_FIELDS = {
    "population": 1,
    "area": 5,
    "attention_date": 9,
    "beds_per_thousand": 11,
    "age_effect": 12,
    "excess_from": 13,
    "excess_until": 14,
    "excess_deaths": 15,
    "obesity": 16,
    "chronic": 17,
    "liver": 18,
}


def read_input_file(path: Path) -> dict[str, pd.DataFrame]:
    """Return each variable of an input file as a table of author's names by day.

    Where a row is repeated the last one counts, as in Vensim.
    """
    rows: dict[str, dict[str, Series]] = {}
    for series in read_series(path):
        rows.setdefault(series.name.text, {})[",".join(series.name.subscripts)] = series
    tables = {variable: _by_day(own) for variable, own in rows.items()}
    if any((table.columns % 1).any() for table in tables.values()):
        raise InputError(f"{path} is not a Vensim input file: its first row must be Time,,DAY,DAY…")
    return {
        name: table.set_axis(table.columns.astype(int), axis=1) for name, table in tables.items()
    }


def _by_day(rows: Mapping[Any, Series]) -> pd.DataFrame:
    days = np.unique(np.concatenate([series.times for series in rows.values()]))
    values = np.full((len(rows), len(days)), np.nan)
    for row, series in zip(values, rows.values(), strict=True):
        row[days.searchsorted(series.times)] = series.values()
    return pd.DataFrame(values, pd.Index(list(rows)), days)


def input_files(folder: Path) -> dict[str, Path]:
    """Return those of the four input files that `folder` holds, by the start of their names."""
    found = {}
    for stem in INPUT_FILES:
        matches = sorted(folder.glob(f"{stem}*.csv"))
        if len(matches) > 1:
            raise InputError(
                f"{folder} has both {matches[0].name} and {matches[1].name}. Keep one."
            )
        if matches:
            found[stem] = matches[0]
    return found


def by_region(table: pd.DataFrame) -> pd.DataFrame:
    """Index a table of authors' names by region key, without its empty rows."""
    table = table.dropna(how="all").rename(index=lambda name: country_by_name(name) or name)
    return table[~table.index.duplicated(keep="last")].rename_axis("region")


def by_date(table: pd.DataFrame) -> xr.DataArray:
    """Turn a table of regions by day index into an array on consecutive dates."""
    days = np.arange(table.columns.min(), table.columns.max() + 1)
    coords = {"region": list(table.index), "date": DAY_ZERO + pd.to_timedelta(days, unit="D")}
    return xr.DataArray(table.reindex(columns=days).to_numpy(copy=True), coords, ("region", "date"))


def named_constants(fields: pd.DataFrame) -> pd.DataFrame:
    """Name the used fields of `DataConstants`, and turn day numbers into dates."""
    constants = fields.reindex(columns=list(_FIELDS.values())).set_axis(list(_FIELDS), axis=1)
    constants["attention_date"] += ATTENTION_ORIGIN
    for column in ("attention_date", "excess_from", "excess_until"):
        constants[column] = DAY_ZERO + pd.to_timedelta(constants[column], unit="D")
    return constants


def _nearest_filled(fields: pd.DataFrame) -> pd.DataFrame:
    """Give each empty field the nearest filled one's value, the lower-numbered on a tie.

    This is what GET VDF CONSTANTS does. The excess-death fields stay empty where there is no
    figure, since what Vensim puts there switches the penalty off anyway.
    """
    values, numbers = fields.to_numpy(), fields.columns.to_numpy()
    wanted = np.array(list(_FIELDS.values()))
    distance = np.where(np.isnan(values)[:, None], np.inf, np.abs(numbers - wanted[:, None]))
    nearest = np.take_along_axis(values, distance.argmin(axis=2), axis=1)
    filled = pd.DataFrame(nearest, fields.index, wanted)
    excess = [_FIELDS[name] for name in ("excess_from", "excess_until", "excess_deaths")]
    filled.loc[fields.reindex(columns=excess)[excess[-1]].isna(), excess] = np.nan
    return filled


def _read_inputs(folder: Path) -> dict[str, pd.DataFrame]:
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}.")
    files = input_files(folder)
    if missing := [f"{stem}*.csv" for stem in INPUT_FILES if stem not in files]:
        raise InputError(
            f"{folder} lacks {', '.join(missing)}, so it is not a whole set of Vensim inputs. "
            "Unprocessed files go through `epiloop prepare`."
        )
    tables = {name: t for path in files.values() for name, t in read_input_file(path).items()}
    if missing := [name for name in (*SERIES, "DataConstants") if name not in tables]:
        raise InputError(f"The Vensim inputs in {folder} have no {', '.join(missing)} rows.")
    return tables


def read_vensim_folder(folder: StrPath, regions: Sequence[str] | None = None) -> Panel:
    """Read a folder of the authors' inputs exactly as Vensim does, with no repairs.

    The regions are those with constants and all five series, unless `regions` names fewer.
    """
    folder = Path(folder)
    raw = _read_inputs(folder)
    tables = {name: by_region(table) for name, table in raw.items()}
    names = {country_by_name(name) or name: name for name in raw["DataFlowInfection"].index}
    keys = [k for k in names if all(k in tables[v].index for v in (*SERIES, "DataConstants"))]
    if not keys:
        raise InputError(f"No country in {folder} has cases, deaths, tests and constants.")
    constants = named_constants(_nearest_filled(tables["DataConstants"].loc[keys]))
    constants.insert(0, "name", [country_name(k) if country_by_name(names[k]) else k for k in keys])
    constants.insert(1, "vensim_name", [names[key] for key in keys])
    constants["ifr"] = constants["age_effect"] * CHINA_IFR
    if regions is not None:
        keys = find_regions(regions, constants)
    arrays = {
        column: by_date(tables[variable].loc[keys].dropna(axis=1, how="all"))
        for variable, column in SERIES.items()
    }
    ends = [day for array in arrays.values() for day in array["date"].values[[0, -1]]]
    dates = pd.date_range(min(ends), max(ends))
    outs = sorted(folder.glob("*.out"))
    return Panel(
        series=xr.Dataset({column: array.reindex(date=dates) for column, array in arrays.items()}),
        constants=constants.loc[keys],
        weather=by_date(tables["CRW"].reindex(keys)) if "CRW" in tables else None,
        name=folder.resolve().name,
        day_zero=DAY_ZERO,
        published=outs[0] if len(outs) == 1 else None,
    )


def read_out(path: StrPath) -> dict[tuple[str, str | None], float]:
    """Return the values in a `.out` file, by name and by the whole text of the subscripts."""
    values: dict[tuple[str, str | None], float] = {}
    for line, origin in lines_of(path):
        if (found := bounded(line, origin)).value is None:
            raise InputError(f"{origin}: expected `name = number`, but found {line[:120]!r}.")
        name, opened, subscript = found.text.partition("[")
        key = name.strip(), unquote(subscript.removesuffix("]")) if opened else None
        if values.setdefault(key, found.value) != found.value:
            raise InputError(f"{origin}: a second value for {line[:120]!r}.")
    if not values:
        raise InputError(f"{path} holds no parameter values.")
    return values


def read_results(path: StrPath) -> pd.DataFrame:
    """Return a table of results as `country, day` and a column per variable.

    The file is either long like that already, or Vensim's wide export, in which the row
    `Mu[Italy,Death]` becomes the column `Mu[Death]`.
    """
    path = Path(path)
    text = read_text(path).lstrip()
    first = text.partition("\n")[0]
    separator = max(",\t;", key=first.count)
    header = [cell.strip(' "\r') for cell in first.split(separator)]
    if header[0].lower() == "time" and any(math.isfinite(number(cell)) for cell in header[1:3]):
        return _wide_results(path)
    keys = {cell: cell.lower() for cell in header if cell.lower() in ("country", "day")}
    if len(keys) != 2:
        raise InputError(
            f"{path} is not a table of results: it needs the columns `country` and `day`, "
            "or a first row `Time,DAY,DAY…` and rows named `variable[country]`."
        )
    try:
        frame = pd.read_csv(
            io.StringIO(text),
            sep=separator,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=["", ":NA:", "nan", "NaN"],
            dtype={cell: object for cell, key in keys.items() if key == "country"},
            **EXACT_FLOATS,
        )
        frame = frame.rename(columns=lambda c: keys.get(c.strip(), c.strip())).dropna(how="all")
        frame = frame.assign(country=frame["country"].map(unescape_cell))
        return frame.assign(day=pd.to_numeric(frame["day"]))
    except ValueError as error:
        raise InputError(f"Cannot read {path}: {error}") from error


def _wide_results(path: Path) -> pd.DataFrame:
    found = [series for series in read_series(path) if series.name.subscripts]
    subscripts = {subscript for series in found for subscript in series.name.subscripts}
    countries = set(filter(country_by_name, subscripts)) or {x.name.subscripts[0] for x in found}
    rows = {}
    for series in found:
        variable, own = series.name
        if country := next((s for s in own if s in countries), None):
            rows[country, label(variable, tuple(s for s in own if s != country))] = series
    if not rows or len(set(found[0].times)) < len(found[0].times):
        raise InputError(f"{path} needs distinct days, and rows named `variable[country]`.")
    wide = _by_day(rows).rename_axis(index=["country", None], columns="day")
    tables = {country: rows.droplevel(0).T for country, rows in wide.groupby(level=0, sort=False)}
    return pd.concat(tables, names=["country"]).dropna(how="all").reset_index()
