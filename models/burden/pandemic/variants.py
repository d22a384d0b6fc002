"""Variants as a ladder of takeovers, each a logistic curve fitted to a region's sequences."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from epiloop.data_pipeline.reading.vocabulary import UNNAMED_VARIANT, means
from epiloop.data_pipeline.storing import day_numbers


class Rung(NamedTuple):
    """A group of variants. Its curve is the share of it and of all later groups."""

    name: str
    names: str  # a pattern for what users call them
    date: str  # on which it passed half of the sequences, in the median country
    spread: float  # days, of that date between countries
    time: float  # days in which its odds grow by e


# The dates and times are those of CoVariants' sequences from 150 countries.
_AFTER = (
    r"later omicron|\b(xbb|bq|ba\.2\.75|ba\.2\.86|ch\.1|eg\.5|jn\.1)|\b22[d-z]\b|\b2[34][a-z]\b"
)
LADDER = (
    Rung(
        "alpha",
        r"alpha|beta|gamma|lambda|\bmu\b|b\.1\.1\.7\b|b\.1\.351|\bp\.1\b|\b20[hij]\b",
        *("2021-03-20", 60, 14),
    ),
    Rung("delta", r"delta|b\.1\.617\.2|\bay\.|\b21[aij]\b", "2021-07-05", 40, 8),
    Rung("omicron", r"omicron|b\.1\.1\.529|\bba\.1|\b21[km]\b", "2021-12-24", 12, 4.5),
    Rung("ba2", r"\bba\.2|\b21l\b|\b22c\b", "2022-03-07", 30, 10),
    Rung("ba5", r"\b(ba\.[45]|bf\.7|be\.1)|\b22[ab]\b", "2022-06-20", 20, 10),
    Rung("later", _AFTER, "2022-11-10", 30, 13),
)
ERAS = ("alpha", "delta", "omicron")
"""The rungs that have a severity of their own."""
_OMICRON = [rung.name for rung in LADDER].index("omicron") + 1
_OFFSETS = np.arange(-300, 301, 2.0)  # days from the usual date, among which a region's is sought
_MOST_SEQUENCES = 30.0  # that a sample counts as: sequencing is not random
_MISLABELLED = 0.02
_UNDER_WAY = 0.02  # a takeover that has reached this share when the data end goes on in forecasts


def rung_of(name: str) -> float:
    """Return a variant's place on the ladder: 0 for the first strains, and NaN if it is unknown."""
    found = [k for k, rung in enumerate(LADDER, 1) if re.search(rung.names, name.lower())]
    return max(found) if found else 0 if means(UNNAMED_VARIANT, name) else np.nan


def rungs(table: pd.DataFrame) -> pd.Series:
    """Return `rung_of` for each row of `Panel.variants`."""
    return table["variant"].map({name: rung_of(name) for name in table["variant"].unique()})


def takeover_days(table: pd.DataFrame, usual: np.ndarray | None = None) -> np.ndarray:
    """Return the day number on which each rung passes half, from rows of `Panel.variants`.

    It is the posterior mean, about the `usual` days or else the world's. Rows of several regions
    are pooled. Where Omicron's lineages are not told apart, their days stay the usual ones.
    """
    days = day_numbers([rung.date for rung in LADDER]) * 1.0 if usual is None else usual.copy()
    place = rungs(table)
    table, place = table[place.notna()], place.dropna().to_numpy(float)
    size = table["total_sequences"].fillna(np.inf).clip(lower=1e-9).to_numpy(float)
    weight = table["share"].fillna(0).to_numpy(float) / (1 / size + 1 / _MOST_SEQUENCES)
    seen, sample = np.unique(day_numbers(table["date"]), return_inverse=True)
    for k, rung in enumerate(LADDER[: _OMICRON if (place <= _OMICRON).all() else None]):
        # Sequences that nobody named say little once Delta has come: many are of later variants.
        told = weight * ((place > 0) | (k < _OMICRON - 1))
        later, earlier = (np.bincount(sample, told * x, len(seen)) for x in (place > k, place <= k))
        tried = days[k] + _OFFSETS
        share = special.expit((seen - tried[:, None]) / rung.time)
        share = _MISLABELLED + (1 - 2 * _MISLABELLED) * share
        density = np.log(share) @ later + np.log(1 - share) @ earlier
        density -= 4 * np.log1p((_OFFSETS / rung.spread) ** 2 / 7)  # Student's t
        days[k] = special.softmax(density) @ tried
    return days


def curves(days: np.ndarray, dates: pd.DatetimeIndex, last: pd.Timestamp) -> dict[str, np.ndarray]:
    """Return each rung's curve as (date, region), from (region, rung) takeover days.

    Nothing is foreseen: a takeover that has not begun by the `last` day of data never does.
    """
    now, end = day_numbers(dates)[:, None], day_numbers([last])[0]
    found, later = {}, np.zeros((len(dates), len(days)))
    for rung, day in reversed(list(zip(LADDER, days.T, strict=True))):
        begun = special.expit((end - day) / rung.time) > _UNDER_WAY
        found[rung.name] = later = np.maximum(later, begun * special.expit((now - day) / rung.time))
    return found
