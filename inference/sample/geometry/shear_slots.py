"""`Shear.forward` as native loops, for use between two gradients."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from epiloop.inference.sample.geometry.shear import Shear, Slopes, basis
from epiloop.inference.sample.geometry.walls import to_logit
from epiloop.models.backends.native.slots import Scan


def _walls(latent: Array, room: Array) -> tuple[Array, Array]:
    logit, *slopes = to_logit(latent, room)
    return logit, jnp.concat(slopes)


def _one_layer(point: Array, layer: Shear) -> tuple[Array, Array]:
    """Take one layer a step. All in one step would take LLVM minutes to compile."""
    shift, slope = layer.shift(0, *basis(point, layer.offset))
    return point + layer.pivot[0] * shift, slope


class ShearSlots:
    """Some lanes' transforms, for whichever of the lanes hold the slots."""

    def __init__(self, shear: Shear, slots: int) -> None:
        size = shear.pivot.shape[-1]
        common = (np.broadcast_to(x[:, None], shear.pivot.shape) for x in shear[3:5])
        last_first = Shear._make([*(part[:, ::-1, None] for part in shear[:3]), *common, None])
        self._walls = Scan(_walls, shear.room[:, None], size, slots)
        self._layers = Scan(_one_layer, last_first, size, slots)

    def assign(self, slot: int, lane: int) -> None:
        self._walls.assign(slot, lane)
        self._layers.assign(slot, lane)

    def forward(self, latent: np.ndarray) -> tuple[np.ndarray, Slopes]:
        """Return the points with these (slot, coordinate) latent coordinates, and the slopes."""
        logit, walls = self._walls(latent)
        point, layers = self._layers(logit)
        walls = walls.reshape(len(point), -1, point.shape[1]).swapaxes(0, 1)
        return point, Slopes(list(layers.swapaxes(0, 1)[::-1]), *walls)
