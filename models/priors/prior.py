"""The hierarchical prior. The optimiser, the samplers and numpyro all use this one.

It is a density of levels (see `coordinates`). As in the paper, a prior that is cut off at the
bounds is not normalised again, and draws allow for that (see `pools`). A mean over regions lies
within its parameter's bounds.
"""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from epiloop.models.priors.coordinates import Box, log_jacobian, logistic, to_level
from epiloop.models.priors.distributions import Term
from epiloop.models.priors.marginals import Marginals, level_log_density
from epiloop.models.priors.pools import SIGMA_SHAPE, Pool
from epiloop.models.priors.steps import Steps
from epiloop.models.problems.problem import Problem

__all__ = ["Box", "Conditional", "Hyper", "Prior", "log_jacobian", "logistic", "to_level"]

MEAN_WIDTH = 1 / 4
"""The standard deviation of the weak prior on a mean, as a share of its parameter's range."""
SIGMA_WIDTH = 1 / 20
"""An estimated σ² is inverse gamma, with the scale (this share of the range)²."""
_REDRAWS = 100  # of a region whose steps left their bounds, which is rare


class Hyper(NamedTuple):
    """What regions have in common. Given it, they are independent. Leading axes are free."""

    shared: Any  # the shared parameters' values
    mean: Any  # the mean level of each regional parameter
    sigma: Any  # infinite where regions are independent

    def take(self, index: Any) -> "Hyper":
        return Hyper(*(part[index] for part in self))


