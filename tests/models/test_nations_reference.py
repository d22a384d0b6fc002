"""The cross-national model against the authors' results."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from epiloop.analysis.parameter_files import read_parameters
from epiloop.data_pipeline.load import load
from epiloop.data_pipeline.published.covidglobal import read_vensim_folder
from epiloop.models.choices.settings import with_constants
from epiloop.models.nations import MODEL, SECTORS, build
from epiloop.models.nations.payoff import payoff
from epiloop.models.numerics import power
from epiloop.models.problems.problem import Problem
from epiloop.models.record import Clock
from epiloop.models.simulation import simulate


@pytest.fixture(scope="module")
def published(shared):
    problem = Problem(MODEL, load("nations-2020"), vensim=True, fitting=False)
    return problem, read_parameters(problem.panel.published, problem)


def test_each_country_has_the_payoff_terms_of_the_reference(shared, published):
    problem, point = published
    ours = payoff(problem, point).by_region.set_axis(problem.panel.constants["vensim_name"])
    theirs = pd.read_csv(shared / "reference/covidglobal/v62_payoff_by_country.csv", index_col=0)
    terms = {
        "n_cases": theirs["n_cases"],
        "cases": theirs["loglik_cases"],
        "deaths": theirs["loglik_deaths"],
        "excess_deaths": -theirs["Excess Death Rate Error"],
        "prior": -theirs["prior_penalty"],
    }
    for name, expected in terms.items():
        np.testing.assert_allclose(ours.loc[theirs.index, name], expected, atol=1e-5, err_msg=name)


def test_totals_over_all_91_countries_match(shared, published):
    theirs = pd.read_csv(shared / "reference/covidglobal/v62_global_daily.csv")
    ours = simulate(*published, ["true_cases", "true_deaths"]).sum("region")
    np.testing.assert_allclose(ours["true_cases"], theirs["Global Cases"], rtol=1e-7)
    np.testing.assert_allclose(ours["true_deaths"], theirs["Global Deaths"], rtol=1e-7, atol=1e-7)


def older_risk_response(v):
    """The risk sector of V60, in which contacts fall along a logistic curve."""
    tiring = jnp.where(v.time < v.fatigue_end, 1.0, v.fatigue_after_end)
    adherence = power(v.recent_contacts, v.fatigue_strength * tiring)
    deaths = v.weight_on_reports * v.reported_deaths + (1 - v.weight_on_reports) * v.daily_deaths
    dreaded = deaths / v.susceptible * v.dread * adherence * v.days_per_year / v.discount_rate
    gap = jnp.where(v.time > v.attention_date, jnp.minimum(1, dreaded), 0) - v.perceived_risk
    kept = jax.nn.sigmoid(v.risk_threshold * adherence * (0.5 - v.perceived_risk))
    kept /= jax.nn.sigmoid(0.5 * v.risk_threshold)
    contacts = jnp.minimum(v.min_contacts + (1 - v.min_contacts) * kept, 1)
    changes = {
        "perceived_risk": gap / jnp.where(gap > 0, v.time_to_alarm, v.time_to_relax),
        "recent_contacts": (contacts - v.recent_contacts) / v.fatigue_time,
    }
    return changes, {"contacts": contacts, "adherence": adherence}


@pytest.mark.parametrize(("scenario", "fatigue_end"), [("baseline", 1000), ("no_fatigue", 0)])
def test_a_replaced_risk_sector_matches_vensims_own_output(shared, scenario, fatigue_end):
    folder = shared / "reference/covidglobal"
    saved = pd.read_csv(folder / "v60_vensim_daily.csv.gz").query("scenario == @scenario")
    saved = saved.set_index(["country", "day"]).to_xarray()
    countries = list(saved["country"].values)
    panel = read_vensim_folder(shared / "data/covidglobal/Data", countries)
    model = replace(
        build(risk=replace(SECTORS["risk"], rates=older_risk_response)),
        clock=lambda p: Clock(p.day_zero, p.day_zero, p.day_zero + pd.Timedelta(days=380)),
    )
    model = with_constants(model, {"fatigue_end": fatigue_end})
    table = pd.read_csv(folder / "v60_parameters.csv").fillna({"element": ""})
    table = table.set_index(["parameter", "element"])["value"]
    point = {p.name: table[p.source][[""] if p.shared else countries] for p in model.parameters}

    ours = simulate(Problem(model, panel, vensim=True, fitting=False), point).isel(
        date=slice(30, None)
    )
    names = {source: name for name, source in model.sources.items() if source in saved}
    for series, ours_name in (("Infection", "reported_cases"), ("Death", "reported_deaths")):
        names[f"SimFlowOverTime[{series}]"] = ours_name
        names[f"SimCmltOverTime[{series}]"] = f"total_{ours_name}"
    assert len(names) == 14
    for source, name in names.items():
        expected = saved[source].to_numpy()
        error = np.abs(ours[name].to_numpy() - expected).max(1)
        assert (error <= 1e-6 * np.abs(expected).max(1)).all(), source
