"""Integrate a model for many lanes at once. A lane is one region at one set of values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from epiloop.data_pipeline.errors import unknown
from epiloop.models.quantities import Values, Variables

SOLVERS = ("euler", "heun", "midpoint", "ralston", "bosh3", "tsit5", "dopri5", "dopri8")
_FIXED_STEP = ("euler", "heun", "midpoint", "ralston")
_TOLERANCE = {"rtol": 1e-8, "atol": 1e-8}  # people; the tail of patient zero must be resolved
_MAX_STEPS_A_DAY = 256  # so a solve's step limit follows from its horizon

Daily = Mapping[str, Float[Array, "day lane"]]


def check_solver(name: str) -> str:
    """Return a solver's name in lower case, if it is known."""
    if name.lower() not in SOLVERS:
        raise unknown("solver", name, SOLVERS)
    return name.lower()


@dataclass(frozen=True)
class Dynamics:
    """All that is built into compiled code. Equal `Dynamics` share their compilations."""

    derive: Callable[[Values], Variables]
    start: Callable[[Values], Variables]
    rates: Callable[[Values], tuple[Variables, Variables]]
    fixed: tuple[tuple[str, float | bool], ...]  # constants and switches
    time_step: float
    solver: str
    days: int

    @property
    def steps_a_day(self) -> int:
        return round(1 / self.time_step)

    @property
    def adaptive(self) -> bool:
        return self.solver not in _FIXED_STEP


class Lanes(NamedTuple):
    """The numbers that go into a solve."""

    values: Mapping[str, Float[Array, " lane"]]  # parameters, constants and regional inputs
    drivers: Daily  # interpolated within the day
    steps: Daily  # held through the day
    schedule: Daily  # parameters and constants that a scenario varies, held through the day
    first_time: Float[Array, ""]


class Solution(NamedTuple):
    """A solve's results."""

    daily: dict[str, Float[Array, "day lane"]]  # stocks at each day's start, and their rates then
    last: Values  # the values, derived values and stocks at the start of the last day


def solve(dynamics: Dynamics, lanes: Lanes, record: tuple[str, ...] | None = None) -> Solution:
    """Run from the first day to the last, keeping the variables named in `record`, or all.

    It works in the precision of `lanes.first_time`. A lane whose solve fails holds NaN from then.
    """
    dtype = lanes.first_time.dtype
    width = len(next(iter(lanes.values.values())))
    given = Values(dynamics.fixed, time_step=dynamics.time_step) | lanes.values

    def spread(variables: Variables) -> Variables:
        return {k: jnp.broadcast_to(jnp.asarray(x, dtype), (width,)) for k, x in variables.items()}

    def on_day(day: int) -> Values:
        today = {k: x[day] for k, x in (*lanes.drivers.items(), *lanes.steps.items())}
        v = Values(given | {k: x[day] for k, x in lanes.schedule.items()})
        v |= dynamics.derive(v)
        return Values(v | today, time=lanes.first_time + day)

    opening = on_day(0)

    def evaluate(v: Values, stocks: Variables) -> tuple[Variables, Variables]:
        if lanes.schedule:
            v = Values(v | dynamics.derive(v))
        changes, variables = dynamics.rates(Values(v | stocks))
        known = v | stocks | variables
        names = (*stocks, *variables) if record is None else record
        return {name: changes[name] for name in stocks}, {name: known[name] for name in names}

    advance = _adaptive_days if dynamics.adaptive else _fixed_steps
    stocks = spread(dynamics.start(opening))
    stocks, daily = advance(dynamics, lanes, opening, stocks, evaluate, spread)
    last = on_day(dynamics.days - 1)
    final = spread(evaluate(last, stocks)[1])
    daily = {name: jnp.concatenate([daily[name], final[name][None]]) for name in final}
    return Solution(daily, Values(last | stocks))


_Evaluate = Callable[[Values, Variables], tuple[Variables, Variables]]
_Spread = Callable[[Variables], Variables]


def _solver(name: str) -> Any:
    return getattr(diffrax, name.capitalize())()


