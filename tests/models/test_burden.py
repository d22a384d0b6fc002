from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from epiloop.analysis.forecasting.forecast import forecast
from epiloop.analysis.forecasting.scenarios import BUILT_IN, Intervention, Scenario
from epiloop.analysis.synthetic.burden_world import burden_world
from epiloop.data_pipeline.errors import InputError
from epiloop.models.burden import build
from epiloop.models.problems.problem import Problem
from epiloop.models.simulation import simulate

MODEL = build(edition=1)
NAMES = [*MODEL.totals, "daily_infections", "daily_deaths", "reported_cases", "reported_deaths"]
NAMES += ["susceptible", "immune", "vaccinated", "current_ifr", "reproduction_number"]
NAMES += ["growth_rate", "contacts"]


@pytest.fixture(scope="module")
def world():
    return burden_world()


@pytest.fixture(scope="module")
def run(world):
    """Simulate with some constants changed, which all share one compilation."""

    def changed(scenario=None, parameters=world.parameters, until=None, **constants):
        scenario = scenario or Scenario("changed", (Intervention(set=constants),))
        problem = Problem(MODEL, world.panel)
        found = forecast(
            problem, parameters, scenario=scenario, until=until, draws=1, variables=NAMES
        )
        return found.isel(draw=0)

    return changed


def with_series(panel, **series):
    return replace(panel, series=panel.series.assign(series))


def test_everyone_is_counted_once(world, run):
    found = run(immunity_duration=100, vaccine_start="2020-06-01", vaccination_period=400)
    everyone = found["susceptible"] + found["immune"] + found["vaccinated"]
    people = world.panel.constants["population"].to_xarray()
    np.testing.assert_allclose(everyone / people, 1)
    last = found.isel(date=-1)
    assert (last["vaccinated"] > 0.1 * people).all()
    assert (last["share_infected"] * people < 0.9999 * last["true_cases"]).all()  # reinfections


def test_without_a_response_the_epidemic_has_its_final_size(world, run):
    typical = {
        p.name: 0.0 if p.walk else p.typical for p in Problem(MODEL, world.panel).model.parameters
    }
    point = world.parameters.assign({k: world.parameters[k] * 0 + x for k, x in typical.items()})
    point["transmission_rate"] = 0 * point["transmission_rate"] + 0.4
    still = {"isolation_effect": 0, "weather_sensitivity": 0, "imports": 0, "dread": 0}
    still |= {"heterogeneity": 0, "drift_step": 0}
    found = run(parameters=point, until="2021-06-01", immunity_duration=1e12, **still)
    np.testing.assert_allclose(found["reproduction_number"].max("date"), 1.6)
    share = found["share_infected"].isel(date=-1)
    np.testing.assert_allclose(share, 1 - np.exp(-1.6 * share), rtol=0.01)

    early = found.isel(region=0).dropna("date", subset=["growth_rate"]).isel(date=slice(25, 35))
    growth = np.diff(np.log(early["daily_infections"]))
    np.testing.assert_allclose(growth, early["growth_rate"][1:], rtol=0.02)


def test_the_ifr_is_that_of_the_day_when_it_does_not_change(run):
    found = run(first_fatality=1).isel(date=-1)
    np.testing.assert_allclose(found["ifr"], found["current_ifr"])
    assert (found["true_deaths"] < found["ifr"] * found["true_cases"]).all()


def test_stopping_tests_hides_deaths_and_does_not_make_them_jump(run):
    stop = Scenario("stop", (Intervention(multiply={"test_multiplier": 0}, start="2020-07-01"),))
    usual, untested = (run(x) for x in (None, stop))
    week = {"date": slice("2020-07-01", "2020-07-07")}
    np.testing.assert_allclose(
        untested["daily_deaths"].sel(week), usual["daily_deaths"].sel(week), rtol=0.01
    )
    assert (untested["reported_cases"].sel(week) == 0).all()
    assert (untested["true_deaths"][:, -1] > usual["true_deaths"][:, -1]).all()


def test_the_built_in_scenarios_go_the_right_way(run):
    deaths = {name: run(name, until="2021-03-01")["true_deaths"][:, -1] for name in BUILT_IN}
    for name in ("responsive", "vaccination", "responsive-vaccination", "no-fatigue"):
        assert deaths[name].sum() < deaths["baseline"].sum(), name
    assert not np.allclose(deaths["early-testing"], deaths["baseline"])


