"""NUTS for each region of each chain, given what its regions have in common.

Lanes queue for the slots of one block, so a slow region holds up no other. Trajectories use the
float32 solve. They are reversible for that density, so one accept step with the float64 density
at their end makes the draw exact.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from epiloop.inference import nuts
from epiloop.inference.target import Block, Target
from epiloop.models.compiled import compiled
from epiloop.models.priors import Conditional


class Lanes(NamedTuple):
    """Chains to move. Every array has the lane as its first axis."""

    position: Any
    region: Any
    prior: Conditional
    scale: Any  # a square root of the metric's covariance
    orders: nuts.Orders
    luck: Any  # uniform, for the accept step


def packed_step(
    size: int, state: Array, orders: nuts.Orders, height: Array, slope: Array
) -> tuple[Array, nuts.State]:
    """Advance one lane whose state is a single vector, which is cheaper to hand to compiled code."""
    unpack = ravel_pytree(nuts.blank(size))[1]
    after = nuts.advance(unpack(state), orders, height, slope)
    return ravel_pytree(after)[0], after


@cache
def packed_size(size: int) -> int:
    return sum(x.size for x in jax.tree.leaves(jax.eval_shape(lambda: nuts.blank(size))))


def step(
    state: Array, position: Array, lanes: Lanes, likelihood: Array, on_values: Array
) -> tuple[Array, ...]:
    """Take the gradient at `position`. Returns the state, the next position, its values, a report."""

    def one(state: Array, position: Array, lane: Lanes, *evaluated: Array) -> tuple[Array, ...]:
        height, slope = lane.prior.posterior(position, *evaluated)
        whitened = (slope[:, None] * lane.scale).sum(0)
        state, after = packed_step(len(position), state, lane.orders, height, whitened)
        position = lane.position + (lane.scale * after.front.position).sum(1)
        sample = after.tree.sample
        numbers = jnp.stack([*after.tally, sample.log_density])
        report = jnp.concatenate([numbers, sample.position, sample.gradient])
        return state, position, lane.prior.values(position), report

    return jax.vmap(one)(state, position, lanes, likelihood, on_values)


_step = compiled(step)


def _trajectories(target: Target, lanes: Lanes) -> np.ndarray:
    """Run every lane's trees, in the order given. Returns each one's last report."""
    count, size = lanes.position.shape
    occupant = np.arange(target.width).clip(max=count - 1)
    slots = jax.tree.map(lambda x: x[occupant], lanes)
    busy, waiting = np.arange(target.width) < count, target.width
    block = Block(target, slots.region, target.fast)
    state, first_values = (
        np.zeros((target.width, packed_size(size))),
        lanes.prior.values(lanes.position),
    )
    position, values = slots.position.copy(), first_values[occupant]
    reports = np.empty((count, len(nuts.Tally._fields) + 1 + 2 * size))
    pairs = list(zip(jax.tree.leaves(slots), jax.tree.leaves(lanes), strict=True))
    while busy.any():
        state, *results = _step(state, position, slots, *block.gradient(values))
        position, values, report = map(np.array, results)
        slots.orders.fresh[:] = False
        for slot in np.flatnonzero(busy & (report[:, 0] >= slots.orders.trees)):
            reports[occupant[slot]] = report[slot]
            busy[slot] = waiting < count
            if busy[slot]:
                occupant[slot] = waiting
                for own, source in pairs:
                    own[slot] = source[waiting]
                block.assign(slot, lanes.region[waiting])
                position[slot], values[slot] = lanes.position[waiting], first_values[waiting]
                waiting += 1
    return reports


def move(target: Target, lanes: Lanes) -> dict[str, np.ndarray]:
    """Return each lane's next position, with its statistics and totals."""
    with target.running():
        reports = _trajectories(target, lanes)
        *counts, rough = reports.T[: len(nuts.Tally._fields) + 1]
        tally, (shift, slope) = nuts.Tally(*counts), np.split(reports[:, len(counts) + 1 :], 2, 1)
        proposal = lanes.position + (lanes.scale * shift[:, None]).sum(2)
        row = corrected(target, lanes, proposal, rough - tally.first_log_density)
    return row | {
        "acceptance_rate": tally.acceptance / tally.trees,
        "diverging": tally.divergences > 0,
        "n_steps": tally.steps,
        "gradient": np.linalg.solve(lanes.scale.mT, slope[..., None])[..., 0],
    }


def corrected(
    target: Target, lanes: Any, proposal: np.ndarray, rough_gain: np.ndarray
) -> dict[str, np.ndarray]:
    """Accept or undo moves that were made with the float32 density, which gained `rough_gain`."""
    ends = []
    for position in (lanes.position, proposal):
        likelihood, totals = target.score(lanes.prior.values(position), lanes.region)
        height = likelihood + lanes.prior.log_density(position)[0]
        ends.append({"position": position, "lp": height, **totals})
    before, after = ends
    accepted = np.log(lanes.luck) < after["lp"] - before["lp"] - rough_gain
    return {name: np.where(accepted, after[name].T, before[name].T).T for name in after}
