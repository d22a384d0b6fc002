"""The prepared folder: a `Panel` as CSV files that people can read and edit."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.data_pipeline.changes import some
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.evidence.adding import with_sources
from epiloop.data_pipeline.evidence.files import evidence_sources
from epiloop.data_pipeline.evidence.variants import as_variants, with_variants
from epiloop.data_pipeline.files import read_csv
from epiloop.data_pipeline.limits import MAX_DAYS, MAX_YEARS
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.preparing.constants import DATES, NUMBERS, UNKNOWN
from epiloop.data_pipeline.preparing.folder import read_manifest, write_folder
from epiloop.data_pipeline.reading.cells import parse_date_column, parse_numbers
from epiloop.data_pipeline.reading.columns import COUNTS, DATE_CONSTANTS
from epiloop.data_pipeline.reading.decoding import read_text
from epiloop.data_pipeline.reading.gazetteer import clean_name
from epiloop.data_pipeline.reading.opening import read_each
from epiloop.data_pipeline.reading.options import Forms
from epiloop.data_pipeline.reading.sources import Reading, Source
from epiloop.data_pipeline.reading.tables import Table, read_tables
from epiloop.data_pipeline.reading.values import check_values
from epiloop.data_pipeline.schema import (
    CHANGE_COLUMNS,
    OBSERVED,
    PERIOD_SERIES,
    SURVEY_DETAILS,
    no_changes,
    period_series,
)


def _long(dataset: xr.Dataset) -> pd.DataFrame:
    """Return a row for each region and day, from the region's first value to its last."""
    frame = dataset.to_dataframe(["region", "date"])
    present = frame.notna().any(axis=1).to_numpy().reshape(dataset.sizes["region"], -1)
    begun = np.logical_or.accumulate(present, axis=1)
    unfinished = np.logical_or.accumulate(present[:, ::-1], axis=1)[:, ::-1]
    return _whole_as_integers(frame[(begun & unfinished).ravel()].reset_index())


def _whole_as_integers(frame: pd.DataFrame) -> pd.DataFrame:
    numbers = frame.select_dtypes(float)
    whole = [c for c in numbers if not ((numbers[c] % 1 > 0) | (numbers[c].abs() > 2**53)).any()]
    return frame.astype(dict.fromkeys(whole, "Int64"))


def write_prepared(
    panel: Panel, out: Path, settings: Mapping[str, Any], reading: str, ledger: pd.DataFrame
) -> None:
    """Write the folder. If that fails, what was there before stays whole."""
    tables: dict[str, pd.DataFrame | str] = {
        "reading.toml": reading,
        "ledger.csv": _whole_as_integers(ledger),
        "series.csv": _long(panel.series),
        "regions.csv": _whole_as_integers(panel.constants.reset_index()),
        "changes.csv": _whole_as_integers(panel.changes),
    }
    if panel.weather is not None:
        tables["weather.csv"] = _long(panel.weather.to_dataset(name="weather"))
    if len(panel.evidence):
        tables["evidence.csv"] = _whole_as_integers(panel.evidence)
    if len(panel.variants):
        tables["variants.csv"] = _whole_as_integers(panel.variants)
    manifest = {"format": _format(panel), "name": panel.name, "settings": settings}
    if len(panel.evidence):
        manifest["evidence_files"] = dict(panel.evidence_files)
    if panel.downloads:
        manifest["downloads"] = panel.downloads
    write_folder(out, tables, manifest)


def _format(panel: Panel) -> int:
    if (
        len(panel.variants)
        or "boosters" in panel.series
        or SURVEY_DETAILS.keys() & set(panel.evidence)
    ):
        return 3
    return 2 if len(panel.evidence) or {"admissions", *PERIOD_SERIES} & set(panel.series) else 1


def _read(
    path: Path, required: Iterable[str], numbers: Iterable[str] | None = None
) -> tuple[Table, pd.DataFrame]:
    """Read one of the files, also after a spreadsheet has saved it. By default all is numbers."""
    required = ["region", *required]
    data = read_text(path).encode()
    (table,) = read_tables(data, str(path), required.__contains__, lambda _: True)
    if missing := [name for name in required if name not in table.cells]:
        raise InputError(f"{path} has no column {missing[0]!r}.")
    if table.cells.empty:
        raise InputError(f"{path} has no rows.")
    dates = [name for name in table.cells if name in ("date", *DATE_CONSTANTS)]
    numbers = list(numbers or table.cells.columns.drop(["region", *dates]))
    text = table.cells.drop(columns=[*dates, *numbers])
    columns = {c: text[c].map({x: clean_name(x) for x in text[c].unique()}) for c in text}
    columns |= {name: parse_date_column(table, name, None) for name in dates}
    columns |= dict(
        parse_numbers(table, numbers, (), "," if table.separator == ";" else ".").items()
    )
    values = pd.DataFrame(columns)[list(table.cells)]
    check_values(table, values, {name: name for name in values})
    keys = values.filter(["region", "date"])
    if (wrong := keys.duplicated() | keys.isna().any(axis=1)).any():
        raise InputError(f"{table.at(wrong.idxmax())} repeats a region or day, or has no date.")
    return table, values


