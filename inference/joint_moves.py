"""Move the shared values and every region of a chain at once, by NUTS or by DREAM."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from epiloop.inference import dream, nuts
from epiloop.inference.bends import Bends
from epiloop.inference.joint import Joint
from epiloop.inference.target import Block
from epiloop.models.compiled import blocks, compiled
from epiloop.models.priors import Hyper


class Chains(NamedTuple):
    """Chains to move together. Every array has the chain as its first axis."""

    vector: Any
    hyper: Hyper
    orders: nuts.Orders
    luck: Any


class _Likelihood:
    """The regions of some chains, laid out once in blocks."""

    def __init__(self, joint: Joint, chains: Chains, dtype: np.dtype) -> None:
        target, self._joint, self._hyper = joint.target, joint, chains.hyper
        self._shape = (len(chains.vector), len(target.prior.regions))
        self._lanes = blocks(self._shape[0] * self._shape[1], target.width)
        self._blocks = [Block(target, lanes % self._shape[1], dtype) for lanes in self._lanes]

    def _evaluate(self, method: Any, vector: np.ndarray) -> tuple[Any, np.ndarray]:
        values, log_prior = map(np.asarray, self._joint.kernels.decode(vector, self._hyper)[2:])
        values = values.reshape(-1, values.shape[2])
        parts = [
            method(block, values[x]) for block, x in zip(self._blocks, self._lanes, strict=True)
        ]

        def by_chain(*arrays: np.ndarray) -> np.ndarray:
            return np.concatenate(arrays)[: len(values)].reshape(*self._shape, *arrays[0].shape[1:])

        return jax.tree.map(by_chain, *parts), log_prior

    def height(self, vector: np.ndarray) -> np.ndarray:
        (likelihood, _), log_prior = self._evaluate(Block.score, vector)
        return likelihood.sum(1) + log_prior

    def slope(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        evaluated = self._evaluate(Block.gradient, vector)[0]
        return jax.device_get(self._joint.kernels.posterior(vector, self._hyper, *evaluated))


@cache
def _stepper(watched: int) -> Callable[..., tuple[Any, ...]]:
    packed = partial(nuts.advance_packed, watched=watched)

    def advance(*inputs: Any) -> tuple[Any, ...]:
        state, after = packed(*inputs)
        return state, after.front.position, after.tally, after.tree.sample

    return compiled(jax.vmap(advance))


def _hard_first(joint: Joint, scale: np.ndarray) -> np.ndarray:
    """Rotate a scale's common columns, so that only the first few move the hard values."""
    leading, rest = np.split(scale, [joint.common], axis=1)
    return np.c_[leading @ np.linalg.qr(leading[joint.hard].T, mode="complete")[0], rest]


def _finish(
    joint: Joint, chains: Chains, proposal: np.ndarray, rough_gain: np.ndarray
) -> dict[str, np.ndarray]:
    """Accept or undo a move that was made with the float32 density."""
    exact = _Likelihood(joint, chains, np.dtype(np.float64))
    accepted = (
        np.log(chains.luck) < exact.height(proposal) - exact.height(chains.vector) - rough_gain
    )
    vector = np.where(accepted[:, None], proposal, chains.vector)
    position, hyper, _, _ = jax.device_get(joint.kernels.decode(vector, chains.hyper))
    return {"vector": vector, "position": position, **hyper._asdict()}


def by_nuts(joint: Joint, job: tuple[Chains, np.ndarray, Bends]) -> dict[str, np.ndarray]:
    """Take NUTS trees in every coordinate, straightened by bends and whitened by a scale.

    Only a U-turn in the hard values ends a tree. The regions turn long before those have got far.
    """
    chains, scale, bends = job
    scale, step = _hard_first(joint, scale), _stepper(len(joint.hard))
    start = joint.through(bends.straighten, chains.vector)[0]
    count, size = chains.vector.shape
    with joint.target.running():
        rough = _Likelihood(joint, chains, joint.target.fast)
        state, shift = np.zeros((count, nuts.packed_size(size))), np.zeros((count, size))
        orders, tally = chains.orders, nuts.Tally(*np.zeros((len(nuts.Tally._fields), count)))
        dice = nuts.Dice(count, size, orders)
        for chain in range(count):
            dice.seed(chain, orders.seed[chain], orders.trees[chain], orders.max_depth[chain])
        while True:
            vector, slopes = joint.through(bends.bend, start + shift @ scale.T)
            height, slope = rough.slope(vector)
            slope = joint.pull(bends, slopes, slope)
            thrown = dice.throw(orders.fresh, tally.steps, tally.trees)
            state, *results = step(state, orders, thrown, height, slope @ scale)
            shift, tally, sample = jax.device_get(results)
            orders = orders._replace(fresh=np.zeros(count, bool))
            if (tally.trees >= orders.trees).all():
                break
        proposal = joint.through(bends.bend, start + sample.position @ scale.T)[0]
        row = _finish(joint, chains, proposal, sample.log_density - tally.first_log_density)
        return row | {
            "gradient": rough.slope(row["vector"])[1],
            "acceptance_rate": tally.acceptance / tally.trees,
            "diverging": tally.divergences > 0,
            "n_steps": tally.steps,
        }


def by_dream(joint: Joint, job: tuple[Chains, np.ndarray, Bends]) -> dict[str, np.ndarray]:
    """Take DREAM jumps in the common values, along which the scale makes the regions follow."""
    chains, scale, _ = job
    jumps, luck = [], []
    for _, seed, count, factor, _ in zip(*chains.orders, strict=True):
        rng, chances = np.random.default_rng(seed), np.full(3, 1 / 3)
        archive = rng.standard_normal((10 * joint.common, joint.common))
        jumps.append(dream.draw_jumps(rng, archive, chances, factor, count)[0])
        luck.append(rng.random(count))
    with joint.target.running():
        rough = _Likelihood(joint, chains, joint.target.fast)
        followed = np.array(jumps) @ scale[:, : joint.common].T
        proposal, gain, taken = dream.metropolis(
            rough.height, chains.vector, followed, np.array(luck)
        )
        row = _finish(joint, chains, proposal, gain)
    return row | {
        "acceptance_rate": taken.mean(1),
        "diverging": np.zeros(len(taken), bool),
        "n_steps": chains.orders.trees,
    }
