"""NUTS for each region in the straight coordinates of its bends.

The bends run in NumPy between the native steps: LLVM would take minutes to compile them.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from epiloop.inference import regional_nuts
from epiloop.inference.bends import Bends, Frame, padded
from epiloop.inference.regional_nuts import Lanes, Likelihoods
from epiloop.inference.target import Target
from epiloop.models.priors import Conditional

_TRAIL = 6  # points that a lane keeps from its trajectories, for the next bends to learn from


class Coordinates(NamedTuple):
    """The way from some lanes' straight coordinates to their positions."""

    frame: Frame
    bends: Bends

    def straight(self, position: np.ndarray) -> np.ndarray:
        return self.bends.straighten(self.frame.point(position))[0][..., : position.shape[-1]]

    def position(self, straight: np.ndarray) -> tuple[np.ndarray, Any]:
        """Also returns the slopes that `pulled` needs."""
        point, slopes = self.bends.bend(np.concatenate([straight, self.frame.common], axis=-1))
        return self.frame.position(point), slopes

    def pulled(self, slopes: Any, gradient: np.ndarray) -> np.ndarray:
        on_point = padded(gradient * self.frame.unit, self.bends.centre.shape[-1])
        return self.bends.pull(slopes, on_point)[..., : gradient.shape[-1]]


class BentLanes(NamedTuple):
    """Chains to move, whose scales are in straight coordinates."""

    lanes: Lanes
    coordinates: Coordinates
    cost: Any  # the steps that each is expected to take, over which its trail is spread


class _Posteriors(Likelihoods):
    """The log density in straight coordinates. It keeps each lane's trail."""

    def __init__(self, target: Target, job: BentLanes) -> None:
        super().__init__(target, job.lanes)
        whole, first = (job.lanes.prior, job.coordinates), np.zeros(target.width, int)
        self._here: tuple[Conditional, Coordinates] = jax.tree.map(lambda x: x[first], whole)
        self._sources = list(zip(*map(jax.tree.leaves, (self._here, whole)), strict=True))
        self._lane, self._steps = first - 1, first.copy()
        self._stride = 1 + (job.cost // _TRAIL).astype(int)
        count, size = job.lanes.position.shape
        self.trail = np.full((count, _TRAIL, 1 + 2 * size + len(target.names)), np.nan, np.float32)

    def assign(self, slot: int, lane: int) -> None:
        super().assign(slot, lane)
        self._lane[slot], self._steps[slot] = lane, 0
        for own, source in self._sources:
            own[slot] = source[lane]

    def release(self, slots: np.ndarray) -> None:
        self._lane[slots] = -1

    def at(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prior, coordinates = self._here
        position, slopes = coordinates.position(values)
        likelihood, on_values = super().at(prior.values(position))
        height, gradient = prior.posterior(position, likelihood, on_values)
        marks, beyond = np.divmod(self._steps, self._stride[self._lane])
        due = (self._lane >= 0) & (marks > 0) & (beyond == 0)
        passed = np.concatenate([height[:, None], position, gradient, on_values], axis=1)
        self.trail[self._lane[due], marks[due] % _TRAIL] = passed[due]
        self._steps += 1
        return height, coordinates.pulled(slopes, gradient)


def move(target: Target, job: BentLanes) -> dict[str, np.ndarray]:
    """Return each lane's next position, with its statistics, totals and trail."""
    (lanes, coordinates, _), size = job, job.lanes.position.shape[1]
    with target.running():
        posteriors = _Posteriors(target, job)
        straight = lanes._replace(position=coordinates.straight(lanes.position), prior=None)
        end, rough_gain, row = regional_nuts.trajectories(straight, posteriors)
        proposal, slopes = coordinates.position(end)
        row |= regional_nuts.corrected(target, lanes, proposal, rough_gain)
        pulling = coordinates.pulled(slopes, np.eye(size)[:, None]).transpose(1, 2, 0)
    height, position, gradient, on_values = np.split(posteriors.trail, 1 + size * np.arange(3), 2)
    return row | {
        "gradient": np.linalg.solve(pulling, row["gradient"][..., None])[..., 0],
        "trail_lp": height[..., 0],
        "trail_position": position,
        "trail_gradient": gradient,
        "trail_on_values": on_values,  # the likelihood's own gradient
    }
