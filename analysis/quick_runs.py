"""Many draws of a few variables, on the native loop that fits use.

The report and the simulator must answer in moments. The equations and the solver's step are those
of `simulate`, which takes over for any model that the native loop cannot run.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from epiloop.models.compiled import BLOCK, blocks, in_parallel
from epiloop.models.density import Arrays, observation_values
from epiloop.models.native.emit import UnsupportedError
from epiloop.models.native.loop import Loop, on_lists
from epiloop.models.problem import Problem
from epiloop.models.quantities import Values
from epiloop.models.simulation import Change, simulate
from epiloop.models.solve import Dynamics, first_stocks, fixed_step

Names = tuple[str, ...]


class _Solver(NamedTuple):
    """Two compiled loops. Their arrays are (row, quantity, lane)."""

    derived: Names
    opening: Loop
    stepping: Loop
    rows: np.ndarray
    offsets: np.ndarray

    def __call__(self, values: np.ndarray, daily: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the recorded variables by day, and the derived values."""
        stocks, derived = (np.empty((1, *shape)) for shape in self.opening.shapes[-2:])
        self.opening(np.zeros((1, 3)), stocks[:, :0], values, daily, stocks, derived)
        recorded = np.empty((len(daily) + 1, *self.stepping.shapes[-1]))
        self.stepping(self.rows, stocks, values, daily, self.offsets, recorded)
        return recorded[:-1], derived[0]


@lru_cache(maxsize=16)
def _solver(
    dynamics: Dynamics, names: Names, daily: Names, drivers: Names, record: Names
) -> _Solver | None:
    """A day's row holds the `daily` quantities, and then the slopes of the `drivers`."""

    def seen(values: list, today: list) -> Values:
        v = Values(dynamics.built_in() | dict(zip((*names, *daily), values + today, strict=False)))
        return Values(v | dynamics.derive(v))

    def opening(_: list, values: list, today: list) -> tuple[list, list]:
        v = seen(values, today)
        first = first_stocks(dynamics, v)
        return [first[k] for k in stocks], [jnp.asarray(v[k], float) for k in derived]

    def step(before: list, values: list, today: list, offset: list) -> tuple[list, list]:
        slopes = dict(zip(drivers, today[len(daily) :], strict=True))
        levels = dict(zip(stocks, before, strict=True))
        after, kept = fixed_step(dynamics, seen(values, today), slopes, offset[0], levels, record)
        return [after[name] for name in stocks], [kept[name] for name in record]

    sizes, loop = (
        (len(names), len(daily) + len(drivers)),
        partial(Loop, width=BLOCK, dtype=np.dtype(float)),
    )
    with jax.enable_x64(True):
        ones = [[np.float64(1)] * size for size in sizes]
        stocks = tuple(jax.eval_shape(lambda *x: dynamics.start(seen(*x)), *ones))
        derived = tuple(jax.eval_shape(lambda *x: dynamics.derive(seen(*x)), *ones))
        try:
            first = loop(on_lists(opening), (0, *sizes), (len(stocks), len(derived)))
            stepping = loop(on_lists(step), (len(stocks), *sizes, 1), (len(record),))
        except UnsupportedError:
            return None
    per_day = dynamics.steps_a_day
    day, part = np.divmod(np.arange((dynamics.days - 1) * per_day + 1), per_day)
    rows = np.stack([day, part, np.where(part == 0, day, dynamics.days)], axis=1)  # a spare row
    offsets = np.arange(per_day)[:, None, None] * np.full(BLOCK, dynamics.time_step)
    return _Solver(derived, first, stepping, rows, offsets)


def quick_run(
    problem: Problem,
    draws: xr.Dataset,
    variables: Sequence[str],
    *,
    schedule: Mapping[str, Change] | None = None,
    reports: np.random.Generator | None = None,
) -> xr.Dataset:
    """Return what `simulate` does, for parameters by draw and a schedule that all draws share.

    To draw `reports`, the expected reports must be among the `variables`.
    """
    schedule, arrays = schedule or {}, Arrays.of(problem, observed=False)
    days, regions, count = len(problem.dates), len(problem.regions), draws.sizes["draw"]
    chosen = draws.sel(region=problem.regions)
    grid = {"draw": count, "region": regions}
    values = {name: np.tile(x, count) for name, x in arrays.regional.items()} | {
        p.name: chosen[p.name].variable.set_dims(grid).values.ravel()
        for p in problem.model.parameters
    }
    series = {"time": arrays.first_time + np.arange(days)[:, None]}
    series |= {**arrays.drivers, **arrays.steps, **dict.fromkeys(schedule, series["time"])}
    names = (tuple(values), tuple(series), tuple(arrays.drivers), tuple(variables))
    solver = None if problem.dynamics.adaptive else _solver(problem.dynamics, *names)
    if solver is None:
        return simulate(problem, draws, variables, schedule=schedule, reports=reports)

    slopes = [np.diff(x, axis=0, append=x[-1:]) for x in arrays.drivers.values()]
    by_day, by_lane = np.stack([*series.values(), *slopes], axis=1), np.stack([*values.values()])
    results = np.empty((len(variables), count * regions, days))
    derived = np.empty((len(solver.derived), count * regions))

    def run(lanes: np.ndarray) -> None:
        region = lanes % regions
        daily = by_day.take(region, axis=2)
        for name, change in schedule.items():
            factor, offset = (np.broadcast_to(x, (days, regions))[:, region] for x in change)
            daily[:, list(series).index(name)] = factor * values[name][lanes] + offset
        recorded, derived[:, lanes] = solver(by_lane.take(lanes, axis=1)[None], daily)
        results[:, lanes] = recorded.transpose(1, 2, 0)

    in_parallel(run, blocks(count * regions))
    found = dict(zip(variables, results, strict=True))
    if reports is not None:
        v = problem.dynamics.built_in() | values | dict(zip(solver.derived, derived, strict=True))
        for o in problem.model.observed:
            seen, counts = (
                observation_values(Values(v), o),
                np.tile(problem.counts[o.series], count),
            )
            found[o.series] = problem.model.likelihood.sample(
                reports, seen, found[o.mean].T, counts
            ).T
    dims = ("draw", "region", "date")
    shaped = {name: (dims, x.reshape(count, regions, days)) for name, x in found.items()}
    return xr.Dataset(shaped, {"region": problem.regions, "date": problem.dates})
