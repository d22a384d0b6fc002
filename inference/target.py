"""A problem as the optimiser and the samplers see it: a prior, and a likelihood for any lanes."""

import copy
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import jax
import numpy as np

from epiloop.inference.workers import find_device
from epiloop.models.backends.batching import blocks
from epiloop.models.backends.choice import block_width, fastest_kernels
from epiloop.models.backends.native.machine import vector_lanes
from epiloop.models.backends.xla import FLOAT32, FLOAT64, KernelData, XlaKernels
from epiloop.models.priors.prior import Hyper, Prior
from epiloop.models.problems.density import Arrays, Density
from epiloop.models.problems.problem import Problem

_WIDE_DIFFERENCE = 1e-3
_LONG_SOLVE, _FEW_REGIONS = 1000, 24  # steps, and regions
_NOT_SENT = ("kernels", "data", "by_region", "_kept")  # to workers


class Target:
    """Values are (lane, parameter) arrays, regional parameters first. It can be sent to workers."""

    def __init__(self, problem: Problem, *, flat_means: bool = False, device: str = "cpu") -> None:
        self.prior, self.ratios = Prior(problem, flat_means=flat_means), problem.model.ratios
        self.density, self.arrays, self.device = Density.of(problem), Arrays.of(problem), device
        self.names = tuple(p.name for p in (*self.prior.regional, *self.prior.shared))
        self.straighten, self.rough = problem.model.straighten, problem.model.rough
        self.nearly_normal = problem.model.nearly_normal
        self.population = problem.panel.constants.reindex(columns=["population"]).to_numpy()[:, 0]
        self._steps = problem.dynamics.days * problem.dynamics.steps_a_day
        self.width = self._narrowed(block_width(len(self.names), len(problem.regions)))
        # An adaptive solver's result is too rough for float32, or for tiny differences.
        adaptive = problem.dynamics.adaptive
        self.dtype: np.dtype = FLOAT64
        # Nor were the equations in a model's own files written to keep their digits in float32.
        self.fast = FLOAT64 if adaptive or problem.model.source else FLOAT32
        self.difference = _WIDE_DIFFERENCE if adaptive else 1e-6

    def _narrowed(self, width: int) -> int:
        """With few regions, most lanes of a wide block would idle while its slowest goes on."""
        few = len(self.prior.regions) <= _FEW_REGIONS
        return vector_lanes() if few and self._steps > _LONG_SOLVE else width

    def __getstate__(self) -> dict[str, Any]:
        return {k: x for k, x in vars(self).items() if k not in _NOT_SENT}

    @cached_property
    def kernels(self) -> XlaKernels:
        return fastest_kernels(self.density, self.names, self.arrays, self.width, self.device)

    @cached_property
    def data(self) -> KernelData:
        return self.kernels.pack(self.arrays)

    @cached_property
    def by_region(self) -> list[np.ndarray]:
        """The data in use, with each region's together in memory, which makes copying quick."""
        return [np.ascontiguousarray(x.reshape(-1, x.shape[-1]).T) for x in self.data.in_use()]

    @contextmanager
    def running(self) -> Iterator[None]:
        """Run on the target's device. Absurd proposals overflow, and are rejected afterwards."""
        with jax.default_device(find_device(self.device)), np.errstate(all="ignore"):
            yield

    def of_regions(self, regions: np.ndarray) -> "Target":
        """Return the target of some regions alone. It shares this one's calendar."""
        part = copy.copy(self)
        part.prior, part.population = self.prior.of_regions(regions), self.population[regions]
        part.arrays = jax.tree.map(lambda x: x[..., regions], self.arrays)
        part.width = part._narrowed(self.width)
        return part

    def in_single_precision(self) -> "Target":
        """Return this target with its solve in float32, which is enough to find peaks by."""
        cheaper = copy.copy(self)
        cheaper.dtype, cheaper.difference = self.fast, _WIDE_DIFFERENCE
        return cheaper

    @cached_property
    def _kept(self) -> threading.local:
        return threading.local()

    def _block(self, purpose: str, region: np.ndarray, dtype: np.dtype) -> "Block":
        """Return this thread's block for a purpose. A new one would cost several gradients."""
        if (block := getattr(self._kept, purpose, None)) is None:
            setattr(self._kept, purpose, block := Block(self, region, dtype))
        else:
            block.assign_all(region)
        return block

    def surrogate(self, region: np.ndarray, number: int = 0) -> "Block":
        """Return the cheaper density that guides these lanes' moves: the solve in float32.

        It lasts until this thread asks for the same `number` again.
        """
        return self._block(f"surrogate_{number}", region, self.fast)

    def _by_block(self, region: np.ndarray, run: Callable[[np.ndarray], Any]) -> Any:
        with self.running():
            parts = [run(lanes) for lanes in blocks(len(region), self.width)]
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(region)], *parts)

    def _exact(self, region: np.ndarray) -> "Block":
        return self._block("exact", region, self.dtype)

    def score(
        self, values: np.ndarray, region: np.ndarray, *, exact: bool = True
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Return each lane's log-likelihood, minus infinity if its solve failed, and its totals."""
        block = self._exact if exact else self.surrogate
        return self._by_block(region, lambda lanes: block(region[lanes]).score(values[lanes]))

    def scores(self, values: np.ndarray, region: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        """Like `score`, of (point, lane, value) values. A block's data are gathered only once."""

        def run(lanes: np.ndarray) -> Any:
            found = map(self._exact(region[lanes]).score, values[:, lanes])
            return jax.tree.map(lambda *x: np.stack(x, 1), *found)

        return jax.tree.map(np.transpose, self._by_block(region, run))

    def gradient(
        self, values: np.ndarray, region: np.ndarray, *, exact: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each lane's log-likelihood, or its surrogate, and the gradient in the values."""
        block = self._exact if exact else self.surrogate
        return self._by_block(region, lambda lanes: block(region[lanes]).gradient(values[lanes]))

    def log_density(self, position: np.ndarray, hyper: Hyper) -> np.ndarray:
        """Return the log density of (chain, region) positions, given each chain's `Hyper`."""
        chain, region = (index.ravel() for index in np.indices(position.shape[:2]))
        prior, flat = self.prior.given(region, hyper.take(chain)), position[chain, region]
        total = self.score(prior.values(flat), region)[0] + prior.log_density(flat)[0]
        return total.reshape(position.shape[:2])

    def information(self, values: np.ndarray, region: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the Fisher information about the first few parameters' positions.

        `slopes` is (lane, parameter): the change in each one's value for a unit of its position.
        """
        steps = slopes * self.difference
        result = self._by_block(
            region, lambda x: Block(self, region[x], self.dtype).squares(values[x], steps[x])
        )
        return np.nan_to_num(result / self.difference**2, posinf=0.0, neginf=0.0)


class Block:
    """The data of one block of lanes, gathered for repeated evaluation in `dtype`."""

    def __init__(self, target: Target, region: np.ndarray, dtype: np.dtype = FLOAT64) -> None:
        self._kernels = target.kernels
        data = jax.tree.map(lambda x: np.take(x, region, axis=-1), target.data)
        self._data = data._replace(daily=data.daily.astype(dtype, copy=False))
        by_lane = [x.reshape(-1, len(region), copy=False) for x in self._data.in_use()]
        self._sources = list(zip(by_lane, target.by_region, strict=True))
        self._region = np.array(region)

    def assign(self, lane: int, region: int) -> None:
        """Give one lane to another region, for scores and gradients."""
        if self._region[lane] != region:
            self._region[lane] = region
            for own, source in self._sources:
                own[:, lane] = source[region]

    def assign_all(self, region: np.ndarray) -> None:
        """Give the first lanes to these regions."""
        if (self._region[: len(region)] != region).any():
            self._region[: len(region)] = region
            for own, source in self._sources:
                own[:] = source[self._region].T

    def score(self, values: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        likelihood, totals = self._kernels.score(values.T, self._data)
        kept = {name: np.array(total) for name, total in totals.items()}
        return np.where(np.isfinite(likelihood), likelihood, -np.inf), kept

    def gradient(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        likelihood, gradient = self._kernels.gradient(values.T, self._data)
        good = np.isfinite(likelihood) & np.isfinite(gradient).all(axis=0)
        return np.where(good, likelihood, -np.inf), np.where(good, gradient, 0.0).T

    def squares(self, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return DᵀD, where D holds the change in the features as each parameter takes its step."""
        moves = np.eye(steps.shape[1], values.shape[1])[:, None] * steps.T[..., None]
        points = np.concatenate([values[None], values + moves])
        features = self._kernels.features(points.mT, self._data)
        changes = np.ascontiguousarray((features[1:] - features[0]).transpose(2, 0, 1))
        return changes @ changes.mT


class WholeChains:
    """The surrogate of every region of some chains. Values are (chain, region, value)."""

    def __init__(self, target: Target, chains: int) -> None:
        regions = len(target.prior.regions)
        self._shape, self._lanes = (chains, regions), blocks(chains * regions, target.width)
        self._blocks = [target.surrogate(x % regions, n) for n, x in enumerate(self._lanes)]

    def _by_block(self, values: Any, run: Callable[[Block, np.ndarray], Any]) -> Any:
        flat = np.asarray(values).reshape(-1, np.shape(values)[-1])
        parts = [run(block, flat[x]) for block, x in zip(self._blocks, self._lanes, strict=True)]
        return [
            np.concatenate(x)[: len(flat)].reshape(*self._shape, *x[0].shape[1:])
            for x in zip(*parts, strict=True)
        ]

    def score(self, values: Any) -> np.ndarray:
        return self._by_block(values, lambda block, x: block.score(x)[:1])[0]

    def gradient(self, values: Any) -> tuple[np.ndarray, np.ndarray]:
        return tuple(self._by_block(values, Block.gradient))
