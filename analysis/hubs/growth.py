"""R and the direction in each place, from the same draws as its forecast."""

import numpy as np
import pandas as pd

from epiloop.analysis.forecasting.trends import direction
from epiloop.analysis.hubs.forecaster import Series
from epiloop.models.tracker.diseases import Disease

_LEVELS = {"": 0.5, "_lower": 0.025, "_upper": 0.975}


def trend_table(series: Series, disease: Disease | None) -> pd.DataFrame:
    """Return each place's newest week, as reported and as expected in the end, and its trend.

    R = (1 + r × latent period)(1 + r × infectious period), for the growth rate r of the reports.
    """
    paths = series.paths
    newest, rising = paths.reported.index[-1], (paths.growth > 0).mean(axis=0)
    number = np.full_like(paths.growth, np.nan)
    if disease is not None:
        periods = (disease[f"{name}_period"]["value"] for name in ("latent", "infectious"))
        number = np.prod([np.maximum(1 + paths.growth * days, 0) for days in periods], axis=0)
    drawn = {"final": paths.on(newest), "growth_rate": paths.growth, "reproduction_number": number}
    columns = {
        "target": series.label,
        "location": paths.places,
        "direction": direction(rising),
        "probability_rising": rising,
        "week": newest,
        "reported": paths.reported.iloc[-1].to_numpy(),
    }
    for name, draws in drawn.items():
        columns |= {
            name + end: np.quantile(draws, q, axis=0).round(6) for end, q in _LEVELS.items()
        }
    return pd.DataFrame(columns)
