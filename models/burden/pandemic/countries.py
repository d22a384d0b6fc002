"""Regions within a country: what they share, and what one borrows when it has no data itself."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Array

from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.places import country_of_subdivision
from epiloop.data_pipeline.storing import day_numbers
from epiloop.models.burden.pandemic import variants
from epiloop.models.numerics import log
from epiloop.models.quantities import Parameter, Values
from epiloop.models.record import Frame, Inputs

WITHIN = {"care_seeking": 0.27, "death_registration": 0.4, "fatality": 0.5, "later_fatality": 0.4}
"""By parameter, the spread of one country's parts as a share of that between countries."""
WORLD_VACCINATED = {
    "2021-01-01": 0.0, "2021-04-01": 0.05, "2021-07-01": 0.26, "2021-10-01": 0.46,
    "2022-01-01": 0.59, "2022-04-01": 0.65, "2022-07-01": 0.67, "2023-01-01": 0.69,
}  # fmt: skip
"""The share of the world's people with a first dose (Our World in Data)."""
VACCINES_SPREAD = pd.Timestamp("2021-06-30")
"""Data that end by this day, and have no vaccinations, are taken to have had none."""
_TAPER = 90.0  # days in which doses fall by e, from the end of their data to that of the reports
_DOUBTS = {"fatality": (15.0, 0.9, 1.7), "death_registration": (20.0, 0.5, 1.0)}
"""A prior's width is times `chronic` ÷ the first number, within the other two: IFRs were measured,
and deaths are well registered, where health care is good."""
_MEMBER = "part_of_"
_WORLD = "the world"


def countries(panel: Panel) -> pd.Series:
    """Return by region the country of which it is a part, or "" if it is none's or is not known."""
    stated = dict(panel.constants.get("country", pd.Series()).dropna())
    found = {key: stated.get(key) or country_of_subdivision(key) for key in panel.regions}
    return pd.Series(found, dtype=object)


def _doubt(panel: Panel, name: str) -> pd.Series:
    """Return by region a factor on a prior's width."""
    chronic = panel.constants.reindex(panel.regions, columns=["chronic"])["chronic"]
    usual, least, most = _DOUBTS.get(name, (1.0, 1.0, 1.0))
    return (chronic / usual).clip(least, most).fillna(1.0)


def country_parameters(parameters: tuple[Parameter, ...], panel: Panel) -> tuple[Parameter, ...]:
    """Return a shared factor for each country that has parts, on each parameter of `WITHIN`."""
    known, found = countries(panel), []
    for country, parts in known[known != ""].groupby(known):
        for p in (p for p in parameters if p.name in WITHIN):
            share = math.sqrt(1 - WITHIN[p.name] ** 2) * _doubt(panel, p.name)[parts.index].mean()
            name, sd = f"{p.name}_in_{country}", p.sd and p.sd * share
            found.append(Parameter(name, p.unit, p.low, p.high, 1.0, "log10", shared=True, sd=sd))
    return tuple(found)


def log_with_country(v: Values, name: str) -> Array:
    """Return the logarithm of a region's own factor times its country's."""
    keys = ((key, f"{name}_in_{key.removeprefix(_MEMBER)}") for key in v if key.startswith(_MEMBER))
    return log(v[name]) + sum(v[member] * log(v[factor]) for member, factor in keys if factor in v)


def _doses(panel: Panel, name: str) -> pd.DataFrame:
    """Return doses a person by date and region, and NaN for a region without data on them."""
    if name not in panel.series:
        return pd.DataFrame(np.nan, panel.dates, panel.regions)
    doses = pd.DataFrame(panel.values(name), panel.dates, panel.regions)
    doses = doses / panel.constants["population"]
    since = doses[::-1].notna().cumsum().eq(0)[::-1].cumsum()
    filled = doses.interpolate().mask(doses.gt(0).cumsum() == 0, 0.0) * np.exp(-since / _TAPER)
    return filled.loc[:, doses.notna().any()].reindex(columns=panel.regions)


