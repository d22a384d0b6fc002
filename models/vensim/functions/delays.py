"""Functions with a memory: stocks, smooths, delays, trends and the financial ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.vensim.syntax import NA, Expression
from epiloop.models.vensim.functions.plain import area_until, extent
from epiloop.models.vensim.graph import Nodes
from epiloop.models.vensim.operations import Op
from epiloop.models.vensim.site import Site, builtin

MAX_ORDER = 1000
_ROUNDING = 1e-6  # of a step

builtin("INTEG")(lambda _, rate, initial: initial.through(Op.STOCK, rate))
builtin("INITIAL", "REINITIAL")(lambda _, x: x.through(Op.FROZEN))
builtin("ACTIVE INITIAL")(lambda _, active, initial: active.through(Op.ACTIVE, initial))


def state(at: Site, op: Op, initial: Any, change: Callable[[Nodes], Nodes]) -> Nodes:
    """Return a stock or a held value, whose rate or next value is a function of itself."""
    nodes = at.graph.new(at.shape)
    return nodes.become(op, initial, change(nodes))


@builtin("SINTEG")
def _special_stock(
    at: Site, rate: Nodes, initial: Nodes, low: Nodes, high: Nodes, quantum: Nodes, special: Nodes,
    near: Nodes,
) -> Nodes:  # fmt: skip
    def kept(x: Nodes) -> Nodes:
        x = x.at_least(low).at_most(high.equals(NA).choose(np.inf, high))
        return (abs(x - special) < near).choose(special, x)

    def make() -> Nodes:
        if (at.settled(quantum) > 0).any():
            raise InputError("SINTEG is not supported with a quantum")
        return state(at, Op.HELD, kept(initial), lambda own: kept(own + rate * at.time_step))

    at.model.only_euler.append(at.equation)
    return at.later(make)


def _smooth(order: int, at: Site, x: Nodes, time: Nodes, initial: Nodes | None = None) -> Nodes:
    initial, time = initial or x, time / order if order > 1 else time
    for _ in range(order):
        x = state(at, Op.STOCK, initial, partial(lambda x, own: (x - own) / time, x))
    return x


def _stages(
    order: int, at: Site, x: Nodes, time: Nodes, initial: Nodes | None = None
) -> list[Nodes]:
    """Return a material delay's outflow, then its stocks."""
    time, stocks = time / order if order > 1 else time, []
    level = (initial or x) * time
    for _ in range(order):
        stocks.append(stock := at.graph.new(at.shape))
        inflow, x = x, stock / time
        stock.become(Op.STOCK, level, inflow - x)
    return [x, *stocks]


for _order, _name in ((1, "SMOOTH"), (3, "SMOOTH3")):
    builtin(_name)(partial(lambda n, at, x, time: _smooth(n, at, x, time), _order))
    builtin(f"{_name}I")(
        partial(lambda n, at, x, time, first: _smooth(n, at, x, time, first), _order)
    )
    builtin(f"DELAY{_order}")(partial(lambda n, at, x, time: _stages(n, at, x, time)[0], _order))
    builtin(f"DELAY{_order}I")(
        partial(lambda n, at, x, time, first: _stages(n, at, x, time, first)[0], _order)
    )


@builtin("DELAYP")
def _delay_with_pipeline(at: Site, x: Nodes, time: Nodes) -> tuple[Nodes, Nodes]:
    outflow, first, second, third = _stages(3, at, x, time)
    return outflow, first + second + third


def _of_order(
    material: bool, at: Site, x: Nodes, time: Nodes, initial: Nodes, order: Nodes
) -> Nodes:
    """The order is lowered until a stage lasts a step, and the input skips the first stages.

    A material delay's last stage drains by the delay time of the step before.
    """

    def make() -> Nodes:
        if not 1 <= (most := at.settled(order).max()) <= MAX_ORDER:
            raise InputError(f"the order of its delay must be from 1 to {MAX_ORDER}")
        room = (time / at.time_step + _ROUNDING).at_most(order)
        used = room.through(Op.FLOOR).at_least(1).through(Op.FROZEN)
        stay = (time / used).at_least(at.time_step)
        flow = x
        for left in range(int(most), 0, -1):
            inflow, stock = (used > left).choose(flow, x), at.graph.new(at.shape)
            if material:
                flow = stock / (stay if left > 1 else stay.through(Op.HELD, stay))
                stock.become(Op.HELD, initial * stay, stock + (inflow - flow) * at.time_step)
            else:
                flow = stock.become(
                    Op.HELD, initial, stock + (inflow - stock) / stay * at.time_step
                )
        return flow

    return at.later(make).through(Op.ACTIVE, initial)


builtin("DELAY N")(partial(_of_order, True))
builtin("SMOOTH N")(partial(_of_order, False))


def _steps(at: Site, time: Nodes) -> Nodes:
    """Return the whole steps nearest to a time, and at least one."""
    return (time / at.time_step + (0.5 + _ROUNDING)).through(Op.FLOOR).at_least(1)


