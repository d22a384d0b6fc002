"""The tuning that NUTS and DREAM share: warm-up windows and step sizes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epiloop.inference.sample.interface import Setup, Stats, Sweep

_WINDOW_ENDS = (0.06, 0.14, 0.28, 0.5, 0.8)  # shares of the warm-up. Step sizes tune throughout
SHORT_WINDOW_ENDS = (0.04, 0.08, 0.14, 0.21, 0.3, 0.42, 0.55, 0.7, 0.85)
"""For a curved posterior, of which each window's transform lets chains see a little more."""
_SHORTEST_WINDOW = 5  # sweeps
_REMEMBERED = 0.6  # the latest share of warm-up from which a window learns
REVISIONS = (30, 60, 100, 150, 200, 260, 330, 420, 550, 750, 1000)
"""Draws at which step sizes and the budget are set anew, and lagging regions' transforms."""


class Tuning(NamedTuple):
    """How each region moves."""

    step_size: np.ndarray  # (chain, region)
    moves: np.ndarray  # (region,): trees or jumps a sweep
    cost: np.ndarray  # (chain, region): recent evaluations a sweep
    settled: np.ndarray  # (chain, region): the sweep since which the chain has not been moved
    window_start: int
    window_ends: np.ndarray  # those still to come
    planned: np.ndarray | None = None
    """`typical_cost` when tuning last changed. Moves that followed the latest are not exact."""

    @classmethod
    def first(
        cls, setup: Setup, step_size: float, moves: int, shares: Sequence[float] | None = None
    ) -> "Tuning":
        shape = setup.chains, len(setup.target.prior.regions)
        ends = np.unique(np.ceil(np.array(shares or _WINDOW_ENDS) * setup.warmup).astype(int))
        ends = ends[(ends >= _SHORTEST_WINDOW) & (ends < setup.warmup)]
        each, zero = np.full(shape[1], moves), np.zeros(shape)
        return cls(zero + step_size, each, zero, zero.astype(int), 0, ends)

    @property
    def typical_step_size(self) -> np.ndarray:
        """Each region's, over its chains."""
        return np.exp(np.median(np.log(self.step_size), axis=0))

    @property
    def typical_cost(self) -> np.ndarray:
        """Each region's. One chain in a narrow place must not cost it the moves to get out by."""
        return np.exp(np.log(self.cost.clip(min=1)).mean(0))

    @property
    def planned_cost(self) -> np.ndarray:
        return self.typical_cost if self.planned is None else self.planned

    def window_ended(self, sweep: int) -> bool:
        return bool((self.window_ends <= sweep).any())

    def gain(self, sweep: int) -> float:
        """Return how boldly step sizes adapt: less as the window goes on."""
        return 1.5 / (sweep - self.window_start + 2) ** 0.7

    def after(self, sweep: Sweep) -> "Tuning":
        return self._replace(cost=0.8 * self.cost + 0.2 * sweep.stats.n_steps)

    def in_next_window(self, sweep: int) -> "Tuning":
        """Draw step sizes towards their region's typical one: each suits only where it was."""
        return self._replace(
            step_size=np.sqrt(self.step_size * self.typical_step_size),
            window_start=sweep,
            window_ends=self.window_ends[self.window_ends > sweep],
        )

    def remembered(self, history: Sequence[Sweep]) -> tuple[Sequence[Sweep], np.ndarray]:
        """Return the sweeps to learn from, and which (chain, sweep, region) draws count."""
        recent = history[-max(1, round(_REMEMBERED * len(history))) :]
        sweep = np.arange(len(history) - len(recent), len(history))
        valid = sweep[:, None] >= self.settled[:, None]
        return recent, valid | ~valid.any((0, 1))


def adapted_steps(
    step_size: np.ndarray, stats: Sequence[Stats | None], wanted: float, gain: float
) -> np.ndarray:
    """Move each step size by how far its acceptance was from that wanted (Robbins-Monro)."""
    acceptance = np.nan_to_num(np.mean([x.acceptance_rate for x in stats if x], axis=0))
    return (step_size * np.exp(gain * (acceptance - wanted) / np.sqrt(wanted))).clip(1e-5, 2)


def since_revision(history: Sequence[Sweep]) -> Sequence[Sweep]:
    """Return the kept sweeps since the last revision if another is due, and else none."""
    if len(history) not in REVISIONS:
        return []
    return history[max(mark for mark in (0, *REVISIONS) if mark < len(history)) :]
