"""What can be said of a problem before it is fitted: its tables, its density and its prior."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.analysis.estimates.pointwise import posterior_predictive
from epiloop.data_pipeline.errors import InputError
from epiloop.inference.posterior import Posterior
from epiloop.models.priors.coordinates import Box, to_level
from epiloop.models.priors.marginals import EVERYWHERE
from epiloop.models.priors.prior import Prior, prior_draws
from epiloop.models.problems.problem import Problem
from epiloop.models.quantities import Parameter
from epiloop.models.simulation import log_likelihood

_QUANTILES = {"lower": 0.025, "median": 0.5, "upper": 0.975}
_CELLS, _FEWEST_DRAWS, _MOST_DRAWS = 1_000_000, 1000, 10_000  # cells of all draws together
_ROUNDING = 1e-9  # of a prior's range


def parameter_table(problem: Problem) -> pd.DataFrame:
    """Return each parameter as the record states it, with its prior in words."""
    rows = [
        (p.name, p.unit, p.shared, p.low, p.high, p.typical, _in_words(p, problem))
        for p in problem.model.parameters
    ]
    columns = ["parameter", "unit", "shared", "low", "high", "typical", "prior"]
    return pd.DataFrame(rows, columns=columns).set_index("parameter")


def _in_words(p: Parameter, problem: Problem) -> str:
    regions = problem.regions
    if p.walk:
        usual = f"a step of the walk {p.walk}"
    elif p.sd is not None:
        widths = p.sd * np.asarray(problem.inputs.widths.get(p.name, 1.0))
        width = " to ".join(dict.fromkeys(f"{x:.4g}" for x in (widths.min(), widths.max())))
        usual = f"normal({to_level(p, p.typical):.4g}, {width})"
    elif p.sigma is not None and not p.shared:
        spread = f"sigma_{p.name}" if p.sigma == "estimated" else f"{p.sigma:.4g}"
        usual = f"normal(mean_{p.name}, {spread})"
    else:
        usual = "uniform"
    own = p.prior or {}
    usual = _spelt(own[EVERYWHERE]) if EVERYWHERE in own else usual + _scale(p)
    return "; ".join([usual, *(f"in {key} {_spelt(own[key])}" for key in regions if key in own)])


def _scale(p: Parameter) -> str:
    return " in log10" * (p.scale == "log10")


def _spelt(plain: Any) -> str:
    """Return a user's prior as numpyro would have it written."""
    if isinstance(plain, list):
        return f"[{', '.join(map(_spelt, plain))}]"
    if not isinstance(plain, Mapping):
        return f"{plain:.4g}" if isinstance(plain, float) else str(plain)
    kind = "distribution" if "distribution" in plain else "transform"
    return f"{plain[kind]}({', '.join(f'{k}={_spelt(x)}' for k, x in plain.items() if k != kind)})"


def _values(prior: Prior, regional: np.ndarray, shared: np.ndarray) -> xr.Dataset:
    """Name levels, which are (column, region, parameter) and (column, parameter)."""
    found = xr.Dataset(coords={"region": prior.regions})
    for group, levels in ((prior.shared, shared), (prior.regional, regional)):
        for place, p in enumerate(group):
            level = levels[..., place]
            dims = ("column", "region")[: level.ndim]
            found[p.name] = dims, 10**level if p.scale == "log10" else level
    return found


def _by_region(values: xr.Dataset, columns: list[str]) -> pd.DataFrame:
    """Return a row for each shared variable, and then one for each region and other variable."""
    shared = [name for name in values if "region" not in values[name].dims]
    own = {
        name: x.transpose("region", "column").values for name, x in values.drop_vars(shared).items()
    }
    rows = {("", name): values[name].values for name in shared}
    for place, region in enumerate(values["region"].values):
        rows |= {(region, name): x[place] for name, x in own.items()}
    index = pd.MultiIndex.from_tuples(list(rows), names=["region", "parameter"])
    return pd.DataFrame(list(rows.values()), index, columns, float)


def bounds_table(problem: Problem) -> pd.DataFrame:
    """Return the range in which each parameter's prior has any density, by region."""
    prior = Prior(problem)
    ends = (np.stack([box.low, box.low + box.width]) for box in (prior.box, prior.shared_box))
    return _by_region(_values(prior, *ends), ["low", "high"])


