"""What every sampler is: a kernel that warm-up changes, and draws that leave it as it is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from epiloop.inference.optimise.laplace import Laplace, laplace
from epiloop.inference.optimise.schur import Free
from epiloop.inference.optimise.search import Peaks
from epiloop.inference.target import Target
from epiloop.inference.workers import Pool
from epiloop.models.priors.prior import Hyper


@dataclass(frozen=True, eq=False)
class Setup:
    """What stays the same from sweep to sweep. Random numbers follow from `seed` and the sweep."""

    target: Target
    pool: Pool
    free: Free
    peaks: Peaks
    seed: int
    chains: int

    @property
    def joint(self) -> bool:
        """Whether a value is free that can only move with every region following."""
        return self.free.on_ridge(self.target.prior)

    @property
    def pooled(self) -> bool:
        """Whether anything that regions have in common is sampled, so that they are dependent."""
        return bool(self.free.mask.any() or self.target.prior.estimated.any())

    @cached_property
    def laplace(self) -> Laplace:
        return laplace(self.target, self.pool, self.peaks, self.free if self.joint else None)

    def of_regions(self, regions: np.ndarray) -> "Setup":
        """Return the set-up of some regions alone, which leaves all that is common as it is."""
        peaks = Peaks(self.peaks.position[regions], self.peaks.log_density[regions], self.peaks[2])
        held = self.free.none()
        return replace(self, target=self.target.of_regions(regions), free=held, peaks=peaks)


class Chains(NamedTuple):
    """Where the chains are."""

    position: np.ndarray  # (chain, region, parameter)
    hyper: Hyper  # by chain
    sweep: int = 0  # sweeps made, those of warm-up included


class Stats(NamedTuple):
    """A transition's statistics, under ArviZ's names. A sampler leaves out what it lacks."""

    acceptance_rate: np.ndarray
    diverging: np.ndarray
    n_steps: np.ndarray  # evaluations of the density
    energy: np.ndarray | None = None  # the Hamiltonian at the draw
    reached_max_treedepth: np.ndarray | None = None
    step_size: np.ndarray | None = None
    accepted: np.ndarray | None = None  # whether the exact density let the move stand
    stuck: np.ndarray | None = None  # whether the move ended where it began


class Sweep(NamedTuple):
    """The record of one iteration of every chain. Arrays are (chain, region, ...)."""

    position: np.ndarray
    hyper: Hyper  # by chain
    lp: np.ndarray  # each region's log density, given `hyper`
    totals: Mapping[str, np.ndarray]
    stats: Stats
    joint_stats: Stats | None = None  # by chain, of a move of all regions at once
    training: Mapping[str, np.ndarray] | None = None  # what only this sampler's warm-up reads


class Window(NamedTuple):
    """What a sampler learns from when a window of warm-up ends."""

    sweeps: Sequence[Sweep]
    valid: np.ndarray  # (chain, sweep, region): the draws to learn the geometry from, if any
    latest: Sequence[Sweep]  # those by which to judge the kernel; none while it is too early
    again: bool = False  # whether it belongs to a further warm-up, for regions that have failed
    failed: bool = False  # whether its sweeps are the kept draws on which the valid regions did so


K = TypeVar("K")


class Sampler(Protocol[K]):
    """A class that is built from a `Setup`, and holds no state of its own.

    Its kernel `K` is a NamedTuple of arrays and more such tuples, which a checkpoint saves by name.
    Each array has the region as its first axis, except in the fields that are None by default,
    which tune the moves of common values. `warm` and `draw` make between one and `most` sweeps,
    which must depend neither on `most` nor on the clock.
    """

    setup: Setup

    @property
    def kernel_type(self) -> type[K]: ...

    def init(self) -> tuple[Chains, K]:
        """Return the chains' starts and a first guess at the kernel."""

    def warm(
        self, kernel: K, chains: Chains, most: int, age: int, late: bool
    ) -> tuple[K, list[Sweep]]:
        """Sweep and adapt step sizes, `age` sweeps into a window that may be a `late` one."""

    def learn(self, kernel: K, chains: Chains, window: Window) -> K:
        """Return the kernel for the next window, or for the kept draws."""

    def draw(self, kernel: K, chains: Chains, most: int) -> list[Sweep]:
        """Sweep, and adapt nothing."""


def column(sweeps: Sequence[Sweep], pick: Callable[[Sweep], Any]) -> np.ndarray:
    """Return a recorded quantity as (chain, sweep, ...)."""
    return np.stack([pick(sweep) for sweep in sweeps], axis=1)


def training(sweeps: Sequence[Sweep], name: str) -> np.ndarray:
    """Return what warm-up recorded under this name, as (chain, sweep, ...)."""
    return column(sweeps, lambda sweep: (sweep.training or {})[name])


def hypers(sweeps: Sequence[Sweep]) -> Hyper:
    """Return the recorded `Hyper` as (chain, sweep, ...)."""
    return Hyper(*(np.stack(part, axis=1) for part in zip(*(s.hyper for s in sweeps), strict=True)))