def _grid(
    path: Path, required: Iterable[str], keys: list[str]
) -> tuple[xr.Dataset, tuple[str, ...]]:
    """Read a long file onto consecutive days. Regions not in `keys` are only named."""
    _, values = _read(path, ["date", *required])
    if path.name == "series.csv" and (absent := sorted(set(keys) - set(values["region"]))):
        raise InputError(f"{path} has no rows for {some(absent)}.")
    dates = pd.date_range(values["date"].min(), values["date"].max(), unit="ns")
    if len(dates) > MAX_DAYS and path.name == "series.csv":
        raise InputError(f"{path} spans more than the limit of {MAX_YEARS} years.")
    full = values.set_index(["region", "date"]).reindex(pd.MultiIndex.from_product([keys, dates]))
    arrays = {
        c: (("region", "date"), full[c].to_numpy(copy=True).reshape(len(keys), -1)) for c in full
    }
    others = tuple(sorted(set(values["region"]) - set(keys)))
    return xr.Dataset(arrays, {"region": keys, "date": dates}), others


def _with_edits(series: xr.Dataset) -> xr.Dataset:
    """Pass over half of a pair of period columns, since the other was deleted by hand."""
    pairs = [period_series(name) for name in OBSERVED]
    halves = [pair for pair in pairs if not set(pair) <= set(series)]
    return series.drop_vars([name for pair in halves for name in pair], errors="ignore")


def _changes(path: Path) -> pd.DataFrame:
    try:
        changes = read_csv(path, text=("region", "column", "reason"))[CHANGE_COLUMNS]
        text = changes[["region", "column", "reason"]].astype(object).fillna("")
        return changes.assign(**text).astype(no_changes().dtypes)
    except (KeyError, ValueError) as error:
        raise InputError(f"{path} is not as `prepare` wrote it: {error}") from error


def read_prepared(folder: Path) -> Panel:
    """Read a folder that `prepare` wrote."""
    manifest = read_manifest(folder)
    table, constants = _read(
        folder / "regions.csv", ["name", "vensim_name", *NUMBERS, *DATES], NUMBERS
    )
    unknown = constants.reindex(columns=["population_source"])["population_source"] == UNKNOWN
    for name in [*NUMBERS, "attention_date"]:
        empty = constants[name].isna() & ~(unknown & (name in ("population", "area")))
        if name != "excess_deaths" and empty.any():
            raise InputError(f"{table.at(empty.idxmax(), name)} is empty.")
    keys = list(constants["region"])
    series, others = _grid(folder / "series.csv", COUNTS, keys)
    panel = Panel(
        series=_with_edits(series),
        unselected=others,
        constants=constants.set_index("region"),
        name=str(manifest.get("name", folder.name)),
        changes=_changes(folder / "changes.csv"),
        downloads=tuple(manifest.get("downloads") or ()),
    )
    if (folder / "weather.csv").exists():
        panel = replace(
            panel, weather=_grid(folder / "weather.csv", ["weather"], keys)[0]["weather"]
        )
    if reading := _reading_of(path := folder / "evidence.csv"):
        panel = with_sources(panel, evidence_sources(path, reading)[0], None, "regions")
        panel = replace(
            panel, evidence_files=manifest.get("evidence_files") or panel.evidence_files
        )
    if manifest["format"] >= 3 and (reading := _reading_of(path := folder / "variants.csv")):
        sources = read_each({str(path): read_text(path).encode()}, reading, _variants)
        panel = with_variants(panel, sources, reading)
    return panel


def _reading_of(path: Path) -> Reading | None:
    """Return how to read one of the optional files, if it is there and has any rows."""
    header, _, rows = read_text(path).strip().partition("\n") if path.exists() else ("", "", "")
    return Reading(Forms(decimal="," if ";" in header else ".")) if rows else None


def _variants(table: Table, reading: Reading) -> Source:
    if (source := as_variants(table, reading)) is None:
        raise InputError(f"{table.label} needs the columns region, date, variant and share.")
    return source
