"""Habits and accidents of reporting, found in one region's daily counts. NaN is no report."""

import numpy as np

WEEK = 7
_PATTERN_WEEKS = 8
_LARGE = 20.0  # reports a day, above which a week says no more about the pattern
_EVEN = 5.0  # reports' worth of belief that all weekdays are alike
_BACKLOG_RATIO, _BACKLOG_SIZE = 3.0, 20.0
_MOST_INCOMPLETE = 10  # days
_NEARLY_ALL = 0.05  # the share that a complete day may lack
_SIGNIFICANT = 3.5  # standard deviations


def weekday_factors(counts: np.ndarray) -> np.ndarray:
    """Return seven factors with a mean of 1, the first for the weekday of the first count.

    Each is that weekday's recent counts over the means of the weeks centred on them.
    """
    padded = np.pad(counts, WEEK // 2, constant_values=np.nan)
    level = np.lib.stride_tricks.sliding_window_view(padded, WEEK).mean(axis=1)
    days = np.flatnonzero(np.isfinite(level))[-WEEK * _PATTERN_WEEKS :]
    weight = 1 / (1 + level[days] / _LARGE)
    seen, due = (np.bincount(days % WEEK, weight * x[days], WEEK) for x in (counts, level))
    factors = (seen + _EVEN) / (due + _EVEN)
    return factors / factors.mean()


def backlogs(counts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Mark the days of each report whose daily rate is far above any in the week on either side.

    `lengths` has the days that a report covers, on the last of them. A last report of a week or
    more is never marked, since an epidemic can triple in that time.
    """
    found, ends = np.zeros(len(counts), bool), np.flatnonzero(lengths)
    for end in ends:
        first = max(end + 1 - lengths[end], 0)
        near = np.r_[counts[max(first - WEEK, 0) : first], counts[end + 1 : end + 1 + WEEK]]
        edge = lengths[end] >= WEEK and end in (ends[0], ends[-1])
        if np.isfinite(near).sum() >= WEEK - 2 and not edge:
            most = _BACKLOG_RATIO * np.nanmax(near) * (end + 1 - first) + _BACKLOG_SIZE
            found[first : end + 1] = counts[first : end + 1].sum() > most
    return found


def awaited(counts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Mark the last zeros if, a week or two before, that weekday's count came with a later one."""
    found, days = np.zeros(len(counts), bool), np.flatnonzero(np.isfinite(counts))
    joined = (lengths == 0) & np.isfinite(counts)
    for day in days[::-1]:
        if counts[day] > 0 or day < 2 * WEEK or not (joined[day - WEEK] or joined[day - 2 * WEEK]):
            break
        found[day] = True
    return found


def incomplete(counts: np.ndarray, lengths: np.ndarray, shortfall: float) -> np.ndarray:
    """Mark the last days if they fall away faster than an epidemic can, as late reports make them.

    Each day is compared with the same weekday a week before. The last must lack `shortfall` of what
    the days before it promise, and by far more than such comparisons scatter. The days before go
    too, as long as they fall short. A real turn is slower, and must not be mistaken for this.
    """
    found, days = np.zeros(len(counts), bool), np.flatnonzero(np.isfinite(counts))
    if shortfall >= 1 or len(days) < 3 * WEEK:
        return found
    level = np.log(np.where(counts < 0, np.nan, counts)[: days[-1] + 1] + 0.5)
    change = level[WEEK:] - level[:-WEEK]
    recent, earlier = (x[np.isfinite(x)] for x in (change[-11:-4], change[-18:-4]))
    if not (len(recent) and np.isfinite(change[-1])):
        return found
    length = max(min(lengths[days[-1]], WEEK), 1)
    trend = min(np.median(recent), np.median(earlier))
    jumps = abs(change[length:] - change[:-length])[:-4]
    due = length * np.exp(level[-1 - WEEK] + min(trend, 0))
    scatter = max(np.median(np.r_[0, jumps[np.isfinite(jumps)]]), np.sqrt(2 / due))
    # In a whole week an epidemic can turn, so a weekly report must lack the share twice over.
    least = -np.log1p(-shortfall) * (2 if length == WEEK else 1)
    if min(trend, trend / 2) - change[-1] < max(least, _SIGNIFICANT * scatter):
        return found
    short = change[::-1][:_MOST_INCOMPLETE] < trend - max(_NEARLY_ALL, scatter / 2)
    found[days[-1] + 1 - np.cumprod(short).sum() : days[-1] + 1] = True
    return found
