from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special

import epiloop
from epiloop.analysis.forecasting.forecast import forecast
from epiloop.analysis.forecasting.scenarios import Intervention, Scenario
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.schema import tidy_evidence, tidy_variants
from epiloop.data_pipeline.storing import day_numbers
from epiloop.models import burden
from epiloop.models.burden.pandemic import guide, variants
from epiloop.models.choices.settings import with_constants
from epiloop.models.priors.prior import Prior
from epiloop.models.problems.problem import Problem
from epiloop.models.simulation import simulate, simulate_evidence

DATES = pd.date_range("2020-03-01", "2022-09-30", name="date", unit="ns")
REGIONS, PEOPLE = ["US-OH", "US-UT", "Elsewhere"], 5e6
WAVES = {"2020-04-20": 300, "2020-12-10": 1500, "2021-09-10": 1200, "2022-01-15": 6000}
NAMES = ["true_cases", "true_deaths", "share_infected", "reported_cases", "reported_deaths"]
NAMES += ["current_ifr", "susceptible", "daily_infections"]


def waves(lag=0):
    days = day_numbers(DATES)[:, None] - day_numbers(list(WAVES)) - lag
    return np.exp(-((days / 25.0) ** 2) / 2) @ list(WAVES.values()) + 150


def sequences(region, names, day, time=6.0):
    dates = pd.date_range("2021-01-04", "2022-03-01", freq="14D")
    share = special.expit((dates - pd.Timestamp(day)).days / time)
    rows = {"region": region, "date": dates, "total_sequences": 200}
    parts = zip(names, (1 - share, share), strict=True)
    return tidy_variants(
        pd.concat(pd.DataFrame(rows | {"variant": k, "share": x}) for k, x in parts)
    )


@pytest.fixture(scope="module")
def panel():
    """Ohio has vaccinations and sequences, Utah neither, and the third is in no country."""
    doses = np.where(DATES.year == 2021, 0.002 * PEOPLE, 0.0) * np.array([[1], [np.nan], [np.nan]])
    series = {"cases": waves(), "deaths": waves(10) * np.where(DATES.year < 2022, 0.012, 0.002)}
    series = {k: np.tile(x, (3, 1)) for k, x in series.items()} | {"vaccinations": doses}
    series["tests"] = np.full((3, len(DATES)), 0.003 * PEOPLE)
    known = {"name": REGIONS, "population": PEOPLE, "age_effect": 1.5, "obesity": 25, "chronic": 14}
    arrays = {name: (("region", "date"), x) for name, x in series.items()}
    return Panel(
        xr.Dataset(arrays, {"region": REGIONS, "date": DATES}),
        pd.DataFrame(known, pd.Index(REGIONS, name="region")),
        variants=sequences("US-OH", ("Delta", "Omicron"), "2022-01-20"),
    )


@pytest.fixture(scope="module")
def problem(panel):
    return Problem(burden.MODEL, panel)


def typical(problem):
    point = {p.name: p.typical for p in problem.model.parameters}
    return xr.Dataset(point).expand_dims(region=problem.regions)


@pytest.fixture(scope="module")
def run(problem):
    def changed(scenario="baseline", problem=problem, **constants):
        both = [scenario, Scenario("changed", (Intervention(set=constants),))]
        options = {"draws": 1, "variables": NAMES, "until": "2022-10-31"}
        return forecast(problem, typical(problem), scenario=both, **options).isel(draw=0)[NAMES]

    return changed


def test_back_calculation_keeps_the_total_and_undoes_the_delay():
    flow = waves()[:, None]
    reports = guide._delayed(flow, 10.5)
    reports[:] = reports * np.resize([1.4, 1.3, 1.2, 1.1, 1, 0.6, 0.4], len(flow))[:, None]
    found = guide.back_calculated(guide.daily_level(reports, 21), 10.5)
    np.testing.assert_allclose(found[40:-40], flow[40:-40], rtol=0.06)
    reports[500] += 1e5
    spread = guide.without_backlogs(reports)
    assert spread.sum() == pytest.approx(reports.sum()) and spread[500] < 2 * reports[499]


@pytest.mark.parametrize(
    ("name", "rung"),
    [
        *{"others": 0, "B.1.1.7": 1, "20J (Gamma, V3)": 1, "B.1.617.2": 2, "Omicron": 3}.items(),
        *{
            "21L (Omicron)": 4,
            "Omicron (BA.2.12.1)": 4,
            "BA.4/5": 5,
            "Omicron (BA.2.75)": 6,
        }.items(),
        ("Kappa", None),
    ],
)
def test_variants_are_known_by_their_usual_names(name, rung):
    found = variants.rung_of(name)
    assert np.isnan(found) if rung is None else found == rung


