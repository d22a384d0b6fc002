"""The hierarchical prior, and the unbounded coordinates in which it is searched and sampled.

A parameter appears in three forms: its *value*; its *level*, which is the value on its prior's
scale; and its *position*, the logit of the level between its bounds. As in the paper, a normal
prior that is cut off at the bounds is not normalised again when fitting. A mean over regions
lies within its parameter's bounds.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special, stats

from epiloop.models.problem import Problem
from epiloop.models.quantities import Parameter

MEAN_WIDTH = 1 / 4
"""The standard deviation of the weak prior on a mean, as a share of its parameter's range."""
SIGMA_SHAPE, SIGMA_WIDTH = 1.0, 1 / 20
"""An estimated σ² is inverse gamma with this shape, and scale (this share of the range)²."""
_EDGE = 1e-9  # a level on a bound gets a finite position, this share of the range inside


def to_level(parameter: Parameter, value: Any) -> Any:
    return np.log10(value) if parameter.scale == "log10" else value


class Box(NamedTuple):
    """Bounds on levels, with parameters in the last axis. It works on NumPy and JAX arrays."""

    low: Any
    width: Any
    logarithmic: Any

    @classmethod
    def of(cls, parameters: Sequence[Parameter], low: np.ndarray, high: np.ndarray) -> "Box":
        logarithmic = np.array([p.scale == "log10" for p in parameters], bool)
        low, high = (np.log10(x, out=x.astype(float), where=logarithmic) for x in (low, high))
        return cls(low, high - low, np.broadcast_to(logarithmic, low.shape))

    def take(self, index: Any) -> "Box":
        return Box(*(part[index] for part in self))

    def level(self, position: Any) -> Any:
        return self.low + self.width * logistic(position)

    def slope(self, position: Any) -> Any:
        """Return d level / d position."""
        return self.width * logistic(position) * logistic(-position)

    def value(self, position: Any) -> Any:
        xp, level = position.__array_namespace__(), self.level(position)
        return xp.where(self.logarithmic, xp.exp(self.logarithmic * math.log(10) * level), level)

    def value_slope(self, position: Any) -> Any:
        """Return d value / d position."""
        xp = position.__array_namespace__()
        stretch = xp.where(self.logarithmic, math.log(10) * self.value(position), 1.0)
        return stretch * self.slope(position)

    def position(self, level: np.ndarray) -> np.ndarray:
        return special.logit(np.clip((level - self.low) / self.width, _EDGE, 1 - _EDGE))

    def normal_quantile(self, share: np.ndarray, mean: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Return the level below which lies this share of a normal that is cut at the bounds."""
        ends = ((bound - mean) / sigma for bound in (self.low, self.low + self.width))
        return stats.truncnorm.ppf(share, *ends, mean, sigma)


def logistic(x: Any) -> Any:
    xp = x.__array_namespace__()
    return 1 / (1 + xp.exp(-xp.clip(x, -700.0, 700.0)))


def log_jacobian(position: Any) -> tuple[Any, Any]:
    """Return ln(d level / d position), less a constant and summed, and its gradient."""
    xp = position.__array_namespace__()
    terms = -xp.abs(position) - 2 * xp.log1p(xp.exp(-xp.abs(position)))
    return terms.sum(-1), 1 - 2 * logistic(position)


class Hyper(NamedTuple):
    """What regions have in common. Given it, they are independent. Leading axes are free."""

    shared: Any  # the shared parameters' values
    mean: Any  # the mean level of each regional parameter
    sigma: Any  # infinite where regions are independent

    def take(self, index: Any) -> "Hyper":
        return Hyper(*(part[index] for part in self))


class Conditional(NamedTuple):
    """The prior of some lanes' positions, given their `Hyper`."""

    box: Box
    hyper: Hyper

    def values(self, position: Any) -> Any:
        """Return (lane, parameter) values: the regional parameters, then the shared ones."""
        xp = position.__array_namespace__()
        shared = xp.broadcast_to(
            self.hyper.shared, (*position.shape[:-1], self.hyper.shared.shape[-1])
        )
        return xp.concat([self.box.value(position), shared], axis=-1)

    def log_density(self, position: Any, jacobian: float = 1.0) -> tuple[Any, Any]:
        """Return the log prior and its gradient. With `jacobian` 0, its peak is the levels'."""
        score = (self.box.level(position) - self.hyper.mean) / self.hyper.sigma
        volume, on_volume = log_jacobian(position)
        gradient = jacobian * on_volume - score / self.hyper.sigma * self.box.slope(position)
        return jacobian * volume - (score**2).sum(-1) / 2, gradient

    def posterior(
        self, position: Any, likelihood: Any, on_values: Any, jacobian: float = 1.0
    ) -> tuple[Any, Any]:
        """Add the prior to a log-likelihood and its gradient in the values."""
        prior, gradient = self.log_density(position, jacobian)
        on_position = on_values[..., : position.shape[-1]] * self.box.value_slope(position)
        return likelihood + prior, gradient + on_position


class Prior:
    """The prior of a whole problem."""

    def __init__(self, problem: Problem, *, flat_means: bool = False) -> None:
        self.regions = problem.regions
        self.regional, self.shared = problem.model.level("region"), problem.model.level("shared")
        bounds = np.array([problem.bounds(p.name) for p in self.regional])
        self.box = Box.of(
            self.regional, *bounds.reshape(-1, 2, len(self.regions)).transpose(1, 2, 0)
        )
        self.shared_box = Box.of(
            self.shared, *np.array([(p.low, p.high) for p in self.shared]).reshape(-1, 2).T
        )
        self.pooled = np.array([p.sigma is not None for p in self.regional], bool)
        self.estimated = np.array([p.sigma == "estimated" for p in self.regional], bool)
        self.tight = np.array([p.tight for p in self.regional], bool) & self.pooled

        low = self.box.low.min(axis=0)
        width = (self.box.low + self.box.width).max(axis=0) - low
        self.mean_box = Box(low, width, np.zeros(len(low), bool))
        self.centre = np.array([to_level(p, p.typical) for p in self.regional], float)
        self.centre_precision = np.where(
            self.pooled & (not flat_means), (MEAN_WIDTH * width) ** -2, 0.0
        )
        self.sigma_scale = (SIGMA_WIDTH * width) ** 2
        fixed = [p.sigma if isinstance(p.sigma, int | float) else np.inf for p in self.regional]
        sigma = np.where(self.estimated, MEAN_WIDTH * width, fixed)
        self.typical = Hyper(np.array([p.typical for p in self.shared], float), self.centre, sigma)

    def given(self, region: np.ndarray, hyper: Hyper) -> Conditional:
        return Conditional(self.box.take(region), hyper)

    def shared_position(self, values: np.ndarray) -> np.ndarray:
        levels = np.log10(values, out=values.astype(float), where=self.shared_box.logarithmic)
        return self.shared_box.position(levels)

    def hyper_log_density(self, hyper: Hyper) -> Any:
        """Return the log prior of the means and of the logarithms of the estimated σ."""
        xp = hyper.mean.__array_namespace__()
        sigma = xp.where(self.estimated, hyper.sigma, 1.0)
        spread = (
            -(2 * SIGMA_SHAPE + len(self.regions)) * xp.log(sigma) - self.sigma_scale / sigma**2
        )
        on_means = -self.centre_precision * (hyper.mean - self.centre) ** 2 / 2
        return (on_means + xp.where(self.estimated, spread, 0.0)).sum(-1)

    def mean_given(self, levels: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre and width of the normal that each mean follows within its bounds."""
        weight = np.where(self.pooled, sigma, 1.0) ** -2.0
        precision = levels.shape[-2] * weight + self.centre_precision
        pull = levels.sum(-2) * weight + self.centre * self.centre_precision
        return pull / precision, precision**-0.5

    def variance_given(self, levels: np.ndarray, mean: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the shape and the scale of the inverse gamma that each estimated σ² follows."""
        squares = ((levels - mean[..., None, :]) ** 2).sum(-2)
        return SIGMA_SHAPE + levels.shape[-2] / 2, self.sigma_scale + squares / 2

    def draw_levels(self, rng: np.random.Generator, region: np.ndarray, hyper: Hyper) -> np.ndarray:
        """Draw (lane, parameter) levels: truncated normal where pooled, and otherwise uniform."""
        low, width, _ = self.box.take(region)
        share, sigma = rng.random(low.shape), np.where(self.pooled, hyper.sigma, 1.0)
        normal = self.box.take(region).normal_quantile(share, hyper.mean, sigma)
        return np.where(self.pooled, normal, low + width * share)

    def hyper_names(self) -> dict[str, tuple[int, int]]:
        """Return where in a `Hyper` each name is: the field's number, and the place in it."""
        names = {p.name: (0, i) for i, p in enumerate(self.shared)}
        for field, prefix, has in ((1, "mean", self.pooled), (2, "sigma", self.estimated)):
            names |= {
                f"{prefix}_{self.regional[i].name}": (field, i)
                for i in np.flatnonzero(has).tolist()
            }
        return names

    def hyper_from(self, named: Mapping[Any, Any], base: Hyper | None = None) -> Hyper:
        """Return `base`, or the typical values, with those replaced that are named."""
        hyper = Hyper(*map(np.copy, self.typical if base is None else base))
        for name, (field, place) in self.hyper_names().items():
            if name in named and np.isfinite(value := float(named[name])):
                hyper[field][place] = value
        return hyper

    def dataset(self, position: np.ndarray, hyper: Hyper, dims: tuple[str, ...] = ()) -> xr.Dataset:
        """Name the values of (*dims, region, parameter) positions and of their `Hyper`."""
        values = self.box.value(position)
        regional = {
            p.name: ((*dims, "region"), values[..., i]) for i, p in enumerate(self.regional)
        }
        common = {k: (dims, hyper[field][..., i]) for k, (field, i) in self.hyper_names().items()}
        return xr.Dataset(regional | common, {"region": self.regions})


def draw_from_prior(
    problem: Problem, rng: np.random.Generator, centre: Mapping[str, float] | None = None
) -> xr.Dataset:
    """Draw every region's parameters about the typical means, or those named in `centre`."""
    prior = Prior(problem)
    hyper = prior.hyper_from(centre or {})
    levels = prior.draw_levels(rng, np.arange(len(prior.regions)), hyper)
    return prior.dataset(prior.box.position(levels), hyper)
