"""What the samplers decide from their recent sweeps."""

from functools import partial

import numpy as np

from epiloop.inference.optimise.schur import Free
from epiloop.inference.sample.geometry.joint import Joint
from epiloop.inference.sample.geometry.shear import Shear
from epiloop.inference.sample.interface import Chains, Setup, Sweep
from epiloop.inference.sample.tuning.budget import share_trees, tree_limits, tries
from epiloop.inference.sample.tuning.outliers import move_outliers
from epiloop.inference.sample.tuning.warmup import Tuning
from epiloop.inference.target import Target
from epiloop.inference.workers import workers
from epiloop.models.priors.prior import Hyper

CHAINS, SIZE = 4, 20


def sweeps(correlation, count):
    """Sweeps whose positions have this (region, parameter) autocorrelation."""
    rng, hyper = np.random.default_rng(0), Hyper(*np.zeros((3, CHAINS, SIZE)))
    position = rng.standard_normal((CHAINS, *correlation.shape))
    for _ in range(count):
        noise = rng.standard_normal(position.shape)
        position = correlation * position + np.sqrt(1 - correlation**2) * noise
        yield Sweep(position, hyper, None, {}, None)


def test_trees_go_to_slow_regions_and_most_where_they_are_cheap():
    correlation = np.zeros((90, SIZE))
    correlation[:20, 0] = 0.75
    correlation[20:30, 0] = 0.95
    cost = np.tile(np.repeat([10.0, 100.0], [10, 80]), (CHAINS, 1))
    tuning = Tuning(None, np.ones(90, int), cost, None, 0, None)

    moves = share_trees(tuning, None, list(sweeps(correlation, 300))).moves

    fair_and_cheap, fair, slow, quick = np.split(moves, [10, 20, 30])
    assert min(slow.min(), fair_and_cheap.min()) > np.median(fair)
    assert (quick == 1).all()


def test_no_lane_of_a_dear_model_can_hold_up_a_sweep():
    step_size = np.tile([0.6, 0.6, 0.3, 0.01], (CHAINS, 1))
    tuning = Tuning(
        step_size, np.array([1, 16, 16, 16]), np.full((CHAINS, 4), 200.0), None, 0, None
    )
    slowest = np.array([1.0, 1.0, 10.0, 1.0])

    trees, greatest, least = tree_limits(tuning, slowest, dear=True)

    assert trees.tolist() == [1, 16, 2, 1] and least.tolist() == [0, 0, 6, 0]
    assert (trees * 2**greatest).max() <= 320 and (least <= greatest).all()
    assert tree_limits(tuning, slowest, dear=False)[0].tolist() == [1, 16, 16, 16]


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
        setup = Setup(target, pool, free, None, 0, CHAINS, 30)
        now = Chains(position, hyper, 30), Tuning.first(setup, 0.1, 1)
        history, shear = [Sweep(position, hyper, lp, {}, None)] * 30, Shear.identity(0, 4, (4,))
        chains, tuning = move_outliers(setup, *now, history, Joint(target, free), shear)

    assert np.argwhere((chains.position != position).any(-1)).tolist() == [[3, 1]]
    assert np.argwhere(tuning.settled).tolist() == [[3, 1]]
    rest = problem.counts["cases"][:, 1] - slope[3] * lines.TIME - curve[3] * lines.TIME**2
    landed = target.prior.box.level(chains.position)[3, 1]
    assert abs(landed[0] - rest.mean()) < 0.2 and abs(landed[1] - slope[3]) < 0.01


def test_the_effort_of_a_sweep_does_not_follow_the_chains_latest_places():
    """If it did, the draws would lean towards the places where sweeps are cheap."""
    steps, planned = np.full((CHAINS, 2), 0.1), np.array([10.0, 40.0])
    cheap, dear = (
        Tuning(steps, np.ones(2, int), np.full((CHAINS, 2), cost), None, 0, None, planned)
        for cost in (5.0, 150.0)
    )
    for effort in (
        partial(tries, components=np.full(2, 2)),
        partial(tree_limits, slowest=steps[0]),
    ):
        np.testing.assert_array_equal(effort(cheap, dear=True), effort(dear, dear=True))
        assert not np.array_equal(
            effort(dear._replace(planned=None), dear=True), effort(dear, dear=True)
        )
