"""The days that each row of a table covers."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from epiloop.data_pipeline.changes import rows
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.reading import vocabulary as words
from epiloop.data_pipeline.reading.columns import (
    ALL_COUNTS,
    COUNT_FIELDS,
    OBSERVED_FIELDS,
    SERIES,
    says_longer,
)
from epiloop.data_pipeline.reading.forms.calendar import Dating
from epiloop.data_pipeline.reading.sources import Reading
from epiloop.data_pipeline.schema import IMPORTED, OBSERVED
from epiloop.data_pipeline.storing import day_numbers

_DAYS = {"day": 1, "week": 7, "fortnight": 14, "four weeks": 28}
_MONTHS = {"month": 1, "quarter": 3}
_SINCE_LAST, _IRREGULAR = "since-last", "irregular"
_JUDGED = 12  # regions that show whether counts are rolling sums
_SAID = {_SINCE_LAST: "the days since the row before", "four weeks": "four weeks"}


def _cadence(days: np.ndarray) -> str | None:
    """Return the period that the gaps between these days show, or None if they are too few."""
    gaps = np.diff(days)
    if not len(gaps):
        return None
    usual = np.median(gaps)
    if usual < 2:
        return "day"
    dates = pd.DatetimeIndex(days.astype("datetime64[D]"))
    calendar = max(dates.is_month_end.mean(), dates.is_month_start.mean()) > 0.7
    for name, length in (("month", 30.4), ("quarter", 91.3)):
        if abs(usual - length) <= (2.5 if calendar else 1.5):
            return name
    for name, length in list(_DAYS.items())[1:]:
        whole = np.abs((gaps + 1) % length - 1) <= (len(gaps) > 3)  # a day early or late
        if whole.mean() >= 0.75 and (np.abs(gaps - length) <= 1).mean() >= 0.4:
            return name
    if len(gaps) < 3:
        return None
    weeks = (days[-1] - days[0]) // 7 + 1
    if (np.abs(gaps - usual) <= usual // 6).mean() >= 0.8 or len(days) >= 0.85 * weeks * len(
        set(days % 7)
    ):
        return _SINCE_LAST  # a fixed gap, or fixed weekdays
    if (gaps == 1).mean() >= 0.3:
        return "day"
    return "week" if (gaps == 7).mean() >= 0.4 else _IRREGULAR


def _lengths(days: np.ndarray, period: str, forward: bool) -> np.ndarray:
    """Return the days that each row covers: up to its date, or from it if `forward`.

    That is the gap to the neighbouring row, unless rows are missing in it. Three like gaps in a
    row are a change of schedule.
    """
    gaps = np.diff(days)
    if period in _MONTHS:
        edges = pd.DatetimeIndex((days + (not forward)).astype("datetime64[D]"))
        other = edges + pd.DateOffset(months=_MONTHS[period] * (1 if forward else -1))
        usual = np.abs(day_numbers(other) - day_numbers(edges))
    else:
        usual = np.full(len(days), _DAYS.get(period) or (np.median(gaps) if len(gaps) else 1))
    if not len(gaps):
        return usual.astype(int)
    if forward:
        gaps, usual = gaps[::-1], usual[::-1]
    alike = (np.abs(np.diff(gaps)) <= gaps[1:] // 9) & (gaps[1:] >= 7)
    steady = np.convolve(np.r_[alike[1:] & alike[:-1], 0, 0], np.ones(3))[: len(gaps)] > 0
    whole = (gaps < 1.5 * usual[1:]) | steady | (period == _SINCE_LAST)
    covered = np.where(whole, gaps, usual[1:])
    unlike = not 2 / 3 < covered[0] / usual[0] < 1.5 and period != _SINCE_LAST
    lengths = np.r_[covered[0] if unlike and len(set(covered[:2])) == 1 else usual[0], covered]
    return lengths[:: -1 if forward else 1].astype(int)


def _apart(days: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Flag the earliest periods that do not overlap: of rolling weekly totals, every seventh."""
    kept, last = np.zeros(len(days), dtype=bool), -np.inf
    for row in range(len(days)):
        if days[row] - lengths[row] >= last:
            kept[row], last = True, days[row]
    return kept