def _fixed_steps(
    dynamics: Dynamics, lanes: Lanes, v: Values, stocks: Variables, rates: _Evaluate, fit: _Spread
) -> tuple[Variables, Variables]:
    """Drive a diffrax solver's `step` from a scan, whose gradient is far cheaper to compile."""
    solver, step, per_day = _solver(dynamics.solver), dynamics.time_step, dynamics.steps_a_day
    dtype = lanes.first_time.dtype
    span = np.array([0, step], dtype)
    held = {**lanes.steps, **lanes.schedule}

    def one_step(stocks: Variables, index: Array) -> tuple[Variables, Variables]:
        day = lax.div(index, jnp.int32(per_day))
        now = lanes.first_time + index.astype(dtype) * step
        fraction = (index - day * per_day).astype(dtype) * step

        def row(series: Array, day: Array) -> Array:
            return lax.dynamic_index_in_dim(
                series, day, keepdims=False, allow_negative_indices=False
            )

        def field(
            offset: Any, state: tuple[Variables, Any], _: None
        ) -> tuple[Variables, Variables]:
            today = {name: row(series, day) for name, series in held.items()}
            for name, series in lanes.drivers.items():
                before, after = row(series, day), row(series, day + 1)
                today[name] = before + (after - before) * (fraction + offset)
            changes, variables = rates(Values(v | today, time=now + offset), state[0])
            return fit(changes), fit(variables)

        # One Euler step of a variable's integral from zero is the variable times the step, so
        # the recorded variables come out of the same evaluation as the changes.
        variables = field(0.0, (stocks, None), None)[1]
        state = (stocks, jax.tree.map(jnp.zeros_like, variables))
        term = diffrax.ODETerm(field)
        solver_state = solver.init(term, *span, state, None)
        (stocks, integrals), *_ = solver.step(term, *span, state, None, solver_state, False)
        if dynamics.solver == "euler":
            variables = {name: integral * per_day for name, integral in integrals.items()}
        return stocks, variables

    # Recomputing each step in the backward pass is faster than storing its 300 intermediates.
    indices = jnp.arange((dynamics.days - 1) * per_day, dtype=jnp.int32)
    stocks, by_step = lax.scan(jax.checkpoint(one_step, prevent_cse=False), stocks, indices)
    return stocks, {name: series[::per_day] for name, series in by_step.items()}


def _adaptive_days(
    dynamics: Dynamics, lanes: Lanes, v: Values, stocks: Variables, rates: _Evaluate, fit: _Spread
) -> tuple[Variables, Variables]:
    """Solve day by day, since the drivers bend at midnight; each lane picks its own steps."""
    by_lane = {name: x for name, x in v.items() if jnp.ndim(x) == 1}

    def one_lane(stocks: Variables, own: Variables, ends: Variables, now: Array) -> Variables:
        def field(offset: Any, stocks: Variables, _: None) -> Variables:
            today = {k: before + (after - before) * offset for k, (before, after) in ends.items()}
            changes = rates(Values(v | own | today, time=now + offset), stocks)[0]
            return {name: jnp.asarray(change, now.dtype) for name, change in changes.items()}

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            _solver(dynamics.solver),
            0.0,
            1.0,
            dynamics.time_step,
            stocks,
            stepsize_controller=diffrax.PIDController(**_TOLERANCE),  # type: ignore[arg-type]
            max_steps=_MAX_STEPS_A_DAY,
            throw=False,
        )
        finished = solution.result == diffrax.RESULTS.successful
        return jax.tree.map(lambda x: jnp.where(finished, x[-1], jnp.nan), solution.ys)

    def one_day(stocks: Variables, day: Array) -> tuple[Variables, Variables]:
        now = lanes.first_time + day
        held = {name: x[day] for name, x in (*lanes.steps.items(), *lanes.schedule.items())}
        ends = {name: (x[day], x[day + 1]) for name, x in lanes.drivers.items()}
        today = held | {name: before for name, (before, _) in ends.items()}
        variables = fit(rates(Values(v | today, time=now), stocks)[1])
        solve_lanes = jax.vmap(one_lane, in_axes=(0, 0, 0, None))
        return solve_lanes(stocks, by_lane | held, ends, now), variables

    return lax.scan(jax.checkpoint(one_day), stocks, jnp.arange(dynamics.days - 1, dtype=jnp.int32))
