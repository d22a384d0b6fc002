"""Simulation-based calibration (Talts and others, 2018) on an SIR model.

Its priors are fixed, so each region is a replicate of its own. The data come from NumPy alone.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from epiloop import Constant, Model, Observation, Panel, Parameter
from epiloop.inference.run import infer
from epiloop.inference.sample.moves import correction
from epiloop.inference.settings import Settings
from epiloop.inference.target import Block, Target
from epiloop.models.problems.problem import Problem

REPLICATES, DAYS, POPULATION, RECOVERY, DISPERSION = 192, 30, 1e6, 0.2, 0.3
PARAMETERS = (
    Parameter("transmission", "1/day", 0.25, 0.45, 0.35, sd=0.03),
    Parameter("seed", "people", 10, 1000, 100, "log10", sd=0.3),
)


def start(v):
    return {"susceptible": POPULATION + 0 * v.seed, "infectious": v.seed}


def rates(v):
    infections = v.transmission * v.infectious * v.susceptible / POPULATION
    changes = {"susceptible": -infections, "infectious": infections - RECOVERY * v.infectious}
    return changes, {"reported_cases": infections}


MODEL = Model(
    "sir",
    PARAMETERS,
    start,
    rates,
    (Observation("cases", "reported_cases", "dispersion"),),
    (Constant("dispersion", "ratio", DISPERSION),),
    nearly_normal=True,
)


def replicates():
    rng = np.random.default_rng(0)
    transmission = stats.truncnorm.rvs(-10 / 3, 10 / 3, 0.35, 0.03, REPLICATES, random_state=rng)
    seed = 10 ** stats.truncnorm.rvs(-10 / 3, 10 / 3, 2, 0.3, REPLICATES, random_state=rng)
    susceptible, infectious, means = POPULATION, seed, []
    for _ in range(4 * DAYS):
        means.append(infections := transmission * infectious * susceptible / POPULATION)
        susceptible = susceptible - infections / 4
        infectious = infectious + (infections - RECOVERY * infectious) / 4
    cases = rng.negative_binomial(1 / DISPERSION, 1 / (1 + DISPERSION * np.array(means[::4]).T))
    names = pd.Index([f"R{index}" for index in range(REPLICATES)], name="region")
    coords = {"region": names, "date": pd.date_range("2020-03-01", periods=DAYS, unit="ns")}
    series = xr.Dataset({"cases": (("region", "date"), cases.astype(float))}, coords)
    panel = Panel(series, pd.DataFrame({"population": POPULATION}, names))
    return Problem(MODEL, panel), {"transmission": transmission, "seed": seed}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("coarse", "accept_step"), [(False, True), (True, True), (True, False)], ids=str
)
def test_ranks_are_uniform_if_and_only_if_the_draws_are_exact(monkeypatch, coarse, accept_step):
    problem, truth = replicates()
    if coarse:
        daily = Target(replace(problem, model=replace(MODEL, time_step=1.0)))
        monkeypatch.setattr(Target, "surrogate", lambda _, region: Block(daily, region))
    if not accept_step:
        monkeypatch.setattr(correction, "accepted", lambda uniform, *_: uniform > -1)
    fit = infer(problem, Settings(chains=3, warmup=30, draws=45))
    assert (fit.stats["accepted"].mean() < 0.9) == (coarse and accept_step)
    thinned = fit.draws.isel(draw=slice(14, None, 15))  # nine draws, so ten possible ranks
    ranks = [(thinned[name] < x).sum(["chain", "draw"]) for name, x in truth.items()]
    least = min(stats.chisquare(np.bincount(x, minlength=10)).pvalue for x in ranks)
    assert least > 0.005 if accept_step else least < 1e-6
