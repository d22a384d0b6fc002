"""In a real browser, each page shows the numbers that the command which it names gives."""

import re
import shlex
import shutil
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest

import epiloop
from epiloop import _storage
from epiloop.analysis.explore import server
from epiloop.analysis.forecasting.hubverse import TARGETS

expect = pytest.importorskip("playwright.sync_api").expect
RELEASE = Path(__file__).parents[1] / "release"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def explore(cli, page, monkeypatch):
    """Open the page that `epiloop explore` serves."""

    @contextmanager
    def run(*arguments):
        made = []
        with monkeypatch.context() as patch:  # so that the command ends, and leaves it serving
            patch.setattr(server.Serving, "wait", lambda serving: made.append(serving))
            patch.setattr(server.Serving, "close", lambda _: None)
            assert cli("explore", *arguments, "--no-browser").status == 0
        with made[0] as serving:
            page.goto(serving.address)
            yield

    return run


def settle(page):
    expect(page.locator("form")).to_have_attribute("aria-busy", "false", timeout=200_000)


def replayed(page, cli):
    """Download the scenario, run the command at its top, and return that one's outcomes."""
    settle(page)
    with page.expect_download() as started:
        page.get_by_role("button", name="Download the scenario").click()
    started.value.save_as(file := Path(started.value.suggested_filename))
    (command,) = re.findall(r"^# epiloop (.*)", file.read_text("utf-8"), re.M)
    assert cli(*shlex.split(command)).status == 0
    table = pd.read_csv("DIR/outcomes.csv").fillna({"region": ""})
    table["scenario"] = table["scenario"].where(table["scenario"] == "baseline", "scenario")
    return table.set_index(["region", "scenario", "variable"])


def assert_shows(page, outcomes, regions, shown, written):
    """Compare the simulator's table of one variable with `outcomes.csv`, region by region."""
    for region in regions:
        page.locator("#region").select_option(region)
        settle(page)
        for cell, scenario, variable in (
            ("baseline", "baseline", written),
            ("scenario", "scenario", written),
            ("averted", "scenario", f"{written}_averted"),
        ):
            row, cell = outcomes.loc[region, scenario, variable], page.locator(f"#{shown}_{cell}")
            assert abs(row["median"]) > 1
            assert float(cell.get_attribute("data-value")) == pytest.approx(row["median"], rel=1e-6)
            text = cell.locator("span").inner_text().replace(",", "").replace("−", "-")
            assert int(text) == pytest.approx(row["median"], rel=0.01, abs=1)
            assert bool(cell.locator("small").first.inner_text()) == (row["lower"] < row["upper"])


@pytest.fixture
def tracker():
    return shutil.copytree(RELEASE / "format3" / "tracker", "RUN")


def test_a_trackers_report_has_the_forecasts_weeks_and_warnings(cli, page, tracker):
    fit = epiloop.open_run(tracker)
    doubted = fit.panel.regions[0]
    fit.posterior.draws["initial_level"].loc[{"region": doubted}] *= 20  # far above its reports
    groups = _storage.to_groups(fit.posterior, fit.panel, fit.day_zero)
    _storage.write_groups(Path(tracker, "posterior.nc"), groups)
    assert cli("report", tracker).status == 0
    page.goto(Path(tracker, "report.html").resolve().as_uri())
    result = cli(*shlex.split(page.locator("#command").inner_text())[1:])

    warnings = re.findall(r"^Warning: (.*)", result.out, re.M)
    assert any(x.startswith(doubted) and "do not use" in x for x in warnings)
    assert set(page.locator("#warnings li").all_text_contents()) == set(warnings)
    hub = pd.read_csv("DIR/hubverse.csv").query("output_type_id == 0.5")
    hub = hub.set_index(["location", "target", "horizon"])["value"]
    headings = [x.replace("\xa0", " ") for x in page.locator("#table th").all_text_contents()]
    last = fit.panel.dates[-1]
    run = fit.forecast(last + pd.Timedelta(days=40))
    for region in fit.panel.regions:
        cells = page.locator(f'tr[data-key="{region}"] td')
        for series, week in (("cases", 1), ("cases", 4), ("deaths", 4)):
            cell = cells.nth(headings.index(f"{series.capitalize()}, week {week}"))
            shown = float(cell.get_attribute("data-value"))
            assert round(shown) == hub[region, TARGETS[series], week]
            days = pd.date_range(end=last + pd.Timedelta(weeks=week), periods=7)
            assert shown == run[series].sel(region=region, date=days).sum("date").median()
    contacts = page.locator("#region-1 .chart", has_text="Contacts")
    expect(contacts).to_contain_text("relative to the fitted weeks")
    expect(contacts).not_to_contain_text("% of normal")


@pytest.mark.slow
def test_a_trackers_simulator_has_the_forecasts_draws(cli, page, explore, tracker):
    with explore(tracker):
        page.get_by_role("slider", name="Contacts").fill("0.7")
        expect(page.locator("#totals")).to_contain_text("1,000 draws", timeout=200_000)
        outcomes = replayed(page, cli)
        assert_shows(page, outcomes, ["", "Brisca"], "reported_cases", "reported_cases")


@pytest.mark.slow
def test_a_best_fit_that_drifts_with_observed_vaccinations(cli, page, explore):
    table = pd.read_csv(RELEASE / "format1" / "reports.csv", parse_dates=["date"])
    table = table[table["date"] < table["date"].min() + pd.Timedelta(weeks=15)]
    late = table["date"] > table["date"].max() - pd.Timedelta(weeks=5)
    table = table.assign(vaccinations=late * table["population"] // 500)
    fit = epiloop.fit(table, model="burden", method="map", restarts=0, out="my run")
    regions = ["", *fit.panel.regions]

    page.goto(Path("my run/report.html").resolve().as_uri())
    now = pd.read_csv("my run/summary.csv").set_index(["region", "variable"])["median"]
    for region in fit.panel.regions:
        cells = page.locator(f'tr[data-key="{region}"] td')
        true, reported, share = (float(cells.nth(n).get_attribute("data-value")) for n in (4, 5, 6))
        assert [true, share] == pytest.approx([now[region, "true_deaths"], 100 * reported / true])

    with explore("my run"):
        page.get_by_role("slider", name="Doses given").fill("0")
        settle(page)
        assert float(page.locator("#true_deaths_averted").get_attribute("data-value")) < -1
        page.get_by_role("slider", name="Doses given").fill("0.5")
        page.get_by_role("slider", name="Transmission").fill("0.7")
        page.get_by_role("slider", name="Days to vaccinate").fill("60")
        outcomes = replayed(page, cli)
        assert_shows(page, outcomes, regions, "true_deaths", "deaths")
        expect(page.locator("#totals")).to_contain_text("200 random futures")


@pytest.mark.slow
def test_a_scenario_on_the_published_estimates_is_replayed(shared, cli, page, explore):
    with explore("nations-2020", "--params", "published", "--regions", "Peru,South Korea"):
        page.get_by_role("checkbox", name="Vaccinate").check()
        assert_shows(page, replayed(page, cli), ["", "PER"], "true_deaths", "deaths")
