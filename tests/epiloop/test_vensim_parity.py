"""The command line against results of the authors' own model."""

import numpy as np
import pandas as pd
import pytest

import epiloop

PUBLISHED = ("nations-2020", "--params", "published")
SCENARIOS = {
    "projection": [],
    "no_fatigue": ["Time to Stop Adherence Fatigue=0"],
    "vaccination_listing": ["Vaccine Start Time=444", "Vaccination Period=365", "frac rampup=0.1"],
    "responsive_listing": ["response_policy_start=2021-01-01", "Response Policy Weight=0.2"],
}


def worst_error(ours, theirs):
    theirs = theirs.set_index(["country", "day"])
    ours = ours.set_index(["country", "day"]).loc[theirs.index, theirs.columns]
    peak = theirs.abs().groupby("country").transform("max")
    return ((ours - theirs).abs() / peak.where(peak > 0, 1.0)).to_numpy().max()


def terms(out):
    lines = [line.split() for line in out.splitlines()]
    return {words[0]: float(words[1]) for words in lines if len(words) == 2}


def test_simulate_matches_every_column_of_the_baseline(cli, reference, tmp_path):
    assert cli("simulate", *PUBLISHED, "--vensim", "--out", tmp_path / "run.csv").status == 0
    ours = pd.read_csv(tmp_path / "run.csv")
    assert list(ours.columns[:3]) == ["country", "day", "date"]
    assert worst_error(ours, pd.read_csv(reference / "v62_baseline_daily.csv.gz")) < 1e-6

    # The baseline file leaves out 20 countries, but the world's totals have all 91.
    world = pd.read_csv(reference / "v62_global_daily.csv").set_index("day")
    totals = ours.groupby("day")[["Cumulative Cases", "Cumulative Deaths"]].sum()
    np.testing.assert_allclose(totals, world[["Global Cases", "Global Deaths"]], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_set_gives_the_reference_scenarios(cli, reference, tmp_path, scenario):
    theirs = pd.read_csv(reference / "v62_scenarios_daily.csv.gz").query("scenario == @scenario")
    changes = [word for change in SCENARIOS[scenario] for word in ("--set", change)]
    where = ["--regions", ",".join(theirs["country"].unique()), "--until", "2021-06-30"]
    result = cli("simulate", *PUBLISHED, "--vensim", *where, *changes, "--out", tmp_path / "a.csv")
    assert result.status == 0
    assert "held at their last reported value" in result.err
    assert worst_error(pd.read_csv(tmp_path / "a.csv"), theirs.drop(columns="scenario")) < 1e-6


@pytest.mark.slow
def test_a_named_scenario_matches_the_reference(nations, reference):
    theirs = pd.read_csv(reference / "v62_scenarios_daily.csv.gz")
    wanted = theirs.query("scenario == 'vaccination_listing' and country == 'Germany'")
    options = {"until": "2021-06-30", "scenario": "vaccination", "vensim": True}
    run = epiloop.simulate(nations, "published", regions=["Germany"], **options)
    np.testing.assert_allclose(
        run["Cumulative Deaths"][0, -1], wanted["Cumulative Deaths"].iloc[-1], rtol=1e-6
    )


def test_compare_gives_the_payoff_by_term(cli, reference):
    result = cli("compare", *PUBLISHED, "--against", reference / "v62_baseline_daily.csv.gz")
    wanted = {
        "cases": -150337.013782,
        "deaths": -61262.126684,
        "excess_deaths": -742.796846,
        "prior": -2770.322502,
        "InpAveErr": -0.188223,
        "payoff": -215112.448036,
    }
    assert terms(result.out) == pytest.approx(wanted, abs=1e-3)
    assert "-2523.999" in next(line for line in result.out.splitlines() if "Austria" in line)
    assert result.status == 0


def test_compare_with_the_window_of_the_data(cli, shared):
    found = terms(cli("compare", *PUBLISHED, "--window", "data").out)
    assert found["payoff"] == pytest.approx(-214633.71, abs=0.01)
    assert "InpAveErr" not in found


def test_compare_finds_where_a_wide_export_first_parts(cli, reference, tmp_path):
    long = pd.read_csv(reference / "v62_baseline_daily.csv.gz").query("country == 'Austria'")
    wide = long.set_index("day")[["Death Rate", "Mu[Death]", "Susceptible"]].T
    wide.index = ["Death Rate[Austria]", "Mu[Austria,Death]", "Not Ours[Austria]"]
    wide.loc["Mu[Austria,Death]", 200:] *= 1.01
    wide.loc["Death Rate[Austria]", 300:] *= 1.5
    wide.to_csv(tmp_path / "wide.csv", index_label="Time")
    command = ("compare", *PUBLISHED, "--regions", "AUT", "--against", tmp_path / "wide.csv")
    result = cli(*command)
    assert result.status == 1
    assert "first in Mu[Death] for Austria on day 200" in result.out
    assert "Not compared: the variables Not Ours" in result.out
    assert cli(*command, "--tolerance", 0.5).status == 0
