"""Run or resume a fit, in its folder if it has one, and save what it gives."""

import json
import logging
import platform
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple, cast

import jax
import numpy as np
import pandas as pd
import xarray as xr

from epiloop import _storage
from epiloop._points import Params, find_point
from epiloop._result import Fit, open_run
from epiloop._setting_up import SetUp
from epiloop.analysis.estimates.review import review
from epiloop.analysis.forecasting.trends import has_trends
from epiloop.analysis.parameter_files import write_parameters
from epiloop.analysis.run_folder import FORMAT, Choices, Manifest, RunFolder
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import DateLike, write_csv, write_error
from epiloop.data_pipeline.storing import iso
from epiloop.inference.diagnostics.verdict import NOT_CONVERGED, SOUND_EXCEPT
from epiloop.inference.posterior import Posterior
from epiloop.inference.run import infer
from epiloop.inference.settings import Progress, Settings
from epiloop.models.choices.fingerprint import digest
from epiloop.models.choices.recipe import Recipe
from epiloop.models.problems.problem import Problem
from epiloop.models.quantities import DATE
from epiloop.models.record import Model

_PACKAGES = ("epiloop", "jax", "jaxlib", "numpyro", "diffrax", "arviz", "numpy", "pandas", "xarray")
_log = logging.getLogger("epiloop")


class Where(NamedTuple):
    """Where a fit runs, what it saves and whom it tells. None of this changes its draws."""

    folder: RunFolder | None
    groups: Sequence[str]
    scheduler: str | None
    device: str
    progress: Progress


def run_fit(
    made: SetUp, model: str | Model, settings: Settings, init: Params | None, where: Where
) -> Fit:
    """Return the fit, and log its warnings. `model` is the one that the user gave."""
    problem, (folder, groups, scheduler, device, progress) = made.problem, where
    shared = settings.shared_for(len(problem.regions), problem.model.sample_shared)
    settings = replace(settings, shared=shared)
    _check_priors_apply(made.recipe, problem, settings)
    point = None if init is None else find_point(init, problem.model, problem.panel)
    start = None if point is None else point.on(problem, partial=True)
    manifest = _manifest_of(problem, made.recipe, settings, start, made.left_out)
    run = partial(infer, problem, settings, init=start, progress=progress)
    run = partial(run, scheduler=scheduler, device=device)

    with jax.enable_x64(True):
        if folder is None:
            result = _described(problem, run(), manifest, None, model, made.until)
        else:
            with folder.claimed(manifest) as earlier:
                posterior = _carry_on(folder, earlier, problem, settings, run)
                result = _described(problem, posterior, manifest, folder.path, model, made.until)
                _write_results(folder, problem, result, groups, progress)
    for warning in result.warnings:
        _log.warning("%s", warning, extra={"in_summary": True})
    return result


def method_for(model: Model, method: str) -> str:
    """Return the method that can move all of a model's free parameters."""
    names = [p.name for p in model.parameters if p.name in model.without_gradient]
    if names and method == "svi":
        raise InputError(f"--method svi needs a gradient, and there is none in {names[0]}.")
    return "demc" if names and method == "nuts" else method


def default_sampler(method: str, device: str, folder: RunFolder | None) -> str:
    """A fit that was begun keeps its sampler, so that it can move between devices."""
    if folder is not None and folder.has_checkpoint():
        return folder.read()["settings"].get("sampler", "epiloop")
    return "numpyro" if (method, device) == ("nuts", "gpu") else "epiloop"


def _check_priors_apply(recipe: Recipe, problem: Problem, settings: Settings) -> None:
    shared = {p.name for p in problem.model.level("shared")}
    held = [table["parameter"] for table in recipe.priors if table["parameter"] in shared]
    if held and settings.shared == "published":
        raise InputError(
            f"The prior of {held[0]} would have no effect, since --shared published holds it. "
            "Use --shared sample or estimate."
        )


def _described(
    problem: Problem,
    posterior: Posterior,
    manifest: Manifest,
    folder: Path | None,
    model: str | Model,
    until: DateLike | float | None,
) -> Fit:
    result = Fit(posterior, problem.panel, problem.day_zero, manifest.copy(), folder, model)
    findings = review(problem, posterior, result.diagnostics, result.left_out, until)
    listed = findings.to_manifest()
    result.manifest.update(
        {
            "finished": f"{pd.Timestamp.now('UTC'):%Y-%m-%dT%H:%M:%SZ}",
            "seconds": dict(posterior.seconds),
            "held": dict(posterior.held),
            "diagnostics": result.diagnostics.to_dict(),
            "warnings": listed["warnings"],
            "findings": listed["findings"],
        }
    )
    return result


