"""Move the shared values and every region of a chain at once, by HMC or by DREAM."""

from typing import Any, NamedTuple

import jax
import numpy as np

from epiloop.inference.sample.geometry.joint import Joint
from epiloop.inference.sample.geometry.shear import Shear
from epiloop.inference.sample.interface import Stats
from epiloop.inference.sample.moves import correction, dream, hmc
from epiloop.inference.sample.moves.joint_density import JointDensity
from epiloop.inference.target import WholeChains
from epiloop.models.priors.prior import Hyper


class JointLanes(NamedTuple):
    """Chains to move together. Every array has the chain as its first axis."""

    vector: Any
    hyper: Hyper
    seed: Any
    moves: Any  # trajectories or jumps
    step_size: Any
    uniform: Any  # for the accept step


class JointMoved(NamedTuple):
    position: np.ndarray
    hyper: Hyper
    stats: Stats
    training: dict[str, np.ndarray]


class JointTuning(NamedTuple):
    """How the shared values move."""

    step_size: np.ndarray  # (chain,)
    moves: int
    columns: np.ndarray  # those of a `JointScale`
    duration: float | None = None  # of a typical trajectory, once it has been learned


class JointScale(NamedTuple):
    """A block triangular square root of the joint move's inverse mass matrix."""

    columns: Any  # (vector, common value): they move the common values and the regions
    blocks: Any  # (region, parameter, parameter): they move one region alone

    def step(self, whitened: np.ndarray) -> np.ndarray:
        """Return the change in (chain, coordinate) vectors."""
        count = self.columns.shape[1]
        change = whitened[:, :count] @ self.columns.T
        own = whitened[:, count:].reshape(len(whitened), len(self.blocks), -1, 1)
        change[:, count:] += (self.blocks @ own).reshape(len(whitened), -1)
        return change

    def pullback(self, gradient: np.ndarray) -> np.ndarray:
        """Turn (chain, coordinate) gradients into whitened ones."""
        own = gradient[:, self.columns.shape[1] :].reshape(len(gradient), len(self.blocks), 1, -1)
        own = (own @ self.blocks).reshape(len(gradient), -1)
        return np.concat([gradient @ self.columns, own], axis=1)


def _log_density(joint: Joint, chains: WholeChains, vector: np.ndarray, held: Hyper) -> np.ndarray:
    values, log_prior = joint.kernels.decode(vector, held)[2:]
    return chains.score(values).sum(1) + np.asarray(log_prior)


def _exact_log_density(joint: Joint, vector: np.ndarray, held: Hyper) -> np.ndarray:
    values, log_prior = jax.device_get(joint.kernels.decode(vector, held)[2:])
    chain, region = (index.ravel() for index in np.indices(values.shape[:2]))
    return np.bincount(chain, joint.target.score(values[chain, region], region)[0]) + log_prior


def _corrected(
    joint: Joint, lanes: JointLanes, proposal: np.ndarray, surrogate_gain: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Hyper]:
    """Accept or undo each chain's move. Returns which stood, its vector, positions and `Hyper`."""
    after, before = (_exact_log_density(joint, x, lanes.hyper) for x in (proposal, lanes.vector))
    stands = correction.accepted(lanes.uniform, after - before, surrogate_gain)
    vector = np.where(stands[:, None], proposal, lanes.vector)
    position, hyper = jax.device_get(joint.kernels.decode(vector, lanes.hyper)[:2])
    return stands, vector, position, hyper


def by_hmc(joint: Joint, job: tuple[JointLanes, JointScale, Shear, int]) -> JointMoved:
    """Take trajectories of so many steps in every latent coordinate, whitened by a scale."""
    lanes, scale, shear, steps = job
    with joint.target.running():
        density = JointDensity(joint, shear, lanes.hyper)
        first, before = joint.through(shear.inverse, lanes.vector)

        def whitened(shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            log_density, gradient = density(first + scale.step(shift))
            return log_density, scale.pullback(gradient)

        chains = [
            hmc.trajectories(first.shape[1], step_size, steps, moves, np.random.default_rng(seed))
            for seed, moves, step_size in zip(lanes.seed, lanes.moves, lanes.step_size, strict=True)
        ]
        end = hmc.side_by_side(chains, whitened)
        proposal, after = joint.through(shear.forward, first + scale.step(end.position))
        gain = end.gain - (after.log_volume - before.log_volume).sum(1)
        stands, vector, position, hyper = _corrected(joint, lanes, proposal, gain)
        gradient = JointDensity(joint, shear.without_layers(), lanes.hyper)(vector)[1]
    counts = end.acceptance_rate, end.diverging, end.n_steps
    stats = Stats(*counts, end.energy, end.given_up, lanes.step_size, stands)
    return JointMoved(position, hyper, stats, {"joint_vector": vector, "joint_gradient": gradient})


def by_dream(joint: Joint, job: tuple[JointLanes, np.ndarray]) -> JointMoved:
    """Take DREAM jumps in the common values, along columns that make the regions follow."""
    lanes, columns = job
    jumps, uniforms = [], []
    for seed, count, factor in zip(lanes.seed, lanes.moves, lanes.step_size, strict=True):
        rng, chances = np.random.default_rng(seed), np.full(3, 1 / 3)
        archive = rng.standard_normal((10 * joint.common, joint.common))
        jumps.append(dream.draw_jumps(rng, archive, chances, factor, count)[0])
        uniforms.append(rng.random(count))
    with joint.target.running():
        surrogate = WholeChains(joint.target, len(jumps))
        proposal, gain, taken = dream.metropolis(
            lambda vector: _log_density(joint, surrogate, vector, lanes.hyper),
            lanes.vector,
            np.array(jumps) @ columns.T,
            np.array(uniforms),
        )
        stands, _, position, hyper = _corrected(joint, lanes, proposal, gain)
    stats = Stats(taken.mean(1), np.zeros(len(taken), bool), lanes.moves, accepted=stands)
    return JointMoved(position, hyper, stats, {})
