"""Compare forms of the correlated likelihood, without looking at the final test.

    python benchmarks/likelihood_forms.py synthetic
    python benchmarks/likelihood_forms.py cut-off

`synthetic` fits each form's own parameters to the gap between noisy synthetic reports and the true
model. `cut-off` finds each form's best fit to the data up to 2020-07-29, and scores its forecast
to 2020-09-30, which has no uncertainty in the parameters. Both use the 30 most populous countries.
"""

import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize

import epiloop
from epiloop.analysis.estimates.paths import quantiles
from epiloop.analysis.estimates.tables import fitted_counts
from epiloop.analysis.forecasting.forecast import forecast
from epiloop.analysis.forecasting.hubverse import QUANTILES, weekly
from epiloop.analysis.parameter_files import read_parameters
from epiloop.analysis.synthetic.reports import synthesise
from epiloop.analysis.validation.holdout import score
from epiloop.data_pipeline.panel import Panel
from epiloop.inference.run import infer
from epiloop.inference.settings import Settings
from epiloop.models.backends.batching import compiled
from epiloop.models.choices.settings import with_constants
from epiloop.models.correlated import PARAMETERS, CorrelatedWeeks, with_correlated_errors
from epiloop.models.nations import MODEL
from epiloop.models.observations import Observation, term_arguments
from epiloop.models.problems.problem import Problem
from epiloop.models.problems.terms import report_terms
from epiloop.models.quantities import Values
from epiloop.models.record import Model
from epiloop.models.simulation import simulate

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


def on_synthetic_data(panel: Panel) -> None:
    problem, likelihood = Problem(MODEL, panel), CorrelatedWeeks()
    truth = read_parameters(panel.published, problem)
    drawn = Problem(MODEL, synthesise(problem, truth, np.random.default_rng(100), noise=0.1)[0])
    true = simulate(replace(problem, fitting=False), truth, ["reported_cases", "reported_deaths"])
    mean = np.hstack([true[f"reported_{name}"].to_numpy().T for name in drawn.counts])
    counts = np.hstack(list(drawn.counts.values()))
    observation, lanes = Observation("any", "mean", "dispersion", likelihood), counts.shape[1]
    weeks = report_terms(observation, counts, np.isfinite(counts).astype(int))
    factors = [float(truth[f"{name}_dispersion_factor"]) for name in ("case", "death")]
    dispersion = np.outer(factors, truth["dispersion"]).ravel()

    @compiled
    @jax.value_and_grad
    def loss(x: jax.Array, tails: float) -> jax.Array:
        errors = {"error_persistence": x[0], "error_momentum": x[1], "any_error": jnp.exp(x[2:])}
        v = Values(errors, error_tails=tails, dispersion=dispersion)
        expected = term_arguments(observation, v, jnp.asarray(weeks.of(mean)), weeks.data)
        return -likelihood.log_density(*expected, weeks.data).sum()

    for name, (tails, held) in FORMS.items():
        limits = [(held.get(p.name, p.low), held.get(p.name, p.high)) for p in PARAMETERS]
        limits += [(-6, 1)] * lanes
        start = np.mean(limits, axis=1)
        found = optimize.minimize(loss, start, (np.float64(tails),), jac=True, bounds=limits)
        print(f"{name}: log density {-found.fun:.0f}; persistence, momentum {found.x[:2].round(2)}")


def on_an_earlier_cut_off(panel: Panel) -> None:
    panel = panel.select(until=END)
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
    world = epiloop.load("nations-2020")
    largest = world.select(list(world.constants["population"].nlargest(30).index))
    {"synthetic": on_synthetic_data, "cut-off": on_an_earlier_cut_off}[sys.argv[1]](largest)
