"""What the samplers decide from their recent sweeps."""

import numpy as np

from epiloop.inference.effort import share_effort
from epiloop.inference.sweep import Sampler, State
from epiloop.inference.warmup import finish

CHAINS, SIZE = 4, 20
SAMPLER = Sampler(None, None, "nuts", 0, None, None)


def state_of(**fields):
    return State(*[None] * len(State._fields))._replace(**fields)


def sweeps(correlation, count):
    """Rows whose positions have this (region, parameter) autocorrelation."""
    rng, hyper = np.random.default_rng(0), np.zeros((CHAINS, SIZE))
    position = rng.standard_normal((CHAINS, *correlation.shape))
    for _ in range(count):
        noise = rng.standard_normal(position.shape)
        position = correlation * position + np.sqrt(1 - correlation**2) * noise
        yield {"position": position, "shared": hyper, "mean": hyper, "sigma": hyper}


def test_trees_go_where_they_mend_the_most_parameters():
    correlation = np.zeros((90, SIZE))
    correlation[:10] = correlation[10:30, 0] = 0.92
    steps = np.repeat([100.0, 10.0, 100.0], [20, 10, 60])
    state = state_of(effort=np.ones(90, int), cost=np.tile(steps, (CHAINS, 1)))

    effort = share_effort(SAMPLER, state, list(sweeps(correlation, 300))).effort

    all_slow, one_slow, one_slow_and_cheap, quick = np.split(effort, [10, 20, 30])
    assert min(all_slow.min(), one_slow_and_cheap.min()) > one_slow.max()
    assert (quick == 1).all()


def test_warm_up_ends_by_rescuing_chains_far_below_their_regions_best():
    height = np.array([[0.0, 0.0], [0.0, -2.0], [70.0, 0.0], [0.0, 1.0]])
    position = np.arange(CHAINS)[:, None, None] * np.ones((2, SIZE))
    state = state_of(
        position=position, sweep=30, tuned=0, settled=0 * height, step_size=np.ones_like(height)
    )

    warm = finish(SAMPLER, state, [{"position": position, "lp": height}] * 30)

    assert warm.warm == 30
    assert warm.position[:, :, 0].T.tolist() == [[2, 2, 2, 2], [0, 1, 2, 3]]
