"""How many moves a sweep each region gets, and how many the shared values."""

from collections.abc import Sequence

import numpy as np

from epiloop.inference.diagnostics import mixing
from epiloop.inference.sample.geometry.joint import Joint
from epiloop.inference.sample.geometry.metric import unexplained
from epiloop.inference.sample.interface import Sweep, column, hypers
from epiloop.inference.sample.moves.joint_moves import JointTuning
from epiloop.inference.sample.moves.nuts import MAX_DEPTH
from epiloop.inference.sample.tuning.warmup import Tuning

FEWEST_SWEEPS = 20
"""From which mixing can be judged."""
_MAX_TREES, _MAX_JUMPS = 16, 1200
_MAX_GRADIENTS = 600  # a sweep, for the hardest regions
_MAX_DEAR_GRADIENTS, _HARD = 160, 24  # the same where they are dear, and what marks a hard region
_U_TURN = 4.0  # the time of a tree in a normal posterior, in units of its scale
SLOW = 2.0
"""A posterior's width, in units of its scale, beyond which trees would turn too soon."""
_DEEPEST_MINIMUM, _SHALLOWEST = 6, 4  # of the least depth, and of the greatest
_WANTED_EFFICIENCY = 0.15  # effective draws a sweep, for a region's worst parameter
_AMPLE_EFFICIENCY, _FEW_GRADIENTS = 0.4, 64  # wanted instead, as far as so few a sweep will buy it
_SLOTS = 32  # lanes that 2 cores advance at once. Fixed, so that draws do not depend on the cores
_MAX_TRAJECTORIES, _FIRST_STEPS, _JOINT_STEPS = 4, 64, (4, 160)  # of the joint move
_LATE = 70  # sweeps between revisions. A fit that gets so far is held up by its hardest regions


def _worst(joint: Joint | None, sweeps: Sequence[Sweep]) -> np.ndarray:
    """Return the efficiency of each region's worst parameter, given what a joint move moves."""
    position = column(sweeps, lambda x: x.position)
    if joint is not None:
        position = unexplained(position, joint.common_of(hypers(sweeps)))
    return _efficiencies(position).min(-1)


def lagging(sweeps: Sequence[Sweep]) -> np.ndarray:
    """Return which regions have mixed far worse than their budget was meant to buy."""
    return _worst(None, sweeps) < _WANTED_EFFICIENCY * 2 / 3


def _moves_for(tuning: Tuning, factor: np.ndarray, most: int, cost: int) -> np.ndarray:
    """Multiply the moves by a factor, within a number of them and of evaluations a sweep."""
    affordable = cost / tuning.typical_cost
    return np.round(tuning.moves * np.minimum(factor.clip(1 / 2, 4), affordable)).clip(1, most)


def _with_moves(tuning: Tuning, moves: np.ndarray) -> Tuning:
    return tuning._replace(moves=moves.astype(int), cost=tuning.cost * moves / tuning.moves)


def share_jumps(tuning: Tuning, joint: Joint | None, sweeps: Sequence[Sweep]) -> Tuning:
    """Give more DREAM jumps a sweep to the regions that mixed worst in these sweeps."""
    factor = _WANTED_EFFICIENCY / _worst(joint, sweeps)
    return _with_moves(tuning, _moves_for(tuning, factor, _MAX_JUMPS, _MAX_JUMPS))


def share_trees(
    tuning: Tuning, joint: Joint | None, sweeps: Sequence[Sweep], *, dear: bool = False
) -> Tuning:
    """Give more trees a sweep to the regions that mixed worst, within a budget.

    Where gradients are `dear` beside the rest of a sweep, fewer go to regions that mix fairly.
    """
    few = _FEW_GRADIENTS // 2 if dear else _FEW_GRADIENTS
    most = _MAX_DEAR_GRADIENTS if dear else _MAX_GRADIENTS
    efficiency, each = _worst(joint, sweeps), tuning.typical_cost / tuning.moves
    moves = np.maximum(
        _moves_for(tuning, _WANTED_EFFICIENCY / efficiency, _MAX_TREES, most),
        _moves_for(tuning, _AMPLE_EFFICIENCY / efficiency, _MAX_TREES, few),
    )
    enough, chains = np.ceil(tuning.moves / efficiency).clip(max=_MAX_TREES), len(tuning.cost)
    if len(sweeps) < _LATE:  # with few lanes, all would wait for a region that took many trees
        fair = max(chains * (moves * each).sum() / _SLOTS / 2, few)
        moves = np.minimum(moves, np.round(fair / each).clip(min=1))
    return _with_moves(tuning, _levelled(moves, enough, each, chains))


