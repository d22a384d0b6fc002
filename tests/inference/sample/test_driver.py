"""Kept draws come from one frozen kernel, and what fails adapts again."""

import time
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

from epiloop import Parameter
from epiloop.inference import checkpoint, run
from epiloop.inference.diagnostics.verdict import diagnose
from epiloop.inference.run import infer
from epiloop.inference.sample.nuts_sampler import Nuts
from epiloop.inference.settings import CONVERGING, Settings

SETTINGS = Settings(warmup=30, restarts=0, shared="published")
HELD = replace(SETTINGS, hold={"mean_level": 52.0})  # so that regions are independent


def failing(monkeypatch, label, times, converged=False):
    """Make the verdict pass every region but R1, whose first `times` sets of draws fail."""
    seen = []

    def judge(posterior):
        found, first = diagnose(posterior), float(posterior.draws["level"][0, 0, 1])
        seen.extend({first} - set(seen))
        rows = found.by_region.assign(verdict="sound", ess_bulk=500.0, r_hat=1.0)
        if bad := seen.index(first) < times:
            rows.loc["R1", ["verdict", "ess_bulk", "r_hat"]] = label, 10, 1.3
        checks = tuple(x._replace(share=float(converged or not bad)) for x in found.checks)
        return replace(found, by_region=rows, checks=checks)

    monkeypatch.setattr(run, "diagnose", judge)


def test_the_kernel_is_the_same_for_every_kept_draw(lines, monkeypatch):
    kernels, draw = [], Nuts.draw
    monkeypatch.setattr(
        Nuts,
        "draw",
        lambda self, k, *x: kernels.append(jax.tree.map(np.copy, k)) or draw(self, k, *x),
    )
    fit = infer(lines.problem(), replace(SETTINGS, draws=70))
    assert len(kernels) == 70 and (fit.stats["step_size"].std("draw") < 1e-12).all()
    jax.tree.map(np.testing.assert_array_equal, kernels[0], kernels[-1])


@pytest.mark.parametrize(
    ("settings", "label", "redone", "dropped"),
    [
        (HELD, "unsound", [0, 1, 0, 0], 100),
        (SETTINGS, "stuck", [1, 1, 1, 1], 100),
        (SETTINGS, "unsound", [1, 1, 1, 1], 220),  # since a longer run is tried first
    ],
)
def test_only_draws_that_depend_on_a_failed_region_are_dropped(
    lines, monkeypatch, tmp_path, settings, label, redone, dropped
):
    first = infer(lines.problem(), replace(settings, draws=100))
    failing(monkeypatch, label, 1)
    fit = infer(lines.problem(), settings, checkpoint=tmp_path)
    changed = (fit.draws["level"] != first.draws["level"]).any(["chain", "draw"])
    assert changed.values.tolist() == redone
    assert diagnose(fit).by_region["dropped_draws"].tolist() == [dropped * x for x in redone]
    steps = [x.stats["n_steps"].mean(["chain", "draw"])[1] for x in (first, fit)]
    assert steps[1] > 1.4 * steps[0] or steps[1] > 40  # however well its further warm-up mixed
    assert f"{dropped} earlier draws a chain were dropped" in diagnose(fit).verdict
    assert (fit.stats["step_size"].std("draw") < 1e-12).all()
    np.testing.assert_allclose(
        *(x.draws["level"].mean(["chain", "draw"]) for x in (fit, first)), atol=0.1
    )

    longer = infer(lines.problem(), replace(settings, draws=110), checkpoint=tmp_path)
    xr.testing.assert_identical(longer.draws.isel(draw=slice(100)), fit.draws)


