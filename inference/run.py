"""A whole fit: the search for the peak, then a sampler, gathered into a `Posterior`."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epiloop.data_pipeline.errors import InputError
from epiloop.inference import results
from epiloop.inference.checkpoint import Checkpoint
from epiloop.inference.diagnostics.verdict import Diagnostics, diagnose
from epiloop.inference.optimise import search
from epiloop.inference.optimise.differential_evolution import evolve
from epiloop.inference.optimise.rounds import Found, NoStartError, Search
from epiloop.inference.optimise.schur import Free
from epiloop.inference.posterior import Posterior
from epiloop.inference.sample import constants, samplers
from epiloop.inference.sample.driver import Driver
from epiloop.inference.sample.interface import Setup, Sweep
from epiloop.inference.sample.run import Run, State
from epiloop.inference.sample.tuning.warmup import Schedule
from epiloop.inference.settings import Progress, Settings, silent
from epiloop.inference.start import first_point, free_values
from epiloop.inference.target import Target
from epiloop.inference.workers import Pool, workers
from epiloop.models.problems.problem import Problem

_BEST_FIT_SHARE_OF_TIME = 0.7  # for its restarts, when there is a time limit


@dataclass(frozen=True, eq=False)
class _Fit:
    """The stages of one call of `infer`."""

    problem: Problem
    settings: Settings
    target: Target
    pool: Pool
    checkpoint: Checkpoint
    progress: Progress
    deadline: float  # on the monotonic clock
    persistent: bool
    seconds: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        began = time.monotonic()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.monotonic() - began

    def _free(self, *treatments: str) -> Free:
        """Return the values that move, the shared ones among them under these treatments."""
        moves = self.settings.shared in treatments
        return free_values(self.target.prior, self.settings, shared_move=moves)

    def _search(self, target: Target, init: xr.Dataset | None) -> Search:
        settings, free = self.settings, self._free("sample", "estimate")
        start = first_point(target.prior, settings, init, free)
        reporting = self.checkpoint, self.progress, self.deadline
        return Search(target, self.pool, free, start, settings.seed, settings.restarts, *reporting)

    def best_fit(self, init: xr.Dataset | None) -> Posterior:
        """A rough model is finished without gradients, on the authors' files in their reading."""
        target, problem = self.target, self.problem
        with self._timed("search"):
            peaks = self._search(target, init).best().peaks
        if target.rough:
            theirs = problem.panel.day_zero is not None or problem.model.source is not None
            exact = replace(problem, vensim=theirs)
            target = Target(exact, flat_means=self.settings.flat_means, device=target.device)
            with self._timed("finish"):
                peaks = evolve(self.target, target, self.pool, peaks, self.settings.seed)
        return results.best_fit(target, peaks, self._free("sample", "estimate"))

    def posterior(self, init: xr.Dataset | None) -> Posterior:
        """Search, warm up, draw from the frozen kernel, and go round again for what fails."""
        settings, target = self.settings, self.target
        if settings.method == "svi":
            return self.approximation(init)
        cheaper = target if target.nearly_normal else target.in_single_precision()
        with self._timed("search"):
            found = self._search(cheaper, init).for_sampling()
        sizes = settings.seed, settings.chains
        setup = Setup(target, self.pool, self._free("sample"), found.peaks, *sizes)
        with self._timed("warmup"):
            # Chains from a search that was cut short are not those of the fit, and are not saved.
            run = self._run(setup, self.checkpoint if found.finished else Checkpoint(None))
            run.warm_up(self.deadline, partial(self.progress, "Warming up"))
        with self._timed("sampling"):
            sweeps = self._draws(run)
        with self._timed("finish"):
            posterior = self._gathered(setup, found, sweeps)
        posterior = results.with_warm_up(posterior, run.state.schedule)
        return posterior if run.frozen and found.finished else results.still_tuning(posterior)

    def _run(self, setup: Setup, checkpoint: Checkpoint) -> Run[Any]:
        settings, sampler = self.settings, samplers.choose(self.settings, setup)

        def begin() -> State[Any]:
            return State(*sampler.init(), Schedule.first(setup, settings.warmup, settings.draws))

        return Run(sampler, checkpoint, begin)

    def _draws(self, run: Run[Any]) -> Sequence[Sweep]:
        """Return the kept draws, or the later half of a warm-up that the clock has stopped."""
        setup, draws = run.sampler.setup, self.settings.draws

        def judge(sweeps: Sequence[Sweep]) -> Diagnostics:
            return diagnose(results.sampled(self.target, setup.peaks, setup.free, sweeps))

        if not run.frozen:
            return run.history[-max(constants.FEWEST_DRAWS, len(run.history) // 2) :]
        if draws:
            run.draw(draws, partial(self.progress, "Sampling"))
        else:
            sampler_for = partial(samplers.choose, self.settings)
            Driver(sampler_for, judge, self.deadline, self.progress, self.persistent).converge(run)
        return run.history[:draws]

    def approximation(self, init: xr.Dataset | None) -> Posterior:
        """Variational draws, with all that regions have in common held at the best fit."""
        from epiloop.inference import variational  # numpyro and optax are slow to import

        settings, held = self.settings, self._free().none()
        with self._timed("search"):
            found = self._search(self.target, init).best()
        setup = Setup(self.target, self.pool, held, found.peaks, settings.seed, settings.chains)
        with self._timed("sampling"):
            sizes = settings.warmup or variational.STEPS, settings.draws or variational.DRAWS
            sweeps, pareto_k = variational.approximate(setup, *sizes, self.deadline, self.progress)
        with self._timed("finish"):
            posterior = self._gathered(setup, found, sweeps)
        checks = {
            "pareto_k": pareto_k,
            "relative_width": variational.relative_widths(setup, sweeps),
        }
        stats = posterior.stats.assign({name: ("region", x) for name, x in checks.items()})
        return replace(posterior, stats=stats)

    def _gathered(self, setup: Setup, found: Found, sweeps: Sequence[Sweep]) -> Posterior:
        target, free, estimated = self.target, setup.free, self._free("sample", "estimate")
        # The chains may have found a higher peak than the search did.
        starts = np.concatenate([found.peaks.position[:, :1], results.highest_draws(sweeps)], 1)
        peaks = search.polish(target, self.pool, found.peaks, starts)
        posterior = results.sampled(target, peaks, free, sweeps)
        held = Free(estimated.shared & ~free.shared, estimated.mean & ~free.mean)
        posterior = results.with_shared_factors(
            posterior, target, sweeps, estimated, held, setup.seed
        )
        return results.with_searches(posterior, found.searches or {})


def infer(
    problem: Problem,
    settings: Settings,
    *,
    init: xr.Dataset | None = None,
    checkpoint: Path | None = None,
    progress: Progress = silent,
    scheduler: str | None = None,
    device: str = "cpu",
    persistent: bool = False,
) -> Posterior:
    """Fit a problem.

    Parameters
    ----------
    init
        A point to start from. Regions that it lacks are searched from nothing.
    checkpoint
        A folder for progress. The same call resumes from it, and one with more draws or minutes
        goes further. The caller must see that nothing else has changed.
    persistent
        Go on past convergence for as long as any region is at fault and there is time.
    """
    began, best = time.monotonic(), settings.method == "map"
    allowed = 60 * settings.minutes if best or not settings.draws else math.inf
    deadline = began + allowed * (_BEST_FIT_SHARE_OF_TIME if best else 1.0)
    shared = settings.shared_for(len(problem.regions), problem.model.sample_shared)
    settings = replace(settings, shared=shared)
    regions, failed = problem.regions, dict[str, str]()
    reason = "the model's solve failed at every starting point"
    with workers(scheduler) as pool:
        while True:
            target = Target(problem, flat_means=settings.flat_means, device=device)
            kept = Checkpoint(checkpoint)
            fit = _Fit(problem, settings, target, pool, kept, progress, deadline, persistent)
            try:
                posterior = fit.best_fit(init) if best else fit.posterior(init)
                break
            except NoStartError as error:
                failed |= dict.fromkeys(error.args[0], reason)
            if not (others := [region for region in regions if region not in failed]):
                raise InputError(
                    f"No region can be fitted: {reason}. Check the constants and the model."
                )
            problem = replace(problem, panel=problem.panel.select(others))
    posterior = replace(posterior, seconds=fit.seconds)
    return results.with_failures(posterior, regions, failed) if failed else posterior
