"""Run a problem at given parameters: any number of draws, in blocks, with one compilation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from epiloop.data_pipeline.errors import InputError, unknown
from epiloop.models.backends.batching import BLOCK, blocks, compiled, in_parallel
from epiloop.models.backends.native.forward import Forward
from epiloop.models.backends.store import Memo
from epiloop.models.backends.undated import undated
from epiloop.models.backends.xla import shapes_of
from epiloop.models.problems.density import Arrays, Density, channels
from epiloop.models.problems.noise import sample_evidence, sample_reports
from epiloop.models.problems.onward import Onward
from epiloop.models.problems.problem import Problem
from epiloop.models.problems.solve import Dynamics, Lanes, first_stocks, solve, values_on
from epiloop.models.quantities import HIDDEN, Next, Values

Parameters = Mapping[str, Any] | xr.Dataset
"""By name, arrays that broadcast to (draw, region); or a Dataset with those dimensions."""


class Change(NamedTuple):
    """A parameter or constant that varies by day, as factor × its value + offset.

    Each field broadcasts to (draw, day, region), over the problem's dates.
    """

    factor: Any = 1.0
    offset: Any = 0.0


Schedule = Mapping[str, Change]


class _Grid:
    """The draws × regions of a run, numbered as lanes."""

    def __init__(
        self, problem: Problem, parameters: Parameters, schedule: Schedule | None = None,
        draws: int = 1,
    ) -> None:  # fmt: skip
        self.regions, self.days = len(problem.regions), len(problem.times)
        self.schedule = schedule or {}
        parts = [np.shape(part) for change in self.schedule.values() for part in change]
        draws = max([draws, *(shape[0] for shape in parts if len(shape) == 3)])
        self.given = {str(name) for name in parameters}
        arrays = {
            p.name: _array(parameters[p.name] if p.name in self.given or not p.walk else 0, problem)
            for p in problem.model.parameters
        }
        self.has_draws = draws > 1 or any(x.ndim > 1 for x in arrays.values())
        self.shape = np.broadcast_shapes((draws, self.regions), *(x.shape for x in arrays.values()))
        self.values = {name: np.broadcast_to(x, self.shape) for name, x in arrays.items()}
        self.size = self.shape[0] * self.regions

    def pick(self, lanes: np.ndarray, arrays: Arrays) -> tuple[dict[str, np.ndarray], Arrays]:
        draw, region = np.divmod(lanes, self.regions)
        values = {name: x[draw, region] for name, x in self.values.items()}
        return values, jax.tree.map(lambda x: x[..., region], arrays)

    def lanes(self, lanes: np.ndarray, arrays: Arrays) -> Lanes:
        """Return all that a solve of these lanes takes."""
        values, data = self.pick(lanes, arrays)
        values, varied = {**data.regional, **values} or {f"{HIDDEN}lane": 0.0 * lanes}, {}
        draw, region = np.divmod(lanes, self.regions)
        whole = (self.shape[0], self.days, self.regions)
        for name, change in self.schedule.items():
            factor, offset = (np.broadcast_to(part, whole)[draw, :, region].T for part in change)
            varied[name] = factor * values[name] + offset
        return Lanes(values, data.drivers, data.steps, varied, data.first_time[0])  # type: ignore[arg-type]

    def collect(
        self, run: Callable[[np.ndarray], Mapping[str, np.ndarray]]
    ) -> dict[str, np.ndarray]:
        """Run each block, and write its (..., lane) results straight into (draw, region, ...)."""
        first, *others = blocks(self.size)
        opening = run(first)
        results = {name: np.empty((self.size, *x.shape[:-1])) for name, x in opening.items()}

        def store(lanes: np.ndarray, block: Mapping[str, np.ndarray]) -> None:
            for name, x in block.items():
                results[name][lanes] = np.moveaxis(x, -1, 0)

        store(first, opening)
        in_parallel(lambda lanes: store(lanes, run(lanes)), others)
        shape = self.shape if self.has_draws else (self.regions,)
        return {name: x.reshape(*shape, *x.shape[1:]) for name, x in results.items()}

    @property
    def dims(self) -> tuple[str, ...]:
        return ("draw", "region") if self.has_draws else ("region",)


def by_region(value: Any, problem: Problem) -> np.ndarray:
    """Return one point's value of a parameter for each of the problem's regions."""
    return np.broadcast_to(_array(value, problem), len(problem.regions))


def _array(value: Any, problem: Problem) -> np.ndarray:
    if not isinstance(value, xr.DataArray):
        return np.asarray(value, float)
    value = value.sel(region=problem.regions) if "region" in value.dims else value
    value = value if "region" in value.dims else value.expand_dims("region")
    return value.transpose(..., "region").to_numpy()


@lru_cache(maxsize=32)
def _solver(dynamics: Dynamics, memo: Memo) -> Callable[[Lanes], Any]:
    """Every variable is computed, so that asking for other ones compiles nothing.

    The memo tells apart equal dynamics whose helpers or globals have been edited.
    """

    def run(lanes: Lanes) -> tuple[dict[str, Any], dict[str, Any]]:
        daily, last = solve(dynamics, lanes)
        return daily, {name: x for name, x in last.items() if np.shape(x) == (BLOCK,)}

    return compiled(run)


def _block_solver(
    problem: Problem, grid: _Grid, record: tuple[str, ...] | None
) -> Callable[[Lanes], Any]:
    """Return the fastest way to solve a block for these variables, or for all."""
    dynamics = problem.dynamics
    on_xla = cache(lambda: _solver(dynamics, Memo(dynamics)))
    native = record and Forward(dynamics, grid.values.keys() - grid.schedule.keys(), record)
    return lambda lanes: (native and native(lanes)) or on_xla()(lanes)


def _lanes_maker(
    problem: Problem, grid: _Grid, parameters: Parameters, seed: int
) -> Callable[[np.ndarray], Lanes]:
    """Return what gives a block its numbers, with its walks' further steps and what it replays."""
    arrays, names = Arrays.of(problem, observed=False), problem.model.replayed
    onward = [Onward(problem, knots, grid.given, grid.shape[0], seed) for knots in problem.walks]
    if replaying := names and problem.history:
        panel, until = replaying.panel.select(problem.regions), problem.until
        history = replace(replaying, panel=panel, until=until, fitting=problem.fitting)
        before = _Grid(history, parameters, draws=grid.shape[0])
        lanes_before = _lanes_maker(history, before, parameters, seed)
        solved_before = _block_solver(history, before, names)

    def lanes_of(lanes: np.ndarray) -> Lanes:
        given, (draw, region) = grid.lanes(lanes, arrays), np.divmod(lanes, grid.regions)
        drivers, steps = dict(given.drivers), dict[str, Any](given.steps)
        for level, slope in (walk.series(draw, region) for walk in onward if grid.has_draws):
            drivers, steps = drivers | level, steps | slope
        if replaying:
            daily = solved_before(lanes_before(lanes))[0]
            steps |= {f"{name}_replayed": np.array(daily[name]) for name in names}
        return given._replace(drivers=drivers, steps=steps)

    return lanes_of


