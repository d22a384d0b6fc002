"""Coordinates in which the shared values and every region can move together.

Three changes straighten the ridge that the shared values lie on. A tight parameter is measured
from its mean, in units of its σ. The model's `straighten` shifts are added to the means. Last, a
linear map, first from the Fisher information and then adapted, lets the regions follow.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import linalg

from epiloop.inference.metric import scale_from_curvature
from epiloop.inference.ridge import Free, arrow
from epiloop.inference.target import Target
from epiloop.models.compiled import compiled
from epiloop.models.priors import Hyper, log_jacobian
from epiloop.models.quantities import Values


class Kernels(NamedTuple):
    """Compiled maps, each over a leading axis of chains."""

    decode: Callable[..., tuple[Any, Hyper, Any, Any]]
    posterior: Callable[..., tuple[Any, Any]]
    jacobian: Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Joint:
    """A point is one vector: the free shared values and means, then every region's position."""

    target: Target
    free: Free

    @property
    def common(self) -> int:
        return int(self.free.mask.sum())

    @property
    def kernels(self) -> Kernels:
        return _kernels(self)

    def _shifts(self, means: Any) -> Any:
        prior = self.target.prior
        named = {p.name: means[i] for i, p in enumerate(prior.regional) if prior.tight[i]}
        shifts = self.target.straighten(Values(named))
        return jnp.stack([jnp.asarray(shifts.get(p.name, 0.0), float) for p in prior.regional])

    def _anchor(self, logits: Any, sigma: Any) -> tuple[Any, Any]:
        """Return the origin and the unit of each parameter's regional positions."""
        prior = self.target.prior
        unit = ((prior.mean_box.slope(logits) / sigma) ** 2 + 1) ** -0.5
        return jnp.where(prior.tight, logits, 0.0), jnp.where(prior.tight, unit, 1.0)

    def encode(self, position: np.ndarray, hyper: Hyper) -> np.ndarray:
        """Return one chain's vector."""
        prior = self.target.prior
        logits = prior.mean_box.position(hyper.mean)
        with jax.enable_x64(True):
            origin, unit = map(np.asarray, self._anchor(logits, hyper.sigma))
            shifted = logits + np.asarray(self._shifts(hyper.mean))
        common = np.concatenate([prior.shared_position(hyper.shared), shifted])
        return np.concatenate([common[self.free.mask], ((position - origin) / unit).ravel()])

    def decode(self, vector: Array, held: Hyper) -> tuple[Array, Hyper, Array, Array]:
        """Return positions, their `Hyper`, the likelihood's values, and the vector's log prior."""
        prior, free = self.target.prior, self.free
        common = jnp.zeros(len(free.mask)).at[np.flatnonzero(free.mask)].set(vector[: self.common])
        shared, shifted = jnp.split(common, [len(free.shared)])
        unshifted = jnp.where(free.mean, prior.mean_box.level(shifted), held.mean)
        share = (held.mean - prior.mean_box.low) / prior.mean_box.width
        still = jax.scipy.special.logit(share.clip(1e-9, 1 - 1e-9))
        logits = jnp.where(free.mean, shifted - self._shifts(unshifted), still)
        hyper = Hyper(
            jnp.where(free.shared, prior.shared_box.value(shared), held.shared),
            jnp.where(free.mean, prior.mean_box.level(logits), held.mean),
            held.sigma,
        )
        origin, unit = self._anchor(logits, held.sigma)
        position = origin + unit * vector[self.common :].reshape(len(prior.regions), -1)
        given = prior.given(np.arange(len(position)), hyper)
        volume = log_jacobian(jnp.concatenate([shared, logits])[np.flatnonzero(free.mask)])[0]
        volume += len(position) * jnp.log(unit).sum()
        log_prior = given.log_density(position)[0].sum() + prior.hyper_log_density(hyper) + volume
        return position, hyper, given.values(position), log_prior

    def posterior(
        self, vector: Array, held: Hyper, likelihood: Array, on_values: Array
    ) -> tuple[Array, Array]:
        """Return the log density and its gradient, given the regions' likelihoods and theirs."""
        (_, log_prior), pullback = jax.vjp(lambda x: self.decode(x, held)[2:], vector)
        return likelihood.sum() + log_prior, pullback((on_values, jnp.ones(())))[0]

    def _natural(self, vector: Array, held: Hyper) -> Array:
        """Return the point in the coordinates of an `Arrow`."""
        position, hyper, _, _ = self.decode(vector, held)
        shared = int(self.free.shared.sum())
        means = hyper.mean[np.flatnonzero(self.free.mean)]
        return jnp.concatenate([vector[:shared], means, position.ravel()])

    def first_scale(self, position: np.ndarray, hyper: Hyper) -> np.ndarray:
        """Return a square root of the covariance, from the curvature at each chain's point.

        It is block triangular: its first columns move the common values with regions following.
        """
        count, regional = self.common, []
        vectors = np.stack([self.encode(x, hyper.take(chain)) for chain, x in enumerate(position)])
        matrix = np.zeros((vectors.shape[1],) * 2)
        for chain, vector in enumerate(vectors):
            held = hyper.take(chain)
            parts = arrow(self.target, position[chain], held, self.free, 1.0)
            border = parts.border.reshape(-1, count)
            natural = np.block(
                [[parts.corner, border.T], [border, linalg.block_diag(*parts.blocks)]]
            )
            jacobian = np.asarray(self.kernels.jacobian(vector, held))
            matrix += jacobian.T @ natural @ jacobian / len(vectors)
        for rows in np.arange(count, len(matrix)).reshape(position.shape[1:]):
            regional.append(scale_from_curvature(matrix[np.ix_(rows, rows)]))
        within = linalg.block_diag(*regional)
        follow = -within @ (within.T @ matrix[count:, :count])
        # No logit is wider than its flat prior makes it, which has a precision of about 0.3.
        marginal = matrix[:count, :count] + matrix[:count, count:] @ follow + 0.3 * np.eye(count)
        leading = scale_from_curvature(marginal)
        return np.block([[leading, np.zeros_like(follow.T)], [follow @ leading, within]])


@lru_cache(maxsize=4)
def _kernels(joint: Joint) -> Kernels:
    return Kernels(
        compiled(jax.vmap(joint.decode)),
        compiled(jax.vmap(joint.posterior)),
        compiled(jax.jacfwd(joint._natural)),
    )
