"""NUTS for each region of each chain, given what its regions have in common.

Lanes queue for the slots of one block, so a slow region holds up no other.
"""

import threading
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from epiloop.inference.sample.interface import Stats
from epiloop.inference.sample.moves import nuts
from epiloop.inference.target import Target
from epiloop.models.backends.native.loop import Loop
from epiloop.models.backends.native.slots import GROUP, Form, packed
from epiloop.models.backends.xla import FLOAT64

_LOCK = threading.Lock()


class NutsLanes(NamedTuple):
    """What the compiled step reads. Every array has the lane as its first axis."""

    position: Any
    prior: Any  # a `Conditional`, or None if the caller's density already includes it
    scale: Any  # a square root of the inverse mass matrix
    request: nuts.Request


def step(state: Array, position: Array, lane: NutsLanes, given: Array) -> tuple[Array, ...]:
    """Advance one lane, given its log-likelihood and gradient at `position`, then random numbers.

    Returns its state, its next position, the values there, and a report.
    """
    size = len(position)
    log_density, gradient, random = given[0], given[1 : 1 + size], given[1 + size :]
    if lane.prior is not None:
        log_density, gradient = lane.prior.posterior(position, log_density, gradient)
    whitened = (gradient[:, None] * lane.scale).sum(0)
    state, shift, report = nuts.advance_packed(state, lane.request, random, log_density, whitened)
    position = lane.position + (lane.scale * shift).sum(1)
    return state, position, _values(lane, position), report


def _values(lanes: NutsLanes, position: Any) -> Any:
    return position if lanes.prior is None else lanes.prior.values(position)


@cache
def _compiled_step(form: Form, given: int) -> Loop:
    """Return `step` as native code."""
    (size,) = jax.tree.unflatten(form.structure, form.leaves).position.shape

    def flat_step(_: Array, __: Array, before: Array, columns: Array, given: Array) -> Any:
        return step(before[:-size], before[-size:], form.unpack(columns), given)

    kept = nuts.packed_size(size) + size
    writes = (kept, -1, nuts.Report.size(size))
    return Loop(flat_step, (0, 0, kept, form.size, given), writes, GROUP, FLOAT64)


class SlotDensity:
    """The surrogate log-likelihood of whichever lanes hold the slots of a block."""

    def __init__(self, target: Target, region: np.ndarray) -> None:
        self.width, self._region = target.width, region
        self._block = target.surrogate(np.full(self.width, region[0]))

    def assign(self, slot: int, lane: int) -> None:
        self._block.assign(slot, self._region[lane])

    def release(self, slots: np.ndarray) -> None:
        """Hear that these slots' lanes have finished."""

    def at(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._block.gradient(values)


class _Slots:
    """A block's lanes as the native step wants them: (group, quantity, lane in the group)."""

    def __init__(self, lanes: NutsLanes, density: SlotDensity) -> None:
        width, self._size = density.width, lanes.position.shape[1]
        self._lanes, self._first_values = lanes, _values(lanes, lanes.position)
        self._columns, self._density = packed(lanes), density
        self._random = nuts.RandomNumbers(width, self._size, lanes.request)
        self._values = np.tile(self._first_values[0], (width, 1))
        self.started = np.zeros(width, bool)
        self.reports = np.zeros((width, nuts.Report.size(self._size)))

        self._fresh_column = Form.of(lanes[:3]).size
        given = 1 + self._size + self._next_random().shape[1]
        with _LOCK:
            self._step = _compiled_step(Form.of(lanes), given)
        self._arrays = [np.zeros((width // GROUP, *shape)) for shape in self._step.shapes]
        rows = np.repeat(np.arange(width // GROUP)[:, None], len(self._arrays) - 2, 1)
        self._call = self._step.bound(rows, *self._arrays)

    def _next_random(self) -> np.ndarray:
        counts = nuts.Counts(*self.reports.T[: len(nuts.Counts._fields)])
        return self._random.next(self.started, counts)

    def fill(self, slot: int, lane: int) -> None:
        (group, place), request = divmod(slot, GROUP), self._lanes.request
        before, columns = self._arrays[2:4]
        before[group, -self._size :, place] = self._lanes.position[lane]
        columns[group, :, place] = self._columns[lane]
        self._values[slot] = self._first_values[lane]
        self._density.assign(slot, lane)
        self._random.seed(slot, request.seed[lane], request.trees[lane], request.max_depth[lane])

    def advance(self) -> None:
        """Take one gradient in every slot."""
        likelihood, gradient = self._density.at(self._values)
        given = np.concat([likelihood[:, None], gradient[:, : self._size], self._next_random()], 1)
        arrays = self._arrays
        arrays[4][:] = given.reshape(-1, GROUP, given.shape[1]).mT
        self._call()
        arrays[2][:] = arrays[5]
        self._values, self.reports = (x.mT.reshape(len(given), -1) for x in arrays[6:])
        arrays[3][:, self._fresh_column] = False


def _last_reports(lanes: NutsLanes, density: SlotDensity) -> nuts.Report:
    slots, waiting = _Slots(lanes, density), list(reversed(range(len(lanes.position))))
    reports = np.empty((len(waiting), slots.reports.shape[1]))
    occupant, trees = np.full(density.width, -1), np.full(density.width, np.inf)
    while True:
        for slot in np.flatnonzero(occupant < 0)[: len(waiting)]:
            occupant[slot] = lane = waiting.pop()
            trees[slot] = lanes.request.trees[lane]
            slots.fill(slot, lane)
        if not (busy := occupant >= 0).any():
            return nuts.Report.read(reports)
        slots.advance()
        slots.started = busy
        while not (done := slots.reports[:, 0] >= trees).any():
            slots.advance()
        reports[occupant[done]], occupant[done], trees[done] = slots.reports[done], -1, np.inf
        slots.started = busy & ~done
        density.release(done)


def trajectories(lanes: NutsLanes, density: SlotDensity) -> tuple[np.ndarray, np.ndarray, Stats]:
    """Run every lane's trees, in order. Returns its end, its gain in log density and statistics."""
    report = _last_reports(lanes, density)
    counts, end = report.counts, lanes.position + (lanes.scale * report.position[:, None]).sum(2)
    stats = Stats(
        acceptance_rate=counts.acceptance / counts.trees,
        diverging=counts.divergences > 0,
        n_steps=counts.steps,
        energy=report.energy,
        reached_max_treedepth=counts.depth_limit_hits > 0,
        step_size=lanes.request.step_size,
        stuck=np.count_nonzero(report.position, axis=1) == 0,
    )
    return end, report.log_density - counts.first_log_density, stats
