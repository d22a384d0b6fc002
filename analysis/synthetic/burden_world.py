"""The `demo-burden` data set: the demo's regions and days, with epidemics from the burden model."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.analysis.forecasting.forecast import Unobserved
from epiloop.analysis.synthetic.demo import DATES, REGIONS, SEED, World, empty_world
from epiloop.analysis.synthetic.reports import drawn_evidence
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.schema import tidy_evidence
from epiloop.models.burden import build
from epiloop.models.priors.prior import prior_draws
from epiloop.models.problems.problem import Problem
from epiloop.models.quantities import Values
from epiloop.models.simulation import simulate

MODEL = build(edition=1)
"""The worlds come from other equations than those that are fitted to them, as real data do."""
NAME = "demo-burden"
INFECTED = (0.02, 0.35)
"""The least and the most of a region's people who are infected by the last day."""

_CANDIDATES = 600  # for each region
_JUDGED_BY = ("total_reported_cases", "total_reported_deaths", "active_tests")
_LEAST_REPORTED_DEATHS, _LEAST_REGISTERED = 100, 0.25
_MOST_POSITIVE = 0.3  # cases a test
_USUAL_DEATHS = (7e-7, 4e-6)  # reported a person a day
_FIRST_GROWTH, _CASES_PER_DEATH = 1.2, 40.0
_LATEST_START = 30  # days into the data
_SURVEYS = {"Aldermoor": (100, 200), "Dunhallow": (170,), "Eskaria": (150,)}  # their first days
_SURVEY_DAYS, _SURVEY_SIZE = 14, 5000
_REGISTERS = ("Aldermoor", "Corvenna", "Fennmark", "Galdria")  # these count deaths of all causes
_DEATH_RATE = 0.008 / 365  # a person a day, at an `age_effect` of 1


def _planned_evidence(panel: Panel) -> pd.DataFrame:
    """Return the surveys and the months of excess deaths, with their values still to be drawn."""
    rows = [
        {
            "region": region,
            "kind": "seroprevalence",
            "start": DATES[day],
            "end": DATES[day + _SURVEY_DAYS - 1],
            "sample_size": _SURVEY_SIZE,
        }
        for region, days in _SURVEYS.items()
        for day in days
    ]
    usual = _DEATH_RATE * panel.constants["population"] * np.sqrt(panel.constants["age_effect"])
    rows += [
        {
            "region": region,
            "kind": "excess_deaths",
            "start": end.replace(day=1),
            "end": end,
            "expected": round(usual[region] * end.day),
        }
        for region in _REGISTERS
        for end in pd.date_range(DATES[0], DATES[-1], freq="ME")[1:]
    ]
    return tidy_evidence(pd.DataFrame(rows).assign(value=0.1))


def _stage(rng: np.random.Generator) -> Panel:
    """Return the demo's regions, with stand-ins for the reports that set the model's scales."""
    panel = empty_world(np.random.default_rng(SEED))
    starts = np.append(0, rng.integers(_LATEST_START, size=len(REGIONS) - 1))
    since = (np.arange(len(DATES)) - starts[:, None]).clip(min=0)
    low, high = np.log(_USUAL_DEATHS)
    usual = panel.constants["population"].to_numpy() * np.exp(rng.uniform(low, high, len(REGIONS)))
    deaths = usual[:, None] * (since / since.mean(axis=1, keepdims=True)).clip(max=1)
    cases = np.minimum(_FIRST_GROWTH**since - 1, _CASES_PER_DEATH * deaths)
    cases = np.minimum(cases, _MOST_POSITIVE * panel.series["tests"].to_numpy())
    constants = panel.constants.assign(
        excess_deaths=np.nan, excess_from=pd.NaT, excess_until=pd.NaT
    ).astype(panel.constants.dtypes)
    dims = ("region", "date")
    return replace(
        panel,
        series=panel.series.assign(cases=(dims, cases), deaths=(dims, deaths)),
        constants=constants,
        evidence=_planned_evidence(panel),
        name=NAME,
        synthetic=True,
    )


def _believable(problem: Problem, run: xr.Dataset, rng: np.random.Generator) -> xr.DataArray:
    """Return by draw and region whether an epidemic and its reports are like real ones of 2020."""
    last, reports = run.isel(date=-1, drop=True), run.sel(date=DATES)
    totals = {f"{name}_in_data": reports[name].sum("date") for name in ("cases", "deaths")}
    # The model's penalty on the reports' totals is part of how likely it holds those reports to be.
    values = {str(k): x.to_numpy() for k, x in (dict(last) | totals).items()}
    penalty = np.asarray(sum(MODEL.penalty(Values(problem.constants | values)).values()))
    good = (
        (last["share_infected"] > INFECTED[0])
        & (last["share_infected"] < INFECTED[1])
        & (last["share_deaths_reported"] > _LEAST_REGISTERED)
        & (totals["deaths_in_data"] > _LEAST_REPORTED_DEATHS)
        & (totals["cases_in_data"] < _MOST_POSITIVE * reports["active_tests"].sum("date"))
    )
    return good.where(rng.exponential(size=penalty.shape) > penalty, False)


def _drawn(stage: Panel, rng: np.random.Generator) -> World:
    """Give each region the believable draw from the prior whose cases are nearest its stand-ins."""
    problem = Problem(MODEL, stage, fitting=False)
    draws = prior_draws(problem, rng, _CANDIDATES).isel(chain=0, drop=True)
    run = simulate(Unobserved.of(problem), draws, [*MODEL.totals, *_JUDGED_BY], reports=rng)
    good = _believable(problem, run, rng)
    if not good.any("draw").all():
        raise RuntimeError("The prior gave some region no believable epidemic.")
    scale = (1 + run["cases"].sum("date")) / stage.series["cases"].sum("date")
    nearest = abs(xr.ufuncs.log(scale)).where(good).argmin("draw")
    parameters, run = (
        x.isel(draw=nearest).drop_vars("draw", errors="ignore") for x in (draws, run)
    )
    reports = {name: run[name].sel(date=DATES).to_numpy() for name in ("cases", "deaths")}
    panel = replace(
        stage,
        series=stage.series.assign({k: (("region", "date"), x) for k, x in reports.items()}),
        evidence=drawn_evidence(problem, parameters, rng),
    )
    truth = run[list(MODEL.totals)].isel(date=-1, drop=True).to_dataframe()
    return World(panel, parameters, truth)


@cache
def burden_world(seed: int = SEED) -> World:
    """Return a world with surveys and excess deaths for some regions. Seed 0 is the demo's.

    The model takes its scales from the reports, so those of a first world stand in for them. The
    parameters therefore give the truth only roughly when they are run on the final panel.
    """
    rng = np.random.default_rng([seed, 1])
    return _drawn(_drawn(_stage(rng), rng).panel, rng)
