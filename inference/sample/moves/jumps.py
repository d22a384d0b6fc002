"""Independence Metropolis jumps, to candidates that are drawn afresh from a region's mixture.

They give separate peaks their shares of the draws. They also cross a rippled likelihood, which a
fixed-step solve has wherever a switch moves from one step to the next: leapfrog steps must follow
every ripple, however shallow. Candidates need no gradient, and are solved side by side. The draws
are exact however poor the mixture is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epiloop.inference.sample.geometry.mixture import Mixture
from epiloop.inference.sample.geometry.shear import Coordinates
from epiloop.inference.sample.moves.correction import Start
from epiloop.inference.target import Target
from epiloop.inference.workers import take


class Offer(NamedTuple):
    """Jumps for some chains of one region."""

    lanes: np.ndarray
    coordinates: Coordinates  # whose non-centring is by lane
    mixture: Mixture
    tries: int  # of each lane
    seed: int
    first: bool  # whether they come before the lanes' trajectories


def jump(target: Target, start: Start, offers: Sequence[Offer]) -> tuple[np.ndarray, np.ndarray]:
    """Return where the surrogate density leaves every lane, and its gain in that density."""
    position, gain = start.position.copy(), np.zeros(len(start.region))
    for offer in offers:
        position[offer.lanes], gain[offer.lanes] = _tried(target, take(start, offer.lanes), offer)
    return position, gain


def _tried(target: Target, start: Start, offer: Offer) -> tuple[np.ndarray, np.ndarray]:
    rng, lanes = np.random.default_rng(offer.seed), len(start.region)
    latent = offer.mixture.draw(rng, offer.tries * lanes).reshape(offer.tries, lanes, -1)
    latent = np.concatenate([offer.coordinates.latent(start.position)[0][None], latent])
    position, slopes = offer.coordinates.position(latent)
    position[0] = start.position

    values = start.prior.values(position).reshape(-1, len(target.names))
    likelihood = target.score(values, np.full(len(values), start.region[0]), exact=False)[0]
    lp = likelihood.reshape(-1, lanes) + start.prior.log_density(position)[0]
    weight = lp + slopes.log_volume - offer.mixture.log_density(latent.swapaxes(0, 1)).T
    weight = np.where(np.isfinite(weight), weight, np.nan)  # never taken, and never left

    bars, at = weight - np.log(rng.random(weight.shape)), np.zeros(lanes, int)
    for lane in range(lanes):
        while (better := bars[at[lane] + 1 :, lane] > weight[at[lane], lane]).any():
            at[lane] += 1 + better.argmax()
    last = at, np.arange(lanes)
    return position[last], np.where(at > 0, lp[last] - lp[0], 0.0)