def _outline(problem: Problem) -> dict[str, bool]:
    """Return the names of the stocks and variables, each with whether its change is a `Next`."""
    names = [p.name for p in problem.model.parameters]
    dynamics, numbered = undated(problem.dynamics, names)
    arrays = jax.tree.map(lambda x: x[..., :1], Arrays.of(problem, observed=False))
    values: dict[str, Any] = {numbered.get(name, name): np.ones(1) for name in names}

    def first_day(lanes: Lanes) -> tuple[dict[str, Any], dict[str, Any]]:
        v = values_on(dynamics, lanes, 0)
        stocks = first_stocks(dynamics, v)
        changes, variables = dynamics.rates(Values(v | stocks))
        return changes, stocks | variables

    def traced() -> dict[str, bool]:
        with jax.enable_x64(True):
            changes, known = jax.eval_shape(first_day, arrays.lanes(values))
        return {name: isinstance(changes.get(name), Next) for name in known}

    return Memo("outline", dynamics, tuple(values), shapes_of(arrays)).value(traced)


def variable_names(problem: Problem) -> list[str]:
    """Return the names of the model's stocks and variables, without running it."""
    return [name for name in _outline(problem) if not name.startswith(HIDDEN)]


def is_discrete(problem: Problem) -> bool:
    """Return whether any stock jumps at each time step, so that the step is part of the model."""
    return any(_outline(problem).values())


