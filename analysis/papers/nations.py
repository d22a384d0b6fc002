"""The results of Rahmandad, Lim and Sterman's cross-national paper."""

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.analysis.estimates.paths import TOTAL, Estimate, Estimates, as_draws, estimates
from epiloop.analysis.estimates.tables import fit_table, parameter_table
from epiloop.analysis.forecasting.comparison import (
    Outcome,
    compare_scenarios,
    differences,
    outcome_table,
)
from epiloop.analysis.forecasting.forecast import assumptions, extended
from epiloop.analysis.forecasting.scenarios import PROJECTED_DAYS, policy_start
from epiloop.analysis.forecasting.scenarios_toml import find_scenario
from epiloop.analysis.papers import Headline, Reproduction, nations_figures
from epiloop.analysis.parameter_files import read_parameters
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.load import load
from epiloop.data_pipeline.published.datasets import NATIONS_INPUTS, fetch
from epiloop.inference.diagnostics.verdict import diagnose
from epiloop.inference.posterior import Posterior
from epiloop.inference.run import infer
from epiloop.inference.settings import Progress, Settings, silent
from epiloop.models.nations import MODEL
from epiloop.models.problems.problem import Problem

PROJECTIONS = ("responsive", "vaccination", "responsive-vaccination")
COUNTERFACTUALS = ("early-testing", "no-fatigue")

_PUBLISHED = (
    "These are the authors' published estimates: one point, for 91 countries to 2020-12-17. The "
    "paper's figures come from a later fit, of 92 countries to 2020-12-22, which was not "
    "published. Intervals need a posterior: give a run folder."
)


def reproduce(
    *,
    refit: bool = False,
    problem: Problem | None = None,
    posterior: Posterior | None = None,
    draws: int | None = None,
    progress: Progress = silent,
) -> Reproduction:
    """Return the paper's tables and figures.

    They are at the published estimates in Vensim's reading; or with `refit` at our own best fit,
    from a cold start; or those of a given `problem` and its `posterior`, with intervals.
    """
    estimate: Estimate
    if problem is None or posterior is None:
        problem = Problem(MODEL, load("nations-2020"), vensim=not refit)
        if refit:
            posterior = infer(problem, Settings(method="map"), progress=progress)
    if problem.model.name != MODEL.name:
        raise InputError(f"This paper needs a fit of the nations model, not {problem.model.name}.")
    if posterior is None:
        published = fetch("nations-2020", f"{NATIONS_INPUTS}/Updated_20201220.out")
        estimate, notes = read_parameters(published, problem), [_PUBLISHED]
    else:
        estimate, notes = posterior, ["These are our own estimates.", diagnose(posterior).verdict]
    ahead = extended(problem, policy_start(problem) + pd.Timedelta(days=PROJECTED_DAYS))
    projected = _scenarios(ahead, estimate, PROJECTIONS, draws, progress)
    counterfactual = _scenarios(extended(problem, None), estimate, COUNTERFACTUALS, draws, progress)
    found = estimates(problem, estimate, draws=draws)
    fit = fit_table(problem, estimate, found.daily)
    progress("Drawing figures", 0, 1)
    figures = nations_figures.figures(problem, estimate, found, counterfactual, projected)
    progress("Drawing figures", 1, 1)
    tables = {
        "estimates": found.table(),
        "counterfactuals": outcome_table(counterfactual),
        "projections": outcome_table(projected),
        "table-s2": parameter_table(problem, estimate),
        "table-s3": fit,
    }
    headline = [
        *_so_far(found, fit),
        *_changes(counterfactual, projected),
        *_parameters(tables["table-s2"]),
    ]
    notes += [*assumptions(ahead), "Figures 2B and 3 come from `validate holdout` and `serology`."]
    if problem.panel.synthetic:
        notes.insert(0, "The data are synthetic, so the paper's figures do not apply.")
    return Reproduction(
        [row for row in headline if np.isfinite(row.epiloop)], tables, figures, notes
    )


def _scenarios(
    problem: Problem,
    estimate: Estimate,
    names: tuple[str, ...],
    draws: int | None,
    progress: Progress,
) -> dict[str, Outcome]:
    return compare_scenarios(
        problem,
        estimate,
        [find_scenario(name) for name in names],
        draws=as_draws(estimate, draws).sizes["draw"],
        variables=("true_cases", "true_deaths", "reported_cases", "reported_deaths", "contacts"),
        progress=progress,
    )


def _overall(values: xr.DataArray) -> float:
    return float(values.sel(region=TOTAL).median())


def _so_far(found: Estimates, fit: pd.DataFrame) -> list[Headline]:
    """The paper's figures are those of its sections on under-reporting, trends and the dilemma."""
    regions = found.summary.drop_sel(region=TOTAL).median("draw").to_dataframe()
    overall = {"true_cases": 496e6, "true_deaths": 2.07e6, "case_ratio": 7.03, "death_ratio": 1.44}
    inside = fit[fit["region"] == TOTAL].set_index("series")["inside"]
    ratio, deaths = regions["case_ratio"], regions["recent_deaths_per_million"]
    return [
        *(Headline(name, paper, _overall(found.summary[name])) for name, paper in overall.items()),
        Headline("ifr", 0.0051, _overall(found.summary["ifr"])),
        Headline("case_ratio_p10", 3.2, ratio.quantile(0.1)),
        Headline("case_ratio_p90", 18, ratio.quantile(0.9)),
        Headline("initial_reproduction_number", 2.73, regions["reproduction_number_p90"].median()),
        Headline("recent_reproduction_number", 1.19, regions["recent_reproduction_number"].mean()),
        Headline("recent_deaths_per_million_p10", 0.033, deaths.quantile(0.1)),
        Headline("recent_deaths_per_million_p90", 3.7, deaths.quantile(0.9)),
        Headline("cases_inside_interval", 0.80, inside["cases"]),
        Headline("deaths_inside_interval", 0.85, inside["deaths"]),
    ]


def _changes(counterfactual: dict[str, Outcome], projected: dict[str, Outcome]) -> list[Headline]:
    stated = {  # the relative changes in cases and deaths; NaN where the paper gives none
        "no-fatigue": (-0.47, -0.45),
        "early-testing": (round(427 / 496 - 1, 3), round(2.00 / 2.16 - 1, 3)),
        "responsive": (-0.14, -0.12),
        "vaccination": (-0.027, -0.091),
        "responsive-vaccination": (-0.16, np.nan),
    }
    rows = [Headline("projected_true_cases", 900e6, _overall(projected["baseline"].final["cases"]))]
    for name, papers in stated.items():
        outcomes = counterfactual if name in COUNTERFACTUALS else projected
        change = differences(outcomes[name], outcomes["baseline"])
        for count, paper in zip(("case", "death"), papers, strict=True):
            if np.isfinite(paper):
                statistic = f"{name.replace('-', '_')}_{count}_change"
                rows.append(Headline(statistic, paper, _overall(change[f"{count}s_change"])))
    return rows


def _parameters(table: pd.DataFrame) -> list[Headline]:
    means = table.set_index("parameter")["mean"]
    stated = {
        "asymptomatic_share": 0.499,
        "asymptomatic_infectiousness": 0.293,
        "time_to_alarm": 38.3,
        "time_to_relax": 245,
        "fatigue_strength": 1.24,
    }
    return [
        Headline(f"mean_{name}", paper, means.get(name, np.nan)) for name, paper in stated.items()
    ]