def _quantiles(prior: Prior, shares: list[float]) -> xr.Dataset:
    """Return each prior's quantiles. A pooled one is taken at the typical mean and spread."""
    column = np.array(shares)[:, None, None]
    regional = prior.quantile(column, np.arange(len(prior.regions)), prior.typical)
    return _values(prior, regional, prior.by_shared.quantile(column, np.zeros(1, int))[:, 0])


def middle(problem: Problem) -> xr.Dataset:
    """Return the point at which each parameter is at its prior's median, given typical means."""
    return _quantiles(Prior(problem), [0.5]).isel(column=0)


def prior_table(problem: Problem, flat_means: bool) -> pd.DataFrame:
    """Return the median and central 95% of the prior of each parameter, mean and spread."""
    prior, shares = Prior(problem), list(_QUANTILES.values())
    cells = max(len(problem.regions) * len(prior.regional), 1)
    count = min(max(_CELLS // cells, _FEWEST_DRAWS), _MOST_DRAWS)
    draws = prior_draws(problem, np.random.default_rng(0), count, flat_means=flat_means)
    found = draws.quantile(shares, ["chain", "draw"], skipna=False).drop_vars("quantile")
    found, exact = found.rename_dims(quantile="column"), _quantiles(prior, shares)
    for place, p in enumerate(prior.regional):
        drawn = xr.DataArray(prior.tied[:, place] | bool(p.walk), dims="region")
        found[p.name] = found[p.name].where(drawn, exact[p.name])
    return _by_region(found.assign({p.name: exact[p.name] for p in prior.shared}), [*_QUANTILES])


def constant_table(problem: Problem) -> pd.DataFrame:
    """Return each constant. One that comes from the data has a row for each region."""
    rows = [
        (region, row.name, value, row.unit, row.changed)
        for row in problem.model.constants
        for region, value in zip(
            problem.regions if row.value is None else [""],
            problem.constants[row.name],
            strict=False,
        )
    ]
    order = {region: place for place, region in enumerate(["", *problem.regions])}
    rows.sort(key=lambda row: order[row[0]])
    table = pd.DataFrame(rows, columns=["region", "constant", "value", "unit", "changed"])
    return table.set_index(["region", "constant"])


def _levels(parameters: tuple[Parameter, ...], point: xr.Dataset, box: Box) -> np.ndarray:
    levels = np.empty(box.low.shape)
    for place, p in enumerate(parameters):
        levels[..., place] = to_level(p, point[p.name].values) if p.name in point else 0.0
    return levels


def _inside(box: Box, levels: np.ndarray) -> np.ndarray:
    return (abs((levels - box.low) / box.width - 0.5) <= 0.5 + _ROUNDING).all(-1)


def log_density_terms(problem: Problem, point: xr.Dataset, flat_means: bool) -> pd.DataFrame:
    """Return the log prior and each part of the log-likelihood, by region and then for all."""
    prior = Prior(problem, flat_means=flat_means)
    hyper, levels = prior.hyper_from(point), _levels(prior.regional, point, prior.box)
    given = prior.given(np.arange(len(problem.regions)), hyper)
    own = given.log_density(prior.box.position(levels), jacobian=0.0)[0]
    possible = _inside(prior.shared_box, _levels(prior.shared, point, prior.shared_box))
    common = float(prior.hyper_log_density(hyper)) if possible else -np.inf
    table = pd.DataFrame(index=pd.Index([*problem.regions, ""], name="region"))
    table["prior"] = [*np.where(_inside(prior.box, levels), own, -np.inf), common]
    fitted = {o.label for o in (*problem.observations, *problem.payoffs)}
    for name, terms in log_likelihood(problem, point).items():
        total = terms.values.reshape(len(problem.regions), -1).sum(axis=1)
        total = np.where(np.isfinite(total), total if name in fitted else -total, -np.inf)
        table[f"{name} (data)" if name == "prior" else name] = [*total, 0.0]
    return table + 0.0  # which has no -0.0


def prior_predictive(problem: Problem, count: int, seed: int, flat_means: bool) -> xr.Dataset:
    """Return draws of the parameters from the prior, each with new reports and evidence."""
    for name, value, least in (("draws", count, 1), ("seed", seed, 0)):
        if not (isinstance(value, Integral) and value >= least):
            raise InputError(f"{name} must be a whole number of at least {least}, not {value}.")
    draws = prior_draws(problem, np.random.default_rng(seed), count, flat_means=flat_means)
    predicted = posterior_predictive(problem, Posterior(draws, {}, xr.Dataset()), seed)
    return draws.assign(predicted).isel(chain=0, drop=True)