def test_a_region_borrows_from_its_country_or_the_world_and_says_so(panel, problem):
    steps = problem.inputs.steps
    passed = problem.dates[(steps["omicron_or_later"] > 0.5).argmax(axis=0)] + pd.Timedelta(days=7)
    assert abs(passed - pd.DatetimeIndex(["2022-01-20", "2022-01-20", "2021-12-24"])).days.max() < 4
    share = steps["observed_vaccinations"].sum(axis=0) / PEOPLE
    np.testing.assert_allclose(share, [0.73, 0.73, 0.68], atol=0.005)
    assert {(x.region, x.reason) for x in burden.MODEL.limits(panel)} == {
        (region, f"has no data on {kind}, and borrows those of {lender}.")
        for region, lender in (("US-UT", "USA"), ("Elsewhere", "the world"))
        for kind in ("variants", "vaccinations")
    }
    alone = replace(problem, panel=panel.select(["US-UT"])).inputs.steps
    for name, series in alone.items():
        np.testing.assert_allclose(series[:, 0], steps[name][:, 1], err_msg=name)


def test_what_has_not_happened_is_neither_estimated_nor_foreseen(panel):
    early = Problem(burden.MODEL, panel.select(until="2020-10-31"), until=DATES[-1], fitting=False)
    assert not {"delta_level", "later_fatality"} & {p.name for p in early.model.parameters}
    assert not early.inputs.steps["delta_or_later"].any()
    assert not early.inputs.steps["observed_vaccinations"].any()


def test_a_state_has_the_prior_of_a_country_and_shares_most_of_it(problem):
    prior = Prior(problem)
    for name in ("care_seeking", "fatality"):
        own = prior.by_region.width[:, [p.name for p in prior.regional].index(name)]
        shared = problem.model.quantity(f"{name}_in_USA").sd
        assert np.hypot(own[0], shared) == pytest.approx(own[2]) and shared > own[0]
    point = typical(problem)
    usual, higher = (
        simulate(problem, point.assign(fatality_in_USA=x), ["prior_ifr"], dates=["2020-08-01"])
        for x in (1.0, 2.0)
    )
    np.testing.assert_allclose((higher / usual)["prior_ifr"][:, 0], [2, 2, 1], rtol=1e-6)


def test_infections_follow_the_reports_and_count_reinfections(panel, problem, run):
    found = run()
    for name in ("cases", "deaths"):
        days = {"date": slice("2020-04-01", "2022-08-15")}
        seen = panel.series[name].sel(days)
        assert abs(np.log(found[f"reported_{name}"].sel(days) / seen)).median() < 0.03
        assert (found[f"true_{name}"].sel(date=DATES[-1]) > panel.series[name].sum("date")).all()
        assert np.isfinite(problem.terms[name].value).sum(axis=0).max() <= 5  # not counted twice
    ohio = found.sel(region="US-OH")
    ever, all_ = ohio["share_infected"] * PEOPLE, ohio["true_cases"]
    assert all_.sel(date="2020-07-01") < 1.02 * ever.sel(date="2020-07-01")
    assert all_[-1] > 1.2 * ever[-1] and (np.diff(ever) >= 0).all()
    assert (
        ohio["current_ifr"].sel(date="2022-04-01") < ohio["current_ifr"].sel(date="2020-11-01") / 8
    )


def test_a_scenario_replays_the_drift_and_so_can_change_the_past(run):
    usual = run()
    xr.testing.assert_allclose(run(transmission_multiplier=1), usual, rtol=1e-6)
    deaths = [
        x["true_deaths"][:, -1] for x in (run("earlier-vaccination"), usual, run("no-vaccination"))
    ]
    assert (deaths[0] < 0.99 * deaths[1]).all() and (deaths[2] > 1.3 * deaths[1]).all()
    later = Scenario("later", (Intervention(multiply={"transmission_rate": 0.5}, start=DATES[-1]),))
    changed, past = run(later), {"date": slice(None, DATES[-2])}
    xr.testing.assert_allclose(changed.sel(past), usual.sel(past), rtol=1e-6)
    assert (changed["daily_infections"][:, -1] < usual["daily_infections"][:, -1] / 2).all()


