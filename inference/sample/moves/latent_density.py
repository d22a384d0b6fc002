"""The surrogate log density of each region, in the latent coordinates of its shear transform."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from epiloop.inference.sample import constants
from epiloop.inference.sample.geometry.shear import Coordinates, Shear, Slopes
from epiloop.inference.sample.geometry.shear_slots import ShearSlots
from epiloop.inference.sample.moves.correction import Start
from epiloop.inference.sample.moves.regional_nuts import SlotDensity
from epiloop.inference.target import Target
from epiloop.models.backends.native.slots import Scan
from epiloop.models.priors.prior import Conditional


def _values(point: Array, lane: tuple[Conditional, Coordinates]) -> tuple[Array, Array]:
    prior, coordinates = lane
    return point, prior.values(coordinates.non_centring.position(point))


def _posterior(given: Array, lane: tuple[Conditional, Coordinates]) -> tuple[Array, Array]:
    """Return the log density, the position and the gradient there; then both in latent terms."""
    prior, coordinates = lane
    count, size = coordinates.shear.pivot.shape
    point, *parts, rest = jnp.split(given, size * np.arange(1, count + 5))
    position, slopes = coordinates.non_centring.position(point), Slopes(parts[:2:-1], *parts[:3])
    log_density, gradient = prior.posterior(position, rest[0], rest[1:])
    on_latent = coordinates.pullback(slopes, gradient) + slopes.on_volume[: len(position)]
    in_latent = log_density + slopes.log_volume
    return given, jnp.concat([log_density[None], position, gradient, in_latent[None], on_latent])


class LatentDensity(SlotDensity):
    """Given the `cost` that each lane expects, it also keeps some points that the lane visits."""

    def __init__(self, target: Target, start: Start, coordinates: Coordinates, cost: Any) -> None:
        super().__init__(target, start.region)
        non_centring, shear = coordinates
        pivots = Coordinates(non_centring, Shear(shear.pivot, None, None, None, None, None))
        row = jax.tree.map(lambda x: x[:, None], (start.prior, pivots))
        count, depth, whole = shear.pivot.shape
        given = (depth + 4) * whole + 1 + len(target.names)
        self._shear = ShearSlots(shear, target.width)
        self._values = Scan(_values, row, whole, target.width)
        self._posterior = Scan(_posterior, row, given, target.width)
        self._common, self._cost = non_centring.common, cost
        self._lane, self._steps = np.full(target.width, -1), np.zeros(target.width, int)
        self._size = non_centring.unit.shape[1]
        numbers = 1 + 2 * self._size + len(target.names)
        self._visited = np.full((count, constants.VISITED, numbers), np.nan, np.float32)

    def assign(self, slot: int, lane: int) -> None:
        super().assign(slot, lane)
        self._lane[slot], self._steps[slot] = lane, 0
        for part in (self._shear, self._values, self._posterior):
            part.assign(slot, lane)

    def release(self, slots: np.ndarray) -> None:
        self._lane[slots] = -1

    def at(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point, slopes = self._shear.forward(np.concatenate([values, self._common[self._lane]], 1))
        likelihood, on_values = super().at(self._values(point)[1][:, 0])
        given = point, *slopes[1:], *slopes.layers[::-1], likelihood[:, None], on_values
        found, size = self._posterior(np.concatenate(given, axis=1))[1][:, 0], self._size
        if self._cost is not None:
            self._keep(np.concatenate([found[:, : -size - 1], on_values], axis=1))
        return found[:, -size - 1], found[:, -size:]

    def _keep(self, passed: np.ndarray) -> None:
        every = 1 + self._cost[self._lane].astype(int) // constants.VISITED
        marks, beyond = np.divmod(self._steps, every)
        due = (self._lane >= 0) & (marks > 0) & (beyond == 0)
        self._visited[self._lane[due], marks[due] % constants.VISITED] = passed[due]
        self._steps += 1

    def visited(self) -> dict[str, np.ndarray]:
        """Return their log densities, positions and gradients, and the likelihood's gradients."""
        lp, *parts = np.split(self._visited, 1 + self._size * np.arange(3), 2)
        names = "visited_position", "visited_gradient", "visited_on_values"
        return dict(zip(names, parts, strict=True), visited_lp=lp[..., 0])