def test_a_region_without_tests_gets_the_usual_number(world):
    tests = world.panel.series["tests"]
    problem = Problem(
        MODEL, with_series(world.panel, tests=tests.where(tests["region"] != "Brisca"))
    )
    assert not problem.unusable()
    assert list(problem.inputs.notes) == ["Brisca"]
    assumed = problem.inputs.steps["tests_per_person"][:, 1]
    assert 0 < assumed[0] < 1e-4 < assumed[-1] < 1e-2


def test_fewer_tests_than_cases_are_a_gap(world):
    tests = world.panel.series["tests"]
    spring = (tests["date"] >= pd.Timestamp("2020-06-01")) & (
        tests["date"] < pd.Timestamp("2020-07-01")
    )
    whole, broken = (
        Problem(MODEL, with_series(world.panel, tests=x)).inputs.steps["tests_per_person"]
        for x in (tests, tests.where(~spring, 1.0))
    )
    day = Problem(MODEL, world.panel).dates.get_loc("2020-06-15")
    np.testing.assert_allclose(np.log(broken[day] / whole[day]), 0, atol=0.7)


def test_a_region_is_the_same_alone_and_ignores_the_one_excess_figure(world):
    alone = world.panel.select(["Aldermoor"])
    figure = {"excess_deaths": 1e6, "excess_from": alone.dates[0], "excess_until": alone.dates[-1]}
    alone = replace(alone, constants=alone.constants.assign(**figure))
    assert "excess_deaths" not in Problem(MODEL, alone).constants
    found = [
        simulate(Problem(MODEL, panel), world.parameters, ["true_deaths"]).sel(region="Aldermoor")
        for panel in (alone, world.panel)
    ]
    np.testing.assert_allclose(*(x["true_deaths"] for x in found))


@pytest.fixture(scope="module")
def vaccinating(world):
    """Forecast a world in which all regions but Brisca gave 0.3% a dose a day from 1 July."""
    series, people = world.panel.series, world.panel.constants["population"].to_xarray()
    doses = (0.003 * people).where(series["date"] >= pd.Timestamp("2020-07-01"))
    panel = with_series(world.panel, vaccinations=doses.where(doses["region"] != "Brisca"))

    def changed(scenario=None, **constants):
        both = [scenario or "baseline", Scenario("changed", (Intervention(set=constants),))]
        options = {"until": "2021-01-31", "draws": 1, "variables": NAMES}
        found = forecast(Problem(MODEL, panel), world.parameters, scenario=both, **options)
        return found.assign(share=found["vaccinated"] / people).isel(draw=0)

    return changed


def test_a_campaign_adds_to_observed_vaccinations_and_spares_the_past(world, run, vaccinating):
    usual, campaign = vaccinating(), vaccinating("vaccination")
    paper = run("vaccination", until="2021-01-31")["vaccinated"]
    early = {"date": slice(None, "2020-11-30")}  # before the willing run short
    xr.testing.assert_allclose(
        *(x.sel(early) for x in (campaign["vaccinated"], usual["vaccinated"] + paper))
    )
    assert (campaign["true_deaths"][:, -1] < usual["true_deaths"][:, -1]).all()

    other = vaccinating("vaccination", vaccine_refusers=0.9, vaccination_priority=3)
    past = {"date": slice(None, world.panel.dates[-1])}
    xr.testing.assert_allclose(other[NAMES].sel(past), usual[NAMES].sel(past), rtol=1e-12)
    assert other.attrs["counterfactual"] == 0
    xr.testing.assert_allclose(*(x["share"].drop_sel(region="Brisca") for x in (other, usual)))
    steps = np.diff(np.log(other["current_ifr"].sel(date=slice("2020-08-01", None))))
    assert -0.05 < steps.min() < 2 * np.diff(np.log(usual["current_ifr"][:, -200:])).min()


def test_the_past_without_vaccines_and_with_them_a_month_earlier(run, vaccinating, caplog):
    usual, none, sooner = map(vaccinating, (None, "no-vaccination", "earlier-vaccination"))
    xr.testing.assert_allclose(none[NAMES], run(until="2021-01-31")[NAMES])
    np.testing.assert_allclose(sooner["share"][:, :-30], usual["share"][:, 30:])
    deaths = [float(x["true_deaths"][:, -1].sum()) for x in (sooner, usual, none)]
    assert deaths == sorted(set(deaths))
    with pytest.raises(InputError, match="moves all the doses"):
        vaccinating(Scenario("x", (Intervention({"vaccination_lead": 7}, start="2020-08-01"),)))
    run("no-vaccination")
    assert "The data have no vaccinations" in caplog.text
