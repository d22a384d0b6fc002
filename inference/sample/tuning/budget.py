"""How much work a sweep gives each region, and how much the shared values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epiloop.inference.diagnostics import mixing
from epiloop.inference.sample import constants
from epiloop.inference.sample.geometry.joint import Joint
from epiloop.inference.sample.geometry.metric import unexplained
from epiloop.inference.sample.interface import Sweep, column, hypers
from epiloop.inference.sample.moves.joint_moves import JointTuning

_BUNDLE = 4  # chains of a region whose jumps are solved together


class Effort(NamedTuple):
    """Each region's work in a sweep of NUTS."""

    trees: np.ndarray
    min_depth: np.ndarray
    max_depth: np.ndarray
    gradients: np.ndarray  # that those trees are expected to take


def efficiency(joint: Joint | None, sweeps: Sequence[Sweep]) -> np.ndarray:
    """Return the effective share of each region's slowest draws, given what a joint move moves."""
    draws = column(sweeps, lambda x: np.dstack([x.position, *x.totals.values()]))
    if joint is not None:
        draws = unexplained(np.nan_to_num(draws), joint.common_of(hypers(sweeps)))
    return _effective_share(draws).min(-1)


def _effective_share(draws: np.ndarray) -> np.ndarray:
    return np.nan_to_num(mixing.ess_bulk(draws), nan=1.0) / (draws.shape[0] * draws.shape[1])


def gradients_a_sweep(sweeps: Sequence[Sweep]) -> np.ndarray:
    """Return each region's. One chain in a narrow place must not cost it its other trees."""
    return np.median(column(sweeps, lambda x: x.stats.n_steps).mean(1), axis=0)


def trees_wanted(
    trees: np.ndarray, each: np.ndarray, efficiency: np.ndarray, sheared: bool
) -> np.ndarray:
    """Return the trees a sweep that regions need, whose `trees` of `each` gradients mixed so."""
    needed, ample = (
        trees * (aim / efficiency).clip(1 / 2, 4)
        for aim in (constants.EFFICIENCY, constants.AMPLE_EFFICIENCY)
    )
    few = constants.CURVED_AMPLE_GRADIENTS if sheared else constants.AMPLE_GRADIENTS
    return np.maximum(needed, np.minimum(ample, few // each))


def effort(
    trees: np.ndarray, each: np.ndarray, most: np.ndarray, step_size: np.ndarray,
    slowest: np.ndarray,
) -> Effort:  # fmt: skip
    """Return the effort nearest to so many trees of `each` gradients, within the `most` a sweep.

    A tree goes on until it could have crossed the `slowest` direction: the others turn long before,
    and would leave that one to a random walk.
    """
    steps = 2 * slowest * (slowest > constants.SLOW) / step_size
    least = np.log2(steps.clip(1, np.minimum(0.7 * most, 2**constants.DEEPEST_MINIMUM))).round()
    each = np.maximum(each, 2**least)
    trees = np.minimum(trees.round(), most // each).clip(1, constants.MAX_TREES)
    greatest = np.log2(1.8 * most / trees).clip(np.maximum(least, 4), constants.MAX_DEPTH)
    return Effort(trees.astype(int), least.astype(int), greatest.astype(int), trees * each)


def tries(gradients: np.ndarray, components: np.ndarray, sheared: bool) -> np.ndarray:
    """Return each region's candidates a sweep for jumps: none, or more the more it costs.

    A region with several peaks needs them. So does a hard one, if a transform makes them likely.
    """
    wanted = components > 1 - (sheared & (gradients > constants.HARD))
    count = np.ceil(constants.TRIES * gradients.clip(min=constants.HARD) / 4).astype(int)
    return wanted * (4 * count - 1).clip(min=0)  # with their own places, four chains fill blocks


def dealt(
    gradients: np.ndarray, tries: np.ndarray, chains: int, most: int
) -> list[list[np.ndarray]]:
    """Deal lanes out to tasks that end at about one time, a few chains of a region together.

    The costliest come first, since others can fill the slots beside them.
    """
    tasks, work = [list[np.ndarray]() for _ in range(most)], np.zeros(most)
    for region in np.argsort(-gradients, kind="stable"):
        for first in range(0, chains, _BUNDLE):
            own = np.arange(first, min(first + _BUNDLE, chains))
            tasks[task := int(work.argmin())].append(own * len(gradients) + region)
            work[task] += len(own) * (gradients[region] + tries[region] / 2)
    return [task for task in tasks if task]


def joint_steps(tuning: JointTuning) -> float:
    """Return the usual number of steps in a joint trajectory."""
    if not tuning.duration:
        return constants.FIRST_JOINT_STEPS
    return float(np.clip(tuning.duration / np.median(tuning.step_size), *constants.JOINT_STEPS))


def joint_trajectories(
    tuning: JointTuning, gradients: np.ndarray, joint: Joint, sweeps: Sequence[Sweep]
) -> JointTuning:
    """Give the joint move as many trajectories as the slowest shared value needs.

    It gets no more gradients than the costliest region, as the two mix best in quick alternation.
    """
    share = _effective_share(joint.non_centring(hypers(sweeps)).common).min()
    moves = min(tuning.moves * constants.EFFICIENCY / share, gradients.max() / joint_steps(tuning))
    return tuning._replace(moves=int(np.clip(round(moves), 1, constants.MAX_JOINT_TRAJECTORIES)))
