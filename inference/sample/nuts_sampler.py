"""NUTS within Gibbs: the joint move, the means, each region given the rest, then its jumps."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from epiloop.inference.linear_algebra import or_else
from epiloop.inference.sample import constants, gibbs
from epiloop.inference.sample.geometry.mixture import Mixture
from epiloop.inference.sample.geometry.shear import Coordinates, Shear
from epiloop.inference.sample.interface import Chains, Setup, Sweep, Window, column
from epiloop.inference.sample.moves import joint_moves, jumps, nuts, regional_nuts, sheared_nuts
from epiloop.inference.sample.moves.interweaving import Interweaving, directions, interweave
from epiloop.inference.sample.moves.joint_moves import JointMoved, JointScale, JointTuning
from epiloop.inference.sample.tuning import budget, initial, warmup
from epiloop.inference.sample.tuning.adaptation import Geometry, joint_columns, learn_geometry
from epiloop.inference.sample.tuning.budget import Effort
from epiloop.inference.workers import take


class NutsKernel(NamedTuple):
    """Each region's tuning, which its chains share, and that of the moves of common values."""

    step_size: np.ndarray
    acceptance: np.ndarray  # that the step size aims at
    most: np.ndarray  # gradients a sweep
    effort: Effort
    geometry: Geometry
    joint: JointTuning | None = None
    interweaving: Interweaving | None = None  # where means are free, and no transform is needed

    @property
    def sheared(self) -> bool:
        return bool(self.geometry.shear.pivot.size)

    @property
    def blocks(self) -> np.ndarray:
        """The joint move's. A region that needs short steps takes them, and delays no other."""
        return self.step_size[:, None, None] * self.geometry.scale


