"""The checks that refit one problem: recovery, holdout and sensitivity."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from epiloop._data import Data, check_reading, load, load_for
from epiloop._keywords import forwards, taken_by
from epiloop._points import Params, find_point
from epiloop._result import Fit, as_fit, is_run
from epiloop._setting_up import Choices, set_up
from epiloop._specification import Specification
from epiloop.analysis.results import Results, deliver
from epiloop.analysis.validation import holdout as holdouts
from epiloop.analysis.validation import recovery as recoveries
from epiloop.analysis.validation import sensitivity as sensitivities
from epiloop.analysis.validation.study import Study
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import DateLike, StrPath
from epiloop.data_pipeline.panel import Panel
from epiloop.inference.settings import Settings, silent
from epiloop.models.problems.problem import Problem
from epiloop.models.record import Model

_SEARCHING = ("restarts", "seed", "scheduler", "progress")
SAMPLING = ("method", "chains", "draws", "warmup", "max_minutes", *_SEARCHING)
"""The options of `Specification.fit` that a check takes."""


def settings_of(options: Mapping[str, Any], **own: Any) -> Settings:
    """Return the settings among a check's options."""
    return Settings(
        **{f.name: options[f.name] for f in fields(Settings) if f.name in options}, **own
    )


def study_of(out: StrPath | None, options: Mapping[str, Any]) -> Study:
    """Return where a check keeps its steps, where it runs, and whom it tells."""
    folder = None if out is None else Path(out).expanduser()
    return Study(folder, options.get("scheduler"), options.get("progress") or silent)


def listed(names: str | Sequence[str] | None) -> list[str] | None:
    """Return names as a list, in which a single one may stand alone."""
    return None if names is None else [names] if isinstance(names, str) else list(names)


def _problem(
    source: Fit | Data,
    choices: Choices,
    *,
    regions: Sequence[str] | None = None,
    largest: int | None = None,
    model: str | Model | None = None,
    set: Mapping[str, Any] | None = None,
    reading: StrPath | None = None,
) -> Problem:
    """Return the problem of a run, or of a model on data.

    Parameters
    ----------
    regions, largest
        Only these regions, by name or code; and of them only so many of the most populous.
    model, set, reading
        As for `specify`. A run brings its own model, constants and priors.
    """
    if largest is not None and largest < 1:
        raise InputError(f"--largest must be at least 1, not {largest}.")
    like = None
    read: Callable[[Model], Panel]
    if isinstance(source, Fit) or is_run(source):
        run = as_fit(source, model)
        check_reading(reading, run.folder or run.panel)
        _ = run.panel.dates  # every check needs them
        like, model, read = run._recipe, run._given, lambda _: run.panel.select(regions)
    else:
        read = partial(load_for, data=source, regions=regions, reading=reading)
    problem = set_up(model, read, like=like, set=set, **choices).problem
    if largest is None:
        return problem
    kept = problem.panel.constants["population"].nlargest(largest).index
    return replace(problem, panel=problem.panel.select(list(kept)))


def _point(params: Any, source: Any, problem: Problem, partial: bool) -> xr.Dataset | None:
    """Return the point named; by default the run's best fit, or the published one, or None."""
    if params is None:
        params = source if is_run(source) else "published" if problem.panel.published else None
    if params is None:
        return None
    return find_point(params, problem.model, problem.panel).on(problem, partial=partial)


@forwards(Specification.fit, only=SAMPLING)
@forwards(_problem)
def recovery(
    source: Fit | Data,
    *,
    params: Params | None = None,
    noise: float = 0.1,
    noise_on: Sequence[str] | None = None,
    likelihood: str | Sequence[str] = "default",
    shared: str | None = None,
    out: StrPath | None = None,
    **options: Any,
) -> Results:
    """Fit synthetic data, and count how often the intervals hold the truth.

    Parameters
    ----------
    source
        Data as for `load`; or a `Fit` or run folder, for its data and model.
    params
        The true parameters: `prior`, or as for `simulate`. By default the run's best fit or the
        published estimates; a draw from the prior with no `noise`, or if there are neither.
    noise, noise_on
        The size of the process noise, which the fit does not know of; and what it acts on, by
        default infection and fatality. With 0 this tests the sampler itself.
    likelihood
        `default` or `correlated`, or both to compare them.
    shared
        `sample`, `estimate` or `truth`. By default the shared values are sampled, and held at the
        truth if that fails.
    out
        A folder for the results. The same call resumes in it.

    Returns
    -------
    Results
        The table `coverage` has the share of true values inside each interval. The others are
        `by-parameter`, `ranks` and `parameters`.

    Examples
    --------
    >>> check = epiloop.validate.recovery("runs/two", noise=0, draws=100)
    >>> table = check.tables["coverage"]
    """
    settings = settings_of(options)
    problem = _problem(source, {"likelihood": "default"}, **taken_by(_problem, options))
    from_prior = noise == 0 if params is None else isinstance(params, str) and params == "prior"
    results = recoveries.recovery(
        problem,
        settings,
        None if from_prior else _point(params, source, problem, partial=False),
        noise=noise,
        noisy=listed(noise_on),
        likelihoods=listed(likelihood) or ["default"],
        shared=shared,
        study=study_of(out, options),
    )
    return deliver(results, out)


