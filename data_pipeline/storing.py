"""A panel as plain values: its digest, and the netCDF groups of a run folder."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.data_pipeline.schema import (
    EVIDENCE_COLUMNS,
    fittable,
    no_changes,
    tidy_evidence,
    tidy_variants,
)


class Stored(Protocol):
    """What is stored of a panel."""

    @property
    def series(self) -> xr.Dataset: ...
    @property
    def constants(self) -> pd.DataFrame: ...
    @property
    def weather(self) -> xr.DataArray | None: ...
    @property
    def name(self) -> str: ...
    @property
    def day_zero(self) -> pd.Timestamp | None: ...
    @property
    def synthetic(self) -> bool: ...
    @property
    def changes(self) -> pd.DataFrame: ...
    @property
    def evidence(self) -> pd.DataFrame: ...
    @property
    def evidence_files(self) -> Mapping[str, Sequence[str]]: ...
    @property
    def variants(self) -> pd.DataFrame: ...
    @property
    def downloads(self) -> tuple[dict[str, str], ...]: ...
    @property
    def regions(self) -> list[str]: ...
    @property
    def dated(self) -> bool: ...
    @property
    def time_unit(self) -> str: ...


def digest(panel: Stored) -> str:
    """Return a SHA-256 of the series, constants, weather, evidence, variants and day 0."""
    arrays = {f"series/{name}": panel.series[name] for name in panel.series}
    if panel.weather is not None:
        arrays["weather"] = panel.weather.reindex(region=panel.regions)
    # Earlier releases had no such column, and their runs must still know their data.
    constants = panel.constants.loc[panel.regions].drop(columns="country", errors="ignore")
    header = {
        "regions": panel.regions,
        "day_zero": iso(panel.day_zero),
        "constants": {str(c): _plain(constants[c])[1].tolist() for c in constants},
    }
    if len(panel.evidence):
        evidence = tidy_evidence(fittable(panel.evidence))
        header["evidence"] = {c: _plain(evidence[c])[1].tolist() for c in EVIDENCE_COLUMNS}
    if len(panel.variants):
        header["variants"] = {str(c): _plain(x)[1].tolist() for c, x in panel.variants.items()}
    if not panel.dated:
        header["time"] = [panel.time_unit, *(panel.series["time"].values + 0.0).tolist()]
    sha = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        values = array.transpose("region", ...).values.astype(float)
        sha.update(name.encode())
        if panel.dated:
            sha.update(day_numbers(array["date"].values).astype("<i8").tobytes())
        # NaNs differ in their bits, and so do 0.0 and -0.0.
        sha.update(np.where(np.isnan(values), np.inf, values + 0.0).astype("<f8").tobytes())
    return sha.hexdigest()


def to_groups(panel: Stored) -> dict[str, xr.Dataset]:
    """Return the groups `observed_data` and `constant_data`."""
    regions = np.array(panel.regions, dtype=object)
    constant = xr.Dataset(coords={"region": regions})
    tables = [("region", "", panel.constants.loc[panel.regions])]
    if len(panel.changes):
        tables.append(("change", "change_", panel.changes))
    if len(panel.evidence):
        tables.append(("evidence", "evidence_", panel.evidence))
    if len(panel.variants):
        tables.append(("variant", "variant_", panel.variants))
    for dimension, prefix, table in tables:
        for column in table:
            kind, values = _plain(table[column])
            constant[prefix + column] = (dimension, values, {"kind": kind})
    if panel.weather is not None:
        weather = panel.weather.reindex(region=panel.regions).transpose("region", "date")
        constant["weather"] = (("region", "weather_date"), weather.values)
        constant["weather_date"] = weather["date"].values
    constant.attrs = {
        "data_name": panel.name,
        "day_zero": iso(panel.day_zero),
        "synthetic": int(panel.synthetic),
        "evidence_files": json.dumps(dict(panel.evidence_files)),
        "downloads": json.dumps(panel.downloads),
    }
    if not panel.dated:
        constant.attrs["time_unit"] = panel.time_unit
    observed = panel.series.drop_encoding().assign_coords(region=regions)
    return {"observed_data": observed, "constant_data": constant}


def from_groups(groups: Any) -> dict[str, Any]:
    """Return the fields of the panel that these groups hold."""
    observed, constant = (_dataset(groups[name]) for name in ("observed_data", "constant_data"))
    regions = pd.Index([str(key) for key in constant["region"].values], name="region")
    changes = _table(constant, "change")
    evidence = {n.removeprefix("evidence_"): v for n, v in _table(constant, "evidence").items()}
    variants = {n.removeprefix("variant_"): v for n, v in _table(constant, "variant").items()}
    weather = None
    if "weather_date" in constant.dims:
        weather = constant["weather"].rename(weather_date="date")
    day_zero = constant.attrs["day_zero"]
    return {
        "series": observed,
        "constants": pd.DataFrame(_table(constant, "region"), index=regions),
        "weather": weather,
        "name": str(constant.attrs["data_name"]),
        "day_zero": pd.Timestamp(day_zero) if day_zero else None,
        "time_unit": str(constant.attrs.get("time_unit", "")),
        "synthetic": bool(constant.attrs["synthetic"]),
        "changes": pd.DataFrame(changes).rename(columns=lambda c: c.removeprefix("change_"))
        if changes
        else no_changes(),
        "evidence": tidy_evidence(pd.DataFrame(evidence)),
        "evidence_files": json.loads(constant.attrs.get("evidence_files", "{}")),
        "variants": tidy_variants(pd.DataFrame(variants)),
        "downloads": tuple(json.loads(constant.attrs.get("downloads", "[]"))),
    }


def day_numbers(dates: Any) -> np.ndarray:
    """Return dates as days since 1970."""
    return pd.DatetimeIndex(dates).to_numpy().astype("datetime64[D]").astype(np.int64)


def iso(day: pd.Timestamp | None) -> str:
    """Return a date as text, which is empty if there is none."""
    return "" if day is None else f"{day:%Y-%m-%d}"


def _plain(column: pd.Series) -> tuple[str, np.ndarray]:
    """Return a column's kind, and its values as floats or as text: netCDF stores both exactly."""
    if column.dtype.kind == "M":
        days = column.to_numpy().astype("datetime64[D]")
        return "date", np.where(np.isnat(days), np.nan, days.astype(np.int64))
    if column.dtype.kind in "biuf":
        return "flag" if column.dtype.kind == "b" else "number", column.to_numpy(dtype=float) + 0.0
    return "text", np.array(["" if pd.isna(cell) else str(cell) for cell in column], dtype=object)


def _table(group: xr.Dataset, dimension: str) -> Mapping[str, Any]:
    restore = {
        "date": lambda values: pd.to_datetime(values, unit="D").as_unit("ns"),
        "flag": lambda values: values.astype(bool),
        "number": np.asarray,
        "text": lambda values: [str(cell) for cell in values],
    }
    return {
        str(name): restore[array.attrs["kind"]](array.values)  # type: ignore[operator]
        for name, array in group.data_vars.items()
        if array.dims == (dimension,) and "kind" in array.attrs
    }


def _dataset(group: Any) -> xr.Dataset:
    return (group if isinstance(group, xr.Dataset) else group.to_dataset()).load()
