"""The log-likelihood of a block of lanes, its gradient and its features, each compiled once.

Two executors run the same `Density`: XLA, which takes any model to any device, and the native
loops, which are many times faster on a CPU. Parameters are a (parameter, lane) array.
"""

import logging
import threading
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from epiloop.inference.native.emit import UnsupportedError
from epiloop.inference.native.stepper import Layout, Stepper
from epiloop.inference.posterior import TOTALS
from epiloop.models.compiled import compiled
from epiloop.models.density import Arrays, Density
from epiloop.models.quantities import Values, Variables
from epiloop.models.solve import Solution, first_stocks, solve, values_on

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


class Path(NamedTuple):
    """A solve's results, as plain arrays."""

    means: Any  # (day, observed series, lane)
    stocks: Any  # (stock, lane) on the last day


class XlaKernels:
    """Everything runs as XLA computations."""

    def __init__(self, density: Density, names: tuple[str, ...], example: Arrays) -> None:
        self.density, self.names, self.width = density, names, len(example.first_time)
        self.means = tuple(observation.mean for observation in density.observed)
        with jax.enable_x64(True):
            x = np.ones((len(names), self.width))
            self.stocks = tuple(jax.eval_shape(self._first_stocks, x, example))
        self.score = compiled(self._score)
        self.features = compiled(self._features)
        self._paths, self._gradients = (
            {dtype: compiled(partial(function, dtype=dtype)) for dtype in (FLOAT32, FLOAT64)}
            for function in (self._traced_path, self.traced_gradient)
        )

    def _values(self, x: Array, arrays: Arrays, day: int) -> Values:
        lanes = arrays.lanes(dict(zip(self.names, x, strict=True)))
        return values_on(self.density.dynamics, lanes, day)

    def _first_stocks(self, x: Array, arrays: Arrays) -> Variables:
        return first_stocks(self.density.dynamics, self._values(x, arrays, 0))

    def _traced_path(self, x: Array, arrays: Arrays, dtype: np.dtype) -> Path:
        lanes = arrays.lanes(dict(zip(self.names, x, strict=True)), dtype)
        daily, last = solve(self.density.dynamics, lanes, self.means)
        means = jnp.stack([daily[name] for name in self.means], axis=1)
        return Path(means, jnp.stack([last[name] for name in self.stocks]))

    def _solution(self, x: Array, path: Path, arrays: Arrays) -> Solution:
        means, stocks = (jnp.asarray(part, FLOAT64) for part in path)
        last = self._values(x, arrays, self.density.dynamics.days - 1)
        last |= dict(zip(self.stocks, stocks, strict=True))
        return Solution({name: means[:, i] for i, name in enumerate(self.means)}, last)

    def _total(self, x: Array, path: Path, arrays: Arrays) -> tuple[Array, Array]:
        by_lane = self.density.total(self._solution(x, path, arrays), arrays)
        return by_lane.sum(), by_lane

    def _score(self, x: Array, path: Path, arrays: Arrays) -> tuple[Array, Variables]:
        """Return the log-likelihood, and those of the `TOTALS` that the model has."""
        last = self._solution(x, path, arrays).last
        known = last | self.density.dynamics.rates(last)[1]
        return self._total(x, path, arrays)[1], {k: known[k] for k in TOTALS if k in known}

    def _features(
        self, at: tuple[Array, Path], anchor: tuple[Array, Path], arrays: Arrays
    ) -> Array:
        solutions = self._solution(*at, arrays), self._solution(*anchor, arrays)
        return self.density.features(*solutions, arrays)

    def traced_gradient(self, x: Array, arrays: Arrays, dtype: np.dtype) -> tuple[Array, Array]:
        """Return what `gradient` does, as a pure JAX function."""

        def total(x: Array) -> tuple[Array, Array]:
            return self._total(x, self._traced_path(x, arrays, dtype), arrays)

        gradient, by_lane = jax.grad(total, has_aux=True)(x)
        return by_lane, gradient

    def daily(self, arrays: Arrays) -> np.ndarray:
        """Return whatever by region, in its last axis, the solves need beside `arrays`."""
        return np.zeros(np.shape(arrays.first_time))

    def path(self, x: np.ndarray, arrays: Arrays, daily: np.ndarray) -> Path:
        """Solve in the precision of `daily`."""
        return self._paths[daily.dtype](x, arrays)

    def gradient(self, x: np.ndarray, arrays: Arrays, daily: np.ndarray) -> tuple[Any, Any]:
        """Return the log-likelihood and its gradient, solving in the precision of `daily`."""
        return self._gradients[daily.dtype](x, arrays)


