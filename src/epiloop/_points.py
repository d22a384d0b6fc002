"""Where given parameters come from: the published estimates, a `.out` file, or a run."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epiloop._data import Data, load_for
from epiloop._result import Fit, open_run
from epiloop.analysis.parameter_files import Point, read_point, read_table_of_estimates
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import StrPath
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.published.companions_transfer import Interventions
from epiloop.models.choices.catalogue import find_model
from epiloop.models.choices.recipe import Recipe, plain_changes, warn_left_out
from epiloop.models.choices.settings import checked_value, with_constants, with_options
from epiloop.models.problems.completion import without_absent
from epiloop.models.problems.problem import Problem, lacking, without
from epiloop.models.record import Model

Params = StrPath | Fit | xr.Dataset | Mapping[str, Any]


def opened(params: Params) -> Params:
    """Return a run folder as its `Fit`, and anything else as it is."""
    if isinstance(params, Fit | Mapping) or params == "published":
        return params
    if not Path(params).exists():
        raise InputError(
            f"There is no {params}. Parameters come from a run folder, a .out file or `published`."
        )
    return open_run(params) if Path(params).is_dir() else params


def find_point(params: Params, model: Model, panel: Panel) -> Point:
    """Return the point that `params` stands for."""
    params = opened(params)
    if isinstance(params, Mapping):
        values = params if isinstance(params, xr.Dataset) else _named(params, model)
        return Point(values, model.day_zero(panel), "params")
    if isinstance(params, Fit):
        origin = f"The run {params.folder}" if params.folder else "The fit"
        absent = dict.fromkeys((*params.left_out, *params.posterior.failed), "it was not fitted")
        return Point(params.posterior.best, params.day_zero, origin, params._recipe.set, absent)
    if params == "published":
        if panel.published is None:
            raise InputError(
                f"The data {panel.name} come with no published estimates. Give a run folder or a "
                ".out file instead."
            )
        params = panel.published
    read = read_table_of_estimates if Path(params).suffix == ".tab" else read_point
    return read(params, model, panel)


def _named(values: Mapping[str, Any], model: Model) -> xr.Dataset:
    """Return a dictionary of one number for each parameter as a point."""
    rows = {model.quantity(name): value for name, value in values.items()}
    for row in (row for row in rows if row not in model.parameters):
        raise InputError(f"{row.name} is a constant of the {model.name} model: give it in `set`.")
    return xr.Dataset({row.name: checked_value(row, value) for row, value in rows.items()})


def problem_at(
    data: Data | None,
    params: Params,
    *,
    model: str | Model | None = None,
    regions: Sequence[str] | None = None,
    set: Mapping[str, Any] | None = None,
    solver: str | None = None,
    vensim: bool = False,
    smooth: str | None = None,
    interventions: Interventions | None = None,
    reading: StrPath | None = None,
) -> tuple[Problem, xr.Dataset]:
    """Return a problem and a checked point in it. A run brings its model, constants and solver."""
    params = opened(params)
    if isinstance(params, Fit):
        recipe, data = replace(params._recipe, set={}), params.panel if data is None else data
        record = recipe.record(model or params._given)
        if record.for_data and data is params.panel:  # some of its regions borrow as they did
            record = without_absent(record, data)
    else:
        record = find_model(model or "nations")
        recipe = Recipe(solver=record.solver)
    changes = plain_changes(record, set or {})
    panel = load_for(
        record, data, regions=regions, smooth=smooth, interventions=interventions, reading=reading
    )
    left_out = lacking(record, panel)
    point = find_point(params, record, without(record, panel, left_out))
    if not isinstance(params, Fit) and (earlier := _earlier_edition(record, point)):
        record, point = earlier, find_point(params, earlier, without(record, panel, left_out))
        changes = plain_changes(record, set or {})
    left_out |= {key: why for key, why in point.without.items() if key in panel.regions}
    panel = without(record, panel, left_out)
    warn_left_out(left_out)
    if isinstance(params, Fit):
        for warning in params.findings.about(panel.regions).only("last_fitted_day").warnings:
            logging.getLogger("epiloop").warning("%s", warning)
    as_fitted = with_constants(record, point.constants_for(record, panel))
    problem = Problem(
        with_constants(as_fitted, changes), panel, solver or recipe.solver, vensim=vensim
    )
    needed = {p.name for p in as_fitted.parameters} & {*changes}
    if record.replayed and changes and needed <= {*point.values}:
        # A change asks what would have happened. Following the reports again would undo it.
        problem = replace(problem, history=Problem(as_fitted, panel, problem.solver))
    values = point.on(problem)
    if isinstance(params, Fit) and record.walks and not _same_reports(problem, params.panel):
        logging.getLogger("epiloop").warning(
            "The run was fitted to other reports than these, so this is not its fit. To carry it "
            "on, use `epiloop forecast`."
        )
    return problem, values


def _earlier_edition(model: Model, point: Point) -> Model | None:
    """Return the first edition of a model, if the point has nothing that only the latest needs."""
    for option in (x for x in model.options if x.name == "edition" and x.default != x.earlier):
        first = with_options(model, {"edition": option.earlier})
        later = {p.name for p in model.level("region")} - {p.name for p in first.parameters}
        if later and not later & {*point.values}:
            return first
    return None


def _same_reports(problem: Problem, fitted: Panel) -> bool:
    """A walk's knots, and the scales of the models that have one, follow from the reports."""
    ours, theirs = (x.series.sel(region=problem.regions) for x in (problem.panel, fitted))
    names = {o.series for o in problem.model.observed} & {*ours.data_vars} & {*theirs.data_vars}
    same = (np.allclose(ours[name].sum("date"), theirs[name].sum("date")) for name in names)
    return problem.panel.dates[-1] == fitted.dates[-1] and all(same)
