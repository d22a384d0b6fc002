"""A submission's report: one page that needs no network, with a chart for every place."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from epiloop.analysis.hubs.forecaster import Series
from epiloop.analysis.report.templates import template
from epiloop.analysis.wording import short

_SHOWN = 16  # weeks of data
_WIDTH, _HEIGHT = 300, 120
_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)


def _chart(reported: np.ndarray, bands: np.ndarray) -> dict[str, Any]:
    """Lay out a place's reports, and its quantiles by level and week from the newest report on."""
    top = max(np.nanmax(reported), min(bands.max(), 2 * bands[3].max())) * 1.05 or 1.0
    x = np.linspace(4, _WIDTH - 4, len(reported) + bands.shape[1] - 1)

    def points(at: np.ndarray, values: np.ndarray) -> list[str]:
        pairs = zip(at, _HEIGHT * (1 - values / top), strict=True)
        return [f"{a:.0f},{b:.0f}" for a, b in pairs if np.isfinite(b)]

    lines = [points(x[len(reported) - 1 :], band) for band in bands]
    return {
        "top": short(top),
        "dots": "".join(f"M{point}h0" for point in points(x[: len(reported)], reported)),
        "bands": [" ".join(lines[k] + lines[-1 - k][::-1]) for k in (0, 1)],
        "median": " ".join(lines[2]),
    }


def _section(series: Series, trends: pd.DataFrame) -> dict[str, Any]:
    paths, rows = series.paths, trends[trends["target"] == series.label]
    reported = paths.reported.tail(_SHOWN)
    first = paths.weeks.get_loc(reported.index[-1])
    ahead = slice(first, first + paths.steps + 1)
    bands = np.quantile(paths.draws[:, ahead], _LEVELS, axis=0)
    places = [
        row | _chart(reported.to_numpy()[:, k], bands[..., k]) | {"ahead": bands[::2, 1:, k].T}
        for k, row in enumerate(rows.to_dict("records"))
    ]
    return {
        "label": series.label,
        "places": sorted(places, key=lambda place: place["location"] != paths.total),
        "directions": rows["direction"][rows["location"] != paths.total].value_counts(),
        "since": reported.index[0].date(),
        "weeks": paths.weeks[ahead].date,
    }


def page(title: str, drawn: Sequence[Series], trends: pd.DataFrame, notes: Sequence[str]) -> str:
    """Return the report. All that it prints is escaped."""
    sections = [_section(series, trends) for series in drawn]
    return template("submission.html").render(
        title=title, sections=sections, notes=notes, width=_WIDTH, height=_HEIGHT
    )
