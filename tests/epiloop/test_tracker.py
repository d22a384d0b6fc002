"""The Monday job, on epidemics that a renewal process made."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import epiloop
from epiloop._data import load_for
from epiloop.analysis.forecasting.trends import direction, trend_sentence, trends
from epiloop.analysis.synthetic.renewal import LAST, renewal_epidemic, step
from epiloop.models.tracker import MODEL
from epiloop.models.tracker.damping import learn_damping

FLAT = np.ones(84)
NUMBERS = {"Up": step(0.8, 1.3, 14), "Down": step(1.3, 0.8, 28)}
AHEAD = ["--until", (LAST + pd.Timedelta(weeks=4)).date(), "--hubverse"]


def by_week(table):
    sums = table.filter(["cases", "deaths", "admissions"]).rolling(7).sum()
    return table.assign(**sums)[table["date"].dt.day_of_week == 5]


@pytest.fixture(scope="module")
def table():
    """Two epidemics with a step in R, and steady ones of 7,350 cases a week that are awkward."""
    rng = np.random.default_rng(0)
    parts = {name: renewal_epidemic(name, number, rng) for name, number in NUMBERS.items()}
    for name in ("Late", "Backlog", "Zeros", "Handful", "Short", "Unpeopled"):
        parts[name] = renewal_epidemic(name, FLAT, rng)
    parts["Late"]["cases"] = (parts["Late"]["cases"] * np.r_[FLAT[4:], 0.8, 0.6, 0.4, 0.15]) // 1
    parts["Backlog"].loc[81, "cases"] += 20_000
    parts["Zeros"][["cases", "deaths"]] = 0
    parts["Handful"] = parts["Handful"].assign(cases=rng.poisson(0.1, 84), deaths=0)
    parts["Short"] = parts["Short"].tail(18)
    parts["Unpeopled"]["population"] = np.nan
    parts["Wards"] = renewal_epidemic("Wards", FLAT, rng, series=["admissions"])
    return pd.concat(parts.values(), ignore_index=True)


@pytest.fixture(scope="module")
def fit(table, tmp_path_factory):
    return epiloop.fit(table, model="tracker", out=tmp_path_factory.mktemp("tracker") / "run")


def test_r_and_the_direction_follow_a_step(fit):
    assert fit.diagnostics.converged
    found = pd.read_csv(fit.folder / "by-date.csv", parse_dates=["date"])
    assert list(found) == ["region", "date", "variable", "median", "lower", "upper"]
    assert found["variable"].nunique() == 4
    for region, number in NUMBERS.items():
        rows = found[(found["region"] == region) & (found["variable"] == "reproduction_number")]
        truth = number[(rows["date"] - LAST).dt.days - 1]
        assert ((rows["lower"] <= truth) & (truth <= rows["upper"])).mean() >= 0.9
        assert (rows["upper"] - rows["lower"]).mean() < 0.4
    trends = pd.read_csv(fit.folder / "trends.csv", index_col="region")
    assert trends["direction"][["Up", "Down", "Late"]].tolist() == ["rising", "falling", "unclear"]
    assert trends.at["Down", "halving_time_lower"] < 18.5 < trends.at["Down", "halving_time_upper"]
    assert trend_sentence(trends.loc["Up"]).startswith("rising, doubling in")
    assert np.isnan(trends.at["Late", "doubling_time"])


def test_awkward_regions_get_forecasts_to_match(fit, cli, tmp_path):
    assert "three weeks" in fit.left_out["Short"]
    result = cli("forecast", fit.folder, *AHEAD, "--out", tmp_path)
    assert result.status == 0
    assert "Infections assume that 35% of them become cases" in result.out
    assert "Late has cases that look incomplete" in result.out
    assert "Backlog has cases that look like a backlog (2022-03-03)" in result.out
    hub = pd.read_csv(tmp_path / "hubverse.csv")
    assert hub["value"].dtype == int
    hub = hub.set_index(["target", "horizon", "output_type_id", "location"])["value"].sort_index()
    first = hub["wk inc case", 1, 0.5]
    np.testing.assert_allclose(first[["Late", "Backlog", "Unpeopled"]], 7350, rtol=0.25)
    assert (first["Zeros"], hub["wk inc death", 4, 0.5, "Handful"]) == (0, 0)
    sparse = hub["wk inc case", 4].unstack()[["Zeros", "Handful"]].max(axis=1)
    assert sparse[0.75] <= 5
    assert sparse[0.975] < 60  # from 400 such skewed draws, it is 15 to 45 by the seed
    assert hub["wk inc hosp", 1, 0.5].to_dict() == {"Wards": pytest.approx(420, rel=0.25)}
    assert "Wards" not in first
    widths = hub["wk inc case", :, 0.95, "Down"] / hub["wk inc case", :, 0.05, "Down"]
    assert widths[4] > 2 * widths[1]


def test_future_drift_follows_the_seed_and_widens_even_a_best_fit(fit):
    point = fit.posterior.best.expand_dims(["chain", "draw"])
    best = replace(fit, posterior=replace(fit.posterior, draws=point))
    one, other = (
        best.forecast(AHEAD[1], draws=32, seed=seed)["daily_infections"].sel(region="Up")
        for seed in (0, 1)
    )
    assert np.ptp(one.sel(date=LAST).values) == 0
    assert one[:, -1].max() > 3 * one[:, -1].min()
    assert (one[:, -1] != other[:, -1]).all()


def test_smoothing_by_prepare_is_undone(table):
    raw, prepared = (load_for(MODEL, x, regions=["Up"]) for x in (table, epiloop.prepare(table)))
    np.testing.assert_allclose(prepared.series["cases"], raw.series["cases"])


def triangle(region="Aa"):
    """200 cases a day, of which 40%, 70% and 90% are in on the first three days."""
    days = pd.date_range(end=LAST, periods=70)
    rows = [
        (day, day + pd.Timedelta(days=delay), 80 - 20 * delay) for day in days for delay in range(4)
    ]
    table = pd.DataFrame(rows, columns=["onset_date", "report_date", "new_cases"])
    return table[table["report_date"] <= LAST].assign(region=region)


@pytest.mark.parametrize("versions", [False, True])
def test_delays_say_how_complete_the_last_days_are(versions, tmp_path):
    table = triangle()
    if versions:
        table["new_cases"] = table.groupby("onset_date")["new_cases"].cumsum()
        table = table.rename(columns={"report_date": "as_of"})
    epiloop.prepare(table, tmp_path / "prepared", population="unknown")
    for data in (table, tmp_path / "prepared"):
        series = load_for(MODEL, data).series.isel(region=0).tail(date=4)
        np.testing.assert_allclose(series["cases"], [200, 180, 140, 80])
        np.testing.assert_allclose(series["cases_completeness"], [1, 0.9, 0.7, 0.4], atol=0.01)


def test_the_sites_reporting_are_those_of_the_disease_that_is_read():
    table = pd.DataFrame(
        {
            "Week Ending Date": pd.date_range(end=LAST, periods=10, freq="7D"),
            "Geographic aggregation": "TX",
            "Total Influenza Admissions": [500] * 9 + [300],
            "Percent Hospitals Reporting RSV Admissions": 50.5,
            "Percent Hospitals Reporting Influenza Admissions": [90.5] * 9 + [54.3],
        }
    )
    share = load_for(MODEL, table).series["admissions_completeness"].isel(region=0)
    np.testing.assert_allclose(share[-8:], [1] + [0.6] * 7)


def test_more_imported_cases_than_cases_are_refused():
    table = pd.DataFrame({"date": pd.date_range(end=LAST, periods=30), "cases": 5, "imported": 6})
    with pytest.raises(epiloop.InputError, match="more imported cases than cases"):
        load_for(MODEL, table)


@pytest.mark.parametrize("growth", [-0.025, 0.025])
def test_a_steady_trend_shows_no_damping_and_a_wave_that_turns_does(growth):
    known = {row.name: row.value for row in MODEL.constants}
    rng, days = np.random.default_rng(0), np.arange(-35, 35)
    steady = learn_damping(rng.poisson(300 * np.exp(growth * days)).astype(float), known)
    wave = learn_damping(rng.poisson(300 * np.exp(np.cos(days / 14))).astype(float), known)
    assert max(steady) < 0.3 and wave == (1, 1)


def test_a_probability_of_exactly_a_tenth_is_clear():
    found = direction(np.array([100, 101, 899, 900]) / 1000)
    assert found.tolist() == ["falling", "unclear", "unclear", "rising"]


@pytest.mark.slow
def test_r_allows_for_trends_imports_missing_sites_and_holidays():
    rng, days = np.random.default_rng(0), np.arange(-70, 0)
    means = {
        "Falling": 75 * np.exp(-0.03 * days),
        "Sites": 900 * np.exp(0.02 * days) * np.where(days < -7, 1, 0.6),
        "Port": np.full(70, 300.0),
    }
    dates = pd.date_range(end=LAST, periods=70)
    table = pd.concat(
        pd.DataFrame({"region": name, "date": dates, "cases": rng.poisson(mean), "day": days})
        for name, mean in means.items()
    )
    day, region = table.pop("day"), table["region"]
    table["imported"] = rng.binomial(table["cases"], 0.4 * (region == "Port"))
    table["percent_hospitals_reporting"] = np.where((region == "Sites") & (day >= -7), 57, 95)
    table["cases"] //= np.where(day.between(-4, -3), 2, 1)
    table["imported"] //= np.where(day.between(-4, -3), 2, 1)
    fit = epiloop.fit(table, model="tracker", holidays="2022-03-02..2022-03-03")
    assert "in a week with a holiday" in " ".join(fit.findings.lines())
    found = trends(fit.problem(), fit.posterior)
    assert found["direction"][["Falling", "Sites"]].tolist() == ["falling", "rising"]
    number = found["reproduction_number"][list(means)]
    np.testing.assert_allclose(number, [0.84, 1.12, 0.6], atol=0.08)


@pytest.mark.slow
def test_an_update_gives_the_posterior_of_a_cold_fit(table, fit, tmp_path):
    earlier = table[table["date"] <= LAST - pd.Timedelta(weeks=1)]
    revised = earlier.assign(cases=earlier["cases"] * 0.97 // 1)
    before = epiloop.fit(revised, model="tracker", out=tmp_path / "before")
    update = epiloop.fit(table, model="tracker", init=before.folder, seed=1)
    assert update.diagnostics.converged
    assert update.compare(fit).agree


@pytest.mark.slow
@pytest.mark.parametrize(("series", "disease"), [("admissions", "influenza"), ("deaths", "rsv")])
def test_one_weekly_series_is_enough(series, disease):
    rng = np.random.default_rng(1)
    daily = renewal_epidemic("Aa", np.full(112, 0.9), rng, series=[series], fewest=30_000)
    weekly = by_week(daily.head(105))
    fit = epiloop.fit(weekly, model="tracker", disease=disease)
    assert fit.diagnostics.converged
    week = fit.forecast(LAST)[series].tail(date=7).sum("date")
    # This week's deaths lie on the 2.5% quantile, to within its Monte Carlo error.
    lower, upper = week.quantile([0.005, 0.995]).values
    assert lower < daily[series].tail(7).sum() < upper < 4 * lower
