import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import epiloop
from epiloop.analysis.forecasting.hubverse import QUANTILES
from epiloop.analysis.validation.backtest import as_weeks
from epiloop.analysis.validation.hub_scores import score_tables, scored_weeks
from epiloop.analysis.validation.study import Study
from epiloop.models.evidence import excess_deaths

DATES = ["2020-05-16", "2020-06-10"]  # a Saturday and a Wednesday
QUICK = ["--model", "toy_epidemic:MODEL", "--method", "map", "--restarts", 0, "--horizons", 2]


@pytest.fixture(scope="module")
def table(toy):
    panel = toy.world(2)[0].panel
    table = panel.series[["cases", "deaths"]].to_dataframe().reset_index()
    return table.join(panel.constants["population"], on="region")


@pytest.fixture
def backtest(command, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table.to_csv("reports.csv", index=False)

    def run(data, out, *words, status=0):
        found, text = command("validate", "backtest", data, "--out", out, *QUICK, *words)
        assert found == status, text
        return text if status else pd.read_csv(f"{out}/forecasts.csv")

    return run


def test_nothing_after_a_date_reaches_its_forecast(backtest, table, tmp_path):
    plain = backtest("reports.csv", "plain", "--dates", DATES[1])
    later = table["date"] > DATES[1]
    changed = table.assign(cases=table["cases"].mask(later, 9 * table["cases"]))
    changed.loc[changed["date"] == "2020-06-12", "deaths"] = -200  # a repair would reach back
    changed.to_csv("changed.csv", index=False)
    pd.testing.assert_frame_equal(backtest("changed.csv", "changed", "--dates", DATES[1]), plain)

    (tmp_path / "files").mkdir()
    table[~later].to_csv(f"files/reports-{DATES[1]}.csv", index=False)
    table.assign(cases=2 * table["cases"]).to_csv("files/reports-2020-07-20.csv", index=False)
    pd.testing.assert_frame_equal(backtest("files", "dated", "--dates", DATES[1]), plain)
    weeks = pd.read_csv("dated/weeks.csv").query("series == 'cases' and region == 'Isle 0'")
    week = table.query("region == 'Isle 0' and '2020-06-07' <= date <= '2020-06-13'")
    assert set(weeks.query("horizon == 1")["actual"]) == {2 * week["cases"].sum()}


def test_it_resumes_and_scores_a_hubs_file_like_its_own(backtest, monkeypatch):
    first = backtest("reports.csv", "out", "--dates", DATES[0]).query("forecast == 'toy'")
    names = {"forecast": "model", "date": "forecast_date", "series": "target"}
    first.rename(columns=names).assign(forecast_date="2020-05-18").to_csv("team.csv", index=False)
    fitted, fit = [], Study.fit
    monkeypatch.setattr(Study, "fit", lambda *given: fitted.append(given[1][:10]) or fit(*given))
    backtest("reports.csv", "out", "--dates", ",".join(DATES), "--against", "team.csv")
    assert fitted == DATES[1:]
    scores = pd.read_csv("out/backtest.csv").set_index(["series", "forecast"]).loc["cases"]
    assert scores["weeks"].to_dict() == {"toy": 8, "carried-forward": 8, "toy (given)": 4}
    assert scores.at["toy (given)", "wis_log_ratio"] == pytest.approx(1)
    assert "another check" in backtest(
        "reports.csv", "out", "--dates", DATES[0], "--seed", 1, status=2
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "--dates"),
        (["--dates", "May"], "YYYY-MM-DD"),
        (["--dates", "2020-07-18"], "No week after 2020-07-18"),
        (["--dates", DATES[0], "--against", "reports.csv"], "no column target"),
        (["--dates", DATES[0], "--horizons", 0], "horizons"),
    ],
)
def test_what_cannot_be_scored_is_refused_before_any_fit(backtest, tmp_path, words, message):
    assert message in backtest("reports.csv", "out", *words, status=2)
    assert not (tmp_path / "out").exists()


def test_scores_are_those_worked_by_hand():
    ends = pd.to_datetime(["2021-01-09", "2021-01-16"])
    keys = {"date": ends[0], "series": "cases", "region": "A"}
    rows = [
        keys | {"forecast": name, "target_end_date": end, "quantile": level, "value": value}
        for name, value in (("high", 19), ("low", 4))
        for end in ends
        for level in QUANTILES
    ]
    index = pd.MultiIndex.from_product([["cases"], ["A"], ends])
    truth = pd.Series([9, -5], index)  # a negative week is no target
    table = score_tables(scored_weeks(pd.DataFrame(rows), truth, "high"), "high")["backtest"]
    # With no spread, the WIS is the absolute error.
    expected = [[1, 10, np.log(2), 0, 0, 1, 1, 1], [1, 5, np.log(2), 0, 0, -1, 2, 1]]
    np.testing.assert_allclose(table.drop(columns=["series", "forecast"]), expected)


@pytest.mark.slow
def test_a_cluster_gives_the_local_forecasts(backtest):
    from distributed import LocalCluster

    local = backtest("reports.csv", "out", "--dates", ",".join(DATES))
    shutil.rmtree("out")
    quiet = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=1, threads_per_worker=2, **quiet) as cluster:
        address = ["--scheduler", cluster.scheduler_address]
        remote = backtest("reports.csv", "out", "--dates", ",".join(DATES), *address)
    pd.testing.assert_frame_equal(remote, local)


def test_a_daily_truth_is_added_up_to_whole_weeks():
    days = pd.date_range("2021-03-05", "2021-03-22")
    keys = pd.MultiIndex.from_product(
        [["cases"], ["A"], days], names=["series", "region", "target_end_date"]
    )
    weeks = as_weeks(pd.Series(10.0, keys), "truth.csv")
    assert weeks["cases", "A"].to_dict() == {days[8]: 70, days[15]: 70}
    assert as_weeks(weeks, "truth.csv").equals(weeks)


def test_each_refit_has_the_users_priors_and_the_evidence_of_its_time(toy, table, monkeypatch):
    model = replace(toy.MODEL, evidence=(excess_deaths(),))
    excess = pd.DataFrame(
        {"start": ["2020-04-01", "2020-05-01"], "end": ["2020-04-30", "2020-05-31"]}
    )
    excess = excess.assign(region="Isle 0", kind="excess_deaths", value=100)
    narrow = {"detected": {"distribution": "Uniform", "low": 0.6, "high": 0.61}}
    seen = {}

    def refit(problems, *_, **__):
        seen.update(problems)
        return epiloop.Results({}, {}, [])

    monkeypatch.setattr("epiloop.analysis.validation.backtest.backtest", refit)
    notes = epiloop.validate.backtest(
        table, dates=DATES, model=model, priors=narrow, evidence=excess
    ).notes
    assert [len(problem.evidence) for problem in seen.values()] == [1, 2]
    assert [x.model.quantity("detected").prior[""] for x in seen.values()] == [
        narrow["detected"]
    ] * 2
    assert "may have been published later" in notes[-1]
