"""The economic cost of restrictions, sector by sector (the paper's Annex C)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from epiloop.analysis.papers.transfer.indicators import continued, first_day, reproduction_number
from epiloop.data_pipeline.errors import InputError

DAYS_PER_MONTH = 30
_SECTORS = 16
# Activity was surveyed in these spans of days after the reopening: 27 April to 2 May and 9 to
# 14 June in the paper.
_WINDOWS = ((7, 12), (50, 55))


def illustrative_sectors() -> pd.DataFrame:
    """Return 16 invented sectors of equal weight, which span the ranges of the paper's Table 1.

    The survey behind the paper's own table is not public.
    """
    hit = np.linspace(1, 0, _SECTORS)
    columns = {
        "weight": 1.0,
        "shutdown_activity": 75 - 45 * hit,
        "reopening_activity": 90 - 45 * hit,
        "recovery_months": 8.2 + 2.3 * hit**2,  # squared, which gives the paper's mean of 9.0
    }
    names = [f"illustrative {number}" for number in range(1, _SECTORS + 1)]
    return pd.DataFrame(columns, pd.Index(names, name="sector"))


def window_means(r: pd.Series, reopening: pd.Timestamp) -> list[float]:
    """Return the mean of a daily R in each of the two spans when activity was measured."""
    spans = [reopening + pd.to_timedelta(window, unit="D") for window in _WINDOWS]
    return [float(r[first:last].mean()) for first, last in spans]


def _check_r(r: float, what: str) -> None:
    if not 0 <= r <= 1:
        raise InputError(
            f"The cost model needs R between 0 and 1, and {what} is {r:.3g}. Above 1, cases never "
            "fall to the level at which restrictions end."
        )


@dataclass(frozen=True)
class Timeline:
    """When restrictions begin, ease and end. Durations are in days."""

    shutdown: pd.Timestamp
    reopening: pd.Timestamp
    threshold: float = 300.0
    """Cases a day that contact tracing can handle. Restrictions end below it."""
    adjustment: int = 21
    longest: int = 300
    horizon: int = 36 * DAYS_PER_MONTH

    def __post_init__(self) -> None:
        if not self.shutdown < self.reopening < self.latest_end:
            raise InputError(
                f"The reopening, {self.reopening:%Y-%m-%d}, must come after the shutdown, "
                f"{self.shutdown:%Y-%m-%d}, and within {self.longest} days of it."
            )
        if not self.threshold > 0:
            raise InputError(f"The threshold must be above 0 cases a day, not {self.threshold}.")

    @property
    def latest_end(self) -> pd.Timestamp:
        return self.shutdown + pd.Timedelta(days=self.longest)

    def under_threshold(self, cases: pd.Series) -> pd.Timestamp:
        """Return the first day after the shutdown with few and falling cases, or NaT."""
        low = (cases < self.threshold) & (cases.diff() <= 0)
        return first_day(low[self.shutdown : self.latest_end])

    def end(self, cases: pd.Series) -> pd.Timestamp:
        """Return the day on which recovery starts, which is not before firms have adjusted."""
        day = self.under_threshold(cases)
        adjusted = self.reopening + pd.Timedelta(days=self.adjustment)
        return max(self.latest_end if pd.isna(day) else day, adjusted)


@dataclass(frozen=True, eq=False)
class Economy:
    """Sectors whose activity is linear in R, through its values in shutdown and after reopening."""

    sectors: pd.DataFrame
    """As from `read_sectors`."""
    timeline: Timeline
    shutdown_r: float
    reopening_r: float

    def __post_init__(self) -> None:
        _check_r(self.shutdown_r, "R under the shutdown")
        _check_r(self.reopening_r, "R after the reopening")
        if not self.shutdown_r < self.reopening_r:
            raise InputError(
                f"The cost model needs R to rise with activity, but it is {self.shutdown_r:.3g} "
                f"under the shutdown and {self.reopening_r:.3g} after the reopening."
            )

    def activity(self, r: float, end: pd.Timestamp) -> pd.DataFrame:
        """Return each sector's daily share of normal activity, for reopening at R until `end`."""
        _check_r(r, "the strategy's")
        when = self.timeline
        closed, opened = (
            self.sectors[f"{k}_activity"].to_numpy() / 100 for k in ("shutdown", "reopening")
        )
        along = (r - self.shutdown_r) / (self.reopening_r - self.shutdown_r)
        eased = np.clip(closed + along * (opened - closed), 0, 1)
        dates = pd.date_range(when.shutdown, periods=when.horizon, name="date")

        def ramp(start: pd.Timestamp, days: np.ndarray | int) -> np.ndarray:
            return np.clip(((dates - start).days.to_numpy()[:, None] + 1) / (days + 1), 0, 1)

        recovery = np.round(self.sectors["recovery_months"].to_numpy() * DAYS_PER_MONTH)
        level = closed + (eased - closed) * ramp(when.reopening, when.adjustment)
        level = level + (1 - eased) * ramp(end, recovery)  # (16)
        return pd.DataFrame(level, dates, self.sectors.index)

    def cost(self, r: float, end: pd.Timestamp) -> pd.Series:
        """Return each sector's loss, in months of the whole economy's normal value added."""
        share = self.sectors["weight"] / self.sectors["weight"].sum()
        return share * (1 - self.activity(r, end)).sum() / DAYS_PER_MONTH

    def strategy_r(self, cases: pd.Series) -> float:
        """Return the mean R of a run's cases from the reopening to the end of restrictions."""
        restricted = slice(self.timeline.reopening, self.timeline.end(cases))
        return float(reproduction_number(cases)[restricted].mean())

    def curve(self, cases: pd.Series, values: np.ndarray) -> pd.DataFrame:
        """Return the cost of holding R at each value, after `cases` up to the reopening.

        `relative_cost` is against keeping R where the shutdown had it.
        """
        when = self.timeline

        def outcome(r: float) -> tuple[float, pd.Timestamp, float]:
            _check_r(r, "a point of the curve")
            end = when.end(continued(cases[: when.reopening], r, when.latest_end))
            return r, end, self.cost(r, end).sum()

        table = pd.DataFrame(map(outcome, values), columns=["r", "restrictions_end", "cost"])
        return table.assign(relative_cost=table["cost"] / outcome(self.shutdown_r)[2])
