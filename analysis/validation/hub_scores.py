"""Score tables of weekly quantile forecasts against the truth, and against each other."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.analysis.forecasting.hubverse import QUANTILES, WEEK, first_week
from epiloop.analysis.hubs.files import KEYS
from epiloop.analysis.validation.holdout import score
from epiloop.analysis.validation.scores import bias, weighted_interval_score

_WEEK = ["date", *KEYS]
_MEANS = ["wis", "wis_log", "inside_50", "inside_95", "bias"]


def scored_weeks(
    forecasts: pd.DataFrame, truth: pd.Series, own: str, levels: Sequence[float] = QUANTILES
) -> pd.DataFrame:
    """Return a row for each forecast of a week that has a count, and that `own` forecasts too.

    `forecasts` has `forecast`, `date`, the hub `KEYS`, `quantile` and `value`. If `own`'s rows have
    a `horizon`, that is used, and else horizon 1 ends on the first Saturday after the date.
    """
    table = forecasts.dropna(subset=_WEEK).set_index(["forecast", *_WEEK, "quantile"])["value"]
    wide = table.unstack("quantile").reindex(columns=list(levels)).dropna().clip(lower=0)
    wide = wide.loc[[name for name in forecasts["forecast"].unique() if name in wide.index]]
    weeks = wide.index.to_frame(index=False)
    mine = forecasts[forecasts["forecast"] == own].drop_duplicates(_WEEK).copy()
    if "horizon" not in mine:
        mine["horizon"] = (mine["target_end_date"] - mine["date"].map(first_week)) // WEEK + 1
    actual = xr.DataArray(weeks.join(truth.rename("actual"), on=KEYS)["actual"].values, dims="week")
    actual = actual.where(actual >= 0)
    predicted = xr.DataArray(wide.to_numpy(), {"quantile": list(levels)}, ("week", "quantile"))
    # A hub may lack the levels of an interval, which is then not scored.
    usual = predicted.reindex(quantile=sorted({*levels, *QUANTILES}))
    scores = score(usual, actual) | {
        "wis": weighted_interval_score(predicted, actual),
        "wis_log": weighted_interval_score(np.log1p(predicted), np.log1p(actual)),  # type: ignore[arg-type]
        "bias": bias(usual, actual),
    }
    weeks = weeks.assign(**{name: np.asarray(x, float) for name, x in scores.items()})
    weeks = weeks.drop(columns="width").dropna(subset="actual")
    weeks = weeks.merge(mine[[*_WEEK, "horizon"]].astype({"horizon": int}))
    weeks.insert(len(_WEEK) + 1, "horizon", weeks.pop("horizon"))
    return weeks.merge(weeks.loc[weeks["forecast"] == own, _WEEK])


def score_tables(weeks: pd.DataFrame, own: str) -> dict[str, pd.DataFrame]:
    """Average `scored_weeks`. A ratio is `own`'s mean score over another's, on the same weeks."""
    mine = weeks.loc[weeks["forecast"] == own, [*_WEEK, "wis", "wis_log"]]
    paired = weeks.merge(mine, on=_WEEK, suffixes=("", "_ratio"))

    def averaged(*keys: str) -> pd.DataFrame:
        groups = paired.groupby(["series", *keys, "forecast"], sort=False)
        table = groups[[*_MEANS, "wis_ratio", "wis_log_ratio"]].mean()
        for name in ("wis", "wis_log"):
            table[f"{name}_ratio"] /= table[name].where(table[name] > 0)
        table.insert(0, "weeks", groups.size())
        return table.reset_index().sort_values(["series", *keys], kind="stable")

    by = {f"by-{key}": averaged(key) for key in ("horizon", "date", "region")}
    return {"backtest": averaged()} | by