@forwards(Specification.fit, only=SAMPLING)
@forwards(_problem)
def holdout(
    source: Fit | Data,
    *,
    cutoff: DateLike = "2020-09-30",
    until: DateLike | None = None,
    likelihood: str | Sequence[str] = "default",
    shared: str | None = None,
    maen_ratio: bool = True,
    out: StrPath | None = None,
    **options: Any,
) -> Results:
    """Fit to a cut-off, and score the forecast of the weeks after it.

    Parameters
    ----------
    source
        Data as for `load`; or a `Fit` or run folder, for its data and model.
    cutoff, until
        The last day that the fit may see, by default the paper's; and the last day to predict.
    likelihood
        `default` or `correlated`, or both to compare them.
    shared
        `sample` or `estimate`, as for `fit`.
    maen_ratio
        Also find the best fit to all the data, to compare its error with the forecast's.
    out
        A folder for the results. The same call resumes in it.

    Returns
    -------
    Results
        The first table, `holdout`, has the scores. Others give them by horizon, region and week.

    Examples
    --------
    >>> check = epiloop.validate.holdout(
    ...     "demo", model="seirb", regions=["Brisca"], cutoff="2020-09-01", maen_ratio=False,
    ...     chains=2, draws=50,
    ... )
    >>> table = check.tables["by-horizon"]
    """
    settings = settings_of(options, shared=shared)
    problem = _problem(source, {"likelihood": "default"}, **taken_by(_problem, options))
    problem, known = replace(problem, panel=problem.panel.select(until=until)), None
    file = isinstance(source, str | os.PathLike) and Path(source).expanduser().is_file()
    if file or isinstance(source, pd.DataFrame):  # repairs to raw data look at later days
        known = load(source, until=cutoff, **taken_by(load, options))  # type: ignore[arg-type]
        known = known.select([region for region in problem.regions if region in known.regions])
    results = holdouts.holdout(
        problem,
        cutoff,
        settings,
        known=known,
        likelihoods=listed(likelihood) or ["default"],
        maen_ratio=maen_ratio,
        study=study_of(out, options),
    )
    return deliver(results, out)


@forwards(Specification.fit, only=_SEARCHING)
@forwards(_problem)
def sensitivity(
    source: Fit | Data,
    *,
    init: Params | None = None,
    constants: Sequence[str] | None = None,
    shared: str = "estimate",
    out: StrPath | None = None,
    **options: Any,
) -> Results:
    """Refit with other priors, constants and regions, and see how far the best fit moves.

    Parameters
    ----------
    source
        Data as for `load`; or a `Fit` or run folder, for its data and model.
    init
        Where to start, as for `fit`. By default the run's or the published estimates.
    constants
        Those to move by 5% each way; by default the paper's six.
    shared
        `estimate` or `published`: the shared values in the baseline and each refit.
    out
        A folder for the results. The same call resumes in it.

    Returns
    -------
    Results
        The first table, `sensitivity`, has the change in the outcomes for each refit.

    Examples
    --------
    >>> check = epiloop.validate.sensitivity("runs/two", constants=["latent_period"])
    >>> table = check.tables["sensitivity"]
    """
    settings = settings_of(options, method="map", shared=shared)
    problem = _problem(source, {}, **taken_by(_problem, options))
    start, study = _point(init, source, problem, partial=True), study_of(out, options)
    results = sensitivities.sensitivity(
        problem, settings, start, constants=listed(constants), study=study
    )
    return deliver(results, out)
