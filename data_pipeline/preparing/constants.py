"""Each region's constants: from the user's files, else the authors', else a default."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.data_pipeline.ages import CHINA_IFR, ifr_from_bands, ifr_from_shares
from epiloop.data_pipeline.changes import Changes, logger, some
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.panel import DAYS_PER_YEAR
from epiloop.data_pipeline.places import vensim_name
from epiloop.data_pipeline.published import covidglobal
from epiloop.data_pipeline.published.datasets import NATIONS_INPUTS, fetch
from epiloop.data_pipeline.reading.columns import DATE_CONSTANTS, INTERVENTIONS
from epiloop.data_pipeline.reading.gazetteer import Gazetteer
from epiloop.data_pipeline.reading.sources import Source

UNKNOWN = "unknown"  # for `population`: go on without one
DEFAULT_DENSITY = 100.0  # people per km²
DEFAULTS = {
    "beds_per_thousand": 3.0,
    "age_effect": 1.0,
    # The authors' means over countries, at which a comorbidity has no effect on fatality.
    "obesity": 19.68315217,
    "chronic": 18.79,
    "liver": 27.14694444,
}
EXCESS = ["excess_deaths", "excess_from", "excess_until"]
NUMBERS = ["population", "area", *DEFAULTS, "ifr", "excess_deaths"]
DATES = ["excess_from", "excess_until", "attention_date"]
_SOURCED = ["population", "area", *DEFAULTS, "attention_date", "excess_deaths", "weather"]
_FIRST_SOUND_WEATHER_DAY = 3  # the authors' day 2 is a hundred times too small


@dataclass(frozen=True)
class Authors:
    """The authors' constants and weather by country key. Both are empty if not to be had."""

    constants: pd.DataFrame
    weather: pd.DataFrame


def authors_tables(needed: bool) -> Authors:
    """Return the authors' tables, downloading them only if `needed`, and never failing."""
    if needed:
        try:
            path = fetch("nations-2020", f"{NATIONS_INPUTS}/ConstantData_20201220.csv")
            tables = covidglobal.read_input_file(path)
            weather = covidglobal.by_region(tables["CRW"]).loc[:, _FIRST_SOUND_WEATHER_DAY:]
            return Authors(
                covidglobal.named_constants(covidglobal.by_region(tables["DataConstants"])),
                covidglobal.by_date(weather.dropna(axis=1, how="all")).to_pandas(),
            )
        except (InputError, KeyError) as error:
            logger.warning("Doing without the authors' country constants. %s", error)
    return Authors(pd.DataFrame(), pd.DataFrame())


def _for_year(table: pd.DataFrame, year: int) -> pd.DataFrame:
    """Sort rows so that the last is the latest up to `year`, or failing that the first after."""
    years = table["year"].fillna(year)
    return table.iloc[np.argsort(years.where(years <= year, -years).to_numpy(), kind="stable")]


def _age_effects(source: Source, keys: Sequence[str], year: int, changes: Changes) -> pd.Series:
    assert source.ages is not None
    ages = _for_year(source.ages[source.ages["region"].isin(keys)].dropna(subset="people"), year)
    effects = {}
    for key, table in ages.assign(year=ages["year"].fillna(year)).groupby("region"):
        latest = table[table["year"] == table["year"].iloc[-1]]
        effects[key] = ifr_from_bands(latest.groupby("band")["people"].sum().to_dict()) / CHINA_IFR
        if np.isnan(effects[key]):
            reason = f"the age bands of {source.label} leave out some ages, and are not used"
            changes.add(str(key), reason, column="age_effect")
            logger.warning("%s: %s.", key, reason)
    return pd.Series(effects, dtype=float)


def _effect_from_summaries(given: pd.Series) -> float:
    """Return the age effect from the shares aged 65 and 70 or more, and the median age."""
    younger = {65.0: 1 - given["aged_65_older"] / 100, 70.0: 1 - given["aged_70_older"] / 100}
    younger = {age: share for age, share in younger.items() if pd.notna(share)}
    if not younger:
        return np.nan
    median = {given["median_age"]: 0.5} if pd.notna(given["median_age"]) else {}
    return ifr_from_shares({**median, **younger}) / CHINA_IFR


