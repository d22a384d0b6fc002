"""Where chains start: dealt out over each region's rival peaks, and spread wider than they are."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from epiloop.inference.linear_algebra import or_identity, scale_from_precision
from epiloop.inference.optimise.levenberg_marquardt import Ascent, hessian, maximise
from epiloop.inference.optimise.schur import schur_steps
from epiloop.inference.sample.geometry.joint import Joint
from epiloop.inference.sample.geometry.shear import Shear
from epiloop.inference.sample.interface import Chains, Setup
from epiloop.inference.target import Target
from epiloop.models.priors.prior import Hyper

_DISPERSION = 2.0  # chains start this many times wider than the normal approximation
_WORTH_WEIGHING = 12.0  # a peak further below the best in log density cannot make it up in width
_LIKE_MASS = 5.0  # the most by which a rival's log mass may fall short: under 1% of the best's
_PROBE, _MISSED = 0.05, 50.0  # a step in standard deviations; the curvature that counts, in theirs
_SAME_PEAK = 4.0  # squared distance, in standard deviations


class Laplace(NamedTuple):
    """Normal approximations at each region's peaks of like mass, the most massive first."""

    centre: np.ndarray  # (region, peak, parameter)
    scale: np.ndarray  # (region, peak, parameter, parameter): a square root of the covariance
    number: np.ndarray  # (region,): how many of the peaks are real
    hyper: Hyper


def precision(target: Target, position: np.ndarray, region: np.ndarray, hyper: Hyper) -> np.ndarray:
    """Return the curvature of each lane's log density, in the samplers' coordinates."""
    prior = target.prior.given(region, hyper)
    matrix = hessian(target, prior, position, region, np.zeros_like(position), 1.0)
    return or_identity(matrix + 0.1 * np.eye(position.shape[1]))


def _precision_at_peaks(target: Target, job: tuple[np.ndarray, np.ndarray, Hyper]) -> np.ndarray:
    """Add the sharp curvature that the Fisher information misses, as that of a penalty may be."""
    centre, region, hyper = job
    matrix, size = precision(target, *job), centre.shape[1]
    scale, lanes = scale_from_precision(matrix), np.repeat(region, size + 1)
    probes = centre[:, None] + _PROBE * np.insert(scale.mT, 0, 0.0, axis=1)
    prior, flat = target.prior.given(lanes, hyper), probes.reshape(-1, size)
    gradient = prior.posterior(flat, *target.gradient(prior.values(flat), lanes))[1]
    gradient = gradient.reshape(probes.shape) @ scale
    seen = np.nan_to_num((gradient[:, :1] - gradient[:, 1:]) / _PROBE).clip(-1e12, 1e12)
    values, axes = np.linalg.eigh((seen + seen.mT) / 2)
    # A ridge that bends shows as pairs of opposite signs, and a sharp peak as positive ones alone.
    missed = np.where(values > np.maximum(_MISSED, -4 * values[:, :1]), values - 1, 0.0)
    back = matrix @ scale @ axes
    return or_identity(matrix + back * missed[:, None] @ back.mT)


def laplace(setup: Setup, *, shared_move: bool = False) -> Laplace:
    """Find the peaks again in the samplers' coordinates, and weigh them."""
    target, peaks = setup.target, setup.peaks
    hyper, centre = peaks.hyper, peaks.position.clip(-6, 6)
    if shared_move:
        best, hyper, _ = schur_steps(
            target, setup.pool, centre[:, 0], hyper, setup.free, barrier=1, steps=15, tolerance=0.1
        )
        centre += np.where(target.prior.tight, best - centre[:, 0], 0.0)[:, None]
        centre[:, 0] = best
    near = peaks.log_density >= peaks.log_density[:, :1] - _WORTH_WEIGHING
    region, mass = np.nonzero(near)[0], np.full(near.shape, -np.inf)
    ascent = Ascent(centre[near], region, hyper, 1.0, 60, 0.02)
    centre[near], mass[near] = maximise(target, setup.pool, ascent)
    matrix = np.tile(np.eye(centre.shape[2]), (*near.shape, 1, 1))
    parts = np.array_split(np.arange(len(region)), min(setup.pool.size, len(region)))
    jobs = [(centre[near][part], region[part], hyper) for part in parts]
    matrix[near] = np.concatenate(setup.pool.map(_precision_at_peaks, jobs, target))
    mass -= np.linalg.slogdet(matrix)[1] / 2

    apart = centre[:, :, None] - centre[:, None]
    same = np.einsum("rabi,rbij,rabj->rab", apart, matrix, apart) < _SAME_PEAK
    rank = np.argsort(np.argsort(-mass, axis=1, kind="stable"), axis=1)
    mass[(same & (rank[:, None] < rank[:, :, None])).any(-1)] = -np.inf
    order = np.arange(len(mass))[:, None], np.argsort(-mass, axis=1, kind="stable")
    count = (mass > mass.max(1, keepdims=True) - _LIKE_MASS).sum(1).clip(min=1)
    return Laplace(centre[order], scale_from_precision(matrix[order]), count, hyper)


def _shortened(
    log_density: Callable[[np.ndarray], np.ndarray], offset: np.ndarray, size: int
) -> np.ndarray:
    """Shorten the offsets in `size` dimensions that a curved ridge makes absurd."""
    floor = log_density(0 * offset) - 2 * _DISPERSION**2 * (size + 4)
    for _ in range(30):
        absurd = ~(log_density(offset) >= floor)
        if not absurd.any():
            break
        offset = np.where(absurd[..., None], 0.7 * offset, offset)
    return offset


def _along_the_ridge(
    joint: Joint, centre: np.ndarray, hyper: Hyper, offset: np.ndarray
) -> tuple[np.ndarray, Hyper]:
    """Give each chain shared values of its own, with its regions following."""
    vector = np.stack([joint.encode(x, hyper.take(0)) for x in centre])

    def moved(offset: np.ndarray) -> tuple[np.ndarray, Hyper]:
        return jax.device_get(joint.kernels.decode(vector + offset, hyper)[:2])

    def log_density(offset: np.ndarray) -> np.ndarray:
        return joint.target.log_density(*moved(offset)).sum(1)

    return moved(_shortened(log_density, offset, joint.common))


def first_chains(
    setup: Setup, peaks: Laplace, joint: Joint | None = None
) -> tuple[Chains, np.ndarray]:
    """Return the chains' starts, and the first columns of a joint move, if there is one."""
    rng, (regions, _, size) = np.random.default_rng([setup.seed, 1]), peaks.centre.shape
    dealt = np.arange(regions), np.arange(setup.chains)[:, None] % peaks.number
    start, columns = peaks.centre[dealt], np.empty((0, 0))
    hyper = Hyper(*(np.tile(part, (setup.chains, 1)) for part in peaks.hyper))
    if joint is not None:
        identity = Shear.identity(0, size + len(joint.coupled), (regions,))
        columns = joint.first_scale(start[:1], hyper, identity)
        along = rng.standard_normal((setup.chains, joint.common)) @ columns.T
        start, hyper = _along_the_ridge(joint, start, hyper, _DISPERSION * along)
    normal = np.einsum("crij,crj->cri", peaks.scale[dealt], rng.standard_normal(start.shape))
    offset = _shortened(
        lambda x: setup.target.log_density(start + x, hyper), _DISPERSION * normal, size
    )
    return Chains(start + offset, hyper), columns
