"""What can be read from a series of cases: incidence, R, and how early measures came."""

import numpy as np
import pandas as pd
from scipy.stats import gamma

from epiloop.data_pipeline.panel import Panel
from epiloop.models.transfer.least_squares import PEOPLE, WEEK

SERIAL_MEAN, SERIAL_SD = 4.7, 2.9
"""Days between the symptoms of a case and of those it infects. The paper gives no values."""

_LONGEST_INTERVAL = 30  # days
_PRIOR_SHAPE, _PRIOR_RATE = 1.0, 0.2  # Cori et al.'s gamma prior on R, with mean and sd 5
_STRINGENT, _FAST_GROWTH = 40, 1.5  # the paper's thresholds: index, and incidence gained a day


def incidence(cases: pd.Series, population: float) -> pd.Series:
    """Return cases per 100,000 people over the week that ends on each day."""
    return cases.rolling(WEEK, min_periods=1).sum() * PEOPLE / population


def serial_interval() -> np.ndarray:
    """Return the probability of a serial interval of 1, 2, … days, from a gamma distribution."""
    edges = np.append(0, np.arange(1, _LONGEST_INTERVAL + 1) + 0.5)
    scale = SERIAL_SD**2 / SERIAL_MEAN
    weights = np.diff(gamma.cdf(edges, SERIAL_MEAN / scale, scale=scale))
    return weights / weights.sum()


def reproduction_number(cases: pd.Series) -> pd.Series:
    """Return the posterior mean of R over the week that ends on each day (Cori et al. 2013).

    Gaps are interpolated, and negative counts taken as zero.
    """
    counts = cases.clip(lower=0).interpolate().fillna(0.0)
    pressure = np.convolve(counts, np.append(0, serial_interval()))[: len(counts)]
    weekly = pd.DataFrame({"cases": counts, "pressure": pressure}).rolling(WEEK).sum()
    estimate = (_PRIOR_SHAPE + weekly["cases"]) / (_PRIOR_RATE + weekly["pressure"])
    return estimate.where(weekly["pressure"] > 0)


def continued(cases: pd.Series, r: float, until: pd.Timestamp) -> pd.Series:
    """Return daily cases carried on to `until` at a constant reproduction number."""
    dates, weights = pd.date_range(cases.index[0], until), serial_interval()[::-1]
    values = [*np.zeros(len(weights)), *cases]
    for _ in range(len(dates) - len(cases)):
        values.append(r * np.dot(weights, values[-len(weights) :]))
    return pd.Series(values[len(weights) :], dates)


def first_day(happened: pd.Series) -> pd.Timestamp:
    """Return the first date on which a series is true, or NaT."""
    return happened.idxmax() if happened.any() else pd.NaT


def stringency_timing(panel: Panel) -> pd.DataFrame:
    """Return, by region, how many days strict measures came before incidence grew fast."""
    rows = {}
    for region in panel.regions:
        series = panel.series.sel(region=region, drop=True).to_dataframe()
        growth = incidence(series["cases"], panel.constants.at[region, "population"]).diff()
        rows[region] = (
            first_day(series["stringency"] > _STRINGENT),
            first_day(growth > _FAST_GROWTH),
        )
    table = pd.DataFrame(rows, ["stringent", "fast_growth"]).T.apply(pd.to_datetime)
    return table.assign(lead_days=(table["fast_growth"] - table["stringent"]).dt.days)
