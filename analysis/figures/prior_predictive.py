"""The data against what the prior expects of them."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epiloop.analysis.figures.colours import BLACK, BLUE
from epiloop.analysis.figures.intervals import region_label, titled
from epiloop.analysis.figures.style import count_axis, date_axis, literal, new_figure
from epiloop.data_pipeline.errors import InputError
from epiloop.models.problems.problem import Problem

_MOST_REGIONS = 6
_WIDE = 10  # times the largest datum. Beyond it, a series that is no count gets a logarithmic axis


def plot_prior(problem: Problem, predicted: xr.Dataset, region: str | None) -> Figure:
    """Draw a row for one region, or for the first few, and a column for each observed series."""
    names = [o.series for o in problem.model.observed]
    if not names:
        raise InputError(f"The {problem.model.name} model observes no series, so there is no plot.")
    regions = problem.regions[:_MOST_REGIONS] if region is None else [region]
    size = (max(3.8 * len(names), 7.5), 0.8 + 2.3 * len(regions))
    figure, axes = new_figure(len(regions), len(names), size)
    for one, (key, name) in zip(axes, ((x, y) for x in regions for y in names), strict=True):
        draws = problem.at(problem.times, predicted[name].sel(region=key))
        _draw(one, problem, draws.values, problem.counts[name][:, problem.regions.index(key)])
        one.set_title(f"{region_label(problem.panel, key)}: {literal(name)}", fontsize=10)
    title = "The data, and the prior's median, 50% and 95%"
    if region is None and len(regions) < len(problem.regions):
        title += f", in {len(regions)} of {len(problem.regions)} regions"
    finite = abs(predicted[names].sel(region=regions).to_dataarray()) < np.inf
    failed = (~finite & finite.any("draw")).any(str(problem.times.name))
    if share := float(failed.any("variable").mean()):
        title += f"\n{share:.1%} of the draws could not be solved to the end"
    return titled(figure, title, problem.panel)


def _draw(axes: Axes, problem: Problem, draws: np.ndarray, data: np.ndarray) -> None:
    shown = np.isfinite(draws).any(axis=0)
    times, draws = problem.times[shown], np.where(np.isfinite(draws), draws, np.nan)[:, shown]
    if shown.any():
        lowest, low, median, high, highest = np.nanquantile(
            draws, [0.025, 0.25, 0.5, 0.75, 0.975], 0
        )
        for ends in ((lowest, highest), (low, high)):
            axes.fill_between(times, *ends, color=BLUE, alpha=0.18, lw=0)
        axes.plot(times, median, color=BLUE)
        largest = np.nanmax(abs(data), initial=0.0)
        if not problem.panel.dated and max(highest.max(), -lowest.min()) > _WIDE * largest > 0:
            axes.set_yscale("symlog", linthresh=largest)
    axes.plot(problem.times, data, ".", color=BLACK, markersize=3)
    if problem.panel.dated:
        axes.set_yscale("symlog", linthresh=1)
        axes.set_ylim(bottom=0)
        date_axis(axes)
        count_axis(axes.yaxis)
    else:
        axes.set_xlabel(literal(problem.panel.time_unit))
