"""Fit to a cut-off, and score the forecast of what came after (S6)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from epiloop.analysis.estimates.paths import intervals, quantiles
from epiloop.analysis.estimates.tables import fitted_counts, inside, maen
from epiloop.analysis.forecasting.forecast import forecast
from epiloop.analysis.forecasting.hubverse import QUANTILES, weekly
from epiloop.analysis.results import Results
from epiloop.analysis.validation import figures
from epiloop.analysis.validation.scores import (
    bounds,
    carried_forward,
    covered,
    weighted_interval_score,
)
from epiloop.analysis.validation.study import (
    IN_MEMORY,
    Study,
    convergence,
    needs_draws,
    with_likelihoods,
)
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import DateLike, parse_date
from epiloop.data_pipeline.panel import Panel
from epiloop.inference.diagnostics.verdict import diagnose
from epiloop.inference.posterior import Posterior
from epiloop.inference.settings import Settings
from epiloop.models.choices.recipe import left_out_lines, usable_problem
from epiloop.models.problems.problem import Problem
from epiloop.models.quantities import Parameter
from epiloop.models.record import Model
from epiloop.models.simulation import simulate

BASELINE = "carried-forward"
FORECAST_DRAWS = 500
"""Enough for the outer quantiles. A smaller posterior is repeated, with new noise each time."""


def holdout(
    problem: Problem,
    cutoff: DateLike,
    settings: Settings,
    *,
    known: Panel | None = None,
    likelihoods: Sequence[str] = ("default",),
    maen_ratio: bool = True,
    study: Study = IN_MEMORY,
) -> Results:
    """Fit what was known on the day `cutoff`, and predict the rest given the actual tests.

    The means over regions get flat priors, and searches start in the middle of each parameter's
    range, because a model's typical values may come from later data.

    Parameters
    ----------
    known
        The data as prepared on the day `cutoff`; by default the problem's, cut there.
    maen_ratio
        Also find the best fit to all the data, to compare its error with the forecast's (Table S4).
    """
    needs_draws(settings)
    if any(walk.end_on_last_day for walk in problem.model.walks):
        raise InputError(
            f"The {problem.model.name} model is fitted to the last weeks alone. Score its "
            "forecasts with `validate backtest`."
        )
    day = _checked_cutoff(problem, cutoff)
    if settings.shared == "published":
        raise InputError(
            "The published shared values come from later data: sample or estimate them."
        )
    settings = replace(settings, flat_means=True)
    models = with_likelihoods(problem.model, likelihoods)
    seen = (known or problem.panel).select(until=day)
    early, left_out = usable_problem(problem.model, seen, problem.solver)
    notes = list(left_out_lines(left_out))
    problem = replace(problem, panel=problem.panel.select(early.regions))
    actual = xr.Dataset(
        {o.series: fitted_counts(problem, o.series) for o in problem.model.observed}
    )
    if weekly(actual.to_dataarray(), day).isnull().all():
        raise InputError(f"No region has a whole week of data to predict after {day.date()}.")

    trials, fits = {}, {}
    with study.claimed("holdout", problem, settings, cutoff=day, known=early.panel.digest()):
        for name, model in models.items():
            whole = replace(problem, model=uninformed(model))
            posterior = study.fit(name, replace(early, model=whole.model), settings)
            trials[name] = _trial(whole, early.panel, posterior, day, settings.seed)
            if maen_ratio:
                search = Settings("map", seed=settings.seed, shared="estimate", flat_means=True)
                current = study.fit(f"{name}-all-data", whole, search, posterior.best)
                for series, errors in _maen_ratio(whole, posterior, current, day).items():
                    trials[name].regions[series] |= errors
            fits[name] = convergence(posterior)
            notes.append(f"{name}: {diagnose(posterior).verdict}")
    weeks = {name: trial.weeks for name, trial in trials.items()}
    weeks[BASELINE] = _baseline(early, actual, day, settings.seed)
    tables = _tables(_long(weeks), _long({name: t.regions for name, t in trials.items()}), fits)
    drawn = {"scores": figures.scores(tables["by-horizon"])}
    for name, trial in trials.items():
        drawn |= {f"{name}-{series}": figure for series, figure in trial.figures.items()}
    tests = "tests held" if problem.model.replayed else "the actual tests"
    notes.insert(0, f"Fitted to {day.date()}; later weeks are predicted with {tests}.")
    if problem.panel.synthetic:
        notes.insert(0, "The data are synthetic.")
    return Results(tables, drawn, notes)


class _Trial(NamedTuple):
    """One forecast's results, each by series."""

    weeks: dict[str, dict[str, xr.DataArray]]
    regions: dict[str, dict[str, xr.DataArray]]
    figures: dict[str, Figure]


def _trial(
    whole: Problem, known: Panel, posterior: Posterior, cutoff: pd.Timestamp, seed: int
) -> _Trial:
    ahead = replace(whole, panel=_with_later_drivers(known, whole))
    if whole.model.replayed:  # it follows its reports until the data end, so they must end here
        ahead = replace(whole, panel=known.select(whole.regions), until=whole.dates[-1])
    draws = posterior.parameters(FORECAST_DRAWS)
    draws = draws.isel(draw=np.arange(FORECAST_DRAWS) % draws.sizes["draw"])
    run = forecast(ahead, draws, draws=FORECAST_DRAWS, seed=seed, variables=(), since=cutoff)
    trial = _Trial({}, {}, {})
    for series in map(str, run):
        later = _after(whole, series, cutoff)
        predicted = quantiles(weekly(run[series], cutoff), QUANTILES)
        share = inside(run[series], later).mean("date")
        trial.weeks[series] = score(predicted, weekly(later, cutoff))
        trial.regions[series] = {"inside": share}
        trial.figures[series] = figures.predictions(
            whole.panel, series, intervals(run[series]), share
        )
    return trial