def simulate(
    problem: Problem,
    parameters: Parameters,
    variables: Sequence[str] | None = None,
    *,
    schedule: Schedule | None = None,
    dates: Any = None,
    reports: np.random.Generator | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Return variables by (draw,) region and date, or time.

    A reproduction number that is 0 for want of anyone infected yet is given as NaN.

    Parameters
    ----------
    variables
        Stocks and variables to keep; all by default. Memory is that of the result. Named ones are
        solved by the native loop where the model allows it, which is many times faster.
    schedule
        Day-by-day changes. Runs that schedule the same names share one compilation.
    dates
        The dates to keep; all by default.
    reports
        Also draw each observed series, with its noise, under the series' name.
    seed
        Of the random walks' steps past those that were estimated. They depend on it, the draw's
        number, the region and the date alone. With parameters that have no draws, walks are held.
    """
    grid = _Grid(problem, parameters, schedule)
    times, axis = problem.times, str(problem.times.name)
    kept = times if dates is None else type(times)(dates, name=axis)
    days = times.get_indexer(kept)
    for time in kept[days < 0]:
        span = " to ".join(map(problem.moment, times[[0, -1]]))
        raise InputError(f"{problem.moment(time)} is outside the simulated days, {span}.")
    needed = channels([o for o in problem.observations if not o.meets])
    record = tuple(sorted({*(variables or ()), *(channel.variable for channel in needed)}))
    solved = _block_solver(problem, grid, None if variables is None else record)
    noise_seed = None if reports is None else reports.integers(2**63)
    lanes_of = _lanes_maker(problem, grid, parameters, seed)

    def run(lanes: np.ndarray) -> dict[str, np.ndarray]:
        given, region = lanes_of(lanes), lanes % grid.regions
        daily, last = solved(given)
        for name in set(variables or ()) - daily.keys():
            raise unknown(f"variable of the {problem.model.name} model", name, daily)
        names = (x for x in daily if not x.startswith(HIDDEN)) if variables is None else variables
        result = {name: np.asarray(daily[name]) for name in names}
        if problem.dynamics.adaptive:
            _check_finished(problem, region, daily)
        if noise_seed is not None:
            rng = np.random.default_rng([noise_seed, lanes[0]])
            result |= sample_reports(problem, rng, region, _with_inputs(daily, given, last), last)
        if "reproduction_number" in result and problem.panel.dated and not problem.vensim:
            result["reproduction_number"] = once_begun(result["reproduction_number"])
        return {name: x[days] for name, x in result.items()}

    results = {name: ((*grid.dims, axis), x) for name, x in grid.collect(run).items()}
    attrs = {"model": problem.model.name, "synthetic": int(problem.panel.synthetic)}
    if timeline := problem.model.timeline:
        attrs["time_unit"] = timeline.unit
    for name in results.keys() & {*grid.dims, axis}:
        raise InputError(f"The {problem.model.name} model uses the name {name}, which is reserved.")
    return xr.Dataset(results, {"region": problem.regions, axis: kept}, attrs)


def _with_inputs(daily: Mapping[str, Any], lanes: Lanes, last: Mapping[str, Any]) -> dict[str, Any]:
    """A solve that keeps all its variables leaves out the inputs and the derived values."""
    return {**last, **lanes.drivers, **lanes.steps, **daily}


def once_begun(series: Any) -> Any:
    """Return a (day, lane) series with NaN for its opening zeros."""
    xp = series.__array_namespace__()
    return xp.where(xp.cumsum(series != 0, axis=0) > 0, series, np.nan)


def _check_finished(problem: Problem, region: np.ndarray, daily: Mapping[str, Any]) -> None:
    watched = [o.variable for o in problem.model.observed[:1]] or list(daily)
    failed = np.any([np.isnan(np.asarray(daily[name])) for name in watched], axis=0)
    for day, lane in np.argwhere(failed)[:1]:
        raise InputError(
            f"The {problem.solver} solver ran out of steps for {problem.regions[region[lane]]} on "
            f"{problem.moment(problem.times[max(day - 1, 0)])}. Check its values, or use --solver "
            "euler."
        )


def simulate_evidence(
    problem: Problem,
    parameters: Parameters,
    rng: np.random.Generator,
    schedule: Schedule | None = None,
) -> xr.Dataset:
    """Return each row of `problem.evidence` as `expected`, and as `drawn` with its errors.

    Both are by (draw,) row, in the units of the row's `value`.
    """
    grid, rows = _Grid(problem, parameters, schedule), problem.evidence
    arrays, record = Arrays.of(problem, observed=False), Density.of(problem).variables
    solved, seed = _block_solver(problem, grid, record), rng.integers(2**63)

    def run(lanes: np.ndarray) -> dict[str, np.ndarray]:
        solution = solved(grid.lanes(lanes, arrays))
        own = np.random.default_rng([seed, lanes[0]])
        return sample_evidence(problem, own, lanes % grid.regions, *solution)

    results = grid.collect(run) if len(rows) else {}
    region, term = pd.Index(problem.regions).get_indexer(rows["region"]), rows["term"].to_numpy()
    both = np.empty((2, *grid.shape[: len(grid.dims) - 1], len(rows)))
    for o in (o for o in problem.observations if o.meets):
        own = (rows["kind"] == o.series).to_numpy()
        both[..., own] = np.moveaxis(results[o.label], -2, 0)[..., region[own], term[own]]
    dims = (*grid.dims[:-1], "row")
    return xr.Dataset({"expected": (dims, both[0]), "drawn": (dims, both[1])})


@lru_cache(maxsize=32)
def _scorer(density: Density, memo: Memo) -> Callable[..., Any]:
    def run(values: Mapping[str, Any], arrays: Arrays) -> dict[str, Any]:
        solution = density.run(values, arrays)
        return density.terms(solution, arrays) | density.penalties(solution.last)

    return compiled(run)


def log_likelihood(problem: Problem, parameters: Parameters) -> xr.Dataset:
    """Return each observation's log-likelihood by term, and each penalty as a positive number.

    The terms are dates where the likelihood has one a day, and a longer period's stands on its last
    day. Those not fitted hold zero. Payoffs are among them, under their labels.
    """
    grid, arrays = _Grid(problem, parameters), Arrays.of(problem)
    density = replace(Density.of(problem), typical={})
    score = _scorer(density, Memo(density))
    results = grid.collect(lambda lanes: jax.device_get(score(*grid.pick(lanes, arrays))))
    axis = str(problem.times.name)
    scores = xr.Dataset(coords={"region": problem.regions, axis: problem.times})
    dims = {o.label: f"{o.label}_term" for o in problem.observations if o.meets}
    dims |= {p.label: "end" for p in problem.model.payoffs if p.when != "always"}
    for name, x in results.items():
        term = dims.get(name, axis if x.shape[-1] == len(problem.times) else "term")
        scores[name] = ((*grid.dims, term)[: x.ndim], x)
    return scores
