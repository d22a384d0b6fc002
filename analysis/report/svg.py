"""A `Chart` as SVG paths and label positions.

matplotlib needs minutes for the thousand charts of a large report. These paths take a millisecond
each, stretch to any width, and leave the labels to HTML, so they stay legible on a phone.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from epiloop.analysis.figures.charts import Chart
from epiloop.analysis.wording import short

WIDTH, HEIGHT = 1000, 400
_MOST_VERTICES = 160
_MOST_DOTS = 800
_TICKS = MaxNLocator(4, steps=[1, 2, 5, 10])
_DATE_STEPS = (
    *((step, "%d %b %Y") for step in ("D", "3D", "7D", "14D")),
    *((step, "%b %Y") for step in ("MS", "2MS", "QS", "2QS")),
    *((step, "%Y") for step in ("YS", "2YS", "5YS", "25YS")),
)


def drawing(chart: Chart) -> dict[str, Any]:
    """Return what the page's template needs to draw a chart."""
    top, days = chart.top, len(chart.dates)
    x = np.linspace(0, WIDTH, days)

    def points(values: np.ndarray, most: int = _MOST_VERTICES) -> np.ndarray:
        known = np.flatnonzero(np.isfinite(values))
        if len(known) > most:
            known = known[np.linspace(0, len(known) - 1, most).round().astype(int)]
        y = HEIGHT * (1 - np.clip(values[known] / top, 0, 1.02))
        return np.column_stack([x[known], y]).round().astype(int)

    curves = [
        {
            "colour": curve.colour,
            "line": _path(points(curve.median), "l"),
            "band": _path(np.concatenate([points(curve.upper), points(curve.lower)[::-1]]), "l"),
        }
        for curve in chart.curves
    ]
    dots = {}
    if chart.data is not None:
        pale = False if chart.unfitted is None else chart.unfitted
        dots = {
            "dots": _path(points(np.where(pale, np.nan, chart.data), _MOST_DOTS), "m"),
            "pale": _path(points(np.where(pale, chart.data, np.nan), _MOST_DOTS), "m"),
        }
    levels = [level for level in _TICKS.tick_values(0, top) if 0 <= level <= top]
    return {
        "title": chart.title,
        "unit": chart.unit,
        "curves": curves,
        "dots": dots,
        "reference": chart.reference and round(HEIGHT * (1 - chart.reference / top)),
        "levels": [(round(100 * level / top, 1), short(level)) for level in levels],
        "dates": _date_ticks(chart.dates[0], chart.dates[-1]),
    }


def _path(points: np.ndarray, command: str) -> str:
    """Return relative steps: `l` joins the points, and `m` leaves a dot at each."""
    if not len(points):
        return ""
    mark = "h0" if command == "m" else ""
    steps = "".join(f"{command}{dx} {dy}{mark}" for dx, dy in np.diff(points, axis=0).tolist())
    return f"M{points[0, 0]} {points[0, 1]}{mark}{steps}"


@lru_cache(maxsize=256)
def _date_ticks(first: pd.Timestamp, last: pd.Timestamp) -> list[tuple[float, str]]:
    span = max((last - first).days, 1)
    for step, form in _DATE_STEPS:
        if len(ticks := pd.date_range(first, last, freq=step)) <= (3 if "%d" in form else 4):
            break
    places = [(round(100 * (day - first).days / span, 1), day.strftime(form)) for day in ticks]
    return [(place, label) for place, label in places if place < 93]
