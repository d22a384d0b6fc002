"""Back-calculation: the infections that will be reported, from the reports that they became."""

import numpy as np
from scipy import ndimage, signal

from epiloop.data_pipeline.preparing.counts import find_backlogs, spread_backlogs
from epiloop.models.timeline import interpolated

_NARROW, _WIDE = 5.0, 14.0  # days, the standard deviations of two Gaussian smoothers
_ROUNDS = 6  # of Richardson-Lucy. They undo about 80% of the blur of a wave that lasts a month
_FEW = 0.01  # reports a day: none at all would have no logarithm


def blurred(series: np.ndarray, days: float) -> np.ndarray:
    """Smooth (day, region) values, which are taken for 0 beyond both ends."""
    return ndimage.gaussian_filter1d(series, days, axis=0, mode="constant")


def smoothed(series: np.ndarray, days: float) -> np.ndarray:
    """Return local means of the known (day, region) values. Gaps too long for that stay NaN."""
    known = blurred(np.isfinite(series) * 1.0, days)
    return blurred(np.nan_to_num(series), days) / np.where(known > 0.01, known, np.nan)


def bridged(series: np.ndarray) -> np.ndarray:
    """Fill gaps along straight lines, and hold both ends. A region with no values gets 0."""
    day = np.arange(len(series))
    return interpolated(day, day, series)


def without_backlogs(reports: np.ndarray) -> np.ndarray:
    """Spread each backlog among daily reports over the days before it. It is no wave."""
    found = [{day: usual for day, usual in find_backlogs(x).items() if usual} for x in reports.T]
    return np.array(list(map(spread_backlogs, reports.T, found))).T


def daily_level(reports: np.ndarray, lead: int) -> np.ndarray:
    """Return reports without their noise, more smoothed where under one day a week has any.

    The first reports' level holds for `lead` days before them, and there were none until then.
    """
    day = np.arange(len(reports))[:, None]
    reports = np.where(day < np.isfinite(reports).argmax(axis=0) - lead, 0.0, reports)
    weekly = 7 * smoothed(np.where(np.isfinite(reports), reports > 0, np.nan), _WIDE)
    narrow, wide = (bridged(smoothed(reports, days)) for days in (_NARROW, _WIDE))
    return wide + (2 * np.nan_to_num(weekly) - 1).clip(0, 1) * (narrow - wide) + _FEW


def _delayed(series: np.ndarray, delay: float) -> np.ndarray:
    """Pass a flow through two stocks, by Euler steps of a day, as the equations do."""
    return _leaving(_leaving(series, delay / 2), delay / 2)


def _leaving(series: np.ndarray, stay: float) -> np.ndarray:
    return signal.lfilter([0, 1 / stay], [1, 1 / stay - 1], series, axis=0)


def renewal(flow: np.ndarray, latent: float, infectious: float) -> np.ndarray:
    """Return ln(new infections a day for each infectious person), if this flow were all of them."""
    return np.log(flow / (infectious * (_leaving(_leaving(flow, latent), infectious) + _FEW / 10)))


def back_calculated(level: np.ndarray, delay: float) -> np.ndarray:
    """Return the flow that gives this level of reports after a delay (Goldstein and others, 2009).

    It is the deconvolution of Richardson and Lucy, which keeps the total.
    """
    ahead = round(delay)
    level = np.pad(level, [(0, 8 * ahead), (0, 0)], mode="edge")
    flow = np.roll(level, -ahead, axis=0)
    flow[-ahead:] = level[-1]

    def looking_back(ratio: np.ndarray) -> np.ndarray:
        return _delayed(blurred(ratio, _NARROW)[::-1], delay)[::-1]

    seen = looking_back(np.ones(level.shape)).clip(min=1e-9)
    for _ in range(_ROUNDS):
        expected = smoothed(_delayed(flow, delay), _NARROW) + _FEW / 10
        flow = flow * looking_back(level / expected) / seen
    return flow[: -8 * ahead].clip(min=_FEW / 10)
