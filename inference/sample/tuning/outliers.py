"""In warm-up, move each chain that sits where there is next to no mass to a better one's place."""

from collections.abc import Sequence

import numpy as np

from epiloop.inference.optimise.levenberg_marquardt import Ascent, maximise
from epiloop.inference.sample.geometry.joint import Joint
from epiloop.inference.sample.geometry.shear import Coordinates, Shear
from epiloop.inference.sample.interface import Chains, Setup, Sweep, column
from epiloop.inference.sample.tuning.initial import precision
from epiloop.inference.sample.tuning.warmup import Tuning
from epiloop.inference.target import Target
from epiloop.inference.workers import concatenated
from epiloop.models.priors.prior import Hyper

_NEGLIGIBLE = 3.0  # a shortfall in log mass that leaves a chain's peak 5% of the best one's


def _log_volumes(target: Target, job: tuple[np.ndarray, np.ndarray, Hyper]) -> np.ndarray:
    return -np.linalg.slogdet(precision(target, *job))[1] / 2


def _shortfalls(setup: Setup, sweeps: Sequence[Sweep], margin: float) -> np.ndarray:
    """Estimate by how much each (chain, region) falls short of its region's best in log mass.

    That is its mean log density plus its log volume, which is worked out only where chains differ
    by more than the margin.
    """
    mass = np.nan_to_num(column(sweeps, lambda x: x.lp).mean(1), nan=-1e300, neginf=-1e300)
    if len(region := np.flatnonzero(np.ptp(mass, axis=0) > margin)):
        jobs = [
            (x.position[chain, region], region, x.hyper.take(chain))
            for x in (sweeps[0], sweeps[-1])
            for chain in range(len(mass))
        ]
        volumes = concatenated(setup.pool.map(_log_volumes, jobs, setup.target))
        by_density = mass[:, region].max(0) - mass[:, region]
        mass[:, region] += volumes.reshape(2, len(mass), -1).mean(0)
        # A broad plain must not draw chains off a peak on the strength of a rough volume alone.
        mass[:, region] = -np.minimum(mass[:, region].max(0) - mass[:, region], by_density)
    return mass.max(0) - mass


def _carried(
    setup: Setup, joint: Joint, shear: Shear, position: np.ndarray, region: np.ndarray,
    there: Hyper, here: Hyper,
) -> np.ndarray:  # fmt: skip
    """Return some regions' positions in one chain, moved to suit another's shared values."""
    old, new = (Coordinates(joint.non_centring(x), shear.take(region)) for x in (there, here))
    common = np.tile(new.non_centring.common, (len(region), 1))
    new = new._replace(non_centring=new.non_centring._replace(common=common))
    start = new.position(old.latent(position)[0])[0]
    # A chain dropped beside a thin ridge would gain the speed to leave it again.
    moved, density = maximise(setup.target, setup.pool, Ascent(start, region, here, 1.0, 15, 1.0))
    return np.where(np.isfinite(density)[:, None], moved, np.nan)


def move_outliers(
    setup: Setup, chains: Chains, tuning: Tuning, history: Sequence[Sweep],
    joint: Joint | None, shear: Shear,
) -> tuple[Chains, Tuning]:  # fmt: skip
    """Move the chains that lag by more than chance explains to recent states of the best."""
    rng = np.random.default_rng([setup.seed, 3, chains.sweep])
    recent = history[-max(1, (chains.sweep - tuning.window_start) // 2) :]
    # The log density of a normal posterior has a standard deviation of √(size / 2).
    margin = _NEGLIGIBLE + 3 * np.sqrt(chains.position.shape[2] / 2 / len(recent))
    if joint is not None:  # chains then differ in their shared values, and so in log density
        margin *= 3
    shortfall = _shortfalls(setup, recent, margin)
    position, settled, step_size = map(np.copy, (chains.position, tuning.settled, tuning.step_size))
    for chain, source in np.ndindex(len(position), len(position)):
        region = np.flatnonzero((shortfall[chain] > margin) & (shortfall.argmin(0) == source))
        if not len(region):
            continue
        donor = recent[int(rng.integers(len(recent)))]
        new = donor.position[source, region]
        if joint is not None:
            hypers = donor.hyper.take(source), chains.hyper.take(chain)
            new = _carried(setup, joint, shear, new, region, *hypers)
        good = np.isfinite(new).all(1)
        moved = chain, region[good]
        position[moved], settled[moved] = new[good], chains.sweep
        step_size[moved] = tuning.step_size[source, region[good]]
    return chains._replace(position=position), tuning._replace(settled=settled, step_size=step_size)
