"""Run any sampler, from warm-up to a number of draws or to convergence, saving as it goes.

The clock only ever stops the chains. It never changes what they draw.
"""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import jax
import numpy as np

from epiloop.data_pipeline.errors import InputError
from epiloop.inference.checkpoint import Checkpoint, flatten, restore
from epiloop.inference.sample.interface import Sampler, Sweep
from epiloop.inference.settings import Progress
from epiloop.inference.workers import ClusterLostError, take

MIN_DRAWS = 8
"""Made even if time has run out."""
_FIRST_CHECK, _CHECK_GROWTH = 100, 1.2
_LONG_RUN = 290  # draws
_MOST_AT_ONCE = 25  # sweeps that a sampler may make between two looks at the clock
_MAX_RECORD_BYTES = 2**28  # judging the draws takes several copies of them

Judge = Callable[[Sequence[Sweep]], tuple[bool, bool]]
"""Says whether more draws could no longer help the fit as a whole, and whether all is sound."""


def _checks() -> Iterator[int]:
    """Yield the numbers of draws at which a fit is judged."""
    return (round(_FIRST_CHECK * _CHECK_GROWTH**n) for n in itertools.count())


class Driver:
    """A sampler's state and its record, which a checkpoint keeps as a series of files."""

    def __init__(self, sampler: Sampler[Any], warmup: int, checkpoint: Checkpoint) -> None:
        self._sampler, self._warmup, self._checkpoint = sampler, warmup, checkpoint
        saved = checkpoint.load("chains")
        self.state = sampler.init() if saved is None else restore(sampler.state_type, saved)
        self.history: list[Sweep] = []
        """Every sweep of the warm-up while that lasts, and then only the kept ones."""
        while (sweep := self._first + len(self.history)) < self.state.chains.sweep:
            part = restore(Sweep, checkpoint.load(f"sweeps-{sweep:07d}", required=True) or {})
            self.history += [take(part, index) for index in range(len(part.lp))]
        del self.history[self.state.chains.sweep - self._first :]
        self._saved = len(self.history)

    @property
    def warm(self) -> bool:
        return self.state.chains.sweep >= self._warmup

    @property
    def _first(self) -> int:
        """The number of the first sweep in the history."""
        return self._warmup if self.warm else 0

    def save(self) -> None:
        """Write the new sweeps first, so that a saved state never lacks its record.

        The warm-up's are large, and are removed once it is over.
        """
        new = self.history[self._saved : self.state.chains.sweep - self._first]
        for _, alike in itertools.groupby(map(flatten, new), tuple):
            rows = list(alike)
            columns = {name: np.stack([row[name] for row in rows]) for name in rows[0]}
            self._checkpoint.save(f"sweeps-{self._first + self._saved:07d}", columns)
            self._saved += len(rows)
        self._checkpoint.save("chains", flatten(self.state))
        self._checkpoint.discard("sweeps-", before=f"sweeps-{self._first:07d}")

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Save at the end, and also on Ctrl-C or when a cluster is lost."""
        try:
            yield
        except (KeyboardInterrupt, ClusterLostError):
            with suppress(InputError):
                self.save()
            raise
        self.save()

    def _advance(self, most: float) -> None:
        state, sweeps = self._sampler.step(self.state, self.history, int(min(most, _MOST_AT_ONCE)))
        if state.chains.sweep == self._warmup:
            self.history, self._saved, self.state = [], 0, state
        else:
            self.history, self.state = [*self.history, *sweeps], state
        if self._checkpoint.due or len(sweeps) > 1:  # so after each dispatch to a device
            self.save()

    def warm_up(self, deadline: float, progress: Progress) -> None:
        """Go on to the end of warm-up, or to the `deadline` on the monotonic clock."""
        while not self.warm and (len(self.history) < MIN_DRAWS or time.monotonic() < deadline):
            self._advance(self._warmup - self.state.chains.sweep)
            progress("Warming up", self.state.chains.sweep, self._warmup)

    def draw(self, draws: int, progress: Progress) -> list[Sweep]:
        """Return the first `draws` kept sweeps."""
        while len(self.history) < draws:
            self._advance(draws - len(self.history))
            progress("Sampling", len(self.history), draws)
        return self.history[:draws]

    def converge(
        self, judge: Judge, patience: int, deadline: float, progress: Progress
    ) -> list[Sweep]:
        """Draw until all is sound, or for `patience` checks more once the whole has converged.

        If only the later two thirds of a long run have converged, the rest counts as warm-up.
        """
        began = time.monotonic()
        limit = max(deadline - began, 1e-3)

        @cache
        def verdict(count: int) -> tuple[bool, bool, int]:
            """Add the number of first draws to drop."""
            whole = judge(self.history[:count])
            if not whole[0] and count >= _LONG_RUN:
                later = judge(self.history[count // 3 : count])
                return (*later, count // 3) if later[0] else (*whole, 0)
            return *whole, 0

        for before, check in zip(
            itertools.chain([0] * patience, _checks()), _checks(), strict=False
        ):
            if check < len(self.history):
                continue
            while (count := len(self.history)) < check:
                if count >= MIN_DRAWS and time.monotonic() > deadline:
                    return self.history
                self._advance(check - count)
                progress("Sampling until converged", min(time.monotonic() - began, limit), limit)
            enough, sound, dropped = verdict(check)
            size = check * sum(np.asarray(x).nbytes for x in jax.tree.leaves(self.history[-1]))
            if sound or (enough and before and verdict(before)[0]) or size > _MAX_RECORD_BYTES:
                break
        return self.history[dropped:]