class Constants:
    """A table of constants in which the first offer for a cell stands, with its source."""

    def __init__(self, keys: Sequence[str]) -> None:
        self.index = pd.Index(keys, name="region")
        # As arrays, since pandas would take a sixth of a small file's time here.
        self._values: dict[str, np.ndarray] = {}
        self._sources: dict[str, np.ndarray] = {}

    def _columns(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        if name not in self._values:
            self._values[name] = np.full(len(self.index), _empty(name))
            self._sources[name] = np.full(len(self.index), "", object)
        return self._values[name], self._sources[name]

    def _by_region(self, given: Any) -> Any:
        return given.reindex(self.index).to_numpy() if isinstance(given, pd.Series) else given

    def __getitem__(self, name: str) -> pd.Series:
        return pd.Series(self._columns(name)[0], self.index, copy=True)

    def source(self, name: str) -> pd.Series:
        """Return where each region's value came from."""
        return pd.Series(self._columns(name)[1], self.index, dtype=object, copy=True)

    def offer(self, name: str, values: pd.Series | float, source: pd.Series | str) -> pd.Index:
        """Fill the empty cells of a column, and return the regions that were filled."""
        own, sources = self._columns(name)
        offered = pd.Series(values, index=self.index).astype(own.dtype).to_numpy()
        taken = pd.isna(own) & pd.notna(offered)
        np.copyto(own, offered, where=taken)
        np.copyto(sources, np.asarray(self._by_region(source), object), where=taken)
        return self.index[taken]

    def withdraw(self, name: str, regions: pd.Series) -> None:
        """Empty a column for the regions marked true."""
        (own, sources), marked = self._columns(name), self._by_region(regions).astype(bool)
        own[marked], sources[marked] = _empty(name), ""


def _empty(name: str) -> Any:
    return np.datetime64("NaT", "ns") if name in DATE_CONSTANTS else np.nan


def from_files(
    sources: Sequence[Source], keys: Sequence[str], year: int, changes: Changes, people: pd.Series
) -> Constants:
    """Return what the user's files give, the earlier file winning, and list disagreements.

    The populations in `people` overrule every file.
    """
    constants = Constants(keys)
    constants.offer("population", people, "--population")
    for source in sources:
        given = pd.DataFrame(index=constants.index)
        if source.constants is not None:
            latest = _for_year(source.constants, year).groupby("region").last()
            given = latest.drop(columns="year").reindex(constants.index)
        for name in given:
            constants.offer(name, given[name], source.label)
            for key in given.index[given[name].notna() & (given[name] != constants[name])]:
                values = {"before": given[name][key], "after": constants[name][key]}
                reason = f"{source.label} disagrees with an earlier file, whose value is used"
                changes.add(key, reason, column=name, **({} if name in DATE_CONSTANTS else values))
        if source.ages is not None:
            constants.offer("from_bands", _age_effects(source, keys, year, changes), source.label)
    return constants


def _derive(constants: Constants) -> None:
    """Work out the constants that the files give in another form."""
    population = constants["population"]
    summaries = pd.DataFrame(
        {n: constants[n] for n in ("aged_65_older", "aged_70_older", "median_age")}
    )
    effects = summaries.apply(_effect_from_summaries, axis=1)
    for name, values, origin in (
        ("area", population / constants["density"], "density"),
        ("beds_per_thousand", constants["beds_per_100k"] / 100, "beds_per_100k"),
        ("beds_per_thousand", 1000 * constants["beds"] / population, "beds"),
        ("age_effect", constants["ifr"] / CHINA_IFR, "ifr"),
        ("age_effect", constants["from_bands"], "from_bands"),
        ("age_effect", effects.where(constants["aged_65_older"].notna()), "aged_65_older"),
        ("age_effect", effects, "aged_70_older"),
    ):
        constants.offer(name, values, constants.source(origin))


def offer_authors(
    constants: Constants, names: Sequence[str], authors: Authors, countries: Mapping[str, str]
) -> None:
    """Fill gaps from the authors' row for each region's country."""
    for name in authors.constants.columns.intersection(names):
        values = authors.constants[name].reindex(list(countries.values())).set_axis(list(countries))
        constants.offer(name, values, "authors")


def complete(
    constants: Constants,
    authors: Authors,
    known: Gazetteer,
    first_case: pd.Series,
    needed: Callable[[str], bool],
) -> None:
    """Fill every gap for the regions in `first_case`, and warn about defaults that are `needed`."""
    _derive(constants)
    own = {key: key for key in known.countries}
    offer_authors(constants, ["area"], authors, own)
    offer_authors(constants, [*DEFAULTS, "attention_date"], authors, known.parents | own)
    constants.offer("attention_date", first_case, "default")
    defaults = {"area": constants["population"] / DEFAULT_DENSITY, **DEFAULTS}
    defaulted: dict[tuple[str, ...], list[str]] = {}
    for name, value in defaults.items():
        keys = constants.offer(name, value, "default").intersection(first_case.index)
        shown = f"{DEFAULT_DENSITY:g} people per km2" if name == "area" else f"{value:.3g}"
        if len(keys) and (needed(name) or (name == "age_effect" and needed("ifr"))):
            defaulted.setdefault(tuple(keys), []).append(f"{name} ({shown})")
    for regions, names in defaulted.items():
        logger.warning("Using the default %s for %s.", ", ".join(names), some(regions))
    constants.offer("ifr", constants["age_effect"] * CHINA_IFR, constants.source("age_effect"))


def _repeat_yearly(weather: pd.DataFrame, dates: pd.DatetimeIndex) -> pd.DataFrame:
    """Fill each row on `dates` from the same day of other years, then by interpolation."""
    weather = weather.reindex(columns=dates).T
    same_day = weather.groupby(np.arange(len(dates)) % DAYS_PER_YEAR)
    return same_day.ffill().fillna(same_day.bfill()).interpolate(limit_direction="both").T


def weather(
    own: pd.DataFrame, constants: Constants, authors: Authors, known: Gazetteer, keys: Sequence[str]
) -> xr.DataArray | None:
    """Return the weather index: a region's `own` by date, else the authors' for its country."""
    countries = known.parents | {key: key for key in known.countries}
    borrowed = [k for k in keys if k not in own.index and countries.get(k) in authors.weather.index]
    theirs = authors.weather.loc[[countries[key] for key in borrowed]].set_axis(borrowed)
    constants.offer("weather", pd.Series(1.0, own.index), "files")
    constants.offer("weather", pd.Series(1.0, borrowed), "authors")
    constants.offer("weather", 1.0, "default")
    tables = [table for table in (own, theirs) if not table.empty]
    if not tables:
        return None
    first, last = min(t.columns.min() for t in tables), max(t.columns.max() for t in tables)
    dates = pd.date_range(first, max(last, first + pd.Timedelta(days=DAYS_PER_YEAR - 1)), unit="ns")
    table = pd.concat([_repeat_yearly(t, dates) for t in tables]).reindex(keys)
    return xr.DataArray(table.to_numpy(), {"region": list(keys), "date": dates}, ("region", "date"))


def table(constants: Constants, known: Gazetteer, keys: Sequence[str]) -> pd.DataFrame:
    """Return the panel's constants, followed by a `_source` column for each."""
    frame = pd.DataFrame(
        {
            "name": [known.names[key] for key in constants.index],
            "vensim_name": [vensim_name(k) if k in known.countries else k for k in constants.index],
            **{name: constants[name] for name in (*NUMBERS, *DATES)},
            **{name: constants[name] for name in INTERVENTIONS if constants[name].notna().any()},
            **{f"{name}_source": constants.source(name) for name in _SOURCED},
        },
        index=constants.index,
    )
    frame.loc[frame["population"].isna(), "population_source"] = UNKNOWN
    if parents := {key: known.parents[key] for key in keys if key in known.parents}:
        frame["country"] = [parents.get(key, "") for key in frame.index]
    return frame.loc[list(keys)]