class Conditional(NamedTuple):
    """The prior of some lanes' positions, given their `Hyper`.

    Where a lane has a prior of its own, `hyper` holds that one's centre and width. If it is not
    normal they only guide the optimiser, and one of the `terms` gives the density.
    """

    box: Box
    hyper: Hyper
    terms: tuple[Term, ...] = ()

    def values(self, position: Any) -> Any:
        """Return (lane, parameter) values: the regional parameters, then the shared ones."""
        xp = position.__array_namespace__()
        shared = xp.broadcast_to(
            self.hyper.shared, (*position.shape[:-1], self.hyper.shared.shape[-1])
        )
        return xp.concat([self.box.value(position), shared], axis=-1)

    def log_density(self, position: Any, jacobian: float = 1.0) -> tuple[Any, Any]:
        """Return the log prior and its gradient. With `jacobian` 0, its peak is the levels'."""
        level, (_, mean, sigma) = self.box.level(position), self.hyper
        density, on_level = level_log_density(level, mean, sigma, self.terms)
        volume, on_volume = log_jacobian(position)
        gradient = jacobian * on_volume + on_level * self.box.slope(position)
        return jacobian * volume + density.sum(-1), gradient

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
        whole = Box.of(self.regional, *bounds.reshape(-1, 2, len(self.regions)).transpose(1, 2, 0))
        ends = np.array([(p.low, p.high) for p in self.shared]).reshape(1, -1, 2)
        self.by_region = Marginals.of(self.regional, self.regions, whole, problem.inputs.widths)
        self.by_shared = Marginals.of(
            self.shared, [""], Box.of(self.shared, *np.unstack(ends, axis=2))
        )
        self.box, self.shared_box = self.by_region.box, self.by_shared.box.take(0)

        own = self.by_region.own
        self.pooled = np.array([p.sigma is not None for p in self.regional], bool) & ~own.all(0)
        self.tied, self.flat = self.pooled & ~own, ~self.pooled & ~own
        """By region and parameter: whether it follows the mean, and whether it is uniform."""
        self.estimated = (
            np.array([p.sigma == "estimated" for p in self.regional], bool) & self.pooled
        )
        self.tight = np.array([p.tight for p in self.regional], bool) & self.pooled

        low = whole.low.min(axis=0)
        width = (whole.low + whole.width).max(axis=0) - low
        self.mean_box = Box(low, width, np.zeros(len(low), bool))
        self.centre = np.array([to_level(p, p.typical) for p in self.regional], float)
        stated = np.array([p.mean_sd or np.nan for p in self.regional], float)
        weak = 0.0 if flat_means else (MEAN_WIDTH * width) ** -2
        self.centre_precision = self.pooled * np.where(np.isnan(stated), weak, stated**-2)
        self.sigma_scale = (SIGMA_WIDTH * width) ** 2
        fixed = [p.sigma if isinstance(p.sigma, int | float) else np.inf for p in self.regional]
        sigma = np.where(self.estimated, MEAN_WIDTH * width, fixed)
        shared = self.by_shared.plausible(np.array([p.typical for p in self.shared], float))
        self.typical = Hyper(shared, self.centre, sigma)
        with np.errstate(divide="ignore"):
            self.by_mean = Marginals.normal(self.mean_box, self.centre, self.centre_precision**-0.5)

    def of_regions(self, regions: np.ndarray) -> "Prior":
        """Return the prior of some regions alone, for use while the `Hyper` is held."""
        part, whole = copy.copy(self), self.by_region
        cuts = {
            (row, column): x
            for (was, column), x in whole.cuts.items()
            for row in np.flatnonzero(regions == was).tolist()
        }
        arrays = whole.own[regions], whole.centre[regions], whole.width[regions]
        part.regions, part.box = [self.regions[x] for x in regions], self.box.take(regions)
        part.by_region = Marginals(part.box, *arrays, whole.given(regions)[2], cuts)
        part.tied, part.flat = self.tied[regions], self.flat[regions]
        part.estimated = np.zeros_like(self.estimated)
        return part

    def given(self, region: np.ndarray, hyper: Hyper) -> Conditional:
        """Return the prior of lanes in these regions."""
        mean, sigma, terms = self.by_region.given(region, hyper.mean, hyper.sigma)
        return Conditional(self.box.take(region), Hyper(hyper.shared, mean, sigma), terms)

    @property
    def of_shared(self) -> Conditional:
        """The prior of the shared parameters' positions."""
        mean, sigma, terms = self.by_shared.given(0)
        return Conditional(self.shared_box, Hyper(np.zeros(0), mean, sigma), terms)

    def shared_position(self, values: np.ndarray) -> np.ndarray:
        levels = np.log10(values, out=values.astype(float), where=self.shared_box.logarithmic)
        return self.shared_box.position(levels)

    def hyper_log_density(self, hyper: Hyper) -> Any:
        """Return the log prior of the shared levels, the means and ln σ where that is estimated.

        It includes what the regions' normal densities owe to an estimated σ alone.
        """
        xp = hyper.mean.__array_namespace__()
        sigma = xp.where(self.estimated, hyper.sigma, 1.0)
        spread = -(2 * SIGMA_SHAPE + self.tied.sum(0)) * xp.log(sigma) - self.sigma_scale / sigma**2
        on_means = level_log_density(hyper.mean, *self.by_mean.given(0))[0]
        total = (on_means + xp.where(self.estimated, spread, 0.0)).sum(-1)
        if not self.by_shared.own.any():
            return total
        logarithmic = self.shared_box.logarithmic
        level = xp.where(
            logarithmic, xp.log10(xp.where(logarithmic, hyper.shared, 1)), hyper.shared
        )
        return total + level_log_density(level, *self.by_shared.given(0))[0].sum(-1)

    def mean_given(self, levels: Any, sigma: Any) -> tuple[Any, Any]:
        """Return the centre and width of the normal that each mean follows within its bounds."""
        counted = self.tied | ~self.pooled  # the latter's means are not used, but stay finite
        weight = sigma.__array_namespace__().where(self.pooled, sigma, 1.0) ** -2.0
        precision = counted.sum(0) * weight + self.centre_precision
        pull = (levels * counted).sum(-2) * weight + self.centre * self.centre_precision
        return pull / precision, precision**-0.5

    def variance_given(self, levels: Any, mean: Any) -> tuple[np.ndarray, Any]:
        """Return the shape and the scale of the inverse gamma that each estimated σ² follows."""
        counted = self.tied | ~self.pooled
        squares = (counted * (levels - mean[..., None, :]) ** 2).sum(-2)
        return SIGMA_SHAPE + counted.sum(0) / 2, self.sigma_scale + squares / 2

    def quantile(self, share: np.ndarray, region: np.ndarray, hyper: Hyper) -> np.ndarray:
        """Return the (lane, parameter) levels below which these shares of the prior lie."""
        return self.by_region.quantile(share, region, hyper.mean, hyper.sigma)

    def draw_levels(self, rng: np.random.Generator, region: np.ndarray, hyper: Hyper) -> np.ndarray:
        """Draw (lane, parameter) levels."""
        return self.quantile(rng.random((len(region), len(self.regional))), region, hyper)

    def pool(self, index: int) -> Pool:
        """Return the prior of the mean and σ of the pooled parameter in this place."""
        box = self.box.take((self.tied[:, index], index))
        bounds, counts = np.unique(np.c_[box.low, box.low + box.width], axis=0, return_counts=True)
        sigma = None if self.estimated[index] else self.typical.sigma[index]
        return Pool(self.by_mean.column(index), bounds, counts, sigma, self.sigma_scale[index])

    def draw_hyper(
        self, rng: np.random.Generator, count: int, held: Mapping[str, float] | None = None
    ) -> Hyper:
        """Draw what regions have in common, by draw, given the `held` values."""
        held, draws = held or {}, np.zeros(count, int)
        shared = self.by_shared.quantile(rng.random((count, len(self.shared))), draws)
        shared = self.shared_box.value(self.shared_box.position(shared))
        for index, p in enumerate(self.shared):
            shared[:, index] = held.get(p.name, shared[:, index])
        on_mean = rng.random((count, len(self.regional)))
        on_sigma = special.gammainc(SIGMA_SHAPE, rng.gamma(SIGMA_SHAPE, size=on_mean.shape))
        mean, sigma = (np.tile(x, (count, 1)) for x in self.typical[1:])
        for index in np.flatnonzero(self.pooled).tolist():
            name, pool = self.regional[index].name, self.pool(index)
            pool = pool._replace(sigma=held.get(f"sigma_{name}", pool.sigma))
            mean[:, index] = held.get(f"mean_{name}", pool.mean_quantile(on_mean[:, index]))
            sigma[:, index] = pool.sigma_quantile(1 - on_sigma[:, index], mean[:, index])
        return Hyper(shared, mean, sigma)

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


