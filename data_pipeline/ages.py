"""The effect of a population's ages on fatality."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping

import numpy as np

# Infection fatality for ages 0-9, 10-19, ... 80+ (Verity et al. 2020), as the authors used it.
IFR_BY_DECADE = np.array(
    [1.61e-5, 6.95e-5, 3.09e-4, 8.44e-4, 1.61e-3, 5.95e-3, 1.93e-2, 4.28e-2, 7.8e-2]
)
CHINA_IFR = 0.006371200085  # those rates weighted by China's ages in 2017: the unit of `age_effect`
OLDEST = 100  # where an open band such as 65+ is taken to end
# Of the reference population. Chosen so that coarsened five-year bands give back their own IFR.
_SCALE, _SHAPE = 75, 5

Band = tuple[float, float]  # from this age up to, but not including, that one

_FILLER = re.compile(
    r"\([^\d()]*(\d{4})?\)|\b(population|pop|working|ages?|aged|years?|yrs|old|total|y|(fe)?males?)\b|[()]"
)


def parse_band(label: str) -> Band | None:
    """Return the ages that a label such as `0-9`, `age_80_plus` or `Under 15 years` covers."""
    words = re.sub(
        r"(?<=[a-z])(?=\d)|(?<=\d)(?=[a-z])|_", " ", unicodedata.normalize("NFKC", label).lower()
    )
    text = " ".join(_FILLER.sub(" ", words).split()).strip(", ")
    if match := re.fullmatch(r"(\d\d?) ?(?:[-– ]|to) ?(\d{1,3})", text):
        low, high = int(match[1]), int(match[2]) + 1
        return (low, high) if low < high else None
    if match := re.fullmatch(r"(?:under|below|lt|<) ?(\d\d?)", text):
        return 0, int(match[1])
    upwards = (
        r"(\d{1,3}) ?(?:\+|plus|(?:and|or) (?:over|above|older|more|up))|(?:over|ge|>=|≥) ?(\d+)"
    )
    if match := re.fullmatch(upwards, text):
        return int(match[1] or match[2]), math.inf
    return None


def _reference_share(ages: Iterable[float]) -> np.ndarray:
    """Return the share below each age where the number aged a is proportional to exp(-(a/75)^5)."""
    from scipy.special import gammainc  # slow to import

    return gammainc(1 / _SHAPE, (np.fromiter(ages, float) / _SCALE) ** _SHAPE)


def ifr_from_shares(younger: Mapping[float, float]) -> float:
    """Return the age-weighted IFR, given the share of people who are younger than some ages.

    Between those ages the share is a monotone cubic (PCHIP) of the share in a reference
    population, which thins out with age. So only bands that straddle a decade are affected.
    """
    from scipy.interpolate import PchipInterpolator  # slow to import

    known = {0.0: 0.0, **{a: s for a, s in sorted(younger.items()) if 0 < a < OLDEST}, OLDEST: 1.0}
    curve = PchipInterpolator(_reference_share(known), np.maximum.accumulate(list(known.values())))
    return float(np.diff(curve(_reference_share([*range(0, 90, 10), OLDEST]))) @ IFR_BY_DECADE)


def ifr_from_bands(people: Mapping[Band, float]) -> float:
    """Return the age-weighted IFR from the finest of these bands that cover every age once.

    Return NaN if no choice of bands does.
    """
    chains: dict[float, list[Band]] = {0: []}  # the most bands that reach each age without a gap
    for band in sorted(band for band, count in people.items() if count >= 0):
        low, high = band
        if low in chains and len(chains[low]) >= len(chains.get(high, [])):
            chains[high] = [*chains[low], band]
    top = max(chains)
    counts = np.cumsum([people[band] for band in chains[top]])
    if top < 85 or len(counts) < 2 or counts[-1] <= 0:
        return math.nan
    ends = [high for _, high in chains[top]]
    return ifr_from_shares(dict(zip(ends, counts / counts[-1], strict=True)))
