"""NUTS within Gibbs: the joint move, the means, each region given the rest, then its jumps."""

from functools import partial
from typing import NamedTuple

import numpy as np

from epiloop.inference.linear_algebra import or_else
from epiloop.inference.sample import constants, gibbs
from epiloop.inference.sample.geometry.mixture import Mixture
from epiloop.inference.sample.geometry.shear import Coordinates, Shear
from epiloop.inference.sample.interface import Chains, Setup, Sweep, Window, column
from epiloop.inference.sample.moves import joint_moves, jumps, nuts, regional
from epiloop.inference.sample.moves.correction import Moved
from epiloop.inference.sample.moves.interweaving import Interweaving, directions, interweave
from epiloop.inference.sample.moves.joint_moves import JointScale, JointTuning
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
        most = one * (constants.CURVED_GRADIENTS if layers else constants.MAX_GRADIENTS)
        joint, interweaving = None, None
        if self.joint is not None:
            steps = np.full(setup.chains, constants.FIRST_JOINT_STEP)
            ridge = constants.ridge(setup.target.nearly_normal)
            step_size = ridge.first_step * one
            joint = JointTuning(steps, 1, ridge.first_pace * columns, ridge.first_crossing)
        elif not layers and setup.free.mean.any():
            interweaving = or_else(partial(directions, setup, chains, 0.5), None)
        geometry = Geometry(shear, scale, Mixture.none(size, (regions,)), 0 * one)
        effort = budget.effort(one, one, most / 2, step_size, 0 * one)
        acceptance = constants.CURVED_ACCEPTANCE if layers else constants.ACCEPTANCE
        tuning = step_size, acceptance * one, most, effort
        return chains, NutsKernel(*tuning, geometry, joint, interweaving)

    def draw(self, kernel: NutsKernel, chains: Chains, most: int) -> list[Sweep]:
        return [self._sweep(kernel, chains, training=False, jumping=True)[0]]

    def warm(
        self, kernel: NutsKernel, chains: Chains, most: int, age: int, late: bool
    ) -> tuple[NutsKernel, list[Sweep]]:
        sweep, rate_of_means = self._sweep(kernel, chains, training=True, jumping=late)
        joint, interweaving = kernel.joint, kernel.interweaving
        rate = sweep.stats.acceptance_rate.mean(0)
        step_size = warmup.adapted_step(kernel.step_size, rate, kernel.acceptance, age)
        if joint is not None and sweep.joint_stats is not None:
            aim = constants.ridge(self.setup.target.nearly_normal).acceptance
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
        setup, shear, together, rate_of_means = self.setup, kernel.geometry.shear, None, 0.0
        rng = np.random.default_rng([setup.seed, 2, chains.sweep])
        if self.joint is not None and kernel.joint is not None:
            steps = round(budget.joint_steps(kernel.joint) * rng.uniform(0.5, 1.5))  # no resonance
            move = joint_moves.by_hmc, JointScale(kernel.joint.columns, kernel.blocks), shear, steps
            together = gibbs.move_jointly(setup, self.joint, chains, kernel.joint, rng, *move)
            chains = Chains(together.position, together.hyper, chains.sweep)
        chains = gibbs.draw_means(setup.target.prior, setup.free, chains, rng)
        if kernel.interweaving is not None:
            chains, rate_of_means = interweave(setup, chains, kernel.interweaving, rng)
        parts, moved = self._move_regions(kernel, chains, rng, training, jumping)
        return gibbs.recorded(chains, parts, moved, together), rate_of_means

    def _move_regions(
        self, kernel: NutsKernel, chains: Chains, rng: np.random.Generator, training: bool,
        jumping: bool,
    ) -> tuple[list[np.ndarray], list[Moved]]:  # fmt: skip
        """Return each task's lanes, and how they moved."""
        setup, (shear, scale, mixture, _) = self.setup, kernel.geometry
        chain, start = gibbs.lanes_of(setup.target.prior, chains, rng)
        region, frame = start.region, gibbs.non_centring(self.joint, chains.hyper).take(chain)
        trees, least, greatest, gradients = take(kernel.effort, region)
        fresh, seeds = np.ones(len(region), bool), rng.integers(2**63, size=len(region))
        request = nuts.Request(fresh, seeds, trees, kernel.step_size[region], greatest, least)
        geometry = Coordinates(frame, shear.take(region)), scale[region]
        lanes = regional.Lanes(start, *geometry, request, gradients if training else None)
        tries = jumping * budget.tries(kernel.effort.gradients, mixture.number, kernel.sheared)
        first = rng.random(len(region)) < 0.5

        def offer(bundle: np.ndarray, part: np.ndarray) -> jumps.Offer:
            lane, own = bundle[0], region[bundle[0]]
            given = Coordinates(frame.take(bundle), shear.take(own)), take(mixture, own), tries[own]
            places = np.flatnonzero(np.isin(part, bundle))
            return jumps.Offer(places, *given, seeds[lane] + 1, first[lane])

        most = min(setup.pool.size, -(-len(region) // setup.target.width))
        tasks = budget.dealt(kernel.effort.gradients, tries, setup.chains, most)
        parts = [np.concatenate(bundles) for bundles in tasks]
        jobs = [
            (take(lanes, part), [offer(x, part) for x in bundles if tries[region[x[0]]]])
            for part, bundles in zip(parts, tasks, strict=True)
        ]
        return parts, setup.pool.map(regional.move, jobs, setup.target)

    def learn(self, kernel: NutsKernel, chains: Chains, window: Window) -> NutsKernel:
        if window.failed:
            kernel = _after_failing(kernel, window)
        trees, gradients = kernel.effort.trees, budget.gradients_a_sweep(window.sweeps[-8:])
        wanted, each = trees.astype(float), gradients / trees
        if window.again:  # what it failed on is rare, so a short window of good mixing is no proof
            wanted = kernel.effort.gradients / each
        elif window.latest:
            share = budget.efficiency(self.joint, window.latest)
            wanted = budget.trees_wanted(trees, each, share, kernel.sheared)
        if window.valid.any():
            kernel = self._with_geometry(kernel, chains, window)
        limits = kernel.most, kernel.step_size, kernel.geometry.slowest
        kernel = kernel._replace(effort=budget.effort(wanted, each, *limits))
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


def _after_failing(kernel: NutsKernel, window: Window) -> NutsKernel:
    """Give those regions more gradients, and aim higher where moves diverged or stuck."""
    failed, effort = window.valid.sum((0, 1)) > 0, kernel.effort
    trouble = column(window.latest, lambda x: x.stats.diverging).mean((0, 1))
    troubled = failed & (trouble > constants.RARE_TROUBLE)
    if stuck := [sweep.stats.stuck for sweep in window.latest if sweep.stats.stuck is not None]:
        troubled |= failed & (np.mean(stuck, axis=0).max(0) > constants.OFTEN_STUCK)
    more = np.maximum(2 * effort.gradients, constants.FAILED_GRADIENTS)
    return kernel._replace(
        effort=effort._replace(gradients=np.where(failed, more, effort.gradients)),
        most=np.where(failed, np.minimum(2 * kernel.most, constants.EVER_GRADIENTS), kernel.most),
        acceptance=np.where(troubled, (1 + kernel.acceptance) / 2, kernel.acceptance),
    )
