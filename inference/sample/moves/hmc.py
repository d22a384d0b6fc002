"""Hamiltonian Monte Carlo with a set number of steps, for chains that share each gradient call.

Under NUTS they would all wait for the deepest tree. The draw comes from a window of states at the
trajectory's far end or at its start (Neal, 1994), so that no one state's energy error decides it.
Steps are halved as in `nuts`, and a trajectory ends at a step that diverges or cannot be reversed.
The metric is the identity: callers whiten their coordinates.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import special

from epiloop.inference.sample import constants
from epiloop.inference.sample.moves.nuts import PhasePoint

_WINDOW = 1 / 4  # of a trajectory's states
_MAX_COST = 2  # gradients a step, on average. A costlier trajectory is given up

T = TypeVar("T")
Asking = Generator[np.ndarray, tuple[float, np.ndarray], T]
"""Yields positions, and is sent the log density and its gradient at each."""


class Outcome(NamedTuple):
    """Where some trajectories from 0 left a chain, and how they went."""

    position: Any
    gain: Any  # in log density
    acceptance_rate: Any
    diverging: Any
    n_steps: Any  # gradients
    energy: Any
    given_up: Any


class _Integrator:
    def __init__(self, step_size: float) -> None:
        self._step_size, self.gradients, self.diverged = step_size, 0, False

    def at(self, position: np.ndarray, momentum: np.ndarray) -> Asking[PhasePoint]:
        log_density, gradient = yield position
        self.gradients += 1
        # Any force that depends on the position alone keeps the draws exact.
        kick = np.sqrt(gradient @ gradient) * self._step_size / constants.HARDEST_KICK
        return PhasePoint(position, momentum, log_density, gradient / max(1.0, kick))

    def _leapfrog(self, point: PhasePoint, halvings: int) -> Asking[PhasePoint]:
        size = self._step_size / 2**halvings
        for _ in range(2**halvings):
            halfway = point.momentum + size / 2 * point.gradient
            point = yield from self.at(point.position + size * halfway, halfway)
            point = point._replace(momentum=halfway + size / 2 * point.gradient)
            if not np.isfinite(point.energy):
                break
        return point

    def step(self, start: PhasePoint) -> Asking[tuple[PhasePoint | None, int]]:
        """Return the next state, or None if the trajectory ends here, and the halvings needed."""
        for halvings in range(constants.MAX_HALVINGS + 1):
            end = yield from self._leapfrog(start, halvings)
            if (error := abs(end.energy - start.energy)) <= constants.STEP_TOLERANCE:
                break
        if not error < constants.DIVERGENCE:
            self.diverged = True
            return None, halvings
        for fewer in range(halvings):
            back = yield from self._leapfrog(end.reversed(), fewer)
            if abs(back.energy - end.energy) <= constants.STEP_TOLERANCE:
                return None, halvings
        return end, halvings


def _trajectory(
    integrator: _Integrator, start: PhasePoint, steps: int, rng: np.random.Generator
) -> Asking[tuple[PhasePoint, float, bool]]:
    """Return the draw, the far window's mean acceptance, and whether the cost was too high."""
    window = max(1, round(_WINDOW * (steps + 1)))
    here, cost = int(rng.integers(window)), 0
    states = {here: start}
    for point, places in (
        (start.reversed(), range(here - 1, -1, -1)),
        (start, range(here + 1, steps + 1)),
    ):
        for place in places:
            reached, halvings = yield from integrator.step(point)
            if reached is None:
                break
            states[place] = point = reached
            cost += 3 * 2**halvings - 2  # which is the same from either end
            if cost > _MAX_COST * steps + 3 * 2**constants.MAX_HALVINGS:
                return start, 0.0, True
    gains = np.full(steps + 1, -np.inf)
    gains[list(states)] = [start.energy - point.energy for point in states.values()]
    near, far = gains[:window], gains[-window:]
    if np.isinf(far).all():
        acceptance = 0.0
    else:
        acceptance = np.exp(min(special.logsumexp(far) - special.logsumexp(near), 0.0))
    first = steps + 1 - window if rng.random() < acceptance else 0
    chosen = first + (gains[first : first + window] + rng.gumbel(size=window)).argmax()
    # Halved steps count against it, or tuning would let all of them need it.
    return states[chosen], acceptance * min(1.0, steps / max(cost, 1)), False


def trajectories(
    size: int, step_size: float, steps: int, count: int, rng: np.random.Generator
) -> Asking[Outcome]:
    """Take `count` trajectories of one chain, one after another, from position 0."""
    integrator, results = _Integrator(step_size), []
    first = point = yield from integrator.at(np.zeros(size), np.zeros(size))
    for _ in range(count):
        start = point._replace(momentum=rng.standard_normal(size))
        point, *result = yield from _trajectory(integrator, start, steps, rng)
        results.append(result)
    acceptance, given_up = np.mean(results, axis=0)
    gain = point.log_density - first.log_density
    counts = integrator.diverged, integrator.gradients
    return Outcome(point.position, gain, acceptance, *counts, point.energy, given_up > 0)


def side_by_side(
    chains: Sequence[Asking[Outcome]],
    density: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> Outcome:
    """Run chains to their ends, with one call of the density for a position of each."""
    position, ends = np.stack([next(chain) for chain in chains]), dict[int, Outcome]()
    while len(ends) < len(chains):
        for index, evaluated in enumerate(zip(*density(position), strict=True)):
            if index not in ends:
                try:
                    position[index] = chains[index].send(evaluated)
                except StopIteration as finished:
                    ends[index] = finished.value
    return Outcome(*map(np.array, zip(*(ends[index] for index in sorted(ends)), strict=True)))
