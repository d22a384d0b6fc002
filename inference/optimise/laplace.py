"""Laplace approximations at each region's peaks: their masses, and how well they fit."""

from typing import NamedTuple

import numpy as np

from epiloop.inference.linear_algebra import or_identity, scale_from_precision
from epiloop.inference.optimise.levenberg_marquardt import Ascent, hessian, maximise
from epiloop.inference.optimise.schur import Free, schur_steps
from epiloop.inference.optimise.search import Peaks
from epiloop.inference.target import Target
from epiloop.inference.workers import Pool
from epiloop.models.priors.prior import Hyper

_WORTH_WEIGHING = 12.0  # a peak further below the best in log density cannot make it up in width
_LIKE_MASS = 5.0  # the most by which a rival's log mass may fall short: under 1% of the best's
_PROBE, _MISSED = 0.05, 50.0  # a step in standard deviations; the curvature that counts, in theirs
_SAME_PEAK = 4.0  # squared distance, in standard deviations
_TRIAL_DRAWS = 16  # by which an approximation's misfit is measured


class Laplace(NamedTuple):
    """Normal approximations at each region's peaks of like mass, the most massive first."""

    centre: np.ndarray  # (region, peak, parameter)
    scale: np.ndarray  # (region, peak, parameter, parameter): a square root of the covariance
    number: np.ndarray  # (region,): how many of the peaks are real
    hyper: Hyper
    misfit: np.ndarray  # (region,): the first's median error in log density, at its own draws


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


def _misfit(target: Target, centre: np.ndarray, scale: np.ndarray, hyper: Hyper) -> np.ndarray:
    normal = np.random.default_rng(0).standard_normal((1 + _TRIAL_DRAWS, 1, centre.shape[1]))
    normal[0] = 0
    draws = centre + (scale @ normal[..., None])[..., 0]
    density = target.log_density(draws, Hyper(*(np.tile(x, (len(draws), 1)) for x in hyper)))
    return np.median(np.abs(density[0] - density[1:] - (normal[1:] ** 2).sum(-1) / 2), axis=0)


def laplace(target: Target, pool: Pool, peaks: Peaks, free: Free | None = None) -> Laplace:
    """Find the peaks again in the samplers' coordinates, with any `free` values, and weigh them."""
    hyper, centre = peaks.hyper, peaks.position.clip(-6, 6)
    if free is not None:
        best, hyper, _ = schur_steps(
            target, pool, centre[:, 0], hyper, free, barrier=1, steps=15, tolerance=0.1
        )
        centre += np.where(target.prior.tight, best - centre[:, 0], 0.0)[:, None]
        centre[:, 0] = best
    near = peaks.log_density >= peaks.log_density[:, :1] - _WORTH_WEIGHING
    region, mass = np.nonzero(near)[0], np.full(near.shape, -np.inf)
    ascent = Ascent(centre[near], region, hyper, 1.0, 60, 0.02)
    centre[near], mass[near] = maximise(target, pool, ascent)
    matrix = np.tile(np.eye(centre.shape[2]), (*near.shape, 1, 1))
    parts = np.array_split(np.arange(len(region)), min(pool.size, len(region)))
    jobs = [(centre[near][part], region[part], hyper) for part in parts]
    matrix[near] = np.concatenate(pool.map(_precision_at_peaks, jobs, target))
    mass -= np.linalg.slogdet(matrix)[1] / 2

    apart = centre[:, :, None] - centre[:, None]
    same = np.einsum("rabi,rbij,rabj->rab", apart, matrix, apart) < _SAME_PEAK
    rank = np.argsort(np.argsort(-mass, axis=1, kind="stable"), axis=1)
    mass[(same & (rank[:, None] < rank[:, :, None])).any(-1)] = -np.inf
    order = np.arange(len(mass))[:, None], np.argsort(-mass, axis=1, kind="stable")
    count = (mass > mass.max(1, keepdims=True) - _LIKE_MASS).sum(1).clip(min=1)
    centre, scale = centre[order], scale_from_precision(matrix[order])
    return Laplace(centre, scale, count, hyper, _misfit(target, centre[:, 0], scale[:, 0], hyper))
