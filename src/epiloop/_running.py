"""Run or resume a fit in its folder, and save what it gives."""

import json
import logging
import platform
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from importlib.metadata import version

import numpy as np
import xarray as xr

from epiloop import _storage
from epiloop._result import Fit, open_run
from epiloop.analysis.forecasting.trends import by_date, has_trends, trends
from epiloop.analysis.parameter_files import write_parameters
from epiloop.analysis.run_folder import FORMAT, Manifest, RunFolder
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import write_csv, write_error
from epiloop.data_pipeline.storing import iso
from epiloop.inference.diagnostics.verdict import NOT_CONVERGED, SOUND_EXCEPT
from epiloop.inference.posterior import Posterior
from epiloop.inference.settings import Progress, Settings
from epiloop.models.choices.fingerprint import digest
from epiloop.models.choices.recipe import Recipe
from epiloop.models.problems.problem import Problem
from epiloop.models.quantities import DATE

_PACKAGES = ("epiloop", "jax", "jaxlib", "numpyro", "diffrax", "arviz", "numpy", "pandas", "xarray")
_log = logging.getLogger("epiloop")


def manifest_of(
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
        "settings": choices,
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


def carry_on(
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


def write_results(
    folder: RunFolder, problem: Problem, result: Fit, groups: Sequence[str], progress: Progress
) -> None:
    """Write all that follows from the saved draws, the cheapest and most needed first."""
    folder.write(result.manifest)
    write_parameters(folder.path / "parameters.out", problem, result.posterior.best)
    write_csv(result.summary(), folder.path / "summary.csv")
    if has_trends(problem.model):
        write_csv(by_date(problem, result.posterior), folder.path / "by-date.csv")
        write_csv(trends(problem, result.posterior).reset_index(), folder.path / "trends.csv")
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
