"""A whole search: rounds of restarts in every region, between joint steps on the common values."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epiloop.inference.checkpoint import Checkpoint, flatten, restore
from epiloop.inference.optimise import search
from epiloop.inference.optimise.schur import Free
from epiloop.inference.optimise.search import Peaks
from epiloop.inference.settings import Progress
from epiloop.inference.target import Target
from epiloop.inference.workers import Pool
from epiloop.models.priors.prior import Hyper

_ROUNDS, _ROUGH_ROUNDS = 6, 12  # of restarts for a best fit, by default
_SEARCHES, _ROUNDS_EACH = 2, 3  # before sampling
_LAST_STARTS = 24  # a region on average, once they are pooled
_STAGE = "Searching for the peak"


class NoStartError(Exception):
    """The solve failed at every start of some regions, which are its argument."""


class Found(NamedTuple):
    """A search so far."""

    peaks: Peaks
    stage: int = 0  # rounds made
    finished: int = 0
    searches: Mapping[str, np.ndarray] | None = None  # each total by (independent search, region)


@dataclass(frozen=True, eq=False)
class Search:
    """What stays the same from round to round."""

    target: Target
    pool: Pool
    free: Free
    start: tuple[np.ndarray, Hyper]  # with NaN for the regions that have none
    seed: int
    restarts: int | None
    checkpoint: Checkpoint
    progress: Progress
    deadline: float  # on the monotonic clock

    @property
    def _cold(self) -> bool:
        return not (self.target.nearly_normal or np.isfinite(self.start[0]).all())

    def _counts(self, each: int, rounds: int, share: int = 1) -> list[int]:
        """Return the number of restarts in each round."""
        total = self._cold * rounds * each if self.restarts is None else -(-self.restarts // share)
        return [min(each, left) for left in range(max(total, self._cold), 0, -each)]

    def _load(self, name: str) -> Found | None:
        """One of fewer regions was made after some had failed, as they now will again."""
        saved = self.checkpoint.load(name)
        if saved is None or len(saved["peaks.position"]) != len(self.target.prior.regions):
            return None
        return restore(Found, saved)

    def _begun(self) -> Found:
        target, (position, hyper) = self.target, self.start
        none = Peaks.none(target.prior, hyper)
        if target.nearly_normal:  # one ascent from the typical values is then enough
            position = np.where(np.isfinite(position), position, none.position[:, 0])
        return Found(search.add_starts(target, self.pool, none, position[:, None]))

    def _round(self, found: Found, count: int | np.ndarray, stream: int) -> Found:
        target, rng = self.target, np.random.default_rng([self.seed, stream, found.stage])
        peaks = search.restart(target, self.pool, found.peaks, rng, count)
        if np.isinf(peaks.log_density[:, 0]).any():
            peaks = search.restart(target, self.pool, peaks, np.random.default_rng(self.seed), 16)
        if len(lost := np.flatnonzero(np.isinf(peaks.log_density[:, 0]))):
            raise NoStartError([target.prior.regions[index] for index in lost])
        peaks = search.move_together(target, self.pool, peaks, self.free, last=False)
        return Found(peaks, found.stage + 1)

    def best(self) -> Found:
        """Return the best fit. At the deadline, it makes no further round."""
        target, found = self.target, self._load("peaks") or self._begun()
        each = search.starts_a_round(len(target.prior.regions))
        counts = self._counts(each, _ROUGH_ROUNDS if target.rough else _ROUNDS)
        if not found.stage and np.isinf(found.peaks.log_density[:, 0]).any():
            counts = counts or [1]
        while not found.finished and found.stage <= max(len(counts), 1):
            self.progress(_STAGE, found.stage, len(counts) + 1)
            if found.stage < len(counts) and not (found.stage and time.monotonic() > self.deadline):
                found = self._round(found, counts[found.stage], 0)
            else:
                peaks = search.move_together(target, self.pool, found.peaks, self.free, last=True)
                found = Found(peaks, len(counts) + 1, finished=1)
            self.checkpoint.save("peaks", flatten(found))
        self.progress(_STAGE, 1, 1)
        return found

    def for_sampling(self) -> Found:
        """Pool the peaks of independent searches, and keep what each would have concluded.

        If the deadline cuts it short, the result is not `finished`, and is not saved.
        """
        if (saved := self._load("peaks")) is not None and saved.finished:
            return saved
        regions = len(self.target.prior.regions)
        counts = self._counts(search.starts_a_round(regions), _ROUNDS_EACH, _SEARCHES)
        searches, stages, whole = list[Peaks](), _SEARCHES * len(counts) + 1, True
        for number in range(_SEARCHES if counts else 1):
            found = self._load(f"search-{number}") or self._begun()
            lost = not found.stage and np.isinf(found.peaks.log_density[:, 0]).any()
            for count in (counts or [1] * int(lost))[found.stage :]:
                self.progress(_STAGE, number * len(counts) + found.stage, stages)
                if (number or found.stage) and time.monotonic() > self.deadline:
                    whole = False
                    break
                found = self._round(found, count, 10 + number)
                self.checkpoint.save(f"search-{number}", flatten(found))
            searches += [found.peaks] if found.stage or not number else []
        self.progress(_STAGE, stages - 1, stages)
        found = self._pooled(searches)._replace(finished=int(whole))
        if whole:
            self.checkpoint.save("peaks", flatten(found))
            self.checkpoint.discard("search-", before="search-~")
        self.progress(_STAGE, stages, stages)
        return found

    def _pooled(self, searches: list[Peaks]) -> Found:
        target, prior = self.target, self.target.prior
        searches.sort(key=lambda x: -x.log_density[:, 0].sum() - prior.hyper_log_density(x.hyper))
        peaks, region = searches[0], np.arange(len(prior.regions))
        for other in searches[1:]:
            peaks = search.merged(target, self.pool, peaks, other)
        if len(searches) > 1 and self.restarts is None:  # the common values have settled only now
            counts = search.starts_by_size(target.population, _LAST_STARTS)
            peaks = self._round(Found(peaks), counts, 20).peaks
        peaks = search.move_together(target, self.pool, peaks, self.free, last=True)
        totals = [
            target.score(prior.given(region, x.hyper).values(x.position[:, 0]), region)[1]
            for x in searches
        ]
        by_search = {name: np.stack([x[name] for x in totals]) for name in totals[0]}
        return Found(peaks, 0, 1, by_search if len(totals) > 1 else None)