class NativeKernels(XlaKernels):
    """The time loop runs as native code, between XLA computations for its start and its score."""

    def __init__(self, density: Density, names: tuple[str, ...], example: Arrays) -> None:
        super().__init__(density, names, example)
        if density.dynamics.adaptive:
            raise UnsupportedError("an adaptive solver")
        self.layout = self._layout(example)
        self._steppers = {
            dtype: Stepper(density.dynamics, self.layout, self.width, dtype)
            for dtype in (FLOAT32, FLOAT64)
        }
        self._opening = compiled(self._traced_opening)
        self._on_path = compiled(jax.grad(self._total, argnums=(0, 1), has_aux=True))
        self._on_parameters = compiled(self._traced_on_parameters)

    def _layout(self, example: Arrays) -> Layout:
        static: dict[str, Any] = {}
        traced: list[str] = []
        daily = ("time", *example.drivers, *example.steps)

        def opening(x: Array, arrays: Arrays) -> list[Array]:
            v = {k: value for k, value in self._values(x, arrays, 0).items() if k not in daily}
            static.update({k: value for k, value in v.items() if isinstance(value, int | float)})
            traced.extend(name for name in v if name not in static)
            return [v[name] for name in traced]

        with jax.enable_x64(True):
            jaxpr = jax.make_jaxpr(opening)(np.ones((len(self.names), self.width)), example).jaxpr
        if any(result.aval.shape not in ((), (self.width,)) for result in jaxpr.outvars):
            raise UnsupportedError("a derived table")
        moved = {id(jaxpr.invars[0])}
        for equation in jaxpr.eqns:
            if any(id(variable) in moved for variable in equation.invars):
                moved.update(map(id, equation.outvars))
        varying = tuple(k for k, x in zip(traced, jaxpr.outvars, strict=True) if id(x) in moved)
        fixed = tuple(name for name in traced if name not in varying)
        drivers = tuple(example.drivers)
        return Layout(self.stocks, varying, fixed, daily, drivers, self.means, (*static.items(),))

    def _traced_opening(self, x: Array, arrays: Arrays) -> Array:
        """Return the first stocks, the varying values and the fixed ones, as rows."""
        v = self._values(x, arrays, 0)
        v |= first_stocks(self.density.dynamics, v)
        names = (*self.stocks, *self.layout.varying, *self.layout.fixed)
        return jnp.stack([jnp.broadcast_to(jnp.asarray(v[k], FLOAT64), self.width) for k in names])

    def _traced_on_parameters(self, x: Array, arrays: Arrays, direct: Array, pull: Array) -> Array:
        pullback = jax.vjp(lambda x: self._traced_opening(x, arrays)[: len(pull)], x)[1]
        return direct + pullback(pull.astype(FLOAT64))[0]

    def daily(self, arrays: Arrays) -> np.ndarray:
        time = arrays.first_time + np.arange(self.density.dynamics.days)[:, None]
        series = {"time": time, **arrays.drivers, **arrays.steps}
        slopes = [np.diff(series[k], axis=0, append=series[k][-1:]) for k in self.layout.drivers]
        return np.stack([*(series[k] for k in self.layout.daily), *slopes], axis=1)

    def _solve(
        self, x: np.ndarray, arrays: Arrays, daily: np.ndarray, *, tape: bool
    ) -> tuple[Path, np.ndarray]:
        with np.errstate(over="ignore"):
            opening = np.asarray(self._opening(x, _opening_only(arrays))).astype(daily.dtype)
        stocks, values = opening[: len(self.stocks)], opening[len(self.stocks) :]
        return Path(*self._steppers[daily.dtype].solve(stocks, values, daily, tape=tape)), values

    def path(self, x: np.ndarray, arrays: Arrays, daily: np.ndarray) -> Path:
        return self._solve(x, arrays, daily, tape=False)[0]

    def gradient(self, x: np.ndarray, arrays: Arrays, daily: np.ndarray) -> tuple[Any, Any]:
        path, values = self._solve(x, arrays, daily, tape=True)
        (direct, on_path), by_lane = self._on_path(x, path, arrays)
        pull = self._steppers[daily.dtype].pull(values, daily, *map(np.asarray, on_path))
        return by_lane, self._on_parameters(x, _opening_only(arrays), direct, pull)


def _opening_only(arrays: Arrays) -> Arrays:
    return arrays._replace(observed={})


class _Example(NamedTuple):
    """A block's data as a cache key: only the names and the shapes matter."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]


_LOCK = threading.Lock()


def kernels_for(
    density: Density, names: tuple[str, ...], arrays: Arrays, width: int, device: str
) -> XlaKernels:
    """Return the fastest executor that can run a density on a device, compiling it at most once."""
    leaves, structure = jax.tree.flatten(arrays)
    example = _Example(structure, tuple((*leaf.shape[:-1], width) for leaf in leaves))
    with _LOCK:
        return _kernels(density, names, example, device)


@lru_cache(maxsize=16)
def _kernels(density: Density, names: tuple[str, ...], key: _Example, device: str) -> XlaKernels:
    example = jax.tree.unflatten(key.structure, [np.ones(shape) for shape in key.shapes])
    if device == "cpu":
        try:
            return NativeKernels(density, names, example)
        except UnsupportedError as error:
            logging.getLogger("epiloop").info("Solving with XLA, as the model uses %s.", error)
    return XlaKernels(density, names, example)
