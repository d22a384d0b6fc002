from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from epiloop.analysis.quick_runs import quick_run
from epiloop.models.simulation import Change, simulate

NAMES = ["reported_cases", "reported_deaths", "true_deaths", "reproduction_number"]


@pytest.mark.parametrize("solver", ["euler", "heun"])
def test_the_native_loop_gives_the_results_of_simulate(run, solver):
    problem, draws = replace(run.problem(), solver=solver), run.posterior.parameters()
    ramp = np.linspace([1, 1, 1], [1, 1.3, 0.5], len(problem.dates))
    schedule = {"transmission_rate": Change(ramp, 0.01)}
    xr.testing.assert_allclose(
        quick_run(problem, draws, NAMES, schedule=schedule),
        simulate(problem, draws, NAMES, schedule=schedule),
        rtol=1e-10,
    )


def test_reports_scatter_as_each_draws_dispersion_says(run):
    draws = run.posterior.parameters()
    result = quick_run(run.problem(), draws, NAMES, reports=np.random.default_rng(0))
    mean = result["reported_cases"]
    squares = (result["cases"] - mean) ** 2 / (mean + draws["scatter"] * mean**2)
    np.testing.assert_allclose(squares.mean(["draw", "date"]), 1, atol=0.08)