@builtin("DELAY FIXED")
def _fixed(at: Site, x: Nodes, time: Nodes, initial: Nodes) -> Nodes:
    return at.graph.apply(Op.PIPE_SET, initial, x, _steps(at, time).through(Op.FROZEN))


@builtin("DELAY MATERIAL")
def _material(at: Site, x: Nodes, time: Nodes, initial: Nodes, missing: Nodes) -> Nodes:
    steps = _steps(at, time)
    arriving = at.graph.apply(Op.PIPE_SET, 1, 1, steps)
    return arriving.choose(at.graph.apply(Op.PIPE_ADD, initial, x, steps), missing).through(
        Op.ACTIVE, initial
    )


@builtin("DELAY INFORMATION")
def _information(at: Site, x: Nodes, time: Nodes, initial: Nodes) -> Nodes:
    steps = _steps(at, time)
    stamp = at.graph.apply(Op.PIPE_SET, 0, at.graph.step_number + 1, steps)
    newest = state(at, Op.HELD, 0, stamp.at_least)
    return _sample(at, stamp > newest, at.graph.apply(Op.PIPE_SET, initial, x, steps), initial)


@builtin("SAMPLE IF TRUE")
def _sample(at: Site, condition: Nodes, x: Nodes, initial: Nodes) -> Nodes:
    result = condition.choose(x, held := at.graph.new(at.shape))
    held.become(Op.HELD, initial, result)
    return result.through(Op.ACTIVE, initial)


def _whole_steps(at: Site, name: str, time: Nodes) -> Nodes:
    steps = at.settled(time / at.time_step)
    if not at.graph.is_fixed(time.ids) or not np.allclose(steps, steps.round().clip(min=1)):
        raise InputError(f"{name} is supported only for a constant time of whole TIME STEPs")
    return _steps(at, time)


@builtin("DELAY CONVEYOR", as_written=True)
def _conveyor(
    at: Site, x: Expression, time: Expression, leak: Expression, profile: Expression,
    total: Expression, first_time: Expression,
) -> Nodes:  # fmt: skip
    inflow, duration, rate, load, opening = map(at.value, (x, time, leak, total, first_time))
    table = at.table(profile)

    def make() -> Nodes:
        steps = _whole_steps(at, "DELAY CONVEYOR", duration)
        if not np.allclose(at.settled(duration), at.settled(opening)):
            raise InputError("DELAY CONVEYOR is supported only if its two times are equal")
        (low, high), step = extent(at, table), at.graph.step_number
        before, after = (low + (high - low) * ((step + k) / steps).at_most(1) for k in (0, 1))
        share = (area_until(at, table, after) - area_until(at, table, before)) / area_until(
            at, table, high
        )
        kept = state(at, Op.HELD, 0, lambda own: own + (1 - rate * at.time_step).through(Op.LN))
        loaded = share * load.through(Op.FROZEN) / at.time_step
        leaving = (step < steps).choose(loaded, at.graph.apply(Op.PIPE_SET, 0, inflow, steps))
        return leaving * (kept - at.graph.apply(Op.PIPE_SET, 0, kept, steps)).through(Op.EXP)

    return at.later(make).through(Op.ACTIVE, load / opening)


@builtin("TREND")
def _trend(at: Site, x: Nodes, time: Nodes, initial: Nodes) -> Nodes:
    average = _smooth(1, at, x, time, x / (1 + initial * time))
    return (x - average).through(Op.XIDZ, time * abs(average), 0)


@builtin("FORECAST")
def _forecast(at: Site, x: Nodes, time: Nodes, horizon: Nodes) -> Nodes:
    average = _smooth(1, at, x, time)
    return x * (1 + (x - average).through(Op.XIDZ, time * average, 0) * horizon)


def _present_value(
    at_end: bool, at: Site, x: Nodes, rate: Nodes, initial: Nodes, factor: Nodes
) -> Nodes:
    growth = 1 + rate * at.time_step
    discounted = x * state(
        at, Op.STOCK, 1 / growth if at_end else 1, lambda own: -own * rate / growth
    )
    return (initial.through(Op.STOCK, discounted) + discounted * at.time_step) * factor


builtin("NPV")(partial(_present_value, False))
builtin("NPVE")(partial(_present_value, True))


@builtin("DEPRECIATE STRAIGHTLINE")
def _depreciate(at: Site, x: Nodes, life: Nodes, period: Nodes, initial: Nodes) -> Nodes:
    def make() -> Nodes:
        steps = _whole_steps(at, "DEPRECIATE STRAIGHTLINE", life)
        if not np.allclose(at.settled(period / at.time_step), 1):
            raise InputError("DEPRECIATE STRAIGHTLINE is supported only for a period of TIME STEP")
        change = (x - at.graph.apply(Op.PIPE_SET, initial, x, steps)) / steps
        return state(at, Op.HELD, initial, change.__add__) + change

    return at.later(make)
