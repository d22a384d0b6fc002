"""The warm-up that every sampler has: its windows, and its step sizes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from epiloop.inference.sample import constants
from epiloop.inference.sample.interface import Setup, Sweep, Window


class Schedule(NamedTuple):
    """The windows of the latest warm-up, and what all warm-ups have done to the chains."""

    began: int  # the sweep
    window_ends: np.ndarray  # the kernel is frozen at the last
    adapting: np.ndarray  # (region,): whose geometry is learned
    settled: np.ndarray  # (chain, region): the sweep since which the chain has not been moved
    moved: np.ndarray  # (region,): how often a chain was moved to another's place
    dropped: np.ndarray  # (region,): draws a chain that were kept, and then became warm-up
    rounds: int = 0  # warm-ups before this one

    @classmethod
    def first(cls, setup: Setup, sweeps: int | None, draws: int | None) -> "Schedule":
        """Return that of so many sweeps, or else of as many as the posterior's shape asks for."""
        curved = is_curved(setup)
        if sweeps is None:
            usual = constants.WARMUP // 2 if is_nearly_normal(setup) else constants.WARMUP
            usual = constants.CURVED_WARMUP if curved else usual
            usual = constants.ridge(setup.target.nearly_normal).warmup if setup.joint else usual
            sweeps = min(usual, max(constants.FEWEST_SWEEPS, 2 * (draws or usual)))
        shares = constants.CURVED_WINDOW_ENDS if curved else constants.WINDOW_ENDS
        ends = np.unique(np.ceil(np.array(shares) * sweeps).astype(int))
        none = np.zeros(len(setup.target.prior.regions), int)
        ends = ends[ends >= min(constants.SHORTEST_WINDOW, sweeps)]
        return cls(0, ends, none == 0, np.tile(none, (setup.chains, 1)), none, none)

    def again(self, sweep: int, adapting: np.ndarray) -> "Schedule":
        """Return that of a further warm-up, to which the draws up to this sweep belong."""
        ends, dropped = sweep + np.array(constants.AGAIN_WINDOW_ENDS), sweep - self.freeze
        counts = self.moved, self.dropped + dropped, self.rounds + 1
        return Schedule(sweep, ends, adapting, self.settled, *counts)

    def by_region(self, change: Callable[..., np.ndarray], *others: "Schedule") -> "Schedule":
        """Change the arrays whose last axis is the region, given the same ones of `others`."""
        names = "adapting", "settled", "moved", "dropped"
        new: dict[str, Any] = {k: change(*(getattr(x, k) for x in (self, *others))) for k in names}
        return self._replace(**new)

    @property
    def freeze(self) -> int:
        return int(self.window_ends[-1])

    def window(self, sweep: int) -> tuple[int, int, bool]:
        """Return where the window of the next sweep starts and ends, and whether it is late."""
        ended = self.window_ends <= sweep
        start = int(self.window_ends[ended].max(initial=self.began))
        late = self.rounds > 0 or start >= constants.WITHOUT_JUMPS * self.freeze
        return start, int(self.window_ends[~ended][0]), late

    def with_moves(self, moved: np.ndarray, sweep: int) -> "Schedule":
        settled = np.where(moved, sweep, self.settled)
        return self._replace(settled=settled, moved=self.moved + moved.sum(0))

    def lessons(self, history: Sequence[Sweep], sweep: int) -> Window:
        """Return what to learn from at this sweep. The last window leaves the geometry alone."""
        recent = history[-max(1, round(constants.REMEMBERED * len(history))) :]
        valid = np.arange(sweep - len(recent), sweep)[:, None] >= self.settled[:, None]
        valid = (valid | ~valid.any((0, 1))) & self.adapting & (sweep < self.freeze)
        count = max(sweep - self.window(sweep - 1)[0], constants.FEWEST_SWEEPS)
        early = len(history) < max(constants.FEWEST_SWEEPS, (self.freeze - self.began) / 4)
        return Window(recent, valid, [] if early else history[-count:], self.rounds > 0)


def is_nearly_normal(setup: Setup) -> bool:
    """Return whether each region has one peak that its Laplace approximation describes well."""
    found = setup.laplace
    measured = (found.number == 1).all() and found.misfit.max() < constants.NEARLY_NORMAL
    return setup.target.nearly_normal or bool(measured)


def is_curved(setup: Setup) -> bool:
    """Return whether the typical region lies on a thin ridge that a shear transform can follow."""
    size = setup.laplace.centre.shape[-1]
    possible = 1 < size <= constants.MOST_TO_SHEAR and not setup.target.nearly_normal
    return possible and bool(np.median(setup.laplace.misfit) > constants.CURVED)


def adapted_step(step_size: Any, acceptance: Any, wanted: Any, age: Any) -> Any:
    """Return the next step size by Robbins-Monro, `age` sweeps into a window. NumPy or JAX."""
    xp, gain = step_size.__array_namespace__(), constants.GAIN / (age + 3) ** constants.GAIN_DECAY
    return (step_size * xp.exp(gain * (xp.nan_to_num(acceptance) - wanted) / wanted**0.5)).clip(
        *constants.STEP_SIZES
    )
