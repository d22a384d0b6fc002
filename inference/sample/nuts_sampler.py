"""NUTS within Gibbs: the joint move, the means, each region given the rest, then its jumps."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from epiloop.inference.linear_algebra import or_else
from epiloop.inference.sample import gibbs
from epiloop.inference.sample.geometry.mixture import Mixture
from epiloop.inference.sample.geometry.shear import Coordinates, Shear
from epiloop.inference.sample.interface import Chains, Setup, Sweep, column
from epiloop.inference.sample.moves import joint_moves, jumps, nuts, regional_nuts, sheared_nuts
from epiloop.inference.sample.moves.interweaving import Interweaving, directions, interweave
from epiloop.inference.sample.moves.joint_moves import JointMoved, JointScale, JointTuning
from epiloop.inference.sample.tuning import budget, initial
from epiloop.inference.sample.tuning.adaptation import (
    Geometry,
    joint_columns,
    learn_geometry,
    with_gradients,
)
from epiloop.inference.sample.tuning.outliers import move_outliers
from epiloop.inference.sample.tuning.warmup import (
    REVISIONS,
    SHORT_WINDOW_ENDS,
    Tuning,
    adapted_steps,
    since_revision,
)
from epiloop.inference.workers import take

_ACCEPTANCE, _SHEARED_ACCEPTANCE = 0.7, 0.6
_JOINT_ACCEPTANCE = 0.45  # low, since shorter steps do little for the energy error at a corner
_FIRST_STEP, _FIRST_JOINT_STEP = 0.1, 0.3
_LAYERS = 5  # of a shear transform
_FEWEST_TO_SHEAR = 16  # regional parameters, less walks. A small model gains less than it costs
_WINDOWS_WITH_JUMPS = 2  # the last. Their sweeps alone might leave a peak forgotten
_RELEARNINGS, _MOST_TO_RELEARN = range(50, REVISIONS[-1] + 1, 10), 400  # kept sweeps
_RARE_DIVERGENCE = 0.01  # share of sweeps


class NutsState(NamedTuple):
    chains: Chains
    tuning: Tuning
    scale: np.ndarray  # (region, parameter, parameter), in the latent coordinates of `shear`
    shear: Shear
    joint: JointTuning | None = None
    mixture: Mixture | None = None  # by region, once a window has ended
    slowest: np.ndarray | None = None  # likewise: see `Geometry`
    interweaving: Interweaving | None = None  # where means are free, and no transform is needed

    @property
    def sheared(self) -> bool:
        return bool(self.shear.pivot.size)


def layers(setup: Setup) -> int:
    """Return the number of layers in each region's shear transform."""
    size = sum(not p.walk for p in setup.target.prior.regional) * (not setup.target.nearly_normal)
    return min(_LAYERS, size - 1) if size >= _FEWEST_TO_SHEAR else 0