def _after(problem: Problem, series: str, cutoff: pd.Timestamp) -> xr.DataArray:
    return fitted_counts(problem, series).sel(date=problem.dates > cutoff)


def _checked_cutoff(problem: Problem, cutoff: DateLike) -> pd.Timestamp:
    day, latest = parse_date(cutoff, "cutoff"), problem.clock.last - pd.Timedelta(weeks=1)
    if problem.model.no_forecast:
        raise InputError(problem.model.no_forecast)
    if not problem.panel.dates[0] < day <= latest:
        raise InputError(
            f"The cut-off {day.date()} must be after {problem.panel.dates[0].date()}, when the "
            f"data begin, and leave a week to predict: {latest.date()} at most."
        )
    return day


def uninformed(model: Model) -> Model:
    """Return the model with each typical value moved to the middle of its bounds."""

    def middle(p: Parameter) -> float:
        return math.sqrt(p.low * p.high) if p.scale == "log10" else (p.low + p.high) / 2

    return replace(model, parameters=tuple(replace(p, typical=middle(p)) for p in model.parameters))


def _with_later_drivers(known: Panel, whole: Problem) -> Panel:
    """Return what was known, continued with every later series but the ones to predict."""
    hidden = {f"{prefix}{o.series}" for o in whole.model.observed for prefix in ("", "total_")}
    later = whole.panel.series
    series = known.series.reindex(date=known.dates.union(whole.panel.dates))
    for name in set(series) & set(later) - hidden:
        series[name] = series[name].fillna(later[name].reindex_like(series))
    return replace(known, series=series)


def score(predicted: xr.DataArray, actual: xr.DataArray) -> dict[str, xr.DataArray]:
    """Return each week's interval and scores; `wis_log` is the WIS of ln(1 + count)."""
    lower, upper = bounds(predicted, 0.95)
    return {
        "actual": actual,
        "lower": lower,
        "median": predicted.sel(quantile=0.5, drop=True),
        "upper": upper,
        "inside_50": covered(predicted, actual, 0.5),
        "inside_95": covered(predicted, actual, 0.95),
        "width": (upper - lower) / actual.clip(min=1),
        "wis": weighted_interval_score(predicted, actual),
        "wis_log": weighted_interval_score(np.log1p(predicted), np.log1p(actual)),  # type: ignore[arg-type]
    }


def _baseline(
    early: Problem, actual: xr.Dataset, cutoff: pd.Timestamp, seed: int
) -> dict[str, dict[str, xr.DataArray]]:
    rng, found = np.random.default_rng(seed), {}
    origin = cutoff - pd.Timedelta(weeks=(cutoff - early.dates[0]).days // 7)
    for series in map(str, actual):
        past, later = weekly(fitted_counts(early, series), origin), weekly(actual[series], cutoff)
        found[series] = score(carried_forward(past, later.sizes["horizon"], rng), later)
    return found


def _maen_ratio(
    whole: Problem, early: Posterior, current: Posterior, cutoff: pd.Timestamp
) -> dict[str, dict[str, xr.DataArray]]:
    means = {o.series: o.mean for o in whole.model.observed}
    whole = replace(whole, fitting=False)
    runs = [simulate(whole, fit.best, list(means.values())) for fit in (early, current)]
    found = {}
    for series, mean in means.items():
        before, after = (maen(run[mean], _after(whole, series, cutoff)) for run in runs)
        found[series] = {"maen_early": before, "maen_current": after, "maen_ratio": after / before}
    return found


def _long(columns: dict) -> pd.DataFrame:
    """Return arrays keyed by forecast, series and column as one table."""
    tables = {
        (name, series): xr.Dataset(arrays).to_dataframe()
        for name, by_series in columns.items()
        for series, arrays in by_series.items()
    }
    return pd.concat(tables, names=["forecast", "series"]).reset_index()


def _tables(weeks: pd.DataFrame, regions: pd.DataFrame, fits: dict) -> dict[str, pd.DataFrame]:
    scored = weeks["wis"].notna().groupby([weeks[key] for key in ("series", "region", "horizon")])
    weeks = weeks[scored.transform("all")]  # every forecast is judged on the same weeks

    def averaged(*keys: str) -> pd.DataFrame:
        groups = weeks.groupby(["series", *keys, "forecast"], sort=False)
        table = groups[["inside_50", "inside_95", "wis", "wis_log"]].mean()
        table = table.assign(median_width=groups["width"].median(), weeks=groups.size())
        return table.reset_index().sort_values(["series", *keys], kind="stable")

    daily = regions.groupby(["series", "forecast"])[list(regions.filter(["inside", "maen_ratio"]))]
    overall = averaged().join(
        daily.mean().rename(columns={"inside": "days_inside_95"}), ["series", "forecast"]
    )
    return {
        "holdout": overall,
        "convergence": pd.DataFrame([{"forecast": name} | row for name, row in fits.items()]),
        "by-horizon": averaged("horizon"),
        "by-region": regions,
        "weeks": weeks,
    }
