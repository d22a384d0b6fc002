"""Move the shared values and every region of a chain at once, by NUTS or by DREAM."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from epiloop.inference.sample.geometry.joint import Joint
from epiloop.inference.sample.geometry.shear import Shear
from epiloop.inference.sample.interface import Stats
from epiloop.inference.sample.moves import correction, dream, nuts
from epiloop.inference.sample.moves.regional_nuts import statistics
from epiloop.inference.target import WholeChains
from epiloop.models.backends.batching import compiled
from epiloop.models.priors.prior import Hyper


class JointLanes(NamedTuple):
    """Chains to move together. Every array has the chain as its first axis."""

    vector: Any
    hyper: Hyper
    request: nuts.Request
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


class JointScale(NamedTuple):
    """A block triangular square root of the joint move's inverse mass matrix."""

    columns: Any  # (vector, common value): they move the common values and the regions
    blocks: Any  # (region, parameter, parameter): they move one region alone

    def step(self, whitened: Array) -> Array:
        common, own = jnp.split(whitened, [self.columns.shape[1]])
        alone = (self.blocks * own.reshape(len(self.blocks), 1, -1)).sum(2)
        return self.columns @ common + jnp.concat([0 * common, alone.ravel()])


_steps = compiled(jax.vmap(JointScale.step, (None, 0)))


def _log_density(joint: Joint, chains: WholeChains, vector: np.ndarray, held: Hyper) -> np.ndarray:
    values, log_prior = joint.kernels.decode(vector, held)[2:]
    return chains.score(values).sum(1) + np.asarray(log_prior)


@lru_cache(maxsize=4)
def _stepper(joint: Joint) -> Callable[..., tuple[Any, ...]]:
    """Return all that lies between two gradients as one call, since calls cost more than sums."""
    count = len(joint.target.prior.regions) * len(joint.target.names)

    def advance(
        state: Array, given: Array, lane: JointLanes, scale: JointScale, shear: Shear
    ) -> Any:
        def decoded(shift: Array) -> tuple[Array, Array]:
            vector, slopes = joint.through(shear.forward, lane.vector + scale.step(shift))
            values, log_prior = joint.decode(vector, lane.hyper)[2:]
            return values, log_prior + slopes.log_volume.sum()

        state, shift = jnp.split(state, [len(state) - len(lane.vector)])
        (fresh, likelihood), on_values, random = jnp.split(given, [2, 2 + count])
        (values, log_prior), pullback = jax.vjp(decoded, shift)
        (gradient,) = pullback((on_values.reshape(values.shape), jnp.ones(())))
        request, watched = lane.request._replace(fresh=fresh > 0), len(joint.coupled)
        state, shift, report = nuts.advance_packed(
            state, request, random, likelihood + log_prior, gradient, watched
        )
        return jnp.concat([state, shift]), decoded(shift)[0], report

    return compiled(jax.vmap(advance, (0, 0, 0, None, None)))


def _corrected(
    joint: Joint, lanes: JointLanes, proposal: np.ndarray, surrogate_gain: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Hyper]:
    """Accept or undo each chain's move. Returns which stood, its vector, positions and `Hyper`."""
    exact = WholeChains(joint.target, len(proposal))
    after, before = (_log_density(joint, exact, x, lanes.hyper) for x in (proposal, lanes.vector))
    stands = correction.accepted(lanes.uniform, after - before, surrogate_gain)
    vector = np.where(stands[:, None], proposal, lanes.vector)
    position, hyper = jax.device_get(joint.kernels.decode(vector, lanes.hyper)[:2])
    return stands, vector, position, hyper


def by_nuts(joint: Joint, job: tuple[JointLanes, JointScale, Shear]) -> JointMoved:
    """Take NUTS trees in every latent coordinate, whitened by a scale.

    Only a U-turn in the coupled values ends a tree. Regions turn long before those have got far.
    """
    lanes, scale, shear = job
    (count, size), request, kernels = lanes.vector.shape, lanes.request, joint.kernels
    first, slopes = joint.through(shear.inverse, lanes.vector)
    latent = lanes._replace(vector=first)
    random, step = nuts.RandomNumbers(count, size, request), _stepper(joint)
    for chain in range(count):
        random.seed(chain, request.seed[chain], request.trees[chain], request.max_depth[chain])
    with joint.target.running(), jax.enable_x64(True):
        surrogate = WholeChains(joint.target, count, surrogate=True)
        fixed = jax.device_put((latent, scale, shear))
        state, fresh = np.zeros((count, nuts.packed_size(size) + size)), request.fresh
        values = kernels.decode(lanes.vector, lanes.hyper)[2]
        rows = np.zeros((count, nuts.Report.size(size)))
        while (going := rows[:, 0] < request.trees).any():
            likelihood, on_values = surrogate.gradient(values)
            numbers = random.next(going & ~fresh, nuts.Report.read(rows).counts)
            given = np.c_[fresh, likelihood.sum(1), on_values.reshape(count, -1), numbers]
            state, values, latest = step(state, given, *fixed)
            rows[going], fresh = np.asarray(latest)[going], np.zeros(count, bool)
        report = nuts.Report.read(rows)
        end = joint.through(
            shear.forward, latent.vector + np.asarray(_steps(scale, report.position))
        )
        gain = report.log_density - report.counts.first_log_density
        gain -= (end[1].log_volume - slopes.log_volume).sum(1)
        stands, vector, position, hyper = _corrected(joint, lanes, end[0], gain)
        evaluated = surrogate.gradient(kernels.decode(vector, lanes.hyper)[2])
        gradient = np.asarray(kernels.posterior(vector, lanes.hyper, *evaluated)[1])
    training = {"joint_vector": vector, "joint_gradient": gradient}
    return JointMoved(
        position, hyper, statistics(report, request)._replace(accepted=stands), training
    )


def by_dream(joint: Joint, job: tuple[JointLanes, np.ndarray]) -> JointMoved:
    """Take DREAM jumps in the common values, along columns that make the regions follow."""
    lanes, columns = job
    jumps, uniforms = [], []
    for _, seed, count, factor, *_ in zip(*lanes.request, strict=True):
        rng, chances = np.random.default_rng(seed), np.full(3, 1 / 3)
        archive = rng.standard_normal((10 * joint.common, joint.common))
        jumps.append(dream.draw_jumps(rng, archive, chances, factor, count)[0])
        uniforms.append(rng.random(count))
    with joint.target.running():
        surrogate = WholeChains(joint.target, len(jumps), surrogate=True)
        proposal, gain, taken = dream.metropolis(
            lambda vector: _log_density(joint, surrogate, vector, lanes.hyper),
            lanes.vector,
            np.array(jumps) @ columns.T,
            np.array(uniforms),
        )
        stands, _, position, hyper = _corrected(joint, lanes, proposal, gain)
    stats = Stats(taken.mean(1), np.zeros(len(taken), bool), lanes.request.trees, accepted=stands)
    return JointMoved(position, hyper, stats, {})
