"""What `epiloop compare` works out: a point against Vensim, or one run against another."""

import logging
import math
from dataclasses import replace

import pandas as pd
import xarray as xr

from epiloop._result import Fit
from epiloop.analysis.forecast import extended
from epiloop.analysis.vensim import Differences, checked_results, differences, vensim_run
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import StrPath
from epiloop.data_pipeline.vensim import read_results
from epiloop.inference.agreement import Agreement, agreement
from epiloop.models.problem import Problem


def against_table(
    problem: Problem, point: xr.Dataset, path: StrPath, tolerance: float
) -> Differences:
    """Run the model as far as a table of results goes, and compare the two."""
    if not 0 <= tolerance < math.inf:
        raise InputError(f"The tolerance must be a number of at least 0, not {tolerance}.")
    theirs = checked_results(read_results(path), problem.panel, str(path))
    if not abs(last_day := theirs["day"].max()) < 1e4:
        raise InputError(f"{path}: {last_day} is not a day that can be simulated.")
    last = problem.clock.day_zero + pd.Timedelta(days=int(last_day))
    run = vensim_run(extended(problem, max(last, problem.clock.last)), point)
    return differences(run, theirs, tolerance, str(path))


def between_runs(first: Fit, second: Fit) -> Agreement:
    """Return whether two posteriors agree, with their dates counted from the same day."""
    for run in (first, second):
        if run.settings.method == "map":
            raise InputError(
                f"{run.folder} is a best fit and has no draws to compare. Score it with "
                f"`epiloop compare DATA --params {run.folder}`."
            )
    if not set(first.panel.regions) & set(second.panel.regions):
        raise InputError(f"{first.folder} and {second.folder} have no region in common.")
    if first.manifest["data"]["hash"] != second.manifest["data"]["hash"]:
        logging.getLogger("epiloop").warning("The two runs were fitted to different data.")
    shift, draws = (second.day_zero - first.day_zero).days, second.posterior.draws
    dates = [name for name in second.manifest["date_parameters"] if name in draws]
    moved = draws.assign({name: draws[name] + shift for name in dates})
    return agreement(first.posterior, replace(second.posterior, draws=moved))
