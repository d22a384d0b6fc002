"""A problem as a plain numpyro model, for numpyro's own NUTS, SVI and Predictive."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from epiloop.data_pipeline.errors import InputError
from epiloop.models.density import Arrays, Density
from epiloop.models.likelihood import MIN_MEAN, NegativeBinomial
from epiloop.models.priors import SIGMA_SHAPE, Prior
from epiloop.models.problem import Problem
from epiloop.models.quantities import Parameter


def _bounded(p: Parameter, distribution: dist.Distribution) -> Any:
    """Sample a parameter on its prior's scale, and return its value."""
    if p.scale == "linear":
        return numpyro.sample(p.name, distribution)
    return numpyro.deterministic(p.name, 10 ** numpyro.sample(f"log10_{p.name}", distribution))


def _regional(prior: Prior, index: int) -> Any:
    p, (low, width, _) = prior.regional[index], prior.box.take((slice(None), index))
    plate = numpyro.plate("region", len(prior.regions))
    if not prior.pooled[index]:
        with plate:
            return _bounded(p, dist.Uniform(low, low + width))
    precision = prior.centre_precision[index]
    lowest, span, _ = prior.mean_box.take(index)
    ends = {"low": lowest, "high": lowest + span}
    mean = numpyro.sample(
        f"mean_{p.name}",
        dist.TruncatedNormal(prior.centre[index], precision**-0.5, **ends)
        if precision
        else dist.Uniform(**ends),
    )
    sigma = prior.typical.sigma[index]
    if prior.estimated[index]:
        weak = dist.InverseGamma(SIGMA_SHAPE, prior.sigma_scale[index])
        sigma = numpyro.deterministic(
            f"sigma_{p.name}", jnp.sqrt(numpyro.sample(f"variance_{p.name}", weak))
        )
    with plate:
        cut = dist.TruncatedNormal(mean, sigma, low=low, high=low + width)
        # The paper's prior is not normalised again after the cut. Prior draws ignore this factor.
        inside = jnp.clip(mean, low, low + width)
        uncut = dist.Normal(mean, sigma).log_prob(inside) - cut.log_prob(inside)
        numpyro.factor(f"uncut_{p.name}", uncut)
        return _bounded(p, cut)


def numpyro_model(problem: Problem, *, flat_means: bool = False) -> Callable[..., None]:
    """Return the hierarchical model as a function for numpyro.

    Its sites are the parameters (`log10_NAME` where the prior is on that scale), `mean_NAME`, the
    expected reports by day and region, and each observed series. Call it with `observed=False`,
    as in `Predictive(model, ...)(key, observed=False)`, to draw negative binomial reports.
    """
    if not jax.config.read("jax_enable_x64"):
        raise InputError("The model needs float64. Call numpyro.enable_x64() first.")
    prior, density = Prior(problem, flat_means=flat_means), Density.of(problem)
    arrays, likelihood = Arrays.of(problem), problem.model.likelihood

    @jax.jit
    def run(values: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        solution = density.run(values, arrays)
        dispersions = {o.series: solution.last[o.dispersion] for o in density.observed}
        terms = density.terms(solution, arrays)
        return solution.daily, dispersions, terms, density.penalty(solution.last)

    def model(observed: bool = True) -> None:
        values = {p.name: _regional(prior, index) for index, p in enumerate(prior.regional)}
        for p, low, width in zip(prior.shared, *prior.shared_box[:2], strict=True):
            values[p.name] = jnp.full(
                len(prior.regions), _bounded(p, dist.Uniform(low, low + width))
            )
        means, dispersions, terms, penalties = run(values)
        for name, penalty in penalties.items():
            numpyro.factor(f"{name}_penalty", -penalty)
        for o in density.observed:
            numpyro.deterministic(o.mean, means[o.mean])
            if observed:
                numpyro.factor(o.series, terms[o.series])
            elif isinstance(likelihood, NegativeBinomial):
                mean = jnp.maximum(means[o.mean], MIN_MEAN)
                numpyro.sample(o.series, dist.NegativeBinomial2(mean, 1 / dispersions[o.series]))

    return model
