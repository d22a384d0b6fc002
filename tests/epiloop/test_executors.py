from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from epiloop.models.simulation import Change, simulate

NAMES = ["reported_cases", "reported_deaths", "true_deaths", "reproduction_number"]


def test_the_native_loop_gives_the_results_of_xla(run, monkeypatch):
    problem, draws = run.problem(), run.posterior.parameters()
    ramp = np.linspace([1, 1, 1], [1, 1.3, 0.5], len(problem.dates))
    by_draw = np.linspace(0, 0.01, draws.sizes["draw"])[:, None, None]
    schedule = {"transmission_rate": Change(ramp, by_draw)}
    wanted = simulate(problem, draws, schedule=schedule)[NAMES]
    monkeypatch.setattr("epiloop.models.simulation._solver", lambda _: pytest.fail("it used XLA"))
    xr.testing.assert_allclose(simulate(problem, draws, NAMES, schedule=schedule), wanted, 1e-10)


def test_xla_takes_over_for_other_solvers(run):
    problem, point = replace(run.problem(), solver="heun"), run.posterior.best
    xr.testing.assert_allclose(simulate(problem, point, NAMES), simulate(problem, point)[NAMES])


def test_reports_scatter_as_each_draws_dispersion_says(run):
    draws = run.posterior.parameters()
    result = simulate(run.problem(), draws, NAMES, reports=np.random.default_rng(0))
    mean = result["reported_cases"]
    squares = (result["cases"] - mean) ** 2 / (mean + draws["scatter"] * mean**2)
    np.testing.assert_allclose(squares.mean(["draw", "date"]), 1, atol=0.08)
