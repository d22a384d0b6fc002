"""The move of each region of each chain, given what its regions have in common.

NUTS and the jumps both follow the surrogate density, and one accept step makes them exact. A coin
decides which comes first, so that the pair is reversible, as that step requires.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epiloop.inference.sample.geometry.shear import Coordinates
from epiloop.inference.sample.interface import Stats
from epiloop.inference.sample.moves import jumps, nuts
from epiloop.inference.sample.moves.correction import Moved, Start, corrected
from epiloop.inference.sample.moves.latent_density import LatentDensity
from epiloop.inference.sample.moves.regional_nuts import NutsLanes, SlotDensity, trajectories
from epiloop.inference.target import Target


class Lanes(NamedTuple):
    """What NUTS needs. Every array has the lane as its first axis."""

    start: Start
    coordinates: Coordinates
    scale: np.ndarray  # in those coordinates
    request: nuts.Request
    gradients: np.ndarray | None  # that it expects to take, if visited points are wanted


def _by_nuts(
    target: Target, lanes: Lanes, position: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Stats, dict[str, np.ndarray]]:
    """Return the lanes' ends, their gains in log density, statistics, and the points visited."""
    start, coordinates, scale, request, gradients = lanes
    if not coordinates.shear.pivot.size:
        scale = coordinates.non_centring.unit[..., None] * scale
        plain = NutsLanes(position, start.prior, scale, request)
        return *trajectories(plain, SlotDensity(target, start.region)), {}
    density = LatentDensity(target, start, coordinates, gradients)
    latent, before = coordinates.latent(position)
    latent, gain, stats = trajectories(NutsLanes(latent, None, scale, request), density)
    position, after = coordinates.position(latent)
    return position, gain - after.log_volume + before.log_volume, stats, density.visited()


def move(target: Target, job: tuple[Lanes, Sequence[jumps.Offer]]) -> Moved:
    lanes, offers = job
    with target.running():
        position, before = jumps.jump(target, lanes.start, [x for x in offers if x.first])
        position, gain, stats, visited = _by_nuts(target, lanes, position)
        start = lanes.start._replace(position=position)
        position, after = jumps.jump(target, start, [x for x in offers if not x.first])
        stats = stats._replace(stuck=stats.stuck & (before == 0) & (after == 0))
        end, stats = corrected(target, lanes.start, position, before + gain + after, stats)
    return Moved(end, stats, visited)
