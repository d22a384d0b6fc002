"""One run of the chains: a warm-up, then draws from the kernel that it froze. It saves as it goes.

The clock only ever stops the chains. It never changes what they draw.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Generic, NamedTuple

import numpy as np

from epiloop.data_pipeline.errors import InputError
from epiloop.inference.checkpoint import Checkpoint, flatten, restore
from epiloop.inference.sample import constants
from epiloop.inference.sample.interface import Chains, K, Sampler, Sweep
from epiloop.inference.sample.tuning.outliers import move_outliers
from epiloop.inference.sample.tuning.warmup import Schedule
from epiloop.inference.workers import ClusterLostError, take


class State(NamedTuple, Generic[K]):
    chains: Chains
    kernel: K
    schedule: Schedule


class Run(Generic[K]):
    """A state, and the `history` of its warm-up while that lasts, and then of its kept draws.

    It resumes from the checkpoint, or else starts from `begin()`. Its warm-up also learns from the
    `past` draws of the run that it follows. If its own sampler leaves the common values alone, they
    take their past values again, draw by draw.
    """

    def __init__(
        self, sampler: Sampler[K], checkpoint: Checkpoint, begin: Callable[[], State[K]],
        past: Sequence[Sweep] = (),
    ) -> None:  # fmt: skip
        self.sampler, self.checkpoint, self._past = sampler, checkpoint, past
        if (saved := checkpoint.load("chains")) is None:
            self.state = begin()
        else:
            self.state = State(
                restore(Chains, saved, "chains"),
                restore(sampler.kernel_type, saved, "kernel"),
                restore(Schedule, saved, "schedule"),
            )
        self.history: list[Sweep] = []
        # In an older checkpoint, the kept draws may begin partway through a file.
        starts = [int(name.removeprefix("sweeps-")) for name in checkpoint.names("sweeps-")]
        start = max((x for x in starts if x <= self._first), default=self._first)
        start = start if self._first < self.state.chains.sweep else self._first
        while (sweep := start + len(self.history)) < self.state.chains.sweep:
            part = restore(Sweep, checkpoint.load(f"sweeps-{sweep:07d}", required=True) or {})
            self.history += [take(part, index) for index in range(len(part.lp))]
        self.history = self.history[self._first - start : self.state.chains.sweep - start]
        self._saved = len(self.history) * (start == self._first)

    @property
    def frozen(self) -> bool:
        return self.state.chains.sweep >= self.state.schedule.freeze

    @property
    def _first(self) -> int:
        """The number of the first sweep in the history."""
        return self.state.schedule.freeze if self.frozen else self.state.schedule.began

    def warm_up(self, deadline: float, progress: Callable[[int, int], None]) -> None:
        """Adapt until the kernel is frozen, or until the `deadline` on the monotonic clock."""
        with self._saving():
            while not self.frozen and self._in_time(deadline):
                chains, kernel, schedule = self.state
                start, end, late = schedule.window(chains.sweep)
                age, (chains, most) = chains.sweep - start, self._next(end - chains.sweep)
                kernel, sweeps = self.sampler.warm(kernel, chains, most, age, late)
                chains, history = _after(chains, sweeps), [*self.history, *sweeps]
                if chains.sweep == end:
                    chains, moved = move_outliers(
                        self.sampler.setup, chains, history[start - end :]
                    )
                    schedule = schedule.with_moves(moved, chains.sweep)
                    window = schedule.lessons([*self._past, *history], chains.sweep)
                    kernel = self.sampler.learn(kernel, chains, window)
                state = State(chains, kernel, schedule)
                if chains.sweep == schedule.freeze:
                    self.restart(state, [])
                else:
                    self.history, self.state = history, state
                    self._save_if_due(sweeps)
                progress(chains.sweep - schedule.began, schedule.freeze - schedule.began)

    def draw(
        self, count: int, progress: Callable[[int, int], None], deadline: float = math.inf
    ) -> None:
        """Draw from the frozen kernel until the history has `count` draws, or the deadline."""
        with self._saving():
            while len(self.history) < count and self._in_time(deadline):
                chains, most = self._next(count - len(self.history))
                sweeps = self.sampler.draw(self.state.kernel, chains, most)
                self.history = [*self.history, *(x._replace(training=None) for x in sweeps)]
                self.state = self.state._replace(chains=_after(chains, sweeps))
                self._save_if_due(sweeps)
                progress(len(self.history), count)

    def restart(self, state: State[K], kept: list[Sweep]) -> None:
        """Take a later state with its kept draws. The earlier draws are gone for good."""
        self.history, self._saved, self.state = kept, 0, state
        self._save()

    def _next(self, most: int) -> tuple[Chains, int]:
        """Return the chains for the next sweeps, and how many of those can be made at once."""
        chains, _, schedule = self.state
        if self.sampler.setup.pooled or not self._past:
            return chains, most
        hyper = self._past[(chains.sweep - schedule.freeze) % len(self._past)].hyper
        return chains._replace(hyper=hyper), 1

    def _in_time(self, deadline: float) -> bool:
        return len(self.history) < constants.FEWEST_DRAWS or time.monotonic() <= deadline

    def _save_if_due(self, sweeps: list[Sweep]) -> None:
        if self.checkpoint.due or len(sweeps) > 1:  # so after each dispatch to a device
            self._save()

    def _save(self) -> None:
        """Write the new sweeps first, so that a saved state never lacks its record."""
        new = self.history[self._saved : self.state.chains.sweep - self._first]
        for _, alike in itertools.groupby(map(flatten, new), tuple):
            rows = list(alike)
            columns = {name: np.stack([row[name] for row in rows]) for name in rows[0]}
            self.checkpoint.save(f"sweeps-{self._first + self._saved:07d}", columns)
            self._saved += len(rows)
        self.checkpoint.save("chains", flatten(self.state))
        self.checkpoint.discard("sweeps-", before=f"sweeps-{self._first:07d}")

    @contextmanager
    def _saving(self) -> Iterator[None]:
        """Save at the end, and also on Ctrl-C or when a cluster is lost."""
        try:
            yield
        except (KeyboardInterrupt, ClusterLostError):
            with suppress(InputError):
                self._save()
            raise
        self._save()


def _after(chains: Chains, sweeps: Sequence[Sweep]) -> Chains:
    return Chains(sweeps[-1].position, sweeps[-1].hyper, chains.sweep + len(sweeps))