@dataclass(frozen=True, eq=False)
class Lenders:
    """By region, its takeovers and its doses: its own, or else its country's or the world's."""

    country: pd.Series
    takeovers: pd.DataFrame  # day numbers, by region and rung
    doses: Mapping[str, pd.DataFrame]  # a person, by series, date and region
    borrowed: Mapping[str, Mapping[str, str]]  # by kind of data and region, from where

    @classmethod
    def of(cls, panel: Panel) -> "Lenders":
        country, table = countries(panel), panel.variants
        family = country.mask(country == "", country.index.to_series())
        named = table[variants.rungs(table).notna()]
        own = dict(list(named.groupby("region")))
        pooled = dict(list(named.groupby(named["region"].map(family))))
        world = variants.takeover_days(named[:0])
        usual = {key: variants.takeover_days(pooled[key]) for key in pooled.keys() & set(country)}
        takeovers = {}
        borrowed: dict[str, dict[str, str]] = {"variants": {}, "vaccinations": {}}
        for key in panel.regions:
            days = usual.get(country[key], world)
            takeovers[key] = variants.takeover_days(own[key], days) if key in own else days
            if key not in own:
                borrowed["variants"][key] = country[key] if country[key] in usual else _WORLD

        doses = {name: _doses(panel, name) for name in ("vaccinations", "boosters")}
        lacking = {name: x.columns[x.isna().all()] for name, x in doses.items()}
        for name, given in doses.items():
            means = given.T.groupby(family).mean().T
            given[lacking[name]] = means[family[lacking[name]]].to_numpy()
        first = doses["vaccinations"]
        dates, shares = zip(*WORLD_VACCINATED.items(), strict=True)
        so_far = np.interp(day_numbers(panel.dates), day_numbers(list(dates)), shares)
        for key in lacking["vaccinations"]:
            if first[key].notna().any():
                borrowed["vaccinations"][key] = country[key] or "its parts"
            elif panel.dates[-1] > VACCINES_SPREAD:
                first[key], borrowed["vaccinations"][key] = np.diff(so_far, prepend=0), _WORLD
        doses = {name: x.fillna(0.0) for name, x in doses.items()}
        return cls(country, pd.DataFrame(takeovers).T, doses, borrowed)


@dataclass(frozen=True, eq=False)
class WithLenders:
    """A model's `inputs`, and those for which a region needs the others, found once for all."""

    inputs: Callable[[Panel, Frame], Inputs]
    lenders: Lenders
    lag: int  # days from an infection until its sample is taken

    def __call__(self, panel: Panel, frame: Frame) -> Inputs:
        found, regions = self.inputs(panel, frame), panel.regions
        known = set(regions) <= set(self.lenders.country.index)
        lenders = self.lenders if known else Lenders.of(panel)
        days, country = lenders.takeovers.loc[regions].to_numpy(), lenders.country[regions]
        dates = pd.date_range(frame.dates[0], periods=len(frame.dates) + 1)
        share = variants.curves(days - self.lag, dates, panel.dates[-1])
        steps = {f"{name}_or_later": share[name][:-1] for name in variants.ERAS}
        steps["subvariants"] = (share["ba2"] + share["ba5"] + share["later"])[:-1]
        rising = {name: np.diff(x, axis=0) for name, x in share.items()}
        steps["early_turnover"] = rising["alpha"] + rising["delta"]
        steps["omicron_turnover"] = rising["omicron"]
        steps["subvariant_turnover"] = rising["ba2"] + rising["ba5"] + rising["later"]
        for name, doses in lenders.doses.items():
            doses = doses.loc[: panel.dates[-1], regions].reindex(frame.dates, method="ffill")
            steps[f"observed_{name}"] = doses.fillna(0).to_numpy() * frame.constants["population"]

        members = {f"{_MEMBER}{key}": (country == key).to_numpy(float) for key in lenders.country}
        members.pop(_MEMBER, None)
        vaccinating = found.switches["vaccinating"] or steps["observed_vaccinations"].any()
        return replace(
            found,
            steps={**found.steps, **steps},
            regional={**found.regional, **members},
            switches={**found.switches, "vaccinating": bool(vaccinating)},
            widths={
                name: np.where(country != "", share, 1.0) * _doubt(panel, name).to_numpy()
                for name, share in WITHIN.items()
            },
        )
