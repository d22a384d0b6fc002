"""The Monday job, on epidemics that a renewal process made."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import epiloop
from epiloop._data import load_for
from epiloop.analysis.forecasting.trends import trend_sentence
from epiloop.analysis.synthetic.renewal import LAST, renewal_epidemic, step
from epiloop.models.tracker import MODEL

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
    assert hub["wk inc case", 4, 0.975][["Zeros", "Handful"]].max() < 30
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


def test_days_that_the_reporting_delays_show_to_be_incomplete_are_dropped():
    days = pd.date_range(end=LAST, periods=60)
    rows = [
        (day, day + pd.Timedelta(days=delay), 80 - 20 * delay) for day in days for delay in range(4)
    ]
    table = pd.DataFrame(rows, columns=["onset_date", "report_date", "new_cases"])
    panel = load_for(MODEL, table[table["report_date"] <= LAST].assign(region="Aa"))
    assert set(panel.series["cases"].values.ravel()) == {200}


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
