"""`Fit`: a posterior together with the data and choices that made it."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from epiloop import _arviz, _storage
from epiloop._overview import overview
from epiloop.analysis.estimates import pointwise, series
from epiloop.analysis.estimates.findings import NOTE, WARNING, Findings
from epiloop.analysis.estimates.prior_predictive import prior_groups
from epiloop.analysis.estimates.review import recorded
from epiloop.analysis.estimates.totals import series_in, totals_table
from epiloop.analysis.forecasting.continuity import forecast_findings
from epiloop.analysis.forecasting.forecast import forecast
from epiloop.analysis.forecasting.scenarios_toml import ScenarioLike
from epiloop.analysis.forecasting.trends import by_date, has_trends, trends
from epiloop.analysis.results import check_file
from epiloop.analysis.run_folder import Manifest, RunFolder
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import DateLike, StrPath, atomic_write
from epiloop.data_pipeline.notebook import as_html
from epiloop.data_pipeline.panel import Panel
from epiloop.inference.diagnostics.agreement import Agreement, agreement
from epiloop.inference.diagnostics.verdict import Diagnostics, diagnose, summarise
from epiloop.inference.posterior import Posterior
from epiloop.inference.settings import Settings
from epiloop.models.choices.recipe import Recipe
from epiloop.models.problems.problem import Problem
from epiloop.models.record import Model

if TYPE_CHECKING:
    from epiloop.analysis.figures.plots import Plots

_PRIOR_DRAWS = 500
_LINES = 12  # of findings, in a notebook


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit` or `open_run`.

    Methods that run the model take `model=`. It is needed only for your own model, in a run that
    was opened from its folder.

    Attributes
    ----------
    posterior
        The draws and the best-fitting point, as labelled arrays.
    panel
        The data that were fitted.
    day_zero
        Parameters that are dates count days from this one. None for a model with a `Timeline`.
    manifest
        What `run.json` holds.
    folder
        The run folder, if there is one.

    Examples
    --------
    >>> fit = epiloop.open_run("runs/two")
    >>> fit.posterior.draws.sizes["chain"], fit.panel.regions
    (4, ['Brisca', 'Eskaria'])
    """

    posterior: Posterior
    panel: Panel
    day_zero: pd.Timestamp | None
    manifest: Manifest
    folder: Path | None = None
    _model: str | Model | None = field(default=None)

    def __repr__(self) -> str:
        method, sizes = self.settings.method, self.posterior.draws.sizes
        size = "" if method == "map" else f", {sizes['chain']} chains of {sizes['draw']} draws"
        return f"<Fit of {self.manifest['model']} to {repr(self.panel)[1:-1]}; {method}{size}>"

    def _repr_html_(self) -> str:
        try:
            parts = list(overview(self.problem(), self.posterior))
        except InputError:  # the user's own model is not at hand
            parts = [self.summary()[["region", "variable", "median", "lower", "upper", "r_hat"]]]
        lines = sorted(  # the verdict first, and warnings before notes
            self.findings.lines(), key=lambda x: (x.startswith("Note: "), x.startswith("Warning: "))
        )
        more = f"And {len(lines) - _LINES} more in .findings."
        return as_html(repr(self)[1:-1], *lines[:_LINES], *[more] * (len(lines) > _LINES), *parts)

    @property
    def settings(self) -> Settings:
        """How it was fitted."""
        return Settings(**_known(Settings, self.manifest["settings"]))

    @property
    def _recipe(self) -> Recipe:
        return Recipe(self.manifest["model"], **_known(Recipe, self.manifest["settings"]))

    @cached_property
    def _given(self) -> str | Model | None:
        """The user's own model: as it was passed, or built from the files that the run kept."""
        if self._model is None and self.folder is not None and self._recipe.source:
            return RunFolder(self.folder).kept_model(self._recipe.source)
        return self._model

    @property
    def left_out(self) -> dict[str, str]:
        """The regions of the data that could not be fitted, each with the reason."""
        return dict(self.manifest["data"]["left_out"])

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Whether the chains converged: `.converged`, `.verdict`, `.at_fault` and `.by_region`."""
        return diagnose(self.posterior)

    @cached_property
    def findings(self) -> Findings:
        """Every warning and note, by region, each with its reason and what to do."""
        return recorded(self.manifest, self.panel, self.diagnostics, self.problem)

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the result."""
        return self.findings.warnings

    def problem(self, model: str | Model | None = None) -> Problem:
        """Return the model on the data, with the run's constants, priors, likelihood and solver.

        Parameters
        ----------
        model
            Your own model, if the run used one.

        Returns
        -------
        Problem
            With the `model` as it was fitted, its `panel`, and the simulated `dates`.

        Examples
        --------
        >>> fit = epiloop.open_run("runs/two")
        >>> fit.problem().model.name
        'tracker'
        """
        problem = self._recipe.problem(self.panel, model or self._given)
        if absent := [
            p.name for p in problem.model.parameters if p.name not in self.posterior.best
        ]:
            raise InputError(
                f"The run has no estimate of {absent[0]}: it was fitted with the model "
                f"{self.manifest['model']}, and the {problem.model.name} model given is another."
            )
        return problem

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each region and estimate, with intervals, R-hat and any warning.

        Parameters
        ----------
        level
            The probability inside each interval.

        Returns
        -------
        DataFrame
            As `summary.csv`. The region is empty for shared values and for totals over all regions.

        Examples
        --------
        >>> fit = epiloop.open_run("runs/two")
        >>> list(fit.summary(0.9))[:4]
        ['region', 'variable', 'best', 'mean']
        """
        if not 0 < level < 1:
            raise InputError(f"level must be between 0 and 1, like 0.95, not {level}.")
        table = summarise(self.posterior, level)
        beside_totals = table["variable"].isin(self.posterior.totals)
        # A region without totals has its findings on its first row.
        beside_totals |= ~table["region"].duplicated() & ~table["region"].isin(
            table["region"][beside_totals]
        )
        place = table.columns.get_loc("ess_tail") + 1
        for offset, kind in enumerate((WARNING, NOTE)):
            texts = {key: self.findings.column(key, kind) for key in set(table["region"])}
            table.insert(place + offset, kind, table["region"].map(texts).where(beside_totals, ""))
        return table.assign(synthetic=True) if self.panel.synthetic else table

    def totals(self) -> pd.DataFrame:
        """Return the true cases and deaths on the last fitted day, beside those reported.

        Returns
        -------
        DataFrame
            By region, and then for all of them: `reported_cases`, `true_cases` (the median), its
            95% interval in `true_cases_lower` and `true_cases_upper`, and the same for deaths.

        Examples
        --------
        >>> fit = epiloop.open_run("runs/demo")
        >>> totals = fit.totals()
        >>> hidden = totals["true_deaths"] - totals["reported_deaths"]
        """
        problem = self.problem()
        if problem.model.timeline or not series_in(table := totals_table(problem, self.posterior)):
            raise InputError(f"The {problem.model.name} model has no true totals.")
        return table

    def trends(self, level: float = 0.95) -> pd.DataFrame:
        """Return whether each region's epidemic is rising or falling, for a model that drifts.

        Parameters
        ----------
        level
            The probability inside each interval.

        Returns
        -------
        DataFrame
            As `trends.csv`, by region: the `direction`, `probability_rising`, and with intervals
            the `reproduction_number`, `growth_rate`, and `doubling_time` or `halving_time`.

        Examples
        --------
        >>> fit = epiloop.open_run("runs/two")
        >>> fit.trends().loc["Brisca", "direction"] in ("rising", "falling", "unclear")
        True
        """
        return trends(self._drifting(), self.posterior, level)

    def by_date(self, level: float = 0.95) -> pd.DataFrame:
        """Return infections, R and the growth rate on each day of data, for a model that drifts.

        Parameters
        ----------
        level
            The probability inside each interval.

        Returns
        -------
        DataFrame
            As `by-date.csv`: `region`, `date`, `variable`, `median`, `lower` and `upper`.

        Examples
        --------
        >>> fit = epiloop.open_run("runs/two")
        >>> r = fit.by_date().query("variable == 'reproduction_number'")
        """
        return by_date(self._drifting(), self.posterior, level)

    def _drifting(self) -> Problem:
        if not has_trends((problem := self.problem()).model):
            raise InputError(
                f"The {problem.model.name} model has no random walk, so its R does not follow the "
                "reports. Fit tracker or burden for trends, or see `forecast` for its own R."
            )
        return problem

    @cached_property
    def idata(self) -> Any:
        """The fit as ArviZ data: an `InferenceData` on ArviZ 0.x and a `DataTree` on 1.x."""
        return self.to_arviz()

    def to_arviz(
        self,
        *,
        posterior_predictive: bool = False,
        log_likelihood: bool = False,
        thin: int = 1,
        model: str | Model | None = None,
        prior: bool = False,
        region: str | None = None,
    ) -> Any:
        """Return `idata` with more groups, or for one region.

        Parameters
        ----------
        posterior_predictive, log_likelihood
            Add these groups. Each takes 4 bytes per draw and observation. Those saved with the run
            are always included.
        thin
            Keep every so many draws.
        model
            Your own model, if the run used one.
        prior
            Add 500 draws of the prior and the prior predictive, given any values held.
        region
            Keep this one alone, so that `diverging` marks only its own moves.

        Returns
        -------
        InferenceData or DataTree
            The first on ArviZ 0.x, and the second on 1.x.

        Examples
        --------
        >>> fit = epiloop.open_run("runs/two")
        >>> idata = fit.to_arviz(region="Brisca", thin=10)
        >>> "region" in idata.posterior.dims
        False
        """
        if not (isinstance(thin, int) and thin >= 1):
            raise InputError(f"thin must be a whole number of at least 1, not {thin}.")
        groups = _storage.to_groups(self.posterior, self.panel, self.day_zero)
        groups = {name: groups[name] for name in _storage.ARVIZ_GROUPS if groups[name]}
        if self.folder is not None and (file := RunFolder(self.folder).posterior).exists():
            saved = _storage.read_groups(file, _storage.OPTIONAL_GROUPS)
            draws = groups["posterior"].sizes["draw"]  # the run may have been extended since
            groups |= {name: x for name, x in saved.items() if x.sizes["draw"] == draws}
        kept = {"draw": slice(None, None, thin)}
        groups = {name: x.isel(kept, missing_dims="ignore") for name, x in groups.items()}
        thinned = replace(self, posterior=replace(self.posterior, draws=groups["posterior"]))
        wanted = {"posterior_predictive": posterior_predictive, "log_likelihood": log_likelihood}
        for name in wanted:
            if wanted[name] and name not in groups:
                groups[name] = thinned._optional_group(name, model)
        if prior:
            count = -(-_PRIOR_DRAWS // thin)
            groups |= prior_groups(self.problem(model), self.posterior, self.settings, count)
        by_term = None
        if groups.keys() >= wanted.keys():
            with suppress(InputError):  # both were saved, and the user's model is not at hand
                problem, predicted = self.problem(model), groups["posterior_predictive"]
                by_term = pointwise.by_term(problem, thinned.posterior, predicted)
        return _arviz.arranged(groups, by_term, None if region is None else self.panel.find(region))

    def _optional_group(self, name: str, model: str | Model | None = None) -> xr.Dataset:
        problem = self.problem(model)
        if name == "log_likelihood":
            return pointwise.pointwise_log_likelihood(problem, self.posterior)
        return pointwise.posterior_predictive(problem, self.posterior, self.settings.seed)

    def forecast(
        self,
        until: DateLike | float | None = None,
        scenario: ScenarioLike = None,
        *,
        draws: int | None = None,
        seed: int = 0,
        variables: Sequence[str] | None = None,
        model: str | Model | None = None,
    ) -> xr.Dataset:
        """Return one scenario's draws. `epiloop.forecast` compares several, as tables.

        Parameters
        ----------
        until
            The last day, or time, to simulate; by default that of the data.
        scenario
            A built-in name, a TOML file, a `Scenario`, or a list of them to combine. Draw n has the
            same parameters in every scenario, so subtract forecasts draw by draw.
        draws
            By default those of `epiloop forecast`: up to 200, or 1,000 for `tracker`.
        seed
            Of the noise and the drift.
        variables
            The model's variables to keep. `cases` and `deaths`, with reporting noise, are added.
        model
            Your own model, if the run used one.

        Returns
        -------
        Dataset
            By draw, region and date (or time). Its attribute `warnings` has any reasons for doubt.

        Examples
        --------
        >>> fit = epiloop.open_run("runs/two")
        >>> fit.forecast("2020-10-31", draws=100)["cases"].dims
        ('draw', 'region', 'date')
        """
        problem = self.problem(model)
        if problem.model.timeline and scenario is None:
            problem = series.run_to(problem, until)
            return series.predicted(problem, self.posterior, draws, seed, variables)
        run = forecast(
            problem,
            self.posterior,
            until=until,  # type: ignore[arg-type]
            scenario=scenario,
            draws=draws,
            seed=seed,
            variables=variables,
        )
        warnings = forecast_findings(problem, run).warnings
        for warning in warnings:
            logging.getLogger("epiloop").warning("%s", warning)
        return run.assign_attrs(warnings=" ".join(warnings))

    def compare(self, other: "Fit") -> Agreement:
        """Test whether two posteriors have the same means and widths, within Monte Carlo error.

        Parameters
        ----------
        other
            The second fit. Neither may be a best fit alone.

        Returns
        -------
        Agreement
            Whether they `agree`, the `verdict` in words, and a `table` of every quantity.

        Examples
        --------
        >>> fit = epiloop.open_run("runs/two")
        >>> fit.compare(fit).agree
        True
        """
        for run in (self, other):
            if run.settings.method == "map":
                raise InputError(
                    f"{run.folder or 'One of the two'} is a best fit, with no draws to compare. "
                    "Score it with `epiloop compare DATA --params RUN`."
                )
        if self.manifest["data"]["hash"] != other.manifest["data"]["hash"]:
            logging.getLogger("epiloop").warning("The two runs were fitted to different data.")
        draws, zeros = other.posterior.draws, (self.day_zero, other.day_zero)
        shift = 0 if zeros[0] is None or zeros[1] is None else (zeros[1] - zeros[0]).days
        dates = [name for name in other.manifest["date_parameters"] if name in draws]
        moved = draws.assign({name: draws[name] + shift for name in dates})
        return agreement(self.posterior, replace(other.posterior, draws=moved))

    @property
    def plot(self) -> "Plots":
        """Figures: `.totals()`, `.region(name)`, `.parameters(name)` and `.scenarios(names)`."""
        from epiloop.analysis.figures.plots import Plots  # matplotlib is slow to import

        return Plots(self.problem(), self.posterior)

    def report(self, path: StrPath | None = None, *, model: str | Model | None = None) -> Path:
        """Write the report: one HTML file that opens offline.

        Parameters
        ----------
        path
            By default `report.html` in the run folder.
        model
            Your own model, if the run used one.

        Returns
        -------
        Path
            Of the file.

        Examples
        --------
        >>> fit = epiloop.open_run("runs/two")
        >>> fit.report("two.html").name
        'two.html'
        """
        from epiloop.analysis.report import page, series_page

        if path is None and self.folder is None:
            raise InputError("This fit has no run folder. Say where to write: report('fit.html').")
        target = check_file(path or Path(self.folder or "", "report.html"))
        if target.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"The report is a web page, so {target} must end in .html.")
        problem = self.problem(model)
        render = series_page.render if problem.model.timeline else page.render
        text = render(problem, self.posterior, self.diagnostics, self.findings, self.manifest)
        with atomic_write(target) as temporary:
            temporary.write_text(text, encoding="utf-8")
        return target


def _known(kind: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    return {f.name: values[f.name] for f in fields(kind) if f.name in values}


def open_run(folder: StrPath, model: str | Model | None = None) -> Fit:
    """Open a run folder. It needs neither the original data nor the model.

    Parameters
    ----------
    folder
        One that `fit` wrote, in this release or an earlier one.
    model
        Your own model, if the run used one and you want forecasts or figures.

    Returns
    -------
    Fit
        As `fit` returned it.

    Examples
    --------
    The examples of `fit` and `demo` write the folders that the other examples open.

    >>> epiloop.open_run("runs/two").manifest["model"]
    'tracker'
    """
    run = RunFolder(Path(folder).expanduser())
    manifest = run.read()
    if not run.posterior.exists():
        raise InputError(
            f"The fit in {run.path} has no result yet. If it was stopped, run the same command "
            "again to resume it."
        )
    groups = _storage.read_groups(run.posterior, _storage.ARVIZ_GROUPS + _storage.OWN_GROUPS)
    try:
        posterior, panel, day_zero = _storage.from_groups(groups)
    except KeyError as error:
        raise InputError(f"{run.posterior} was not written by epiloop: it lacks {error}.") from None
    return Fit(posterior, panel, day_zero, manifest, run.path, model)


def is_run(source: object) -> bool:
    """Return whether this is a fit or names a run folder, and so is not data."""
    if isinstance(source, str | os.PathLike):
        return RunFolder(Path(source).expanduser()).manifest.is_file()
    return isinstance(source, Fit)


def as_fit(source: object, model: str | Model | None = None) -> Fit:
    """Return a fit as it is, or that of a run folder, with the user's own model if one is given."""
    if isinstance(source, Fit):
        return source if model is None else replace(source, _model=model)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A {type(source).__name__} is not a fit. Give a Fit or a run folder, or add `params`."
        )
    return open_run(source, model)
