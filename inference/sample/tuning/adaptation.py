"""What NUTS learns from the places that chains have passed: transforms, metrics and mixtures."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.sparse.csgraph import connected_components

from epiloop.inference.linear_algebra import or_else
from epiloop.inference.sample import constants
from epiloop.inference.sample.geometry.joint import Joint
from epiloop.inference.sample.geometry.metric import (
    adapted,
    centred,
    means_by,
    principal_axes,
    unexplained,
    widened,
)
from epiloop.inference.sample.geometry.mixture import Mixture, learn_mixture
from epiloop.inference.sample.geometry.shear import Shear, padded
from epiloop.inference.sample.geometry.shear_fitting import fit_shear
from epiloop.inference.sample.gibbs import non_centring
from epiloop.inference.sample.interface import Chains, Sweep, column, hypers, training
from epiloop.inference.sample.moves.joint_moves import JointScale
from epiloop.inference.target import Target
from epiloop.inference.workers import take
from epiloop.models.backends.batching import in_parallel
from epiloop.models.priors.prior import Hyper

_STRAY = 3.0  # times √size: a point this far below its chain's draw is on a failed trajectory
_STRETCH = 25  # sweeps, at least, in which a chain is taken to stay on a peak that is not yet known
_MAX_CONDITION = 1e12  # of a usable scale


class Geometry(NamedTuple):
    """What NUTS knows of each region's posterior, or of one region's."""

    shear: Shear
    scale: np.ndarray  # in the shear's latent coordinates
    mixture: Mixture
    slowest: np.ndarray  # the posterior's greatest width, in units of the scale


class Seen(NamedTuple):
    """What one region's chains have passed. Arrays have the point as their first axis."""

    points: np.ndarray
    gradients: np.ndarray
    stretch: np.ndarray  # the same for the points of one chain that are close in time
    weight: float  # how many of them the old metric counts as


