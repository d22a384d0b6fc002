"""Which draws a fit without a set length keeps."""

import math
from typing import NamedTuple

import pytest

from epiloop.inference.checkpoint import Checkpoint
from epiloop.inference.sample.driver import Driver
from epiloop.inference.sample.interface import Chains, Sweep
from epiloop.inference.settings import silent


class State(NamedTuple):
    chains: Chains


class Counter:
    """Each sweep's position is its number."""

    state_type = State

    def init(self):
        return State(Chains(None, None, 0))

    def step(self, state, history, most):
        count = state.chains.sweep
        return State(Chains(None, None, count + 1)), [Sweep(count, None, None, {}, None)]


@pytest.mark.parametrize(("unsettled", "first", "count"), [(0, 1, 100), (110, 120, 239)])
def test_draws_from_before_the_chains_settled_count_as_warm_up(unsettled, first, count):
    driver = Driver(Counter(), 1, Checkpoint(None))
    driver.warm_up(math.inf, silent)
    kept = driver.converge(lambda x: (x[0].position > unsettled,) * 2, 1, math.inf, silent)
    assert (kept[0].position, len(kept)) == (first, count)
