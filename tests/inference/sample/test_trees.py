"""One tree from each of many exact draws leaves them exact, whatever ends the trees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from epiloop.inference.sample.moves import nuts

LANES, WALL, WIDE = 40_000, 0.1, 4.0


def log_density(x):
    """The first coordinate is normal, but ten times as narrow above 0. The second is wide."""
    return -((jnp.where(x[0] > 0, x[0] / WALL, x[0])) ** 2 + (x[1] / WIDE) ** 2) / 2


def one_tree(start, key, min_depth, max_depth):
    def advance(carry):
        state, draw, turn = carry
        keys = jax.random.split(jax.random.fold_in(key, turn))
        random = jnp.concat([jax.random.uniform(keys[0], (4,)), jax.random.normal(keys[1], (2,))])
        request = nuts.Request(turn == 0, None, 1, 0.7, max_depth, min_depth)
        evaluated = jax.value_and_grad(log_density)(start + state.leapfrog.position)
        state, draw = nuts.advance(state, request, random, *evaluated)
        return state, draw.position, turn + 1

    first = nuts.blank(2), jnp.zeros(2), 0
    state, shift, _ = jax.lax.while_loop(lambda x: x[0].counts.trees < 1, advance, first)
    return start + shift, state.counts


@pytest.fixture(scope="module")
def moved():
    rng = np.random.default_rng(0)
    size, above = abs(rng.standard_normal(LANES)), rng.random(LANES) < WALL / (1 + WALL)
    start = np.c_[np.where(above, WALL * size, -size), WIDE * rng.standard_normal(LANES)]
    trees = jax.jit(jax.vmap(one_tree, (0, 0, None, None)))

    def move(min_depth, max_depth):
        with jax.enable_x64(True):
            keys = jax.random.split(jax.random.key(0), LANES)
            return start, *jax.device_get(trees(start, keys, min_depth, max_depth))

    return move


@pytest.mark.parametrize(("min_depth", "max_depth"), [(0, 3), (3, 4), (4, 6)])
def test_trees_keep_the_density_and_their_cost_limit(moved, min_depth, max_depth):
    _, end, counts = moved(min_depth, max_depth)
    x = end[:, 0]
    share = np.where(x > 0, 1 + WALL * (2 * stats.norm.cdf(x / WALL) - 1), 2 * stats.norm.cdf(x))
    assert stats.kstest(share / (1 + WALL), "uniform").pvalue > 0.001
    assert stats.kstest(end[:, 1] / WIDE, "norm").pvalue > 0.001
    assert (counts.steps > counts.leaves).mean() > 0.2  # steps were halved
    assert counts.depth_limit_hits.any() and counts.steps.max() <= 2 * (2**max_depth + 46)


def test_a_least_depth_carries_trees_along_a_slow_direction(moved):
    plain, deep = ((end - start)[:, 1].var() for start, end, _ in (moved(0, 6), moved(4, 6)))
    assert deep > 1.2 * plain
