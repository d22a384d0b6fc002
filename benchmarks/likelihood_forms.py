"""Compare forms of the correlated likelihood by best fits, on data that end before the final test.

    python benchmarks/likelihood_forms.py

Each form is fitted to the 30 most populous countries up to 2020-07-29, and scored on the weeks
from there to 2020-09-30. The forecasts hold the errors and the reporting noise, but no uncertainty
in the parameters.
"""

from dataclasses import replace

import pandas as pd
import xarray as xr

import epiloop
from epiloop.analysis.estimates import quantiles
from epiloop.analysis.estimates_tables import fitted_counts
from epiloop.analysis.forecast import forecast
from epiloop.analysis.hubverse import QUANTILES, weekly
from epiloop.analysis.validation.holdout import score
from epiloop.inference.run import infer
from epiloop.inference.settings import Settings
from epiloop.models.correlated import with_correlated_errors
from epiloop.models.nations import MODEL
from epiloop.models.problem import Problem
from epiloop.models.record import Model
from epiloop.models.settings import with_constants

CUTOFF, END = "2020-07-29", "2020-09-30"
NORMAL = 1000
FORMS = {  # degrees of freedom, and the values held
    "AR(2), t5": (5, {}),
    "AR(2), normal": (NORMAL, {}),
    "AR(1), t5": (5, {"error_momentum": 0.0}),
    "AR(2), t5, persistence 0.8": (5, {"error_persistence": 0.8}),
    "independent weeks, t5": (5, {"error_momentum": 0.0, "error_persistence": 0.0}),
}


def form(tails: float, held: dict[str, float]) -> Model:
    """Hold parameters by narrow bounds, so that all forms share their compiled code."""
    model = with_constants(with_correlated_errors(MODEL), {"error_tails": tails})
    narrow = {k: {"low": x, "typical": x + 5e-4, "high": x + 1e-3} for k, x in held.items()}
    table = tuple(replace(p, **narrow.get(p.name, {})) for p in model.parameters)
    return replace(model, parameters=table)


def scored(early: Problem, best: xr.Dataset, whole: Problem) -> pd.DataFrame:
    cutoff, tests = early.clock.last, whole.panel.series["tests"]
    series = early.panel.series.reindex(date=whole.panel.dates).assign(tests=tests)
    ahead = replace(early, panel=replace(early.panel, series=series))
    run = forecast(ahead, best, draws=200, variables=(), since=cutoff)
    rows = {}
    for name in ("cases", "deaths"):
        predicted = quantiles(weekly(run[name], cutoff), QUANTILES)
        found = score(predicted, weekly(fitted_counts(whole, name), cutoff))
        rows[name] = {key: float(found[key].mean()) for key in ("inside_95", "wis", "wis_log")}
        rows[name]["wis_log_1"] = float(found["wis_log"].sel(horizon=1).mean())
    return pd.DataFrame(rows).T


def main() -> None:
    panel = epiloop.load("nations-2020", until=END)
    panel = panel.select(list(panel.constants["population"].nlargest(30).index))
    settings = Settings("map", shared="estimate", flat_means=True)
    models = {name: form(*choice) for name, choice in FORMS.items()} | {"default": MODEL}
    start = None
    for name, model in models.items():
        early = Problem(model, panel.select(until=CUTOFF))
        restarts = 8 if start is None or name == "default" else 0
        best = infer(early, replace(settings, restarts=restarts), init=start).best
        start = start or best.drop_vars([key for key in best if "error_" in str(key)])
        print(f"\n{name}: log density {float(best['log_density'].sum()):.0f}")
        print({k: round(float(x), 3) for k, x in best.items() if "mean_" in k and "error" in k})
        print(scored(early, best, Problem(MODEL, panel)).round(3), flush=True)


if __name__ == "__main__":
    main()