def _manifest_of(
    problem: Problem,
    recipe: Recipe,
    settings: Settings,
    start: xr.Dataset | None,
    left_out: Mapping[str, str],
) -> Manifest:
    """Return what `run.json` says of a fit before it has a result."""
    panel = problem.panel
    choices = asdict(settings) | asdict(recipe) | {"init": None if start is None else digest(start)}
    del choices["model"]
    manifest: Manifest = {
        "format": FORMAT,
        "model": recipe.model,
        "settings": cast(Choices, choices),
        "seed": settings.seed,
        "data": {
            "name": panel.name,
            "synthetic": panel.synthetic,
            "hash": panel.digest(),
            "whole_hash": panel.digest(whole=True),
            "first": panel.ends[0],
            "last": panel.ends[1],
            "regions": panel.regions,
            "left_out": dict(left_out),
            "downloads": list(panel.downloads),
        },
        "day_zero": iso(problem.day_zero),
        "date_parameters": [p.name for p in problem.model.parameters if p.unit == DATE],
        "versions": {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
    }
    if not panel.dated:
        manifest["data"]["time_unit"] = panel.time_unit
    return json.loads(json.dumps(manifest, default=np.generic.item))


def _carry_on(
    folder: RunFolder,
    earlier: Manifest | None,
    problem: Problem,
    settings: Settings,
    run: Callable[..., Posterior],
) -> Posterior:
    """Return the folder's posterior, after whatever work is still asked for has been saved."""
    persistent = False
    if problem.model.source:
        folder.keep(problem.model.source)
    if earlier is not None and folder.posterior.exists():
        saved = open_run(folder.path)
        draws = saved.posterior.draws.sizes["draw"]
        persistent = bool(saved.diagnostics.converged)
        if not _asks_more(settings, saved):
            _log.info("The fit in %s is finished already.", folder.path)
            return saved.posterior
        if settings.draws is not None and settings.draws < draws:
            raise InputError(
                f"{folder.path} has {draws} draws a chain already, and asking for "
                f"{settings.draws} would lose some. Ask for more, or choose another --out."
            )
        if not folder.has_checkpoint():
            raise InputError(
                f"The fit in {folder.path} cannot be extended, since its checkpoint folder is "
                "gone. Choose another --out, and start from this run with --init."
            )
    if earlier is not None:
        _log.info("Resuming the fit in %s.", folder.path)
    try:
        posterior = run(checkpoint=folder.checkpoint, persistent=persistent)
    except OSError as error:
        if error.errno is None or isinstance(error, ConnectionError | TimeoutError):
            raise
        raise write_error(folder.checkpoint, error) from error
    groups = _storage.to_groups(posterior, problem.panel, problem.day_zero)
    _storage.write_groups(folder.posterior, groups)
    return posterior


def _asks_more(settings: Settings, saved: Fit) -> bool:
    """Return whether these settings ask for other draws, or for time that the fit can use."""
    status, longer = saved.diagnostics.status, settings.minutes > saved.settings.minutes
    if settings.draws is not None and settings.method != "map":
        return settings.draws != saved.posterior.draws.sizes["draw"]
    if settings.method in ("map", "svi"):
        return longer
    return status == NOT_CONVERGED or (status == SOUND_EXCEPT and longer)


def _write_results(
    folder: RunFolder, problem: Problem, result: Fit, groups: Sequence[str], progress: Progress
) -> None:
    """Write all that follows from the saved draws, the cheapest and most needed first."""
    folder.write(result.manifest)
    write_parameters(folder.path / "parameters.out", problem, result.posterior.best)
    write_csv(result.summary(), folder.path / "summary.csv")
    if has_trends(problem.model):
        write_csv(result.by_date(), folder.path / "by-date.csv")
        write_csv(result.trends().reset_index(), folder.path / "trends.csv")
    began = time.perf_counter()
    progress("Writing the report", 0, 1)
    result.report()
    progress("Writing the report", 1, 1)
    result.manifest["seconds"]["report"] = time.perf_counter() - began
    folder.write(result.manifest)
    for name in groups:
        try:
            _storage.add_group(folder.posterior, name, result._optional_group(name))
        except MemoryError:
            raise InputError(
                f"There is not enough memory for {name}. The draws in {folder.path} are safe: "
                f"open the run and call to_arviz({name}=True, thin=10)."
            ) from None
