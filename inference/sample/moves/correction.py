"""The accept step that makes a move exact, though it was made with a cheaper density.

A move that is reversible for a surrogate density is a valid Metropolis proposal for the true one
(the surrogate transition method; Liu, 2001). Ours is the solve in float32.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from epiloop.inference.sample.interface import Stats
from epiloop.inference.target import Target
from epiloop.inference.workers import take
from epiloop.models.priors.prior import Conditional


class Start(NamedTuple):
    """Chains to move, each in one region. Every array has the lane as its first axis."""

    position: np.ndarray
    region: np.ndarray
    prior: Conditional
    uniform: np.ndarray  # for the accept step


class End(NamedTuple):
    """Where those lanes are after the accept step."""

    position: np.ndarray
    lp: np.ndarray
    totals: Mapping[str, np.ndarray]


class Moved(NamedTuple):
    """The lanes' part of a `Sweep`."""

    end: End
    stats: Stats
    training: Mapping[str, np.ndarray]


def accepted(uniform: np.ndarray, gain: np.ndarray, surrogate_gain: np.ndarray) -> np.ndarray:
    """Return which moves stand, given what each gained in both log densities."""
    return np.log(uniform) < gain - surrogate_gain


def corrected(
    target: Target, start: Start, proposal: np.ndarray, surrogate_gain: np.ndarray, stats: Stats
) -> tuple[End, Stats]:
    """Accept or undo each lane's move."""
    both = np.stack([start.position, proposal])
    likelihood, totals = target.scores(start.prior.values(both), start.region)
    lp = likelihood + start.prior.log_density(both)[0]
    stands = accepted(start.uniform, lp[1] - lp[0], surrogate_gain)
    end = take(End(both, lp, totals), (stands.astype(int), np.arange(len(stands))))
    stuck = ~stands | (False if stats.stuck is None else stats.stuck)
    return end, stats._replace(accepted=stands, stuck=stuck)