def test_one_region_of_many_draws_again_given_the_kept_means(lines, monkeypatch, tmp_path):
    problem, given, draw = lines.problem(40), [], Nuts.draw
    first = infer(problem, replace(SETTINGS, draws=100), checkpoint=tmp_path)
    failing(monkeypatch, "unsound", 1)
    monkeypatch.setattr(
        Nuts, "draw", lambda self, k, c, n: given.append(c.hyper.mean[:, 0]) or draw(self, k, c, n)
    )
    fit = infer(problem, SETTINGS, checkpoint=tmp_path)
    changed = (fit.draws["level"] != first.draws["level"]).any(["chain", "draw"])
    assert np.flatnonzero(changed).tolist() == [1]
    for means in (np.stack(given, 1), fit.draws["mean_level"]):
        np.testing.assert_array_equal(means, first.draws["mean_level"])
    assert "given the kept draws of the means" in diagnose(fit).verdict

    mean, covariance = lines.exact(problem)
    pull = covariance[:, -2:] @ np.linalg.inv(covariance[-2:, -2:])  # of the two held values
    mean += pull @ ([fit.held["mean_slope"], fit.held["curve"]] - mean[-2:])
    covariance -= pull @ covariance[-2:]
    redone = fit.draws["level"].to_numpy()[..., 1:2]
    lines.assert_within_monte_carlo_error(redone, mean[1:2], covariance[1:2, 1:2])

    longer = infer(problem, replace(SETTINGS, draws=105), checkpoint=tmp_path)
    xr.testing.assert_identical(longer.draws.isel(draw=slice(100)), fit.draws)


@pytest.mark.parametrize("settings", [HELD, SETTINGS, replace(HELD, method="demc", warmup=20)])
def test_a_fit_killed_while_it_adapts_again_resumes_to_the_same_draws(
    lines, monkeypatch, tmp_path, settings
):
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_SAVES", 0.05)
    failing(monkeypatch, "stuck", 1)
    unbroken = infer(lines.problem(), settings)
    for sweep in (140, 200):

        def kill(stage, done, total, sweep=sweep):
            if stage == CONVERGING and done >= sweep:
                raise ZeroDivisionError

        with pytest.raises(ZeroDivisionError):
            infer(lines.problem(), settings, checkpoint=tmp_path, progress=kill)
    resumed = infer(lines.problem(), settings, checkpoint=tmp_path)
    xr.testing.assert_identical(resumed.draws, unbroken.draws)
    assert not list(tmp_path.glob("again-*"))


def test_time_that_runs_out_in_a_further_warm_up_leaves_the_earlier_draws(lines, monkeypatch):
    first, clock = infer(lines.problem(), replace(SETTINGS, draws=100)), [0.0]
    failing(monkeypatch, "stuck", 1)
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])

    def run_out(stage, done, total):
        clock[0] += 1e4 * (stage == CONVERGING and done > 140)

    xr.testing.assert_identical(
        infer(lines.problem(), SETTINGS, progress=run_out).draws, first.draws
    )


def test_a_converged_fit_gives_up_on_a_region_unless_it_is_to_persist(lines, monkeypatch, tmp_path):
    monkeypatch.setattr(run.constants, "PATIENCE", 1)
    failing(monkeypatch, "unsound", 3, converged=True)
    dropped = [
        int(
            infer(lines.problem(), HELD, checkpoint=tmp_path, persistent=x).stats["dropped_draws"][
                1
            ]
        )
        for x in (False, False, True)
    ]
    assert dropped[0] == dropped[1] == 100 and dropped[2] >= 300


@pytest.mark.slow
def test_chains_that_stick_in_a_funnel_are_named(lines):
    def funnel(v):
        squares = sum(v[f"x{index}"] ** 2 for index in range(9))
        return {"funnel": 200 + v.y**2 / 18 + 9 * v.y / 2 + squares * jnp.exp(-v.y) / 2}

    problem = lines.problem()
    more = [Parameter(f"x{index}", "ratio", -300, 300, 0.1) for index in range(9)]
    parameters = (*problem.model.parameters, Parameter("y", "ratio", -15, 15, 0), *more)
    problem = replace(problem, model=replace(problem.model, parameters=parameters, penalty=funnel))
    fit = infer(problem, Settings(draws=200, shared="published"))
    found, y = diagnose(fit), fit.draws["y"]
    wrong = (abs(y.mean(["chain", "draw"])) > 1) | (abs(y.std(["chain", "draw"]) - 3) > 1)
    repeats = (y.diff("draw") == 0).mean("draw").max("chain") > 0.5
    assert all(region in found.at_fault for region in y["region"][wrong].values)
    assert all("mostly stuck" in found.reasons[region] for region in y["region"][repeats].values)