def _periods(
    label: str,
    series: pd.DataFrame,
    days: Mapping[str, np.ndarray],
    named: str | None,
    usual: str,
    ask: bool,
) -> dict[str, str]:
    """Return each region's period: its own if its dates show one, and else the file's."""
    own = {region: _cadence(own) for region, own in days.items()}
    votes = Counter[str]()
    for region, period in own.items():
        votes[period or "day"] += len(days[region]) if period else 0
    usual = named or (max(votes, key=votes.__getitem__) if votes.total() else usual)
    if usual == _IRREGULAR:
        counts = series.filter(OBSERVED)
        if ask and counts.size and counts.median().max() >= 5:
            raise InputError(
                f"{label}: its dates are several days apart, and follow no schedule. If each row "
                "counts everything since the row before, add --period since-last. If it counts "
                "one day, and the other days are unknown, add --period day."
            )
        usual = "day"
    return {
        region: usual if named or period in (None, _IRREGULAR) or len(days[region]) < 3 else period
        for region, period in own.items()
    }


def looks_rolling(counts: pd.Series) -> bool:
    """Whether daily counts, by region and date, are sums over seven days.

    A day's noise then leaves the sum a week after it entered, so the steps lack the frequencies of
    a week. By Whittle's likelihood that must beat both plain noisy counts and a random walk.
    """
    fits, points = np.zeros(3), 0
    for region in counts.groupby("region").sum().nlargest(_JUDGED).index:
        own = counts[region].asfreq("D").to_numpy()
        steps = np.nan_to_num(np.diff(own) / np.sqrt(np.maximum(own[1:] + own[:-1], 20)))
        if np.count_nonzero(steps) < 21 or (own % 1 > 0).any():
            continue
        turns = np.pi * np.fft.rfftfreq(len(steps))
        power = np.abs(np.fft.rfft(steps - np.linspace(steps[0], steps[-1], len(steps)))) ** 2
        power, turns = power[turns > 0.3], turns[turns > 0.3]  # slower ones are the epidemic's
        shapes = np.array([np.sin(7 * turns) ** 2 + 0.05, np.sin(turns) ** 2, 1 + 0 * turns])
        fits -= np.log(shapes).sum(1) + len(turns) * np.log((power / shapes).mean(1) + 1e-12)
        points += len(turns)
    return bool(fits[0] - fits[1:].max() > max(3, 0.05 * points))


def _window(label: str, series: pd.DataFrame, name: str, fields: Mapping[str, str]) -> int:
    """Return the days that a count on every day is summed over, or 0 if it is that day's alone."""
    header = fields.get(name, "")
    if words.mentions(words.MEAN, header) or name not in fields:
        return 0
    if says_longer(header) or words.mentions(words.SEVEN_DAYS, header):
        return 7
    if words.mentions(words.FOURTEEN_DAYS, header):
        return 14
    if words.mentions(words.ROLLING, header) or (
        name in OBSERVED and f"total_{name}" not in series and looks_rolling(series[name].dropna())
    ):
        raise InputError(
            f"{label}: {header!r} has a row for every day, but looks like a rolling sum or mean. "
            "If each is the sum of seven days, add --period week. If each is one day's count or a "
            "mean, add --period day."
        )
    return 0


def _without_rolling(
    label: str, series: pd.DataFrame, fields: Mapping[str, str], period: str, reading: Reading
) -> pd.DataFrame:
    """Of totals over periods that overlap, keep those that count each day once."""
    for name in series.columns.intersection(ALL_COUNTS):
        if (
            period == "day"
            and not reading.forms.period
            and (days := _window(label, series, name, fields))
        ):
            series = series.assign(**{f"{name}_days": np.where(series[name].notna(), days, np.nan)})
        if f"{name}_days" not in series:
            continue
        given = series.loc[series[name].notna(), f"{name}_days"].dropna()
        kept = [
            _apart(day_numbers(own.index.get_level_values("date")), own.to_numpy())
            for _, own in given.groupby("region")
        ]
        if len(rolling := given.index[~np.concatenate([np.zeros(0, dtype=bool), *kept])]):
            series = series.copy()
            parts = [name, f"{name}_days", *[IMPORTED] * (name == "cases")]
            series.loc[rolling, series.columns.intersection(parts)] = np.nan
            why = f"their totals of {name} overlap others, as rolling totals do"
            alone = series.loc[rolling].filter(SERIES).isna().all(axis=1).to_numpy()
            reading.ledger.leave_keys(rolling, why, [name])
            reading.ledger.leave_keys(rolling[alone], why)
            reading.note(
                f"Left out {rows(len(rolling))} of {label}: {why}; --period day keeps them"
            )
    return series


