"""A shear transform: coordinates in which a region's curved ridge is straight.

The data pin a few combinations of a region's parameters a thousand times more tightly than the
rest, and those combinations are not linear in the positions. Each *layer* of the transform shifts
one coordinate, its pivot, by a function of the others: a quadratic in their logistic shares, plus
a function of each alone. No layer reads its own pivot or an earlier one, so this is a triangular
transport map. Sampling is exact whatever it is; a good one only makes it faster.

A *point* is a region's coordinates, followed by any common values that its ridge moves with. NUTS
moves in its *latent* coordinates. Leading axes are free, and arrays may be NumPy's or JAX's.
"""

from typing import Any, NamedTuple

import numpy as np

from epiloop.inference.sample.geometry.walls import from_logit, to_logit
from epiloop.models.priors.prior import logistic

BASIS = 3
"""Functions of a single coordinate that a layer combines."""
_SHARE = 2  # its place among them


class Shear(NamedTuple):
    """The layers, the stiffest first, and the soft walls of the coordinates that are no pivot."""

    pivot: Any  # (layer, coordinate): 1 at the pivot
    square: Any  # (layer, coordinate, coordinate), symmetric
    single: Any  # (layer, basis function, coordinate)
    centre: Any  # (coordinate,): the shares about which the quadratic is written
    offset: Any  # (coordinate,): see `basis`
    room: Any  # (coordinate,): see `walls`

    @classmethod
    def identity(cls, layers: int, size: int, leading: tuple[int, ...] = ()) -> "Shear":
        shapes = ((layers, size), (layers, size, size), (layers, BASIS, size), *[(size,)] * 3)
        return cls(*(np.zeros((*leading, *shape)) for shape in shapes))

    def take(self, index: Any) -> "Shear":
        return Shear(*(part[index] for part in self))

    def without_layers(self) -> "Shear":
        """Return the identity on the same points."""
        return Shear.identity(0, self.centre.shape[-1], self.centre.shape[:-1])

    def shift(self, layer: int, values: Any, slopes: Any) -> tuple[Any, Any]:
        """Return how far one layer moves its pivot, and the gradient of that."""
        share, single = values[..., _SHARE, :] - self.centre, self.single[..., layer, :, :]
        product = _product(self.square[..., layer, :, :], share)
        shift = (product * share / 2 + (single * values).sum(-2)).sum(-1)
        return shift[..., None], product * slopes[..., _SHARE, :] + (single * slopes).sum(-2)

    def forward(self, latent: Any) -> tuple[Any, "Slopes"]:
        """Return the point with these latent coordinates, and the slopes there."""
        if not self.pivot.shape[-2]:
            return latent, Slopes.none(latent)
        (point, *walls), layers = to_logit(latent, self.room), list[Any]()
        for layer in reversed(range(self.pivot.shape[-2])):
            shift, slope = self.shift(layer, *basis(point, self.offset))
            point, layers = point + self.pivot[..., layer, :] * shift, [slope, *layers]
        return point, Slopes(layers, *walls)

    def inverse(self, point: Any) -> tuple[Any, "Slopes"]:
        """Undo `forward`. The slopes are the same."""
        if not self.pivot.shape[-2]:
            return point, Slopes.none(point)
        logit, layers, there = point, [], basis(point, self.offset)
        for layer in range(self.pivot.shape[-2]):
            shift, slope = self.shift(layer, *there)
            logit = logit - self.pivot[..., layer, :] * shift
            layers.append(slope)
        latent = from_logit(logit, self.room)
        return latent, Slopes(layers, *to_logit(latent, self.room)[1:])

    def pullback(self, slopes: "Slopes", gradient: Any) -> Any:
        """Turn a function's gradient in the point into one in its latent coordinates."""
        for layer, slope in enumerate(slopes.layers):
            gradient = gradient + (gradient * self.pivot[..., layer, :]).sum(-1)[..., None] * slope
        return gradient * slopes.walls


class Slopes(NamedTuple):
    """The derivatives of a transform at some points, each by coordinate."""

    layers: list[Any]  # of each one's shift
    walls: Any
    log_walls: Any
    on_volume: Any  # the gradient of `log_volume`

    @classmethod
    def none(cls, point: Any) -> "Slopes":
        zero = point.__array_namespace__().zeros_like(point)
        return cls([], zero + 1, zero, zero)

    @property
    def log_volume(self) -> Any:
        """What a log density gains in latent coordinates."""
        return self.log_walls.sum(-1)


def _product(matrix: Any, vector: Any) -> Any:
    if isinstance(vector, np.ndarray):
        return vector @ matrix if matrix.ndim == 2 else (matrix @ vector[..., None])[..., 0]
    return (matrix * vector[..., None, :]).sum(-1)  # native loops have no matrix product


def basis(point: Any, offset: Any) -> tuple[Any, Any]:
    """Return (function, coordinate) values and slopes: the logit, the log share and the share.

    An `offset` in the logarithms makes them level off at a bound, as the likelihood does.
    """
    xp, share, rest = point.__array_namespace__(), logistic(point), logistic(-point)
    low, high, slope = share + offset, rest + offset, share * rest
    values = [xp.log(low) - xp.log(high), xp.log(low), share]
    return xp.stack(values, -2), xp.stack([slope / low + slope / high, slope / low, slope], -2)


class NonCentring(NamedTuple):
    """How a chain's common values turn its regions' positions into points."""

    origin: Any
    unit: Any
    common: Any

    def point(self, position: Any) -> Any:
        return with_common((position - self.origin) / self.unit, self.common)

    def position(self, point: Any) -> Any:
        return self.origin + self.unit * point[..., : self.unit.shape[-1]]

    def take(self, index: Any) -> "NonCentring":
        return NonCentring(*(part[index] for part in self))


class Coordinates(NamedTuple):
    """The way from some lanes' latent coordinates to their positions."""

    non_centring: NonCentring
    shear: Shear

    def latent(self, position: np.ndarray) -> tuple[np.ndarray, Slopes]:
        latent, slopes = self.shear.inverse(self.non_centring.point(position))
        return latent[..., : position.shape[-1]], slopes

    def position(self, latent: np.ndarray) -> tuple[np.ndarray, Slopes]:
        point, slopes = self.shear.forward(with_common(latent, self.non_centring.common))
        return self.non_centring.position(point), slopes

    def pullback(self, slopes: Slopes, gradient: Any) -> Any:
        on_point = padded(gradient * self.non_centring.unit, self.shear.pivot.shape[-1])
        return self.shear.pullback(slopes, on_point)[..., : gradient.shape[-1]]


def with_common(own: Any, common: Any) -> Any:
    """Return the points of regions with these coordinates of their own."""
    xp = own.__array_namespace__()
    return xp.concat([own, xp.broadcast_to(common, (*own.shape[:-1], common.shape[-1]))], axis=-1)


def padded(own: Any, size: int) -> Any:
    """Give a gradient or a step in a region's own coordinates zeros for the common values."""
    xp = own.__array_namespace__()
    return xp.concat([own, xp.zeros((*own.shape[:-1], size - own.shape[-1]))], axis=-1)
