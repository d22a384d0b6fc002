"""The data sets of the `seirb`, `tradeoff` and `transfer` studies, read without repairs."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.data_pipeline.errors import InputError, unknown
from epiloop.data_pipeline.files import StrPath
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.places import country_name, vensim_name
from epiloop.data_pipeline.published import covidglobal
from epiloop.data_pipeline.published.companions_transfer import populations, transfer_panel
from epiloop.data_pipeline.published.datasets import NATIONS_INPUTS, fetch, find_local

logger = logging.getLogger("epiloop")

DAY_ZERO = pd.Timestamp("2019-12-31").as_unit("ns")
MILLION = 1e6

_SENSITIVITY = "Results/Sensitivity Analyses"
SEIRB_RUNS = {
    "ZBT10": ("Data/InputData.tab", "Results/ZBT10_results.tab"),
    "ZB10": (f"{_SENSITIVITY}/ZB10/InputData.tab", f"{_SENSITIVITY}/ZB10/ZB10_results.tab"),
    "ZAT10": (f"{_SENSITIVITY}/ZAT10/InputData.tab", f"{_SENSITIVITY}/ZAT10/ZAT10_results.tab"),
}
"""Inputs and results of the main run, the one from January 2020, and the one on IHME's data."""

_NO_IFR = -1  # the authors' mark for a country without age data


def read_table(path: StrPath, index: int | list[int] = 0) -> pd.DataFrame:
    """Return one of the authors' `.tab` or `.csv` tables, indexed by its first column."""
    separator = "\t" if Path(path).suffix == ".tab" else ","
    try:
        return pd.read_csv(path, sep=separator, index_col=index)
    except (OSError, ValueError, IndexError, EOFError) as error:
        raise InputError(f"Cannot read {path}: {error}") from error


def read_estimates(path: StrPath) -> pd.DataFrame:
    """Return a table of published estimates: regions by the parameters' source names, and more."""
    return read_table(path).rename_axis("region")


def _by_date(table: pd.DataFrame) -> xr.DataArray:
    dates = DAY_ZERO + pd.to_timedelta(table.columns.astype(int), unit="D")
    coords = {"region": list(table.index), "date": dates}
    return xr.DataArray(table.to_numpy(float, copy=True), coords, ("region", "date"))


def _series(path: Path, fields: Mapping[str, str]) -> xr.Dataset:
    table = read_table(path, [0, 1])
    keys = table.loc["new_cases"].index
    series = {name: _by_date(table.loc[field].reindex(keys)) for name, field in fields.items()}
    return xr.Dataset(series | {"tests": xr.full_like(series["cases"], np.nan)})


def _ifr(dataset: str) -> pd.Series:
    if decoded := find_local(dataset, "decoded/constants.csv"):
        ifr = read_table(decoded)["adj_ifr"]
    else:
        workbook = fetch(dataset, "Data/WB Demographic Data.xlsx")
        sheet = pd.read_excel(workbook, "ISOVerity", index_col=1)
        ifr = pd.to_numeric(sheet.iloc[:, 1], errors="coerce")
    return ifr[~ifr.index.duplicated() & (ifr != _NO_IFR)]


def _constants(dataset: str, series: xr.Dataset, population: pd.Series | float) -> pd.DataFrame:
    keys = pd.Index([str(key) for key in series["region"].values], name="region")
    constants = pd.DataFrame(
        {"name": keys.map(country_name), "vensim_name": keys.map(vensim_name)}, keys
    )
    # The authors set the last day from the number of input columns, whichever day came first.
    fit_until = DAY_ZERO + pd.Timedelta(days=series.sizes["date"] - 1)
    return constants.assign(population=population, ifr=_ifr(dataset), fit_until=fit_until)


def _seirb_population(keys: pd.Index) -> pd.Series:
    if decoded := find_local("seirb-2021", "decoded/constants.csv"):
        return read_table(decoded)["population"]
    logger.warning(
        "The populations and weather that the authors used are only in a binary Vensim file. "
        "Using their country table and the weather table of their cross-national study."
    )
    population = read_table(fetch("seirb-2021", "Data/CountryStats.tab"))["population"]
    return (
        population if keys.isin(population.index).all() else population.combine_first(populations())
    )


def _seirb_weather() -> xr.DataArray | None:
    if decoded := find_local("seirb-2021", "decoded/weather_crw.csv.gz"):
        return _by_date(read_table(decoded))
    try:
        path = fetch("nations-2020", f"{NATIONS_INPUTS}/ConstantData_20201220.csv")
        return covidglobal.by_date(covidglobal.by_region(covidglobal.read_input_file(path)["CRW"]))
    except InputError as error:
        logger.warning("Going on without weather, which changes the results. %s", error)
        return None


def seirb_panel(run: str = "ZBT10") -> Panel:
    """Return the data of one of `SEIRB_RUNS`. The first is the data set `seirb-2021`."""
    if run not in SEIRB_RUNS:
        raise unknown("run of the seirb study", run, SEIRB_RUNS)
    inputs, results = (fetch("seirb-2021", path) for path in SEIRB_RUNS[run])
    fields = {"cases": "new_cases", "deaths": "new_deaths"}
    series = _series(inputs, fields | {"total_cases": "total_cases", "stringency": "stringency"})
    keys, weather = series.indexes["region"], _seirb_weather()
    return Panel(
        series,
        _constants("seirb-2021", series, _seirb_population(keys)),
        weather=None if weather is None else weather.reindex(region=keys),
        name="seirb-2021" if run == "ZBT10" else f"seirb-2021 {run}",
        day_zero=DAY_ZERO,
        published=results,
    )


def tradeoff_panel() -> Panel:
    """Return the data set `tradeoff-2020`.

    Its files give deaths per million and no populations. The fit needs none, so those of Johns
    Hopkins University serve only to turn rates into people.
    """
    fields = {"cases": "new_cases", "deaths": "new_dpm", "total_cases": "total_cases"}
    series = _series(fetch("tradeoff-2020", "Data/InputData.tab"), fields)
    population: pd.Series | float = MILLION
    try:
        population = populations()
    except InputError as error:
        logger.warning("Without populations, deaths and true totals are per million. %s", error)
    constants = _constants("tradeoff-2020", series, population)
    series["deaths"] = series["deaths"] * constants[["population"]].to_numpy() / MILLION
    published = fetch("tradeoff-2020", "Results/S10_params_full.tab")
    return Panel(series, constants, name="tradeoff-2020", day_zero=DAY_ZERO, published=published)


def last_fitted_day(panel: Panel) -> pd.Timestamp | None:
    """Return the day on which the authors' fit ends, or None if the data are not theirs."""
    if panel.day_zero is None or "fit_until" not in panel.constants:
        return None
    return min(panel.constants["fit_until"].min(), panel.dates[-1])


LOADERS: Mapping[str, Callable[[], Panel]] = {
    "seirb-2021": seirb_panel,
    "tradeoff-2020": tradeoff_panel,
    "transfer-2020": transfer_panel,
}