class Nuts:
    """Each region has its own step size, metric, shear transform and number of trees a sweep."""

    state_type = NutsState

    def __init__(self, setup: Setup, max_depth: int = nuts.MAX_DEPTH) -> None:
        self.setup, self.joint, self._max_depth = setup, gibbs.joint_for(setup), max_depth

    def init(self) -> NutsState:
        setup = self.setup
        peaks = initial.laplace(setup, shared_move=self.joint is not None)
        chains, columns = initial.first_chains(setup, peaks, self.joint)
        frame, (regions, _, size) = gibbs.non_centring(self.joint, peaks.hyper), peaks.centre.shape
        shear = Shear.identity(layers(setup), size + len(frame.common), (regions,))
        tuning = Tuning.first(setup, _FIRST_STEP, 1, SHORT_WINDOW_ENDS if layers(setup) else None)
        scale = peaks.scale[:, 0] / frame.unit[:, None]
        if (earlier := setup.earlier) is not None and not shear.pivot.size and self.joint is None:
            scale, step_size = (
                earlier.applied_to(scale),
                np.tile(earlier.step_size, (setup.chains, 1)),
            )
            tuning = tuning._replace(step_size=step_size, moves=earlier.moves)
        steps = np.full(setup.chains, _FIRST_JOINT_STEP)
        joint = JointTuning(steps, 1, _FIRST_STEP * columns) if self.joint else None
        state = NutsState(chains, tuning, scale, shear, joint)
        if self.joint is not None or shear.pivot.size or not setup.free.mean.any():
            return state
        return state._replace(interweaving=or_else(partial(directions, setup, chains, 0.5), None))

    def step(
        self, state: NutsState, history: Sequence[Sweep], most: int
    ) -> tuple[NutsState, list[Sweep]]:
        setup, chains, together = self.setup, state.chains, None
        state = _planned(state) if state.tuning.planned is None else state
        rng = np.random.default_rng([setup.seed, 2, chains.sweep])
        if self.joint is not None and state.joint is not None:
            scale = JointScale(state.joint.columns, _blocks(state))
            move = joint_moves.by_hmc, scale, state.shear, budget.joint_steps(state.joint, rng)
            together = gibbs.move_jointly(setup, self.joint, chains, state.joint, rng, *move)
            chains = Chains(together.position, together.hyper, chains.sweep)
        chains = gibbs.draw_means(setup.target.prior, setup.free, chains, rng)
        if (woven := state.interweaving) is not None:
            chains, acceptance = interweave(setup, chains, woven, rng)
            gain = state.tuning.gain(chains.sweep + 1) * (chains.sweep < setup.warmup)
            state = state._replace(interweaving=woven.adapted(acceptance, gain))
        sweep = self._move_regions(state._replace(chains=chains), together, rng)
        chains = Chains(sweep.position, chains.hyper, chains.sweep + 1)
        state = state._replace(chains=chains, tuning=state.tuning.after(sweep))
        if chains.sweep <= setup.warmup:
            return _planned(self._warmed(state, [*history, sweep])), [sweep]
        if recent := since_revision(kept := [*history, sweep]):
            state = _planned(self._with_steps(self._with_budget(state, recent), recent, 1.0))
        if self.joint is None and state.sheared and len(kept) in _RELEARNINGS:
            state = self._revised(state, kept)
        return state, [sweep._replace(training=None)]

    def _move_regions(
        self, state: NutsState, together: JointMoved | None, rng: np.random.Generator
    ) -> Sweep:
        setup, chains, tuning = self.setup, state.chains, state.tuning
        chain, start = gibbs.lanes_of(setup.target.prior, chains, rng)
        region, cost = start.region, tuning.cost.ravel()
        depth = self._max_depth - bool(len(tuning.window_ends))  # less until its metric is learned
        limits = budget.tree_limits(tuning, state.slowest, dear=state.sheared)
        trees, greatest, least = take(limits, region)
        request = gibbs.request(
            rng, trees, tuning.step_size.ravel(), greatest.clip(max=depth), least
        )
        frame = gibbs.non_centring(self.joint, chains.hyper)
        move: Callable[..., Any] = regional_nuts.move
        lanes: Any = start, frame.unit[chain, :, None] * state.scale[region], request
        if state.sheared:
            spread = cost if len(tuning.window_ends) else None
            coordinates = Coordinates(frame.take(chain), state.shear.take(region))
            move = sheared_nuts.move
            lanes = sheared_nuts.ShearedLanes(
                start, state.scale[region], request, coordinates, spread
            )

        # The costliest go first, dealt out like cards, so that tasks end at about one time.
        order = np.argsort(-cost, kind="stable")
        tasks = min(setup.pool.size, -(-len(order) // setup.target.width))
        parts = [order[task::tasks] for task in range(tasks)]
        jobs = [take(lanes, part) for part in parts]
        sweep = gibbs.recorded(chains, parts, setup.pool.map(move, jobs, setup.target), together)
        if state.mixture is None or len(tuning.window_ends) > state.sheared * _WINDOWS_WITH_JUMPS:
            return sweep
        tries = budget.tries(tuning, state.mixture.number, dear=state.sheared)
        by_chain = Coordinates(frame, state.shear)
        return jumps.jump(setup, sweep, start, by_chain, state.mixture, tries, rng)

    def _with_steps(self, state: NutsState, sweeps: Sequence[Sweep], gain: float) -> NutsState:
        """Adapt step sizes, and shorten them further where trajectories keep diverging."""
        stats, joint = [x.stats for x in sweeps], state.joint
        wanted = _SHEARED_ACCEPTANCE if state.sheared else _ACCEPTANCE
        steps = adapted_steps(state.tuning.step_size, stats, wanted, gain)
        if len(sweeps) > 1:
            often = column(sweeps, lambda x: x.stats.diverging).mean((0, 1)) / _RARE_DIVERGENCE
            shorter = state.tuning.step_size * often.clip(1, 20) ** -0.2
            steps = np.where(often > 1, np.minimum(steps, shorter), steps)
        if joint is not None:
            together = [x.joint_stats for x in sweeps]
            joint = joint._replace(
                step_size=adapted_steps(joint.step_size, together, _JOINT_ACCEPTANCE, gain)
            )
        return state._replace(tuning=state.tuning._replace(step_size=steps), joint=joint)

    def _with_budget(self, state: NutsState, sweeps: Sequence[Sweep]) -> NutsState:
        if len(sweeps) < budget.FEWEST_SWEEPS:
            return state
        if self.joint is not None and state.joint is not None:
            joint = budget.share_trajectories(state.joint, state.tuning, self.joint, sweeps)
            state = state._replace(joint=joint)
        trees = budget.tree_limits(state.tuning, state.slowest, dear=state.sheared)[0]
        tuning = state.tuning._replace(moves=trees)
        tuning = budget.share_trees(tuning, self.joint, sweeps, dear=state.sheared)
        return state._replace(tuning=tuning)

    def _warmed(self, state: NutsState, history: Sequence[Sweep]) -> NutsState:
        setup, count = self.setup, state.chains.sweep
        state = self._with_steps(state, history[-1:], state.tuning.gain(count))
        if not (state.tuning.window_ended(count) or count == setup.warmup):
            return state
        since = history[-max(count - state.tuning.window_start, budget.FEWEST_SWEEPS) :]
        chains, tuning = move_outliers(setup, *state[:2], history, self.joint, state.shear)
        state = state._replace(chains=chains, tuning=tuning.in_next_window(count))
        if count < setup.warmup:
            recent, valid = tuning.remembered(history)
            if state.sheared and state.slowest is not None and len(state.tuning.window_ends) % 2:
                # A transform is dear to fit, so a region that is doing well skips every other one.
                valid &= (state.slowest > budget.SLOW) | (tuning.moves > 2)
            state = self._relearned(state, recent, valid)
        return self._with_budget(state, since) if 4 * count >= setup.warmup else state

    def _revised(self, state: NutsState, kept: Sequence[Sweep]) -> NutsState:
        """Learn again the geometry of the regions that lag, which warm-up had not seen whole.

        Between revisions, only those in which a chain is stranded do.
        """
        lagging = budget.lagging(kept)
        if len(kept) not in REVISIONS and state.mixture is not None:
            lagging &= jumps.stranded(kept[-_RELEARNINGS.step :], state.shear, state.mixture)
        if not lagging.any():
            return state
        sweeps = with_gradients(self.setup, kept[-_MOST_TO_RELEARN:], np.flatnonzero(lagging))
        valid = np.broadcast_to(lagging, (self.setup.chains, len(sweeps), len(lagging)))
        return self._relearned(state, sweeps, valid)

    def _relearned(self, state: NutsState, sweeps: Sequence[Sweep], valid: np.ndarray) -> NutsState:
        regions, size, _ = state.scale.shape
        mixture = state.mixture or Mixture.none(size, (regions,))
        known = mixture, np.zeros(regions) if state.slowest is None else state.slowest
        new = learn_geometry(Geometry(state.shear, state.scale, *known), self.joint, sweeps, valid)
        state, shear = state._replace(**new._asdict()), new.shear
        if (woven := state.interweaving) is not None:
            again = partial(directions, self.setup, state.chains, woven.renewed)
            state = state._replace(interweaving=or_else(again, woven))
        if self.joint is None or state.joint is None:
            return state
        learn = partial(joint_columns, self.joint, state.chains, shear, _blocks(state), sweeps)
        columns, duration = or_else(learn, (state.joint.columns, state.joint.duration))
        return state._replace(joint=state.joint._replace(columns=columns, duration=duration))


def _planned(state: NutsState) -> NutsState:
    return state._replace(tuning=state.tuning._replace(planned=state.tuning.typical_cost))


def _blocks(state: NutsState) -> np.ndarray:
    """Return the joint move's. A region that needs short steps takes them, and delays no other."""
    return state.tuning.typical_step_size[:, None, None] * state.scale