def tree_limits(
    tuning: Tuning, slowest: np.ndarray | None, *, dear: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each region's trees a sweep, and their greatest and least depths.

    They are limited only where gradients are `dear`. A tree then goes on until it could have
    crossed the slowest direction: the others turn long before, and would leave that one to a random
    walk. But no lane, in a place that its tuning does not suit, may hold up all the others.
    """
    step, width = tuning.typical_step_size, 0.0 if slowest is None else slowest
    if not dear:
        return tuning.moves, np.full(len(step), MAX_DEPTH), np.zeros(len(step), int)
    least = np.log2((2 * width * (width > SLOW) / step).clip(1, 2**_DEEPEST_MINIMUM)).round()
    affordable = _MAX_DEAR_GRADIENTS // np.maximum(2**least, _U_TURN / step)
    trees = np.minimum(tuning.moves, affordable.clip(min=1))
    most = 2 * np.clip(1.5 * tuning.planned_cost.max(), _FEW_GRADIENTS / 2, _MAX_DEAR_GRADIENTS)
    greatest = np.log2(most / trees).clip(np.maximum(least, _SHALLOWEST), MAX_DEPTH)
    return trees.astype(int), greatest.astype(int), least.astype(int)


def tries(tuning: Tuning, components: np.ndarray, *, dear: bool) -> np.ndarray:
    """Return each region's candidates a sweep for jumps: none, or about one for each gradient.

    Where gradients are `dear`, a region that needs many has jumps even within one normal peak.
    """
    cost = tuning.planned_cost
    wanted = components > 1 - (dear & (cost > _HARD))
    # With each chain's own place, four chains then fill whole blocks.
    return wanted * (4 * np.ceil(cost.clip(_HARD, _MAX_DEAR_GRADIENTS) / 4).astype(int) - 1)


def _usual_steps(tuning: JointTuning) -> float:
    steps = tuning.duration / np.median(tuning.step_size) if tuning.duration else _FIRST_STEPS
    return float(np.clip(steps, *_JOINT_STEPS))


def joint_steps(tuning: JointTuning, rng: np.random.Generator) -> int:
    """Draw the steps of this sweep's joint trajectories. They vary, so that none resonates."""
    return round(_usual_steps(tuning) * rng.uniform(0.5, 1.5))


def share_trajectories(
    tuning: JointTuning, regional: Tuning, joint: Joint, sweeps: Sequence[Sweep]
) -> JointTuning:
    """Give the joint move as many trajectories as the slowest shared value needs.

    It gets no more gradients than the dearest region, as the two mix best in quick alternation.
    """
    efficiency = _efficiencies(joint.non_centring(hypers(sweeps)).common).min()
    affordable = regional.typical_cost.max() / _usual_steps(tuning)
    moves = np.round(min(tuning.moves * _WANTED_EFFICIENCY / efficiency, affordable))
    return tuning._replace(moves=int(np.clip(moves, 1, _MAX_TRAJECTORIES)))


def _efficiencies(draws: np.ndarray) -> np.ndarray:
    """Return the effective share of (chain, sweep, ...) draws."""
    return np.nan_to_num(mixing.ess_bulk(draws), nan=1.0) / (draws.shape[0] * draws.shape[1])


def _levelled(moves: np.ndarray, enough: np.ndarray, each: np.ndarray, chains: int) -> np.ndarray:
    """Add trees of `each` steps where a slot would only wait for the slowest lane."""
    longest = (moves * each).max()
    for share in np.linspace(0.8, 0.05, 16):
        more = np.maximum(moves, np.minimum(enough, share * longest // each))
        if chains * (more * each).sum() <= _SLOTS * longest:
            return more
    return moves
