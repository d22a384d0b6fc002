"""What warm-up decides from its recent sweeps."""

import numpy as np

from epiloop.inference.optimise.schur import Free
from epiloop.inference.sample.interface import Chains, Setup, Sweep
from epiloop.inference.sample.tuning.budget import efficiency, effort
from epiloop.inference.sample.tuning.outliers import move_outliers
from epiloop.inference.target import Target
from epiloop.inference.workers import workers
from epiloop.models.priors.prior import Hyper

CHAINS, SIZE = 4, 20


def sweeps(correlation, count):
    """Sweeps whose positions, and last a total, have this (region, quantity) autocorrelation."""
    rng, hyper = np.random.default_rng(0), Hyper(*np.zeros((3, CHAINS, SIZE)))
    position = rng.standard_normal((CHAINS, *correlation.shape))
    for _ in range(count):
        noise = rng.standard_normal(position.shape)
        position = correlation * position + np.sqrt(1 - correlation**2) * noise
        yield Sweep(position[..., :-1], hyper, None, {"total": position[..., -1]}, None)


def test_a_region_is_as_slow_as_its_slowest_parameter_or_total():
    correlation = np.zeros((3, SIZE))
    correlation[1, 0] = correlation[2, -1] = 0.6
    found = efficiency(None, list(sweeps(correlation, 1000)))
    np.testing.assert_allclose(found, [1, 0.25, 0.25], rtol=0.25)


def test_no_lane_can_hold_up_a_sweep():
    wanted, each = np.array([1.0, 16, 16, 16]), np.array([8.0, 8, 20, 400])
    step_size, slowest = np.array([0.6, 0.6, 0.3, 0.01]), np.array([1.0, 1.0, 10.0, 1.0])

    trees, least, greatest, _ = effort(wanted, each, np.full(4, 160), step_size, slowest)

    assert trees.tolist() == [1, 16, 2, 1] and least.tolist() == [0, 0, 6, 0]
    assert (trees * 2**greatest).max() <= 320 and (least <= greatest).all()


def test_a_lagging_chain_lands_where_its_own_shared_values_put_the_region(lines):
    problem = lines.problem()
    target, free = Target(problem), Free(np.ones(1, bool), np.ones(2, bool))
    exact = lines.exact(problem)[0]
    curve, slope = exact[-1] + np.array([[0, 0, 0, 6.0]]).T, exact[-2] - np.array([0, 0, 0, 2.0])
    levels = np.tile(exact[:8].reshape(2, 4).T, (CHAINS, 1, 1))
    levels[3, 1, 0] = 30
    position, lp = target.prior.box.position(levels), np.zeros((CHAINS, 4))
    lp[3, :2] = -8, -500
    hyper = Hyper(curve, np.c_[np.full(CHAINS, exact[-3]), slope], np.tile([2, 0.01], (CHAINS, 1)))

    with workers() as pool:
        setup, window = (
            Setup(target, pool, free, None, 0, CHAINS),
            [Sweep(position, hyper, lp, {}, None)] * 30,
        )
        chains, moved = move_outliers(setup, Chains(position, hyper, 30), window)

    assert np.argwhere((chains.position != position).any(-1)).tolist() == [[3, 1]]
    assert np.argwhere(moved).tolist() == [[3, 1]]
    rest = problem.counts["cases"][:, 1] - slope[3] * lines.TIME - curve[3] * lines.TIME**2
    landed = target.prior.box.level(chains.position)[3, 1]
    assert abs(landed[0] - rest.mean()) < 0.2 and abs(landed[1] - slope[3]) < 0.01
