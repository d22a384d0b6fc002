"""The moves beyond plain NUTS leave known posteriors as they are, and do what they are for."""

from dataclasses import replace
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from epiloop import Parameter
from epiloop.inference.diagnostics import mixing
from epiloop.inference.diagnostics.verdict import diagnose
from epiloop.inference.run import infer
from epiloop.inference.sample import constants, nuts_sampler
from epiloop.inference.sample.moves import jumps, regional_nuts
from epiloop.inference.settings import Settings

TALL_SHARE = 0.25


def two_peaks(v):
    """A tall narrow peak at 2 with a quarter of the mass, and a broad one at -2."""
    tall = np.log(TALL_SHARE / 0.02) - ((v.x - 2) / 0.02) ** 2 / 2
    broad = np.log((1 - TALL_SHARE) / 0.15) - ((v.x + 2) / 0.15) ** 2 / 2
    return {"peaks": 3 - jnp.logaddexp(tall, broad)}


def cliff(v):
    """Flat up to 1, where the density falls as a normal's of width 0.03."""
    return {"cliff": (jnp.maximum(v.x - 1, 0.0) / 0.03) ** 2 / 2}


def ripples(v):
    """A standard normal, with ripples a twentieth wide that NUTS has to follow one by one."""
    return {"ripples": v.x**2 / 2 + 2 * jnp.sin(20 * np.pi * v.x) ** 2}


def stay(target, start, offers):
    return start.position, np.zeros(len(start.region))


def with_x(lines, penalty, low, high):
    problem = lines.problem()
    parameters = (*problem.model.parameters, Parameter("x", "ratio", low, high, 0.5))
    return replace(problem, model=replace(problem.model, parameters=parameters, penalty=penalty))


@pytest.mark.slow
def test_two_peaks_of_unequal_mass_each_get_their_share(lines, monkeypatch):
    problem, settings = with_x(lines, two_peaks, -4, 4), Settings(draws=300, shared="published")
    fit = infer(problem, settings)
    in_tall = (fit.draws["x"] > 0).to_numpy()
    np.testing.assert_allclose(in_tall.mean((0, 1)), TALL_SHARE, atol=0.04)
    assert diagnose(fit).converged and (fit.best["x"] > 0).all()

    monkeypatch.setattr(jumps, "jump", stay)
    stuck = diagnose(infer(problem, replace(settings, draws=50)))
    assert not stuck.converged and stuck.at_fault == problem.regions


@pytest.mark.slow
def test_jumps_cross_ripples_without_bias(lines, monkeypatch):
    monkeypatch.setattr(constants, "CURVED", 0)
    problem, settings = with_x(lines, ripples, -6, 6), Settings(draws=250, shared="published")
    x = infer(problem, settings).draws["x"].to_numpy()
    grid = np.linspace(-6, 6, 24001)
    weight = np.exp(-np.asarray(ripples(SimpleNamespace(x=grid))["ripples"]))
    for quantity in (np.square, lambda x: np.sin(20 * np.pi * x) ** 2):
        drawn = quantity(x).mean(2)[..., None]
        exact = np.average(quantity(grid), weights=weight)
        assert abs(drawn.mean() - exact) < 4 * mixing.mean_error(drawn)

    monkeypatch.setattr(jumps, "jump", stay)
    slow = infer(problem, settings).draws["x"].to_numpy()
    assert mixing.ess_bulk(x).mean() > 3 * mixing.ess_bulk(slow).mean()


@pytest.mark.slow
def test_halved_steps_take_a_cliff_without_bias_or_divergences(lines):
    fit = infer(with_x(lines, cliff, -1, 9), Settings(draws=400, warmup=80, shared="published"))
    x, tail = fit.draws["x"].to_numpy(), 0.03 * np.sqrt(np.pi / 2)
    for edge, share in ((1.0, tail / (2 + tail)), (0.0, (1 + tail) / (2 + tail))):
        beyond = (x > edge).mean(2)[..., None]
        assert abs(beyond.mean() - share) < 4 * mixing.mean_error(beyond)
    assert fit.stats["diverging"].mean() < 0.01


@pytest.mark.slow
def test_interweaving_mixes_a_mean_that_the_data_do_not_inform(lines, monkeypatch):
    problem = lines.problem()
    unused = Parameter("unused", "ratio", -10, 10, 0, sigma=0.2)
    model = replace(problem.model, parameters=(*problem.model.parameters, unused))
    problem = replace(problem, model=model)
    settings = Settings(draws=300, warmup=60, restarts=0, shared="published")
    mean = infer(problem, settings).draws["mean_unused"].to_numpy()[..., None]
    prior = stats.truncnorm(-2, 2, scale=5)  # a quarter of the range wide
    assert abs((mean**2).mean() - prior.var()) < 4 * mixing.mean_error(mean**2)

    monkeypatch.setattr(nuts_sampler, "interweave", lambda setup, chains, *_: (chains, 0.6))
    slow = infer(problem, settings).draws["mean_unused"].to_numpy()[..., None]
    assert mixing.ess_bulk(mean) > 5 * mixing.ess_bulk(slow)


def test_the_step_runs_as_native_code_and_records_the_energy(lines, monkeypatch):
    loops, compiled = [], regional_nuts._compiled_step
    monkeypatch.setattr(
        regional_nuts, "_compiled_step", lambda *x: loops.append(compiled(*x)) or loops[-1]
    )
    fit = infer(lines.problem(), Settings(draws=50, warmup=20, restarts=0, shared="published"))
    assert loops and all(loop.native for loop in loops)
    kinetic = fit.stats["energy"] + fit.stats["lp"]
    assert kinetic.min() > -1e-3 and float(kinetic.mean()) == pytest.approx(2 / 2, abs=0.2)
