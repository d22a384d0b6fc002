"""A problem as the optimiser and the samplers see it: a prior, and a likelihood for any lanes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import jax
import numpy as np

from epiloop.inference.kernels import FLOAT32, FLOAT64, XlaKernels, kernels_for
from epiloop.inference.workers import find_device
from epiloop.models.compiled import BLOCK, blocks
from epiloop.models.density import Arrays, Density
from epiloop.models.priors import Prior
from epiloop.models.problem import Problem


class Target:
    """Values are (lane, parameter) arrays, regional parameters first. It can be sent to workers."""

    def __init__(self, problem: Problem, *, flat_means: bool = False, device: str = "cpu") -> None:
        self.prior = Prior(problem, flat_means=flat_means)
        self.density, self.arrays, self.device = Density.of(problem), Arrays.of(problem), device
        self.names = tuple(p.name for p in (*self.prior.regional, *self.prior.shared))
        self.straighten = problem.model.straighten
        # With few regions, half blocks give a second core something to do.
        self.width = BLOCK // 2 if 4 * len(problem.regions) < 2 * BLOCK else BLOCK
        # An adaptive solver's result is too rough for float32, or for tiny differences.
        rough = problem.dynamics.adaptive
        self.fast = FLOAT64 if rough else FLOAT32
        self.difference = 1e-3 if rough else 1e-6

    def __getstate__(self) -> dict[str, Any]:
        return {k: x for k, x in vars(self).items() if k not in ("kernels", "daily")}

    @cached_property
    def kernels(self) -> XlaKernels:
        return kernels_for(self.density, self.names, self.arrays, self.width, self.device)

    @cached_property
    def daily(self) -> np.ndarray:
        return self.kernels.daily(self.arrays)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Run on the target's device. Absurd proposals overflow, and are rejected afterwards."""
        with jax.default_device(find_device(self.device)), np.errstate(all="ignore"):
            yield

    def _by_block(self, region: np.ndarray, run: Callable[["Block", np.ndarray], Any]) -> Any:
        with self.running():
            parts = [
                run(Block(self, region[lanes]), lanes) for lanes in blocks(len(region), self.width)
            ]
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(region)], *parts)

    def score(self, values: np.ndarray, region: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        """Return each lane's log-likelihood, minus infinity if its solve failed, and its totals."""
        return self._by_block(region, lambda block, lanes: block.score(values[lanes]))

    def gradient(self, values: np.ndarray, region: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each lane's log-likelihood, and its gradient in the values."""
        return self._by_block(region, lambda block, lanes: block.gradient(values[lanes]))

    def information(self, values: np.ndarray, region: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the Fisher information about the first few parameters' positions.

        `slopes` is (lane, parameter): the change in each one's value for a unit of its position.
        """
        steps = slopes * self.difference
        result = self._by_block(region, lambda b, lanes: b.squares(values[lanes], steps[lanes]))
        return np.nan_to_num(result / self.difference**2, posinf=0.0, neginf=0.0)


class Block:
    """The data of one block of lanes, gathered for repeated evaluation in `dtype`."""

    def __init__(self, target: Target, region: np.ndarray, dtype: np.dtype = FLOAT64) -> None:
        self._target, self._kernels = target, target.kernels
        self._arrays = jax.tree.map(lambda x: np.take(x, region, axis=-1), target.arrays)
        self._daily = np.take(target.daily, region, axis=-1).astype(dtype, copy=False)

    def assign(self, lane: int, region: int) -> None:
        """Give one lane to another region."""
        mine, whole = (self._arrays, self._daily), (self._target.arrays, self._target.daily)
        for own, source in zip(jax.tree.leaves(mine), jax.tree.leaves(whole), strict=True):
            own[..., lane] = source[..., region]

    def _at(self, values: np.ndarray) -> tuple[np.ndarray, Any]:
        return values.T, self._kernels.path(values.T, self._arrays, self._daily)

    def score(self, values: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        likelihood, totals = jax.device_get(self._kernels.score(*self._at(values), self._arrays))
        return np.where(np.isfinite(likelihood), likelihood, -np.inf), totals

    def gradient(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        results = self._kernels.gradient(values.T, self._arrays, self._daily)
        likelihood, gradient = map(np.asarray, results)
        good = np.isfinite(likelihood) & np.isfinite(gradient).all(axis=0)
        return np.where(good, likelihood, -np.inf), np.where(good, gradient, 0.0).T

    def squares(self, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return DᵀD, where D holds the change in the features as each parameter takes its step."""
        anchor = self._at(values)
        base = np.asarray(self._kernels.features(anchor, anchor, self._arrays))
        changes = np.empty((len(values), steps.shape[1], len(base)))
        for index, step in enumerate(steps.T):
            moved = values.copy()
            moved[:, index] += step
            features = self._kernels.features(self._at(moved), anchor, self._arrays)
            changes[:, index] = (np.asarray(features) - base).T
        return changes @ changes.transpose(0, 2, 1)
