"""Draw until the verdict is good. What fails adapts again, and its draws so far become warm-up.

    search -> warm_up -> frozen kernel -> draw -> verdict
                 ^                                   |
                 +------- the regions that fail -----+

Regions that have next to no say in what they share go round again by themselves, while the others
keep their draws. Otherwise a new kernel for one starts a new run of draws for all. Each decision
follows from the saved draws alone, so a resumed fit makes the same ones.
"""

import itertools
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from epiloop.inference.diagnostics.verdict import ESS_TOTALS, R_HAT_GOOD, SOUND, Diagnostics
from epiloop.inference.sample import constants
from epiloop.inference.sample.interface import Chains, Sampler, Setup, Sweep, Window, hypers
from epiloop.inference.sample.run import Run, State
from epiloop.inference.settings import CONVERGING, Progress
from epiloop.inference.workers import take

_log = logging.getLogger("epiloop")


@dataclass(frozen=True)
class Driver:
    """Takes a run whose kernel is frozen to convergence."""

    sampler_for: Callable[[Setup], Sampler[Any]]
    judge: Callable[[Sequence[Sweep]], Diagnostics]
    deadline: float  # on the monotonic clock
    progress: Progress
    persistent: bool = False  # whether a converged fit goes on for as long as a region is at fault

    def converge(self, run: Run[Any]) -> None:
        """Leave the run with the draws to keep."""
        while True:
            count = next(x for x in map(_check, itertools.count()) if x >= len(run.history))
            run.draw(count, self._show(run), self.deadline)
            if len(run.history) < count:
                return
            verdict = self.judge(run.history)
            if _is_done(run, verdict, self.persistent) or time.monotonic() > self.deadline:
                return
            failing = _to_adapt(run, verdict, self.persistent)
            _log.info("%s", _news(count, verdict, int(failing.sum())))
            if not failing.any():
                run.draw(count + 1, self._show(run))
            elif not self._adapt_again(run, failing):
                return

    def _adapt_again(self, run: Run[Any], failing: np.ndarray) -> bool:
        """Replace the draws that depend on the failing regions, unless time runs out first."""
        setup, (chains, kernel, schedule), past = run.sampler.setup, run.state, run.history
        schedule, sampler, count = schedule.again(chains.sweep, failing), run.sampler, _check(0)
        if separate := _separable(run):
            own, count = np.flatnonzero(failing), len(past)
            sampler, kernel = self.sampler_for(setup.of_regions(own)), take(_regional(kernel), own)
            chains = chains._replace(position=chains.position[:, own])
            past = [_by_region(lambda x: x[:, own], sweep) for sweep in past]
            schedule = schedule.by_region(lambda x: x[..., own])

        def begin() -> State[Any]:
            valid = np.tile(schedule.adapting, (setup.chains, len(past), 1))
            lessons = Window(past, valid, past, again=True, failed=True)
            return State(chains, sampler.learn(kernel, chains, lessons), schedule)

        again = Run(sampler, run.checkpoint.inside(f"again-{chains.sweep:07d}"), begin, past)
        again.warm_up(self.deadline, self._show(again, count))
        if again.frozen:
            again.draw(count, self._show(again), self.deadline)
        if not again.frozen or len(again.history) < count:
            return False
        run.restart(*_joined(run, again, own) if separate else (again.state, again.history))
        again.checkpoint.remove()
        return True

    def _show(self, run: Run[Any], later: int = 0) -> Callable[[int, int], None]:
        """Count the sweeps made, against those to be made by the next verdict."""

        def show(done: int, total: int) -> None:
            sweep = run.state.chains.sweep
            self.progress(CONVERGING, sweep, sweep + total - done + later + 1)

        return show


def _check(number: int) -> int:
    """Return the draws at which a run is judged for the first time, the second, and so on."""
    return round(constants.FIRST_CHECK * constants.CHECK_GROWTH**number)


def _failing(verdict: Diagnostics) -> np.ndarray:
    return (verdict.by_region["verdict"] != SOUND).to_numpy()


def _separable(run: Run[Any]) -> bool:
    """Return whether some regions can draw again alone, given the kept draws of what is common.

    That is exact if nothing common is sampled. Otherwise their new draws no longer act on the means
    and σ, as in a cut posterior (Plummer, 2015). A quantity then loses at most the share of its
    variance that it owes to those, which is at most their own variance in units of σ².
    """
    setup = run.sampler.setup
    if not setup.pooled or setup.joint:
        return not setup.pooled
    mean, sigma = (x[..., setup.target.prior.pooled] for x in hypers(run.history)[1:])
    owed = (mean.var((0, 1)) + 2 * sigma.var((0, 1))) / sigma.mean((0, 1)) ** 2
    return bool(owed.max(initial=0.0) < constants.SEPARABLE)