def test_boosters_are_read_and_lower_the_risk(panel, tmp_path):
    table = panel.series.sel(region="US-OH").to_dataframe().assign(population=PEOPLE, country="USA")
    table["total_boosters"] = (0.005 * PEOPLE * (DATES >= "2022-01-01").cumsum()).clip(max=3e6)
    table.assign(region="Ohio").to_csv(tmp_path / "ohio.csv")
    epiloop.prepare(tmp_path / "ohio.csv", tmp_path / "data")
    read = epiloop.load(tmp_path / "data")
    assert read.series["boosters"].sum() == 3e6 and list(read.constants["country"]) == ["USA"]
    plain = replace(read, series=read.series.drop_vars("boosters"))
    boosted, waned = (
        simulate(
            x := Problem(burden.MODEL, data), typical(x), ["share_susceptible", "left_by_vaccines"]
        ).sel(date="2022-05-01")
        for data in (read, plain)
    )
    assert "fatality_in_USA" in {p.name for p in x.model.parameters}
    ratio = boosted / waned
    assert ratio["share_susceptible"] < 0.95
    assert ratio["share_susceptible"] * ratio["left_by_vaccines"] < 0.95  # deaths an exposure


@pytest.mark.slow
def test_a_survey_finds_fewer_by_an_assay_that_fades(panel):
    rows = {"region": "US-OH", "kind": "seroprevalence", "start": "2021-07-01", "end": "2021-07-01"}
    rows |= {"value": [0.1, 0.2, 0.3], "assay": ["Abbott", "", "Roche"], "antibody": "anti-N"}
    surveyed = Problem(burden.MODEL, replace(panel, evidence=tidy_evidence(pd.DataFrame(rows))))
    point = typical(surveyed)
    found = simulate_evidence(surveyed, point, np.random.default_rng(0))["expected"]
    ever = simulate(surveyed, point, ["share_infected"], dates=["2021-06-17"])["share_infected"][
        0, 0
    ]
    abbott, other, roche = found.values / float(ever)
    assert 0.3 < abbott < 0.6 and abbott < other < roche and 0.85 < roche < 1


def test_data_beyond_the_model_get_a_warning(panel):
    late = replace(panel, series=panel.series.assign_coords(date=DATES + pd.Timedelta(days=365)))
    odd = replace(panel, variants=sequences("US-OH", ("Delta", "Zeta 9"), "2021-06-01"))
    quiet = replace(panel, series=panel.series.where(panel.series["date"] < DATES[-200], 0))
    for data, words in ((late, "after March 2023"), (odd, "Zeta 9"), (quiet, "nothing since")):
        assert any(x.grave and words in x.reason for x in burden.MODEL.limits(data))


@pytest.mark.slow
def test_without_following_the_epidemic_is_the_equations_own(panel):
    free = with_constants(burden.MODEL, {"follow_reports": 0})
    early = panel.select(["US-OH"], until="2020-09-30")
    late = early.series["date"] > pd.Timestamp("2020-07-01")
    surge = replace(early, series=early.series.assign(cases=early.series["cases"] * (1 + late)))
    usual, higher = (Problem(free, data) for data in (early, surge))
    assert np.isfinite(usual.terms["cases"].value).sum() > 25
    assert not usual.inputs.followed["deaths"].any()
    found = [simulate(x, typical(x), ["true_cases"])["true_cases"][0, -1] for x in (usual, higher)]
    assert found[0] > 1e4 and found[1] == pytest.approx(float(found[0]), rel=0.05)


@pytest.mark.slow
def test_a_constant_that_is_set_on_given_parameters_changes_the_past(panel):
    early = panel.select(["US-OH"], until="2020-09-30")
    point = typical(Problem(burden.MODEL, early)).isel(region=0, drop=True)
    usual, slower = (
        epiloop.simulate(early, point, model="burden", set={"transmission_multiplier": x})
        for x in (1.0, 0.8)
    )
    assert slower["true_cases"][0, -1] < 0.7 * usual["true_cases"][0, -1]


def test_a_region_with_deaths_alone_is_told_so(panel):
    bare = replace(panel, series=panel.series.assign(cases=panel.series["cases"] * np.nan))
    problem = Problem(burden.MODEL, bare)
    assert not problem.unusable() and "has no cases" in problem.inputs.notes["US-UT"]
    assert all(np.isfinite(x).all() for x in problem.inputs.steps.values())


def test_few_reports_of_omicron_get_a_note(panel):
    unseen = replace(panel, series=panel.series.assign(cases=panel.series["cases"] / 100))
    told = [
        any("spread freely" in x.reason for x in burden.MODEL.limits(y)) for y in (panel, unseen)
    ]
    assert told == [False, True]
