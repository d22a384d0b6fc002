"""Coordinates in which the shared values and every region can move together.

Four changes straighten the ridge that the shared values lie on. A tight parameter is measured
from its mean, in units of its σ. The model's `straighten` shifts are added to the means. Each
region's shear transform reads the shared values, so it follows them along a curve. Last, a linear
map, first from the Fisher information and then adapted, does the rest of the following.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from epiloop.inference.linear_algebra import scale_from_precision
from epiloop.inference.optimise.schur import Free, arrowhead
from epiloop.inference.sample.geometry.shear import NonCentring, Shear, Slopes, padded, with_common
from epiloop.inference.target import Target
from epiloop.models.backends.batching import compiled
from epiloop.models.priors.prior import Hyper, log_jacobian
from epiloop.models.quantities import Values

_GENTLE = 0.5  # times a common value's logit, so that its share is nearly linear in it


class JointKernels(NamedTuple):
    """Compiled maps, each over a leading axis of chains."""

    decode: Callable[..., tuple[Any, Hyper, Any, Any]]
    value_slopes: Callable[..., Any]
    natural_slopes: Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Joint:
    """A point is one vector: the free shared values and means, then every region's position."""

    target: Target
    free: Free

    @property
    def common(self) -> int:
        return int(self.free.mask.sum())

    @property
    def kernels(self) -> JointKernels:
        return _kernels(self)

    def _shifts(self, means: Any) -> Any:
        prior = self.target.prior
        named = {p.name: means[..., i] for i, p in enumerate(prior.regional) if prior.tight[i]}
        shifts = self.target.straighten(Values(named))
        zero = jnp.zeros(means.shape[:-1])
        return jnp.stack([zero + shifts.get(p.name, 0.0) for p in prior.regional], axis=-1)

    def _anchor(self, logits: Any, sigma: Any) -> tuple[Any, Any]:
        """Return the origin and the unit of each parameter's regional positions."""
        prior = self.target.prior
        unit = ((prior.mean_box.slope(logits) / sigma) ** 2 + 1) ** -0.5
        return jnp.where(prior.tight, logits, 0.0), jnp.where(prior.tight, unit, 1.0)

    @cached_property
    def coupled(self) -> np.ndarray:
        """Where in a vector the shared values and the tight means are."""
        coupled = np.concatenate([self.free.shared, self.target.prior.tight])
        return np.flatnonzero(coupled[self.free.mask])

    def _with_all_common(self, hyper: Hyper) -> NonCentring:
        prior = self.target.prior
        logits = prior.mean_box.position(hyper.mean)
        with jax.enable_x64(True):
            origin, unit = map(np.asarray, self._anchor(logits, hyper.sigma))
            shifted = logits + np.asarray(self._shifts(hyper.mean))
        common = np.concatenate([prior.shared_position(hyper.shared), shifted], axis=-1)
        return NonCentring(origin, unit, common[..., self.free.mask])

    def common_of(self, hyper: Hyper) -> np.ndarray:
        """Return the first part of the vectors that have these `Hyper`."""
        return self._with_all_common(hyper).common

    def non_centring(self, hyper: Hyper) -> NonCentring:
        """Return what gives regions the coordinates that they have in a vector."""
        whole = self._with_all_common(hyper)
        return whole._replace(common=_GENTLE * whole.common[..., self.coupled])

    def encode(self, position: np.ndarray, hyper: Hyper) -> np.ndarray:
        """Return one chain's vector."""
        origin, unit, common = self._with_all_common(hyper)
        return np.concatenate([common, ((position - origin) / unit).ravel()])

    def by_region(self, vector: Any) -> Any:
        """Return the (..., region, parameter) part of vectors."""
        return vector[..., self.common :].reshape(
            *vector.shape[:-1], *self.target.prior.box.low.shape
        )

    def _with_regions(self, vector: Any, points: Any) -> Any:
        own = points[..., : len(self.target.prior.regional)].reshape(*vector.shape[:-1], -1)
        return vector.__array_namespace__().concat([vector[..., : self.common], own], axis=-1)

    def points(self, vector: Any) -> Any:
        """Return each region's point, with the common values that its shear transform reads."""
        return with_common(self.by_region(vector), _GENTLE * vector[..., None, self.coupled])

    def through(self, change: Callable[..., Any], vector: Any) -> tuple[Any, Slopes]:
        """Apply the regions' `Shear.forward` or `inverse` to vectors. Also returns the slopes."""
        points, slopes = change(self.points(vector))
        return self._with_regions(vector, points), slopes

    def on_volume(self, slopes: Slopes, vector: np.ndarray) -> np.ndarray:
        """Return the gradient of the log volume in a vector's latent coordinates."""
        return self._with_regions(0 * vector, slopes.on_volume)

    def pullback(self, shear: Shear, slopes: Slopes, gradient: np.ndarray) -> np.ndarray:
        """Turn a function's gradients in the vector into ones in its latent coordinates."""
        own = self.by_region(gradient)
        on_points = shear.pullback(slopes, padded(own, shear.centre.shape[-1]))
        pulled = self._with_regions(gradient, on_points)
        pulled[..., self.coupled] += _GENTLE * on_points[..., own.shape[-1] :].sum(-2)
        return pulled

    def gradient_in_common(
        self, position: np.ndarray, on_values: np.ndarray, hyper: Hyper
    ) -> np.ndarray:
        """Return each region's likelihood gradient in the common values of its points.

        Positions, and the gradients in the values there, are (chain, region, point, parameter).
        """
        origin, unit, common = self._with_all_common(hyper)
        own = (position.transpose(2, 0, 1, 3) - origin[:, None]) / unit[:, None]
        slopes = [
            self.kernels.value_slopes(np.c_[common, x.reshape(len(x), -1)], hyper) for x in own
        ]
        return np.einsum("pcrvk,crpv->crpk", slopes, on_values) / _GENTLE

    def _value_slopes(self, vector: Array, held: Hyper) -> Array:
        def values(coupled: Array) -> Array:
            return self.decode(vector.at[self.coupled].set(coupled), held)[2]

        return jax.jacfwd(values)(vector[self.coupled])

    def decode_common(self, common: Array, held: Hyper) -> tuple[Hyper, NonCentring, Array]:
        """Return what a vector's first part stands for, and its log prior, volume included."""
        prior, free, given = self.target.prior, self.free, iter(jnp.unstack(common))
        whole = jnp.stack([next(given) if moves else 0.0 for moves in free.mask])
        shared, shifted = jnp.split(whole, [len(free.shared)])
        unshifted = jnp.where(free.mean, prior.mean_box.level(shifted), held.mean)
        share = ((held.mean - prior.mean_box.low) / prior.mean_box.width).clip(1e-9, 1 - 1e-9)
        logits = jnp.where(
            free.mean, shifted - self._shifts(unshifted), jnp.log(share / (1 - share))
        )
        hyper = Hyper(
            jnp.where(free.shared, prior.shared_box.value(shared), held.shared),
            jnp.where(free.mean, prior.mean_box.level(logits), held.mean),
            held.sigma,
        )
        origin, unit = self._anchor(logits, held.sigma)
        volume = log_jacobian(free.mask * jnp.concat([shared, logits]))[0]
        volume += len(prior.regions) * jnp.log(unit).sum()
        return hyper, NonCentring(origin, unit, None), prior.hyper_log_density(hyper) + volume

    def decode(self, vector: Array, held: Hyper) -> tuple[Array, Hyper, Array, Array]:
        """Return positions, their `Hyper`, the likelihood's values, and the vector's log prior."""
        hyper, non_centring, log_prior = self.decode_common(vector[: self.common], held)
        position = non_centring.position(self.by_region(vector))
        given = self.target.prior.given(np.arange(len(position)), hyper)
        log_prior += given.log_density(position)[0].sum()
        return position, hyper, given.values(position), log_prior

    def _natural(self, vector: Array, held: Hyper) -> Array:
        """Return the point in the coordinates of an `Arrowhead`."""
        position, hyper, _, _ = self.decode(vector, held)
        shared = int(self.free.shared.sum())
        means = hyper.mean[np.flatnonzero(self.free.mean)]
        return jnp.concatenate([vector[:shared], means, position.ravel()])

    def _natural_slopes(self, vector: Array, held: Hyper) -> Array:
        """Return its changes along each common value, and along all regional ones at once."""
        own = jnp.arange(len(vector)) >= self.common
        directions = jnp.concat([jnp.eye(self.common, len(vector)), 1.0 * own[None]])
        return jax.vmap(jax.linearize(lambda x: self._natural(x, held), vector)[1])(directions)

    def _jacobian(
        self, vector: np.ndarray, held: Hyper, shear: Shear | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the blocks of the Jacobian of `_natural` in a vector's latent coordinates.

        They are those of the common values in themselves, of each region's position in them, and
        of that in its own coordinates.
        """
        count, slopes = self.common, np.asarray(self.kernels.natural_slopes(vector, held))
        side, unit = np.moveaxis(self.by_region(slopes[:count]), 0, -1), self.by_region(slopes[-1])
        size = unit.shape[-1]
        own = np.eye(size)[:, None] * unit
        if shear is not None:
            at = self.through(shear.inverse, vector)[1]
            own = shear.pullback(at, padded(own, shear.centre.shape[-1]))
            side = side.copy()
            side[..., self.coupled] += _GENTLE * own[..., size:].swapaxes(0, 1)
        return slopes[:count, :count].T, side, own[..., :size].swapaxes(0, 1)

    def first_scale(
        self, position: np.ndarray, hyper: Hyper, shear: Shear | None = None
    ) -> np.ndarray:
        """Return columns that move the common values, with the regions following.

        They are as long as the posterior is wide, by the curvature at each chain's point.
        """
        count, (chains, regions, size) = self.common, position.shape
        corner, blocks = np.zeros((count, count)), np.zeros((regions, size, size))
        border = np.zeros((regions, size, count))
        for chain, x in enumerate(position):
            held = hyper.take(chain)
            parts = arrowhead(self.target, x, held, self.free, 1.0, at_peak=False)
            top, side, own = self._jacobian(self.encode(x, held), held, shear)
            pulled = parts.border @ top + parts.blocks @ side
            corner += top.T @ (parts.corner @ top + np.einsum("rpk,rpl->kl", parts.border, side))
            corner += np.einsum("rpk,rpl->kl", side, pulled)
            border += own.mT @ pulled
            blocks += own.mT @ parts.blocks @ own
        within = scale_from_precision(blocks / chains)
        follow = -(within @ within.mT @ border / chains).reshape(-1, count)
        # No logit is wider than its flat prior makes it, which has a precision of about 0.3.
        marginal = (corner + border.reshape(-1, count).T @ follow) / chains + 0.3 * np.eye(count)
        leading = scale_from_precision(marginal)
        return np.r_[leading, follow @ leading]


@lru_cache(maxsize=4)
def _kernels(joint: Joint) -> JointKernels:
    return JointKernels(
        compiled(jax.vmap(joint.decode)),
        compiled(jax.vmap(joint._value_slopes)),
        compiled(joint._natural_slopes),
    )
