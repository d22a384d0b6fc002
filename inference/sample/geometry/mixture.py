"""A mixture of Student's t densities that covers a region's posterior, in its latent coordinates.

Every peak that chains have found has a component, and a long, curved one may have several.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from epiloop.inference.sample import constants
from epiloop.inference.sample.geometry.metric import adapted, principal_axes, widened

_FEWEST_POINTS, _FEWEST_TO_SPLIT = 10, 100
_TWO_PEAKS = 0.8  # the share of variance that a cut then removes. In a normal it is 0.64


class Mixture(NamedTuple):
    """That of one region, or of each along a first axis. Its components have equal weights."""

    centre: Any  # (component, parameter)
    scale: Any  # (component, parameter, parameter)
    number: Any  # of real components

    @classmethod
    def none(cls, size: int, leading: tuple[int, ...] = ()) -> "Mixture":
        scale = np.tile(np.eye(size), (*leading, constants.COMPONENTS, 1, 1))
        return cls(np.zeros(scale.shape[:-1]), scale, np.zeros(leading, int))

    def _log_densities(self, points: np.ndarray) -> np.ndarray:
        """Return those of (..., point, coordinate) places, as (..., component, point)."""
        centre, scale = (part[: max(1, self.number)] for part in self[:2])
        score = (points[..., None, :, :] - centre[:, None]) @ np.linalg.inv(scale).mT
        shape = (
            (constants.TAILS + points.shape[-1])
            / 2
            * np.log1p((score**2).sum(-1) / constants.TAILS)
        )
        return -np.linalg.slogdet(scale)[1][:, None] - shape

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return special.logsumexp(self._log_densities(points), axis=-2)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        return self._log_densities(points).argmax(-2)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        score = rng.standard_normal((count, self.centre.shape[1]))
        score *= np.sqrt(constants.TAILS / rng.chisquare(constants.TAILS, (count, 1)))
        component = rng.integers(self.number, size=count)
        return self.centre[component] + np.einsum("nij,nj->ni", self.scale[component], score)


def _halves(scale: np.ndarray, draws: np.ndarray, curved: bool) -> tuple[float, np.ndarray]:
    """Return the spread that the best cut across the draws' longest axis removes, and one side."""
    axes, widths = principal_axes(scale, draws)
    along = np.linalg.solve(axes, (draws - draws.mean(0)).T)[0]
    if len(draws) < _FEWEST_TO_SPLIT:
        return 0.0, along > 0
    ordered, below = np.sort(along), np.arange(_FEWEST_POINTS, len(along) - _FEWEST_POINTS)
    gain = ordered.cumsum()[below - 1] ** 2 * len(along) / (below * (len(along) - below))
    worth = (curved and widths[0] > constants.LONG) or gain.max() > _TWO_PEAKS * (along @ along)
    return worth * float(gain.max()), along >= ordered[below[gain.argmax()]]


def _reaching(scale: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Return the `widened` scale, stretched along the slowest axis to places not yet visited."""
    axes, widths = principal_axes(scale, draws)
    reach = constants.REACH * max(widths[0], 1.0) * axes[:, 0]
    return np.linalg.qr(np.vstack([widened(scale, draws).T, reach])).R.T


def learn_mixture(
    draws: np.ndarray, gradients: np.ndarray, peak: np.ndarray, scale: np.ndarray, weight: float,
    *, curved: bool,
) -> Mixture:  # fmt: skip
    """Return a region's mixture, from (draw, coordinate) draws that are labelled by their peak.

    Peaks that are close are told apart here. On a `curved` ridge long parts are cut, and reach far.
    """
    parts = sorted((np.flatnonzero(peak == x) for x in np.unique(peak)), key=len, reverse=True)
    parts = [part for part in parts[: constants.COMPONENTS] if len(part) >= _FEWEST_POINTS]
    while 0 < len(parts) < constants.COMPONENTS:
        cuts = [_halves(scale, draws[part], curved) for part in parts]
        gain, side = cuts[best := int(np.argmax([gain for gain, _ in cuts]))]
        if not gain > 0 or min(side.sum(), (~side).sum()) < _FEWEST_POINTS:
            break
        parts[best : best + 1] = parts[best][side], parts[best][~side]
    mixture = Mixture.none(len(scale))
    for index, own in enumerate(parts):
        mixture.centre[index] = draws[own].mean(0)
        local = adapted(scale, draws[own], gradients[own], weight)
        mixture.scale[index] = (_reaching if curved else widened)(local, draws[own])
    if not np.isfinite(np.linalg.inv(mixture.scale)).all():
        raise np.linalg.LinAlgError
    return mixture._replace(number=np.array(len(parts)))