class Nuts:
    """A `Sampler`. Each region has its own step size, metric, transform and trees a sweep."""

    kernel_type = NutsKernel

    def __init__(self, setup: Setup) -> None:
        self.setup, self.joint = setup, gibbs.joint_for(setup)

    def init(self) -> tuple[Chains, NutsKernel]:
        setup, peaks = self.setup, self.setup.laplace
        chains, columns = initial.first_chains(setup, self.joint)
        frame, (regions, _, size) = gibbs.non_centring(self.joint, peaks.hyper), peaks.centre.shape
        layers, one = warmup.is_curved(setup) * min(constants.LAYERS, size - 1), np.ones(regions)
        shear = Shear.identity(layers, size + len(frame.common), (regions,))
        scale, step_size = peaks.scale[:, 0] / frame.unit[:, None], constants.FIRST_STEP * one
        most = one * _usual_most(layers > 0)
        trees, joint, interweaving = one, None, None
        if self.joint is not None:
            steps = np.full(setup.chains, constants.FIRST_JOINT_STEP)
            joint = JointTuning(steps, 1, constants.FIRST_STEP * columns)
            if setup.target.nearly_normal:
                step_size = constants.NORMAL_FIRST_STEP * one
                joint = JointTuning(steps, 1, columns, constants.CROSSING)
        elif not layers:
            if (earlier := setup.earlier) is not None:
                scale, step_size, trees = earlier.applied_to(scale), *earlier[:2]
            if setup.free.mean.any():
                interweaving = or_else(partial(directions, setup, chains, 0.5), None)
        geometry = Geometry(shear, scale, Mixture.none(size, (regions,)), 0 * one)
        effort = budget.effort(trees, one, most / 2, step_size, 0 * one)
        acceptance = constants.CURVED_ACCEPTANCE if layers else constants.ACCEPTANCE
        tuning = step_size, acceptance * one, most, effort
        return chains, NutsKernel(*tuning, geometry, joint, interweaving)

    def draw(self, kernel: NutsKernel, chains: Chains, most: int) -> list[Sweep]:
        return [self._sweep(kernel, chains, training=False, jumping=True)[0]]

    def warm(
        self, kernel: NutsKernel, chains: Chains, most: int, age: int, late: bool
    ) -> tuple[NutsKernel, list[Sweep]]:
        sweep, rate_of_means = self._sweep(kernel, chains, training=True, jumping=late)
        rate, joint, interweaving = (
            sweep.stats.acceptance_rate.mean(0),
            kernel.joint,
            kernel.interweaving,
        )
        step_size = warmup.adapted_step(kernel.step_size, rate, kernel.acceptance, age)
        if joint is not None and sweep.joint_stats is not None:
            straight = self.setup.target.nearly_normal
            aim = constants.NORMAL_JOINT_ACCEPTANCE if straight else constants.JOINT_ACCEPTANCE
            given = joint.step_size, sweep.joint_stats.acceptance_rate, aim
            joint = joint._replace(step_size=warmup.adapted_step(*given, age))
        if interweaving is not None:
            rates = rate_of_means, constants.INTERWEAVING_ACCEPTANCE
            step = warmup.adapted_step(np.array(interweaving.step_size), *rates, age)
            interweaving = interweaving._replace(step_size=min(step, 1.0))
        return kernel._replace(step_size=step_size, joint=joint, interweaving=interweaving), [sweep]

    def _sweep(
        self, kernel: NutsKernel, chains: Chains, *, training: bool, jumping: bool
    ) -> tuple[Sweep, float]:
        """Also returns the acceptance rate of interweaving."""
        setup, (shear, _, mixture, _), together, rate_of_means = (
            self.setup,
            kernel.geometry,
            None,
            0.0,
        )
        rng = np.random.default_rng([setup.seed, 2, chains.sweep])
        if self.joint is not None and kernel.joint is not None:
            steps = round(budget.joint_steps(kernel.joint) * rng.uniform(0.5, 1.5))  # no resonance
            move = joint_moves.by_hmc, JointScale(kernel.joint.columns, kernel.blocks), shear, steps
            together = gibbs.move_jointly(setup, self.joint, chains, kernel.joint, rng, *move)
            chains = Chains(together.position, together.hyper, chains.sweep)
        chains = gibbs.draw_means(setup.target.prior, setup.free, chains, rng)
        if kernel.interweaving is not None:
            chains, rate_of_means = interweave(setup, chains, kernel.interweaving, rng)
        sweep = self._move_regions(kernel, chains, together, rng, training)
        tries = jumping * budget.tries(kernel.effort.gradients, mixture.number, kernel.sheared)
        if tries.any():
            start = gibbs.lanes_of(setup.target.prior, chains, rng)[1]
            by_chain = Coordinates(gibbs.non_centring(self.joint, chains.hyper), shear)
            sweep = jumps.jump(setup, sweep, start, by_chain, mixture, tries, rng)
        return sweep, rate_of_means

    def _move_regions(
        self, kernel: NutsKernel, chains: Chains, together: JointMoved | None,
        rng: np.random.Generator, training: bool,
    ) -> Sweep:  # fmt: skip
        setup, frame = self.setup, gibbs.non_centring(self.joint, chains.hyper)
        chain, start = gibbs.lanes_of(setup.target.prior, chains, rng)
        region, (shear, scale, _, _) = start.region, kernel.geometry
        trees, least, greatest, cost = take(kernel.effort, region)
        fresh, seeds = np.ones(len(region), bool), rng.integers(2**63, size=len(region))
        request = nuts.Request(fresh, seeds, trees, kernel.step_size[region], greatest, least)
        move: Callable[..., Any] = regional_nuts.move
        lanes: Any = start, frame.unit[chain, :, None] * scale[region], request
        if kernel.sheared:
            move, coordinates = (
                sheared_nuts.move,
                Coordinates(frame.take(chain), shear.take(region)),
            )
            lanes = start, scale[region], request, coordinates, cost if training else None
        # The costliest go first, dealt out like cards, so that tasks end at about one time.
        order = np.argsort(-cost, kind="stable")
        tasks = min(setup.pool.size, -(-len(order) // setup.target.width))
        parts = [order[task::tasks] for task in range(tasks)]
        moved = setup.pool.map(move, [take(lanes, part) for part in parts], setup.target)
        return gibbs.recorded(chains, parts, moved, together)

    def learn(self, kernel: NutsKernel, chains: Chains, window: Window) -> NutsKernel:
        trees, gradients = kernel.effort.trees, budget.gradients_a_sweep(window.sweeps[-8:])
        wanted, valid, joint = trees.astype(float), window.valid, kernel.joint
        if window.latest:
            share = budget.efficiency(self.joint, window.latest)
            wanted = budget.trees_wanted(trees, gradients / trees, share, kernel.sheared)
        if window.failed:
            failed = valid.sum((0, 1)) > 0
            wanted = np.where(failed, np.maximum(wanted, 2 * trees), trees)
            kernel = _after_failing(kernel, window, failed)
        # What a region failed on is rare, so a short window in which it mixed well proves nothing.
        least = np.maximum(trees, constants.FAILED_GRADIENTS // (gradients / trees))
        wanted = np.maximum(wanted, least * (kernel.most > _usual_most(kernel.sheared)))
        if valid.any():
            kernel = self._with_geometry(kernel, chains, window)
        given = kernel.most, kernel.step_size, kernel.geometry.slowest
        kernel = kernel._replace(effort=budget.effort(wanted, gradients / trees, *given))
        if self.joint is not None and kernel.joint is not None and window.latest:
            joint = budget.joint_trajectories(kernel.joint, gradients, self.joint, window.latest)
            kernel = kernel._replace(joint=joint)
        return kernel

    def _with_geometry(self, kernel: NutsKernel, chains: Chains, window: Window) -> NutsKernel:
        geometry = learn_geometry(kernel.geometry, self.setup.target, self.joint, *window[:2])
        kernel, interweaving = kernel._replace(geometry=geometry), kernel.interweaving
        if interweaving is not None:
            interweaving = or_else(
                partial(directions, self.setup, chains, interweaving.step_size), interweaving
            )
        sweeps = [sweep for sweep in window.sweeps if sweep.training]
        if self.joint is None or kernel.joint is None or not sweeps:
            return kernel._replace(interweaving=interweaving)
        learn = partial(joint_columns, self.joint, chains, geometry.shear, kernel.blocks, sweeps)
        columns, duration = or_else(learn, (kernel.joint.columns, kernel.joint.duration))
        return kernel._replace(joint=kernel.joint._replace(columns=columns, duration=duration))


def _usual_most(sheared: bool) -> int:
    """Return the most gradients a sweep of a region that has not failed."""
    return constants.CURVED_GRADIENTS if sheared else constants.MAX_GRADIENTS


def _after_failing(kernel: NutsKernel, window: Window, failed: np.ndarray) -> NutsKernel:
    """Allow those regions more gradients, and aim higher where moves diverged or stuck."""
    trouble = column(window.latest, lambda x: x.stats.diverging).mean((0, 1))
    troubled = failed & (trouble > constants.RARE_TROUBLE)
    if stuck := [sweep.stats.stuck for sweep in window.latest if sweep.stats.stuck is not None]:
        troubled |= failed & (np.mean(stuck, axis=0).max(0) > constants.OFTEN_STUCK)
    return kernel._replace(
        most=np.where(failed, 2 * _usual_most(kernel.sheared), kernel.most),
        acceptance=np.where(troubled, (1 + kernel.acceptance) / 2, kernel.acceptance),
    )
