"""`specify`: a model on its data, to look at and then to fit."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from epiloop import _running, _storage
from epiloop._data import Data, load, load_for
from epiloop._keywords import forwards
from epiloop._points import Params, find_point
from epiloop._result import Fit
from epiloop._setting_up import SetUp, set_up
from epiloop.analysis.estimates import unfitted
from epiloop.analysis.run_folder import RunFolder
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import StrPath
from epiloop.data_pipeline.holidays import Holidays
from epiloop.data_pipeline.notebook import as_html
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.reading.records import default
from epiloop.inference.settings import Progress, Settings, silent
from epiloop.inference.workers import check_resources
from epiloop.models.choices.recipe import left_out_lines
from epiloop.models.priors.user_priors import Priors
from epiloop.models.record import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MODELS_SOLVER: str = default("euler")
"""Stands for the model's own, which is Euler's unless its record names another."""


class Specification:
    """A model on its data, with its priors and constants, and not yet fitted. `specify` makes one.

    In its tables a row whose `region` is empty is about all regions. Parameters that are dates
    count days from `day_zero`.

    Examples
    --------
    >>> spec = epiloop.specify("demo", model="seirb", regions=["Brisca"])
    >>> spec.panel.regions
    ['Brisca']
    """

    def __init__(
        self, make: Callable[[RunFolder | None], SetUp], given: str | Model, flat_means: bool
    ) -> None:
        self._make, self._given, self._flat_means = make, given, flat_means

    @cached_property
    def _made(self) -> SetUp:
        return self._make(None)

    def __repr__(self) -> str:
        return f"<Specification of {self.model.name} on {repr(self.panel)[1:-1]}>"

    def _repr_html_(self) -> str:
        steps = [p.name for p in self.model.parameters if p.walk]
        hidden = [f"{len(steps)} steps of random walks are not shown."] * bool(steps)
        terms = self._made.problem.terms.items()
        fitted = ", ".join(f"{pd.notna(x.value).sum():,} of {label}" for label, x in terms)
        return as_html(
            repr(self)[1:-1],
            *(f"Warning: {text}" for text in self.model.warnings),
            *left_out_lines(self.left_out),
            f"Values to fit: {fitted or 'none'}.",
            self.parameters.drop(steps).reset_index(),
            *hidden,
        )

    @property
    def model(self) -> Model:
        """The record as it would be fitted: with your changes, and its random walks' steps."""
        return self._made.problem.model

    @property
    def panel(self) -> Panel:
        """The data of the regions that can be fitted."""
        return self._made.problem.panel

    @property
    def left_out(self) -> dict[str, str]:
        """The regions of the data that cannot be fitted, each with the reason."""
        return dict(self._made.left_out)

    @property
    def day_zero(self) -> pd.Timestamp | None:
        """The date from which the model counts time. None for a model with a `Timeline`."""
        return self._made.problem.day_zero

    @property
    def parameters(self) -> pd.DataFrame:
        """By parameter: its `unit`, if it is `shared`, `low`, `high`, `typical` and `prior`."""
        return unfitted.parameter_table(self._made.problem)

    @property
    def bounds(self) -> pd.DataFrame:
        """By region and parameter: `low` and `high`, which the data or a prior may have moved."""
        return unfitted.bounds_table(self._made.problem)

    @property
    def priors(self) -> pd.DataFrame:
        """By region and parameter: the prior's `median`, and its 95% from `lower` to `upper`.

        `mean_NAME` and `sigma_NAME` are on NAME's scale. Pooled parameters and the steps of walks
        are summarised from seeded draws, so their last digits mean nothing.
        """
        return unfitted.prior_table(self._made.problem, self._flat_means)

    @property
    def constants(self) -> pd.DataFrame:
        """By region and constant: its `value`, its `unit`, and whether you `changed` it."""
        return unfitted.constant_table(self._made.problem)

    def log_density(self, params: Params | None = None) -> float:
        """Return the log prior plus the log-likelihood, up to a constant. A best fit maximises it.

        It is a density of each parameter on its prior's scale: of the logarithm, if that is log10.

        Parameters
        ----------
        params
            A `Fit` or run folder (its best fit), a `.out` file, `published`, a Dataset by region,
            or a dictionary of numbers. Parameters that a dictionary leaves out, or with None all
            of them, are at the middle of their priors.

        Returns
        -------
        float
            Minus infinity where your own prior rules the point out, or the solve fails. A value
            outside its bounds is an `InputError`.

        Examples
        --------
        >>> spec = epiloop.specify("demo", model="seirb", regions=["Brisca"])
        >>> spec.log_density({"transmission_rate": 0.6}) < 0
        True
        """
        return float(self.log_density_terms(params).to_numpy().sum())

    def log_density_terms(self, params: Params | None = None) -> pd.DataFrame:
        """Return the parts that add up to `log_density`.

        Parameters
        ----------
        params
            As for `log_density`.

        Returns
        -------
        DataFrame
            A row for each region, and a last one for what regions share. The columns are `prior`,
            each series and kind of evidence, and each penalty.

        Examples
        --------
        >>> spec = epiloop.specify("demo", model="seirb", regions=["Brisca"])
        >>> "deaths" in spec.log_density_terms()
        True
        """
        problem = self._made.problem
        point = find_point({} if params is None else params, problem.model, problem.panel)
        if params is None or (isinstance(params, Mapping) and not isinstance(params, xr.Dataset)):
            point = replace(point, values=unfitted.middle(problem).assign(point.values))
        return unfitted.log_density_terms(problem, point.on(problem), self._flat_means)

    def prior_predictive(self, draws: int = 200, seed: int = 0) -> xr.Dataset:
        """Draw parameters from the prior, and data from the model at each.

        Parameters
        ----------
        draws, seed
            How many, and the seed of their random numbers.

        Returns
        -------
        Dataset
            Each observed series, with its noise, by draw, region and date (or time); any evidence
            by draw and term; and the parameters.

        Examples
        --------
        >>> spec = epiloop.specify("demo", model="seirb", regions=["Brisca"])
        >>> spec.prior_predictive(50)["deaths"].dims
        ('draw', 'region', 'date')
        """
        return unfitted.prior_predictive(self._made.problem, draws, seed, self._flat_means)

    def plot_prior(self, region: str | None = None, *, draws: int = 200, seed: int = 0) -> "Figure":
        """Draw the data against what the prior expects of them.

        Parameters
        ----------
        region
            Its name or code. By default the first six.
        draws, seed
            As for `prior_predictive`.

        Returns
        -------
        Figure
            For each region and series: the data, and the median, 50% and 95% of the draws.

        Examples
        --------
        >>> spec = epiloop.specify("demo", model="seirb", regions=["Brisca"])
        >>> spec.plot_prior("Brisca").savefig("prior.png")
        """
        from epiloop.analysis.figures.prior_predictive import plot_prior  # slow to import

        key = None if region is None else self.panel.find(region)
        return plot_prior(self._made.problem, self.prior_predictive(draws, seed), key)

    def numpyro_model(self) -> Callable[..., None]:
        """Return the model for numpyro. Call `numpyro.enable_x64()` first.

        Returns
        -------
        callable
            A plain numpyro model of no arguments, for `NUTS`, `SVI` or `Predictive`.

        Examples
        --------
        >>> import numpyro
        >>> numpyro.enable_x64()
        >>> model = epiloop.specify("demo", model="seirb", regions=["Brisca"]).numpyro_model()
        """
        from epiloop.models.numpyro_bridge.numpyro_model import numpyro_model  # slow to import

        for warning in self.model.warnings:
            logging.getLogger("epiloop").warning("%s", warning)
        return numpyro_model(self._made.problem, flat_means=self._flat_means)

    def fit(
        self,
        *,
        out: StrPath | None = None,
        method: str = "nuts",
        sampler: str | None = None,
        chains: int = 4,
        draws: int | None = None,
        warmup: int | None = None,
        max_minutes: float | None = None,
        restarts: int | None = None,
        seed: int = 0,
        init: Params | None = None,
        shared: str | None = None,
        scheduler: str | None = None,
        device: str = "cpu",
        posterior_predictive: bool = False,
        log_likelihood: bool = False,
        progress: Progress | None = None,
    ) -> Fit:
        """Fit all regions at once, in float64.

        Parameters
        ----------
        out
            The run folder. The same call resumes a fit that was stopped, and more `draws` or
            `max_minutes` extend one. Without it nothing is written.
        method
            `nuts`, `demc`, `svi` for a quick approximation, or `map` for the best fit alone.
        sampler
            Whose NUTS: `epiloop`, or `numpyro`, which runs whole chains in XLA and is a GPU's
            default.
        chains, draws, warmup, max_minutes
            Draws and warm-up are per chain. Without `draws`, sampling goes on until it converges
            or `max_minutes` (58) have passed.
        restarts
            Further searches for each region's highest peak.
        seed
            Of all random numbers.
        init
            Start from a `Fit`, a run folder, a `.out` file or `published`.
        shared
            `sample`, `estimate` or `published`: what is done with the values that all regions
            share. By default they are sampled for up to 20 regions, and estimated and held for
            more.
        scheduler
            The address of a Dask scheduler, on whose workers to run.
        device
            `cpu` or `gpu`.
        posterior_predictive, log_likelihood
            Add these ArviZ groups to the run folder, once the draws are saved.
        progress
            Called with a stage's name, the work done and the work expected.

        Returns
        -------
        Fit
            Also if it has not converged: see its `diagnostics` and `warnings`.

        Examples
        --------
        >>> spec = epiloop.specify("demo", model="tracker", regions=["Brisca", "Eskaria"])
        >>> spec.fit(method="map").diagnostics.status
        'best fit'
        """
        folder = None if out is None else RunFolder(Path(out).expanduser())
        if folder is not None:
            folder.check_ours()
        sampling = Settings(
            method, chains, draws, warmup, max_minutes, seed, shared, restarts=restarts
        )
        asked = zip(_storage.OPTIONAL_GROUPS, (posterior_predictive, log_likelihood), strict=True)
        groups = [name for name, wanted in asked if wanted]
        if groups and folder is None:
            raise InputError(f"{groups[0]} is saved in `out`. Without one, use `Fit.to_arviz`.")
        check_resources(scheduler, device)
        begun = folder is not None and folder.options_begun_with() is not None
        made = self._make(folder) if begun else self._made
        method = _running.method_for(made.problem.model, method)
        settings = replace(
            sampling,
            method=method,
            flat_means=self._flat_means,
            sampler=sampler or _running.default_sampler(method, device, folder),
        )
        where = _running.Where(folder, groups, scheduler, device, progress or silent)
        return _running.run_fit(made, self._given, settings, init, where)