def _draw_positions(
    problem: Problem, prior: Prior, rng: np.random.Generator, hyper: Hyper
) -> np.ndarray:
    """Draw (draw, region, parameter) positions, given each draw's `Hyper`."""
    shape, steps = (len(hyper.mean), *prior.box.low.shape), Steps(problem)
    draw, region = np.indices(shape[:2]).reshape(2, -1)
    names = [p.name for p in prior.regional]
    kept, wanted = np.empty(shape), np.ones(shape[:2], bool)
    for _ in range(_REDRAWS):
        levels = prior.draw_levels(rng, region, hyper.take(draw)).reshape(shape)
        inside = np.ones(shape[:2], bool)
        for name, knots in steps.knots.items():
            values = np.moveaxis(prior.box.value(prior.box.position(levels)), -1, 0)
            named = dict(zip(names, values, strict=True))
            named |= {p.name: hyper.shared[:, i, None] for i, p in enumerate(prior.shared)}
            size = np.broadcast_to(steps.size(knots, named), shape[:2])
            levels[..., names.index(name)] = steps.quantile(name, rng.random(shape[:2]), size)
            # The cut at the bounds is not normalised again, and so counts against large sizes.
            inside &= rng.random(shape[:2]) < steps.mass(name, size)
        kept[wanted] = levels[wanted]
        if not (wanted := wanted & ~inside).any():
            break
    return prior.box.position(kept)


def draw_from_prior(
    problem: Problem, rng: np.random.Generator, centre: Mapping[str, float] | None = None
) -> xr.Dataset:
    """Draw every region's parameters about the typical means, or those named in `centre`."""
    prior = Prior(problem)
    hyper = prior.hyper_from(centre or {})
    one = Hyper(*(x[None] for x in hyper))
    return prior.dataset(_draw_positions(problem, prior, rng, one)[0], hyper)


def prior_draws(
    problem: Problem,
    rng: np.random.Generator,
    count: int,
    *,
    flat_means: bool = False,
    held: Mapping[str, float] | None = None,
) -> xr.Dataset:
    """Return one chain of draws from the whole prior, given the `held` values, which it omits."""
    prior, held = Prior(problem, flat_means=flat_means), held or {}
    hyper = prior.draw_hyper(rng, count, held)
    draws = prior.dataset(_draw_positions(problem, prior, rng, hyper), hyper, ("draw",))
    draws = draws.drop_vars(held, errors="ignore").assign_coords(draw=np.arange(count))
    return draws.expand_dims(chain=[0])
