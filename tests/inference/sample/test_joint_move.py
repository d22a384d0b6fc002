"""The joint move's trajectories leave exact draws exact, and its native density is JAX's."""

from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from epiloop.inference.optimise.schur import Free
from epiloop.inference.sample.geometry.joint import Joint
from epiloop.inference.sample.geometry.shear import Shear
from epiloop.inference.sample.moves import hmc
from epiloop.inference.sample.moves.joint_density import JointDensity
from epiloop.inference.target import Target
from epiloop.models.priors.prior import Hyper
from epiloop.models.priors.user_priors import plain_priors, with_user_priors

WALL = 0.1


def moved(start, density, step_size, steps):
    rng = np.random.default_rng(1)
    chains = [hmc.trajectories(start.shape[1], step_size, steps, 1, rng) for _ in start]
    outcome = hmc.side_by_side(chains, lambda shift: density(start + shift))
    return start + outcome.position, outcome


def walled(x):
    """Normal, but ten times as narrow above 0."""
    precision = np.where(x > 0, WALL**-2, 1.0)
    return -(precision * x**2).sum(1) / 2, -precision * x


def test_trajectories_keep_a_density_at_whose_corner_steps_are_halved():
    rng, count, steps = np.random.default_rng(0), 6000, 7
    size, above = abs(rng.standard_normal(count)), rng.random(count) < WALL / (1 + WALL)
    start = np.where(above, WALL * size, -size)[:, None]

    end, outcome = moved(start, walled, 0.7, steps)

    x = end[:, 0]
    share = np.where(x > 0, 1 + WALL * (2 * stats.norm.cdf(x / WALL) - 1), 2 * stats.norm.cdf(x))
    assert stats.kstest(share / (1 + WALL), "uniform").pvalue > 0.001
    assert (outcome.n_steps > steps + 1).mean() > 0.2 and (end != start).mean() > 0.4
    np.testing.assert_allclose(outcome.gain, walled(end)[0] - walled(start)[0], atol=1e-9)


def test_a_failed_solve_is_a_divergence_and_never_a_draw():
    def cut_off(x):
        return np.where(x[:, 0] > 1, -np.inf, -(x[:, 0] ** 2) / 2), -x

    exact = stats.truncnorm(-np.inf, 1)
    end, outcome = moved(exact.rvs((2000, 1), random_state=0), cut_off, 0.3, 8)

    assert outcome.diverging.any() and not outcome.diverging.all()
    assert end.max() <= 1 and stats.kstest(end[:, 0], exact.cdf).pvalue > 0.001


@pytest.mark.parametrize("priors", [{}, {"level": {"R1": dist.Gumbel(56, 1.0)}}])
def test_the_native_density_is_the_one_that_accepts_the_move(lines, priors):
    problem, rng = lines.problem(), np.random.default_rng(0)
    plain = plain_priors(priors, problem.model, problem.panel)
    target = Target(replace(problem, model=with_user_priors(problem.model, plain)))
    joint, exact = Joint(target, Free(np.ones(1, bool), np.ones(2, bool))), lines.exact(problem)[0]
    hyper = Hyper(exact[-1:], exact[-3:-1], np.array([2, 0.01]))
    vector = joint.encode(target.prior.box.position(exact[:8].reshape(2, 4).T), hyper)
    vectors = vector + 0.02 * rng.standard_normal((3, len(vector)))
    held = Hyper(*(np.tile(x, (3, 1)) for x in hyper))

    def log_density(x):
        values, log_prior = jax.device_get(joint.kernels.decode(x, held)[2:])
        return [target.score(v, np.arange(4))[0].sum() for v in values] + log_prior

    with target.running():
        found, gradient = JointDensity(joint, Shear.identity(0, 4, (4,)), held)(vectors)
        np.testing.assert_allclose(found, log_density(vectors), rtol=1e-4)
        steps = 1e-5 * np.eye(len(vector))
        slopes = [(log_density(vectors + x) - log_density(vectors - x)) / 2e-5 for x in steps]
    np.testing.assert_allclose(gradient, np.transpose(slopes), rtol=1e-3, atol=0.02)