@forwards(load)
def deferred(
    data: Data,
    *,
    model: str | Model = "nations",
    disease: StrPath | None = None,
    weeks: int | None = None,
    holidays: Holidays = None,
    set: Mapping[str, Any] | None = None,
    priors: Priors = None,
    sigma: str = "used",
    sigma_scale: float = 1.0,
    pool: bool = False,
    flat_means: bool = False,
    likelihood: str = "default",
    solver: str = MODELS_SOLVER,
    **loading: Any,
) -> Specification:
    """Return a specification that reads its data when it first needs them.

    A fit can then refuse bad settings first, and set itself up as its folder began.

    Parameters
    ----------
    model
        `nations`, `burden`, `tracker`, `seirb`, `tradeoff`, `transfer`, a `Model`, or
        `package.module:NAME`.
    disease, weeks
        For `tracker`: a disease's name or TOML file, and how many of the last weeks are fitted.
    holidays
        Dates, or spans like `2024-12-24..2024-12-26`, whose reports cannot be trusted.
    set
        New values for constants, by our name or the authors'. A parameter that is set is held.
    priors
        Your own: a TOML file, or by parameter a numpyro distribution or a dictionary of them by
        region. Each replaces the built-in prior, and is cut at the parameter's bounds.
    sigma, sigma_scale, pool, flat_means
        The built-in priors: the table of spreads between regions (`used` or `table-s2`); a factor
        on them; whether to estimate those that the model lacks; and whether their means have flat
        priors.
    likelihood
        `default`, or `correlated` for errors that persist from day to day.
    solver
        `euler`, `rk4`, or a diffrax solver such as `tsit5`. By default the model's own.
    """

    def read(folder: RunFolder | None, record: Model) -> Panel:
        panel = load_for(record, data, **loading)
        basic = folder and loading.get("evidence") is None and folder.began_with_daily_counts()
        return panel.basic() if basic else panel

    def make(folder: RunFolder | None) -> SetUp:
        made = set_up(
            model,
            partial(read, folder),
            begun=None if folder is None else folder.options_begun_with(),
            set=set,
            disease=disease,
            weeks=weeks,
            holidays=holidays,
            priors=priors,
            solver=solver,
            likelihood=likelihood,
            sigma=sigma,
            sigma_scale=sigma_scale,
            pool=pool,
        )
        return made._replace(until=loading.get("until"))

    return Specification(make, model, flat_means)


@forwards(deferred)
def specify(data: Data, **options: Any) -> Specification:
    """Put a model on its data without fitting it, to look at it first.

    Parameters
    ----------
    data
        As for `load`. A model with a `Timeline` takes a table of its own series, and a number for
        `until`.

    Returns
    -------
    Specification
        Its parameters, priors, bounds and constants as tables, its log density, a prior predictive
        plot, and `fit`.

    Examples
    --------
    >>> spec = epiloop.specify("demo", model="seirb", regions=["Brisca", "Eskaria"])
    >>> list(spec.priors.loc["Brisca"])
    ['lower', 'median', 'upper']
    """
    specification = deferred(data, **options)
    _ = specification._made  # bad input is refused here, and not at some later line
    return specification
