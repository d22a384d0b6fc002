"""Independence Metropolis jumps, to candidates that are drawn afresh from a region's mixture.

They give separate peaks their shares of the draws. They also cross a rippled likelihood, which a
fixed-step solve has wherever a switch moves from one step to the next: leapfrog steps must follow
every ripple, however shallow. Candidates need no gradient, and are solved side by side. The draws
are exact however poor the mixture is.
"""

from typing import NamedTuple

import jax
import numpy as np

from epiloop.inference.sample.geometry.mixture import Mixture
from epiloop.inference.sample.geometry.shear import Coordinates
from epiloop.inference.sample.moves import correction
from epiloop.inference.sample.moves.correction import End, Start
from epiloop.inference.target import Target
from epiloop.inference.workers import Pool, concatenated, take
from epiloop.models.backends.batching import blocks


class Region(NamedTuple):
    """One region's chains. `start`, `end` and the non-centring have the chain as a first axis."""

    start: Start
    end: End  # where they are
    coordinates: Coordinates
    mixture: Mixture
    tries: int  # of each chain
    seed: int


def jump(target: Target, pool: Pool, regions: list[Region]) -> list[End]:
    """Return where each region's chains are after their tries."""
    order = np.argsort([-region.tries for region in regions], kind="stable")
    parts = [order[task :: pool.size] for task in range(min(pool.size, len(regions)))]
    found = pool.map(_jumped, [[regions[index] for index in part] for part in parts], target)
    ends = dict(zip(np.concatenate(parts), (end for part in found for end in part), strict=True))
    return [ends[index] for index in range(len(regions))]


def _jumped(target: Target, regions: list[Region]) -> list[End]:
    with target.running():
        position, gain, uniform = concatenated([_tried(target, region) for region in regions])
        start, before = concatenated([(region.start, region.end) for region in regions])
        after = correction.evaluated(target, start, position)
        stands = correction.accepted(uniform, after.lp - before.lp, gain) & (gain != 0)
    end = correction.chosen(stands, after, before)
    by_region = jax.tree.map(lambda x: x.reshape(len(regions), -1, *x.shape[1:]), end)
    return [take(by_region, index) for index in range(len(regions))]


def _tried(target: Target, region: Region) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return where the surrogate density leaves each chain, its gain, and a uniform number."""
    rng, (chains, size) = np.random.default_rng(region.seed), region.end.position.shape
    latent = region.mixture.draw(rng, region.tries * chains).reshape(-1, chains, size)
    latent = np.concatenate([region.coordinates.latent(region.end.position)[0][None], latent])
    position, slopes = region.coordinates.position(latent)

    prior, block = (
        region.start.prior,
        target.surrogate(region.start.region[:1].repeat(target.width)),
    )
    values = prior.values(position).reshape(-1, len(target.names))
    likelihood = np.concatenate(
        [block.score(values[x])[0] for x in blocks(len(values), target.width)]
    )
    lp = likelihood[: len(values)].reshape(-1, chains) + prior.log_density(position)[0]
    proposal = region.mixture.log_density(latent.reshape(-1, size)).reshape(lp.shape)
    weight = lp + slopes.log_volume - proposal
    weight = np.where(np.isfinite(weight), weight, np.nan)  # never taken, and never left

    bars, at = weight - np.log(rng.random(weight.shape)), np.zeros(chains, int)
    for chain in range(chains):
        while (better := bars[at[chain] + 1 :, chain] > weight[at[chain], chain]).any():
            at[chain] += 1 + better.argmax()
    last = at, np.arange(chains)
    return position[last], lp[last] - lp[0], rng.random(chains)