def _regional(kernel: Any) -> Any:
    """Return a kernel without the tuning of its moves of common values."""
    return kernel._replace(**kernel._field_defaults)


def _is_done(run: Run[Any], verdict: Diagnostics, persistent: bool) -> bool:
    """Return whether to stop. A converged fit spends only so much on its last regions."""
    count, rounds, rows = len(run.history), run.state.schedule.rounds, verdict.by_region
    size = count * sum(np.asarray(x).nbytes for x in jax.tree.leaves(run.history[-1]))
    failing, few = _failing(verdict).sum(), constants.TOLERATED * len(rows)
    if (verdict.mixed and not failing) or size > constants.MAX_RECORD_BYTES:
        return True
    if persistent or not verdict.mixed:
        return False
    patience = constants.PATIENCE if _separable(run) else constants.LONG_RUN
    if run.sampler.setup.pooled:
        agree = round(few) and (~(rows["r_hat"] < R_HAT_GOOD)).sum() <= round(few)
        precise = (rows["ess_totals"] < ESS_TOTALS).mean() <= constants.IMPRECISE
        if agree and (precise or rounds):
            return True
    elif failing > max(1, few):
        return count > _check(patience)
    return count >= _check(max(patience - rounds, 0))


def _to_adapt(run: Run[Any], verdict: Diagnostics, persistent: bool) -> np.ndarray:
    """Return the regions that adapt again. With none, a longer run is the cheaper cure."""
    failing, rows, count = _failing(verdict), verdict.by_region, len(run.history)
    separate, rounds = _separable(run), run.state.schedule.rounds
    troubled = rows["verdict"].isin(["divergent", "stuck"]).to_numpy()
    far = troubled | (failing & ~(rows["ess_bulk"] >= constants.FAR).to_numpy())
    # Each new kernel gets a longer trial than the last, so that no fit goes round for ever.
    if count < _check(max(rounds - separate * constants.PATIENCE, 0)):
        return failing & False
    early = count < _check(constants.LONG_RUN) and not persistent
    if separate:
        if failing.mean() <= constants.FEW_FAILING:
            return failing
        return far & (not early or 2 * far.sum() > failing.sum())
    if early:
        return failing & (troubled.mean() > constants.MANY_TROUBLED)
    return failing & (far.sum() > (not persistent) * constants.TOLERATED * len(far) + 0.5)


def _news(count: int, verdict: Diagnostics, adapting: int) -> str:
    met, failing = sum(check.passed for check in verdict.checks), _failing(verdict)
    return (
        f"At {count} draws, {met} of {len(verdict.checks)} targets are met, and "
        f"{(~failing).sum()} of {len(failing)} regions are sound. "
        + (f"Adapting again for {adapting}." if adapting else "Drawing more.")
    )


def _by_region(change: Callable[..., Any], sweep: Sweep, *others: Sweep) -> Sweep:
    """Change a sweep's (chain, region) arrays. An older release recorded fewer of them."""
    parts = ((x.position, *x[2:5]) for x in (sweep, *others))
    position, *rest = jax.tree.map(
        lambda *x: None if x[0] is None else change(*x), *parts, is_leaf=lambda x: x is None
    )
    return Sweep(position, sweep.hyper, *rest)


def _joined(run: Run[Any], again: Run[Any], regions: np.ndarray) -> tuple[State[Any], list[Sweep]]:
    """Return a run's state and draws, with those of some regions replaced."""

    def put(index: Any, whole: Any, part: Any) -> Any:
        whole = np.array(whole)
        whole[index] = part
        return whole

    (chains, kernel, schedule), new = run.state, again.state
    by_chain = partial(put, np.s_[:, regions])
    chains = Chains(by_chain(chains.position, new.chains.position), *new.chains[1:])
    schedule = new.schedule.by_region(
        lambda part, whole: put((..., regions), whole, part), schedule
    )
    sweeps = [_by_region(by_chain, *pair) for pair in zip(run.history, again.history, strict=True)]
    common = {name: getattr(kernel, name) for name in kernel._field_defaults}
    kernel = jax.tree.map(partial(put, regions), _regional(kernel), new.kernel)._replace(**common)
    return State(chains, kernel, schedule), sweeps
