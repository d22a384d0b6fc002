"""`simulate`: one run at given parameters."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from epiloop._data import Data
from epiloop._points import Params, opened, problem_at
from epiloop._result import Fit
from epiloop.analysis.estimates.series import run_to
from epiloop.analysis.forecasting.forecast import assumptions, extended
from epiloop.analysis.forecasting.scenarios import apply
from epiloop.analysis.forecasting.scenarios_toml import ScenarioLike, find_scenario
from epiloop.analysis.parity import as_table, vensim_run
from epiloop.analysis.results import check_file
from epiloop.data_pipeline.errors import InputError, unknown
from epiloop.data_pipeline.files import DateLike, StrPath, write_csv
from epiloop.data_pipeline.published.companions_transfer import Interventions
from epiloop.models import simulation
from epiloop.models.choices.settings import with_constants
from epiloop.models.record import Model
from epiloop.models.vensim.fitting.points import element_values, run_by_region


def simulate(
    data: Data | None,
    params: Params = "published",
    *,
    model: str | Model | None = None,
    regions: Sequence[str] | None = None,
    until: DateLike | float | None = None,
    scenario: ScenarioLike = None,
    set: Mapping[str, Any] | None = None,
    solver: str | None = None,
    smooth: str | None = None,
    interventions: Interventions | None = None,
    vensim: bool = False,
    reading: StrPath | None = None,
    out: StrPath | None = None,
) -> xr.Dataset:
    """Run a model once at given parameters, in float64.

    Parameters
    ----------
    data, regions, smooth, interventions, reading
        As for `load`. With None, a run's own data; or none, if a `Timeline` has both ends.
    params
        `published`, a `.out` file, a run folder or `Fit` (its best fit), a Dataset by region, or a
        dictionary of numbers.
    model, set, solver
        As for `fit`. By default those of the run that `params` names, or else `nations` and Euler.
    until
        The last day to simulate; by default the last day of data.
    scenario
        A built-in scenario's name or a TOML file.
    vensim
        Follow Vensim exactly, and use its names. The result gains `country` and `day`.
    out
        A CSV file to write, with a row for each region and date.

    Returns
    -------
    Dataset
        Every stock and variable, by region and date (or time).

    Examples
    --------
    >>> run = epiloop.simulate(None, "runs/two", until="2020-10-15")
    >>> run["reproduction_number"].dims
    ('region', 'date')
    """
    if out is not None:
        out = check_file(out, (data, params, scenario, interventions, reading))
    params = opened(params)
    record = model or (params._given if isinstance(params, Fit) else None)
    if isinstance(record, Model) and record.source and record.source.reader == "vensim":
        if scenario is not None:
            raise InputError("Scenarios need dates. Change a Vensim model with `set`.")
        return _written(_translated(record, params, regions, until, set or {}, solver), out)
    chosen = find_scenario(scenario)
    problem, point = problem_at(
        data,
        params,
        model=model,
        regions=regions,
        set=set,
        solver=solver,
        vensim=vensim,
        smooth=smooth,
        interventions=interventions,
        reading=reading,
    )
    if problem.model.timeline and scenario is None and not vensim:
        return _written(simulation.simulate(run_to(problem, until), point), out)
    problem, schedule = apply(chosen, extended(problem, until))  # type: ignore[arg-type]
    if problem.dates[-1] > problem.clock.last:
        for note in assumptions(problem, walks_held=True):
            logging.getLogger("epiloop").info("%s", note)
    if vensim:
        return _written(vensim_run(problem, point, schedule), out)
    return _written(simulation.simulate(problem, point, schedule=schedule), out)


def _written(run: xr.Dataset, out: StrPath | None) -> xr.Dataset:
    if out is not None:
        write_csv(as_table(run), out)
    return run


def _translated(
    record: Model, params: Params, regions: Sequence[str] | None, until: Any,
    changes: Mapping[str, Any], solver: str | None,
) -> xr.Dataset:  # fmt: skip
    """Run the whole of a model from `read_vensim`, and not only what its payoff needs."""
    files, values = [], dict[str, Any]()
    if isinstance(params, Fit):
        fitted = element_values(with_constants(record, params._recipe.set), params.posterior.best)
        values = {element.label: value for element, value in fitted}
    elif isinstance(params, xr.Dataset):
        values = {element.label: value for element, value in element_values(record, params)}
    elif isinstance(params, Mapping):
        values = {str(name): value for name, value in params.items()}
    elif params != "published":
        files = [params]
    values |= {**changes, **({} if until is None else {"FINAL TIME": until})}
    run = run_by_region(record, files, values, solver)
    for name in set(regions or ()) - set(run["region"].values):
        raise unknown("region", name, run["region"].values)
    return run.sel(region=list(regions)) if regions else run
