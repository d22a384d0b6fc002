"""Where the search starts again. No one kind of start finds every peak, so there are several."""

import numpy as np

from epiloop.models.priors.prior import Hyper, Prior
from epiloop.models.quantities import DATE

_VARIANTS = 12  # of each start, of which the likeliest is climbed
_WIDE = (-7.0, 3.0)  # positions. Positive quantities often belong close to their lower bound
_CHANGED = 0.3  # the share of parameters in which a start near the best differs from it


def _from_prior(
    prior: Prior, hyper: Hyper, region: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return (start, variant) positions. Half the unpooled values are spread in their logit."""
    lanes = np.repeat(region, _VARIANTS)
    drawn = prior.box.take(lanes).position(prior.draw_levels(rng, lanes, hyper))
    drawn = drawn.reshape(len(region), _VARIANTS, -1)
    spread = ~prior.pooled & (rng.random(drawn[:, :1].shape) < 0.5)
    return np.where(spread, rng.uniform(*_WIDE, drawn.shape), drawn)


def _of_any_kind(
    prior: Prior, best: np.ndarray, region: np.ndarray, drawn: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    own, (count, size) = best[region], drawn.shape
    changed, wide = rng.random(drawn.shape) < _CHANGED, rng.uniform(*_WIDE, drawn.shape)
    kinds = [
        drawn,
        np.where(prior.tight, drawn, wide),
        best[rng.integers(len(best), size=count)],  # another region's solution
        best[rng.integers(len(best), size=drawn.shape), np.arange(size)],  # a part of many
        np.where(changed, drawn, own),
        np.where(changed & ~prior.tight, wide, own),
    ]
    return np.choose(rng.integers(len(kinds), size=(count, 1)), kinds)


def draw_starts(
    prior: Prior, best: np.ndarray, hyper: Hyper, region: np.ndarray, rng: np.random.Generator,
    *, first: bool,
) -> np.ndarray:  # fmt: skip
    """Return (start, variant) positions in these regions, which are in order.

    `best` is every region's best position. In the `first` round that is only a guess, which each
    region tries once.
    """
    drawn = _from_prior(prior, hyper, region, rng)
    if first:
        base = np.where(np.diff(region, prepend=-1)[:, None] > 0, best[region], drawn[:, 0])
    else:
        base = _of_any_kind(prior, best, region, drawn[:, 0], rng)
    # Timing decides most whether a start is any good, so the variants differ in their dates.
    dates = np.array([p.unit == DATE for p in prior.regional])
    redrawn = dates if dates.any() else rng.random(drawn.shape) < 0.25
    variants = np.where(redrawn, drawn, base[:, None])
    variants[:, 0] = base
    return variants.clip(-8, 8)
