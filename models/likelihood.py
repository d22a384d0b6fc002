"""How reported counts scatter about a model's expected values."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy import special

from epiloop.models.numerics import at_least, log, log1p, log_gamma
from epiloop.models.quantities import Values

ByDay = Float[Array, "day lane"]
Data = Mapping[str, Array]

MIN_MEAN = 1e-12
"""People a day. An expected count of zero would make any report impossible."""


class Likelihood(ABC):
    """An observation model for one series. Subclasses are frozen dataclasses.

    Each method gets the expected values by day, and the model's `Values` with two more entries:
    `series`, the name of the observed series, and `dispersion`.
    """

    pointwise: ClassVar[bool] = False
    """Whether each day is a term of its own, found element by element. Fits are then faster."""

    def prepare(self, counts: np.ndarray, used: np.ndarray) -> dict[str, np.ndarray]:
        """Return the data as finite (term, region) arrays; `used` marks the terms that count."""
        return {"count": np.where(used, counts, 0.0), "used": used.astype(float)}

    @abstractmethod
    def log_density(self, v: Values, mean: ByDay, data: Data) -> Float[Array, "term lane"]:
        """Return the log-likelihood of each term, and zero for the terms that are not used."""

    @abstractmethod
    def features(self, v: Values, mean: ByDay, data: Data) -> Float[Array, "feature lane"]:
        """Return quantities whose Jacobian J in the parameters has JᵀJ ≈ the Fisher information.

        The weights in them must not vary with the parameters, so take those from `v.anchor`
        and `v.anchor_mean`: the values and the expected counts at the point of expansion.
        """

    @abstractmethod
    def sample(
        self, rng: np.random.Generator, v: Values, mean: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """Draw reports as (day, lane). `counts` are the fitted ones, and NaN on other days."""


@dataclass(frozen=True)
class NegativeBinomial(Likelihood):
    """Independent days, with variance μ + αμ². Counts need not be whole numbers."""

    pointwise = True

    def prepare(self, counts: np.ndarray, used: np.ndarray) -> dict[str, np.ndarray]:
        data = super().prepare(counts, used)
        return {**data, "log_factorial": special.gammaln(data["count"] + 1)}

    def log_density(self, v: Values, mean: ByDay, data: Data) -> ByDay:
        count, size = data["count"], 1 / v.dispersion
        odds = v.dispersion * at_least(mean, MIN_MEAN)
        ways = log_gamma(count + size) - log_gamma(size) - data["log_factorial"]
        return data["used"] * (ways - (count + size) * log1p(odds) + count * log(odds))

    def features(self, v: Values, mean: ByDay, data: Data) -> Float[Array, "feature lane"]:
        odds = v.anchor.dispersion * v.anchor_mean
        information = data["used"] * v.anchor_mean / (1 + odds)  # about ln μ
        spread = jnp.sum(data["used"] * (odds / (1 + odds)) ** 2, axis=0) / 2  # about ln α
        by_day = jnp.sqrt(information) * log(at_least(mean, MIN_MEAN))
        return lax.concatenate([by_day, (jnp.sqrt(spread) * log(v.dispersion))[None]], 0)

    def sample(
        self, rng: np.random.Generator, v: Values, mean: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        rate = rng.gamma(1 / v.dispersion, v.dispersion * np.maximum(mean, 0.0))
        drawn = rng.poisson(np.nan_to_num(rate).clip(max=1e15))
        return np.where(np.isfinite(rate), drawn, np.nan)


NEGATIVE_BINOMIAL = NegativeBinomial()
