"""DREAM within Gibbs: the joint move, the means, then each region given the rest."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from epiloop.inference.linear_algebra import or_else
from epiloop.inference.sample import gibbs
from epiloop.inference.sample.geometry.shear import Shear
from epiloop.inference.sample.interface import Chains, Setup, Sweep, column, hypers, training
from epiloop.inference.sample.moves import dream, joint_moves
from epiloop.inference.sample.moves.joint_moves import JointTuning
from epiloop.inference.sample.tuning import budget, initial
from epiloop.inference.sample.tuning.outliers import move_outliers
from epiloop.inference.sample.tuning.warmup import Tuning, adapted_steps, since_revision
from epiloop.inference.workers import take

_ACCEPTANCE = 0.2
_FIRST_STEP = 0.3
_FIRST_JUMPS, _JOINT_JUMPS = 100, 64
_ARCHIVE = 400


class DreamState(NamedTuple):
    chains: Chains
    tuning: Tuning
    archive: np.ndarray  # (region, state, parameter)
    crossover: np.ndarray  # (region, crossover) probabilities
    joint: JointTuning | None = None


class Dream:
    """Each region has its own archive, crossover probabilities and number of jumps a sweep."""

    state_type = DreamState

    def __init__(self, setup: Setup) -> None:
        self.setup, self.joint = setup, gibbs.joint_for(setup)
        regions, size = setup.target.prior.box.low.shape
        size += len(self.joint.coupled) if self.joint else 0
        self._no_shear = Shear.identity(0, size, (regions,))

    def init(self) -> DreamState:
        setup, rng = self.setup, np.random.default_rng([self.setup.seed, 4])
        peaks = initial.laplace(setup, shared_move=self.joint is not None)
        chains, columns = initial.first_chains(setup, peaks, self.joint)
        regions, _, size = peaks.centre.shape
        normal = rng.standard_normal((regions, _ARCHIVE, size))
        archive = peaks.centre[:, :1] + normal @ peaks.scale[:, 0].mT
        crossover = np.full((regions, len(dream.CROSSOVERS)), 1 / len(dream.CROSSOVERS))
        steps = np.full(setup.chains, _FIRST_STEP)
        joint = JointTuning(steps, _JOINT_JUMPS, columns) if self.joint else None
        tuning = Tuning.first(setup, _FIRST_STEP, _FIRST_JUMPS)
        return DreamState(chains, tuning, archive, crossover, joint)

    def step(
        self, state: DreamState, history: Sequence[Sweep], most: int
    ) -> tuple[DreamState, list[Sweep]]:
        setup, chains, tuning, together = self.setup, state.chains, state.tuning, None
        rng, width = np.random.default_rng([setup.seed, 2, chains.sweep]), setup.target.width
        if self.joint is not None and state.joint is not None:
            move = joint_moves.by_dream, state.joint.columns
            together = gibbs.move_jointly(setup, self.joint, chains, state.joint, rng, *move)
            chains = Chains(together.position, together.hyper, chains.sweep)
        chains = gibbs.draw_means(setup.target.prior, setup.free, chains, rng)
        start = gibbs.lanes_of(setup.target.prior, chains, rng)[1]
        archive, crossover, jumps = take((*state[2:4], tuning.moves), start.region)
        seeds = rng.integers(2**63, size=len(jumps))
        lanes = dream.DreamLanes(start, archive, crossover, tuning.step_size.ravel(), jumps, seeds)
        order = np.argsort(-jumps, kind="stable")
        parts = np.split(order, range(width, len(order), width))
        moved = setup.pool.map(dream.move, [take(lanes, part) for part in parts], setup.target)
        sweep = gibbs.recorded(chains, parts, moved, together)

        chains = Chains(sweep.position, chains.hyper, chains.sweep + 1)
        state = state._replace(chains=chains, tuning=tuning.after(sweep))
        if chains.sweep <= setup.warmup:
            return self._warmed(state, [*history, sweep]), [sweep]
        if recent := since_revision([*history, sweep]):
            state = _with_steps(self._with_budget(state, recent), recent, 1.0)
        return state, [sweep._replace(training=None)]

    def _with_budget(self, state: DreamState, sweeps: Sequence[Sweep]) -> DreamState:
        if len(sweeps) < budget.FEWEST_SWEEPS:
            return state
        return state._replace(tuning=budget.share_jumps(state.tuning, self.joint, sweeps))

    def _warmed(self, state: DreamState, history: Sequence[Sweep]) -> DreamState:
        setup, count = self.setup, state.chains.sweep
        state = _with_steps(state, history[-1:], state.tuning.gain(count))
        if not (state.tuning.window_ended(count) or count == setup.warmup):
            return state
        since = history[state.tuning.window_start :]
        chains, tuning = move_outliers(setup, *state[:2], history, self.joint, self._no_shear)
        state = state._replace(chains=chains, tuning=tuning.in_next_window(count))
        if count == setup.warmup:
            return state
        state = self._with_archives(state, *tuning.remembered(history))
        if self.joint is not None and state.joint is not None:
            learn = partial(self.joint.first_scale, *chains[:2], self._no_shear)
            columns = or_else(learn, state.joint.columns)
            state = state._replace(joint=state.joint._replace(columns=columns))
        return self._with_budget(state, since) if 2 * count >= setup.warmup else state

    def _with_archives(
        self, state: DreamState, sweeps: Sequence[Sweep], valid: np.ndarray
    ) -> DreamState:
        prior, archive = self.setup.target.prior, state.archive.copy()
        rng = np.random.default_rng([self.setup.seed, 4, state.chains.sweep])
        # A region moves with the means held, so its jumps must not span a tight mean's wandering.
        origin = np.where(prior.tight, prior.mean_box.position(hypers(sweeps).mean), 0.0)
        draws = column(sweeps, lambda x: x.position) - origin[:, :, None]
        for region, old in enumerate(archive):
            new = rng.permutation(draws[:, :, region][valid[..., region]])[:_ARCHIVE]
            if len(new) > 3 * old.shape[1] and new.std(0).all():  # enough to span the space
                old[:] = np.resize(new, old.shape)
        distance = training(sweeps, "jump_distance").mean((0, 1)).clip(1e-12, 1e12)
        crossover = 0.05 + distance / distance.sum(1, keepdims=True)
        crossover /= crossover.sum(1, keepdims=True)
        return state._replace(archive=archive, crossover=crossover)


def _with_steps(state: DreamState, sweeps: Sequence[Sweep], gain: float) -> DreamState:
    steps = adapted_steps(state.tuning.step_size, [x.stats for x in sweeps], _ACCEPTANCE, gain)
    if (joint := state.joint) is not None:
        stats = [x.joint_stats for x in sweeps]
        joint = joint._replace(step_size=adapted_steps(joint.step_size, stats, _ACCEPTANCE, gain))
    return state._replace(tuning=state.tuning._replace(step_size=steps), joint=joint)