def learn_geometry(
    old: Geometry, target: Target, joint: Joint | None, sweeps: Sequence[Sweep], valid: np.ndarray
) -> Geometry:
    """Learn from these sweeps' draws and visited points, where (chain, sweep, region) is valid."""
    from threadpoolctl import threadpool_limits  # late, as it sets an environment variable

    frame, size = non_centring(joint, hypers(sweeps)).take(np.s_[:, :, None]), old.scale.shape[1]
    on_common = _gradients_in_common(joint, sweeps) if joint and old.shear.pivot.size else None
    bounded = np.ones(size, bool) if joint is None else ~target.prior.tight

    def learn(region: int) -> Geometry:
        if not valid[..., region].any():
            return take(old, region)
        position = _with_visited(sweeps, "position", region)
        lp = _with_visited(sweeps, "lp", region)
        gradient = _with_visited(sweeps, "gradient", region, gradients_at(target, sweeps, region))
        kept = valid[:, :, region, None] & ~(lp < lp[..., :1] - _STRAY * np.sqrt(size))
        if on_common is not None:  # which only the visited points have
            gradient = np.concatenate([gradient * frame.unit, on_common[:, :, region]], axis=-1)
        else:
            gradient = padded(gradient * frame.unit, old.shear.centre.shape[1])
        kept &= np.isfinite(gradient).all(-1)
        count = min(kept.sum(), constants.MOST_POINTS)
        chosen = take(np.nonzero(kept), np.linspace(0, kept.sum() - 1, count).astype(int))
        weight = size / 2 * max(1, count / valid[..., region].sum())
        chain, sweep, _ = chosen
        stretch = chain * len(sweeps) + sweep * max(1, len(sweeps) // _STRETCH) // len(sweeps)
        seen = Seen(frame.point(position)[chosen], gradient[chosen], stretch, weight)
        return relearned(take(old, region), seen, bounded)

    # With more threads, the rounding and so the draws would depend on the number of cores.
    with threadpool_limits(1, "blas"):
        return jax.tree.map(lambda *x: np.stack(x), *in_parallel(learn, range(len(old.scale))))


def gradients_at(target: Target, sweeps: Sequence[Sweep], region: int) -> np.ndarray:
    """Return the log density's gradients at a region's draws, as (chain, sweep, parameter)."""
    position = column(sweeps, lambda x: x.position[:, region])
    flat, *hyper = (np.concatenate(x) for x in (position, *hypers(sweeps)))
    lanes = np.full(len(flat), region)
    prior = target.prior.given(lanes, Hyper(*hyper))
    found = target.gradient(prior.values(flat), lanes, exact=False)
    return prior.posterior(flat, *found)[1].reshape(position.shape)


def _with_visited(
    sweeps: Sequence[Sweep], name: str, region: int, at_draws: np.ndarray | None = None
) -> np.ndarray:
    """Return (chain, sweep, point, ...) values at a region's draw, then along its trajectories."""
    own = column(sweeps, lambda x: getattr(x, name)[:, region]) if at_draws is None else at_draws
    visited = [(sweep.training or {}).get(f"visited_{name}") for sweep in sweeps]
    points = max((x.shape[2] for x in visited if x is not None), default=0)
    whole = np.full((*own.shape[:2], 1 + points, *own.shape[2:]), np.nan)
    whole[:, :, 0] = own
    for index, x in enumerate(visited):
        if x is not None:
            whole[:, index, 1:] = x[:, region]
    return whole


def _gradients_in_common(joint: Joint, sweeps: Sequence[Sweep]) -> np.ndarray:
    """Return (chain, sweep, region, point, common value) gradients, as `_with_visited` would."""
    points = 1 + constants.VISITED * any(sweep.training for sweep in sweeps)
    chains, regions = sweeps[0].lp.shape
    whole = np.full((chains, len(sweeps), regions, points, len(joint.coupled)), np.nan)
    for index, (seen, hyper) in enumerate((x.training, x.hyper) for x in sweeps):
        if seen:
            given = seen["visited_position"], seen["visited_on_values"], hyper
            whole[:, index, :, 1:] = joint.gradient_in_common(*given)
    return whole


def relearned(old: Geometry, seen: Seen, bounded: np.ndarray) -> Geometry:
    """Return one region's new geometry, or its old one if these points give none that works."""
    return or_else(partial(_learned, old, seen, bounded), old) if len(seen.points) else old


def _in_latent(shear: Shear, seen: Seen, own: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return latent draws, the gradients there, and the Jacobian at a central one."""
    latent, slopes = shear.inverse(seen.points)
    gradients = shear.pullback(slopes, seen.gradients) + slopes.on_volume
    central = shear.inverse(np.median(seen.points, axis=0))[1]
    jacobian = shear.pullback(central, np.eye(own, latent.shape[1]))[:, :own]
    return unexplained(latent[:, :own], seen.points[:, own:]), gradients[:, :own], jacobian


def _peaks(
    scale: np.ndarray, draws: np.ndarray, gradients: np.ndarray, stay: np.ndarray, weight: float
) -> np.ndarray:
    """Label the draws of separate peaks. The distance between them is no part of either's width."""
    means, member = means_by(draws, stay)
    within = draws - means[member]
    spread = widened(adapted(scale, within, gradients, weight), within)
    means = np.linalg.solve(spread, means.T).T
    near = ((means[:, None] - means) ** 2).sum(-1) < 9 + 4 * len(scale)
    return connected_components(near, directed=False)[1][member]


def _learned(old: Geometry, seen: Seen, bounded: np.ndarray) -> Geometry:
    own, weight = len(old.scale), seen.weight
    draws, gradients, before = _in_latent(old.shear, seen, own)
    # The points of a chain's time in one known place have the same label.
    stay = seen.stretch * constants.COMPONENTS + old.mixture.nearest(draws)
    peak = _peaks(old.scale, draws, gradients, stay, weight)
    shear = fit_shear(seen.points, seen.gradients, peak, bounded, len(old.shear.pivot))
    draws, gradients, after = _in_latent(shear, seen, own)
    carried = np.linalg.solve(after, before @ old.scale)
    peak = _peaks(carried, draws, gradients, stay, weight)
    within = centred(draws, peak)
    scale = adapted(carried, within, gradients, weight)
    if not np.linalg.cond(scale) < _MAX_CONDITION:
        raise np.linalg.LinAlgError
    slowest = principal_axes(scale, within)[1][0]
    mixture = learn_mixture(draws, gradients, peak, scale, weight, curved=bool(shear.pivot.size))
    return Geometry(shear, scale, mixture, slowest)


def joint_columns(
    joint: Joint, chains: Chains, shear: Shear, regional: np.ndarray, sweeps: Sequence[Sweep]
) -> tuple[np.ndarray, float]:
    """Return the joint scale's columns, given its `regional` blocks, and a trajectory's time."""
    scale, count = joint.first_scale(chains.position, chains.hyper, shear), joint.common
    vectors, gradients = (
        np.concatenate(training(sweeps, f"joint_{name}")) for name in ("vector", "gradient")
    )
    latent, slopes = joint.through(shear.inverse, vectors)
    gradients = joint.pullback(shear, slopes, gradients) + joint.on_volume(slopes, vectors)
    latent -= latent.mean(0)
    common = np.linalg.solve(scale[:count], latent[:, :count].T)
    # Where the draws spread further than the curvature says, they know better how regions follow.
    # Where it is all but right, they would only add their noise, in every coordinate.
    if not joint.target.nearly_normal:
        missed = latent[:, count:] - (scale[count:] @ common).T
        shrunk = common @ common.T + len(vectors) * np.eye(count)
        scale[count:] += np.linalg.solve(shrunk, common @ missed).T
    scale = scale @ adapted(np.eye(count), common.T, gradients @ scale, count / 2)
    scale *= _pace(JointScale(scale, regional), gradients)
    widths = principal_axes(scale[:count], latent[:, :count])[1]
    return scale, constants.ridge(joint.target.nearly_normal).crossing * float(np.median(widths))


def _pace(scale: JointScale, gradients: np.ndarray) -> float:
    """Return the factor that gives the columns as much of the energy error as all the regions.

    That error grows with the number of coordinates, and the fourth power of step times gradient.
    """
    count = scale.columns.shape[1]
    common, own = np.split(scale.pullback(gradients), [count], axis=1)
    own = own.reshape(len(own), len(scale.blocks), -1)
    ratio = np.median((own**2).mean(-1)) / np.median((common**2).mean(-1))
    return float(np.sqrt(ratio) * (own[0].size / count) ** 0.25)