def _declared(series: pd.DataFrame, lengths: np.ndarray) -> pd.DataFrame:
    for name in ALL_COUNTS:
        given = series.filter([name, f"total_{name}"]).notna().any(axis=1)
        if given.any() and (lengths > 1).any():
            series = series.assign(**{f"{name}_days": np.where(given, lengths, np.nan)})
    return series


def with_periods(
    label: str, series: pd.DataFrame, fields: Mapping[str, str], dating: Dating, reading: Reading
) -> tuple[pd.DataFrame, str]:
    """Return the series dated by each period's last day, with its length, and what was decided."""
    forms = reading.forms
    if "days" in series:
        lengths, series = series["days"].to_numpy(), series.drop(columns="days")
        if not forms.period:
            series = _without_rolling(label, _declared(series, lengths), fields, "", reading)
            return series, "the days from its start to its end (--period)"
    leading = series.filter(OBSERVED_FIELDS if OBSERVED_FIELDS & set(series) else COUNT_FIELDS)
    counted = leading.notna().any(axis=1).to_numpy()
    regions, dates = (series.index.get_level_values(level) for level in ("region", "date"))
    places = pd.Series(np.flatnonzero(counted)).groupby(regions[counted].to_numpy())
    rows_of, numbers = {region: own.to_numpy() for region, own in places}, day_numbers(dates)
    days = {region: numbers[own] for region, own in rows_of.items()}
    new = [fields[name] for name in OBSERVED if name in series and name in fields]
    totals = any(f"total_{name}" in series for name in OBSERVED)
    ask = not totals and not any("daily" in h.lower() or "perday" in h.lower() for h in new)
    named = forms.period or (dating.period if dating.dated == "end" else None)
    earlier = reading.given("period")
    periods = _periods(label, series, days, named, earlier or "day", ask and not dating.period)
    if dating.period and not named and set(periods.values()) <= {"day"}:
        periods = dict.fromkeys(periods, dating.period)
    if not (new or totals or named) and not series.columns.isin(ALL_COUNTS).any():
        return series, ""  # running totals of tests or doses, on whichever days they were given
    period = Counter(periods.values()).most_common(1)[0][0] if periods else "day"
    reading.decide("period", period if periods else None)
    opening = period in _MONTHS and bool(new) and dates[counted].is_month_start.mean() > 0.7
    shown = dating.dated or ("start" if opening else None)
    forward = not dating.labelled and reading.decide("dated", shown, "end") == "start"
    lengths = np.full(len(series), np.nan)
    for region, own in rows_of.items():
        daily = periods[region] == "day" and (
            forms.period or not new or len(own) == np.ptp(days[region]) + 1
        )
        if daily:
            continue
        found = _lengths(days[region], periods[region], forward)
        if forms.period in ("week", "fortnight", "four weeks") and _cadence(days[region]) == "day":
            found[:] = _DAYS[forms.period]
        lengths[own] = found if (found > 1).any() else np.nan
    if forward:
        ends = dates + pd.to_timedelta(np.nan_to_num(lengths, nan=1) - 1, unit="D")
        moved = pd.MultiIndex.from_arrays([regions, ends], names=["region", "date"])
        reading.ledger.rekey(series.index, moved)
        series = series.set_axis(moved)
    series = _declared(series, lengths).groupby(["region", "date"]).first()
    series = _without_rolling(label, series, fields, period, reading)
    if forms.period == "day":  # or dates a week apart would be taken for weeks after all
        series = series.assign(
            **{f"{n}_days": series[n] * 0 + 1 for n in ALL_COUNTS if n in series}
        )
    said = _SAID.get(period, f"one {period}") + (
        " in most regions" if len(set(periods.values())) > 1 else ""
    )
    if dating.remark:
        return series, f"{said} (--period), in {dating.remark}"
    side = "" if period == "day" else f", {'from' if forward else 'up to'} its date (--dated)"
    return series, f"{said} (--period){side}"
