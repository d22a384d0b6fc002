"""The prior of each level by itself: normal about a mean, uniform, or a region's own."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epiloop.data_pipeline.errors import InputError
from epiloop.models.priors.coordinates import Box, to_level
from epiloop.models.priors.distributions import Cut, Term, cut
from epiloop.models.quantities import Parameter

EVERYWHERE = ""
"""In a `Parameter.prior`, which is by region, the key of all the regions that are not named."""
_PLAUSIBLE = 1e-4  # the share of a prior in each tail
_LEAST_MASS = 1 / 3  # between the bounds. A normal about a bound has half there, and is often meant


def level_log_density(level: Any, mean: Any, sigma: Any, terms: Sequence[Term]) -> tuple[Any, Any]:
    """Return each level's log density, less what does not depend on it, and its slope."""
    xp, score = level.__array_namespace__(), (level - mean) / sigma
    density, slope = -(score**2) / 2, -score / sigma
    for term in terms:
        own, own_slope = (x[..., None] for x in term.log_density(level[..., term.column]))
        here = term.applies[..., None] & (np.arange(level.shape[-1]) == term.column)
        density, slope = xp.where(here, own, density), xp.where(here, own_slope, slope)
    return density, slope


class Marginals(NamedTuple):
    """Priors by (region, parameter). Values that all regions share form a region of their own."""

    box: Box  # narrowed to where the prior has any density
    own: np.ndarray  # whether the prior is fixed, and so follows no mean
    centre: np.ndarray
    width: np.ndarray  # infinite for a uniform prior
    terms: tuple[Term, ...]  # with `cuts`, for the priors that are neither normal nor uniform
    cuts: dict[tuple[int, int], Cut]
    cautions: tuple[str, ...] = ()  # a sentence for each prior that the bounds cut most of

    @classmethod
    def normal(cls, box: Box, centre: np.ndarray, width: np.ndarray) -> "Marginals":
        """Return fixed normal priors, for one region."""
        own = np.ones((1, len(centre)), bool)
        return cls(box.take(None), own, centre[None], width[None], (), {})

    @classmethod
    def of(
        cls, parameters: Sequence[Parameter], regions: Sequence[str], box: Box,
        widths: Mapping[str, np.ndarray] | None = None,
    ) -> "Marginals":  # fmt: skip
        """`widths` are a model's `Inputs.widths`."""
        low, span = box.low.copy(), box.width.copy()
        own, centre, width = np.zeros(low.shape, bool), low + span / 2, np.full(low.shape, np.inf)
        cuts: dict[tuple[int, int], Cut] = {}
        cautions: dict[str, str] = {}
        for (row, column), lowest in np.ndenumerate(box.low):
            p, at = parameters[column], (row, column)
            if p.prior and (plain := p.prior.get(regions[row], p.prior.get(EVERYWHERE))):
                found = cut(plain, p.scale == "log10", lowest, lowest + span[at])
                if found is None:
                    bounds = _bounds(p, regions[row], box.take(at))
                    raise InputError(f"The prior for {p.name} has no mass between {bounds}.")
                if found.mass < _LEAST_MASS:
                    bounds = _bounds(p, regions[row], box.take(at))
                    cautions.setdefault(p.name, _mostly_outside(p, found.mass, bounds))
                low[at], span[at] = found.low, found.high - found.low
                own[at], centre[at], width[at] = True, found.centre, found.width
                cuts |= {at: found} if found.form else {}
            elif p.sd is not None:
                factor = widths[p.name][row] if widths and p.name in widths else 1.0
                own[at], centre[at], width[at] = True, to_level(p, p.typical), p.sd * factor
        terms = Term.grouped(cuts, len(regions))
        narrowed = box._replace(low=low, width=span)
        return cls(narrowed, own, centre, width, terms, cuts, tuple(cautions.values()))

    def column(self, index: int) -> "Marginals":
        """Return the priors of one parameter."""
        one = np.s_[:, index : index + 1]
        cuts = {(row, 0): x for (row, column), x in self.cuts.items() if column == index}
        arrays = self.own[one], self.centre[one], self.width[one]
        return Marginals(self.box.take(one), *arrays, Term.grouped(cuts, len(self.own)), cuts)

    def given(self, region: Any, mean: Any = None, sigma: Any = None) -> tuple[Any, Any, Any]:
        """Return what `level_log_density` needs for lanes in these regions, pooled or not."""
        terms = jax.tree.map(lambda x: x[region], self.terms)
        if mean is None:
            return self.centre[region], self.width[region], terms
        if not self.own.any():
            return mean, sigma, terms
        own, xp = self.own[region], mean.__array_namespace__()
        width = sigma.__array_namespace__().where(own, self.width[region], sigma)
        return xp.where(own, self.centre[region], mean), width, terms

    def log_density(self, level: jax.Array, mean: jax.Array, sigma: jax.Array) -> jax.Array:
        """Return the whole log density of (..., region, parameter) levels. JAX can trace `self`.

        Nothing is added for the mass that a cut takes away.
        """
        mean, sigma = jnp.where(self.own, self.centre, mean), jnp.where(self.own, self.width, sigma)
        spread = jnp.where(jnp.isinf(sigma), self.box.width, math.sqrt(2 * math.pi) * sigma)
        constant = -jnp.log(spread)
        for term in self.terms:
            constant = constant.at[:, term.column].multiply(~term.applies)
        return level_log_density(level, mean, sigma, self.terms)[0] + constant

    def quantile(
        self, share: np.ndarray, region: np.ndarray, mean: Any = None, sigma: Any = None
    ) -> np.ndarray:
        """Return the (..., lane, parameter) levels below which these shares of the prior lie."""
        box, (mean, sigma, _) = self.box.take(region), self.given(region, mean, sigma)
        normal = box.normal_quantile(share, mean, np.where(np.isinf(sigma), 1.0, sigma))
        levels = np.where(np.isinf(sigma), box.low + box.width * share, normal)
        share = np.broadcast_to(share, levels.shape)
        for (row, column), table in self.cuts.items():
            levels[..., region == row, column] = table.quantile(share[..., region == row, column])
        return levels

    def plausible(self, values: np.ndarray) -> np.ndarray:
        """Return one region's values, with the median for any that its own prior rules out."""
        if not self.own.any():
            return values
        box, shares = self.box.take(0), np.array([[_PLAUSIBLE], [0.5], [1 - _PLAUSIBLE]])
        least, median, most = box.value(box.position(self.quantile(shares, np.zeros(3, int))))
        return np.where(self.own[0] & ((values < least) | (values > most)), median, values)


def _bounds(p: Parameter, region: str, box: Box) -> str:
    low, high = box.value(np.array([-np.inf, np.inf]))
    return f"its bounds{region and f' in {region}'}, {low:g} to {high:g} ({p.unit})"


def _mostly_outside(p: Parameter, mass: float, bounds: str) -> str:
    outside = f"{1 - mass:.1%}" if mass > 0.001 else "over 99.9%"
    return (
        f"The prior for {p.name} has {outside} of its mass outside {bounds}, and is cut there. "
        "Check its numbers and their unit."
    )
