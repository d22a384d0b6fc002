"""True parameters for a check, and a model that stays the same when its reports are replaced."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import numpy as np
import xarray as xr

from epiloop.analysis.forecasting.forecast import Unobserved
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.schema import no_evidence
from epiloop.inference.run import infer
from epiloop.inference.settings import Settings
from epiloop.models.numpyro_bridge.sites import sites_of
from epiloop.models.numpyro_bridge.traceable import TraceableSolve
from epiloop.models.priors.prior import Prior, draw_from_prior, prior_draws
from epiloop.models.problems.density import Arrays, Density
from epiloop.models.problems.problem import Problem
from epiloop.models.quantities import nothing
from epiloop.models.record import Frame, Inputs, Model

_CANDIDATES, _ROUNDS = 512, 200  # for each region
_SWEEPS = 20


@dataclass(frozen=True, eq=False)
class _InputsOf:
    inputs: Callable[[Panel, Frame], Inputs]
    template: Panel

    def __call__(self, panel: Panel, frame: Frame) -> Inputs:
        return self.inputs(self.template.select(panel.regions), frame)


def keeping_inputs(model: Model, template: Panel) -> Model:
    """Return the model with the drivers, scales, windows and bounds that it takes from `template`.

    It then has one prior and one likelihood, whatever reports are put in the template's place.
    """
    return replace(model, inputs=_InputsOf(model.inputs, template))


def draw_truth(problem: Problem, rng: np.random.Generator) -> xr.Dataset:
    """Draw each region's parameters from all that the density has besides reports and evidence.

    That is the prior, about the typical means and shared values, times exp(-penalties).
    """
    truth = draw_from_prior(problem, rng)
    if problem.model.penalty is nothing and not problem.model.replayed:
        return truth
    prior = Prior(problem)
    names = tuple(p.name for p in (*prior.regional, *prior.shared))
    held = {name: float(truth[name]) for name in prior.hyper_names()}
    if problem.model.replayed:
        return _sampled(problem, held, int(rng.integers(2**31)))
    solve, own = _without_data(problem, names), rng.spawn(1)[0]
    wanted, draws = np.arange(len(problem.regions)), truth.expand_dims("draw")
    for _ in range(_ROUNDS):
        values = draws[list(names)].to_dataarray().transpose("region", "draw", ...).values[wanted]
        region = wanted.repeat(values.shape[1])
        with jax.enable_x64(True):
            lanes = jax.device_put(values.reshape(len(region), -1))
            penalty = -np.asarray(solve.log_likelihood(region, lanes))
        kept = (own.exponential(size=len(region)) > penalty).reshape(values.shape[:2])
        found = kept.any(axis=1)
        first = values[found, kept.argmax(axis=1)[found]]
        for place, p in enumerate(prior.regional):
            truth[p.name].values[wanted[found]] = first[:, place]
        if not len(wanted := wanted[~found]):
            return truth
        draws = prior_draws(problem, own, _CANDIDATES, held=held).isel(chain=0).assign(held)
    raise InputError(
        f"No draw from the prior met the {problem.model.name} model's penalties in "
        f"{problem.regions[wanted[0]]}. Leave it out, or give the true parameters with --params."
    )


def _sampled(problem: Problem, held: dict[str, float], seed: int) -> xr.Dataset:
    """Return the end of a chain on no data, for a prior that pays for what the equations follow.

    Hardly any draw from the parameters' own priors would meet that.
    """
    panel = replace(problem.panel, evidence=no_evidence())
    settings = Settings(chains=1, draws=_SWEEPS, seed=seed, shared="estimate", hold=held)
    posterior = infer(Unobserved.of(replace(problem, panel=panel)), settings)
    return posterior.parameters().isel(draw=-1).drop_vars(posterior.totals)


def _without_data(problem: Problem, names: tuple[str, ...]) -> TraceableSolve:
    """Return a solve whose log-likelihood is minus the penalties alone."""
    if "excess_deaths" in problem.constants and "excess_deaths" in problem.panel.constants:
        # The penalty on this figure is its likelihood, from which `synthesise` draws it afresh.
        constants = problem.panel.constants.assign(excess_deaths=np.nan)
        problem = replace(problem, panel=replace(problem.panel, constants=constants))
    missing = {s.name: s.prepared(np.full(s.observed.shape, np.nan)) for s in sites_of(problem)}
    density = replace(Density.of(problem), walks=())  # the draws have the walks' own prior already
    return TraceableSolve(density, names, Arrays.of(problem)._replace(observed=missing))
