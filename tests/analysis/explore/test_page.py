"""The simulator in a real browser, at the widths of a desktop and a phone."""

import threading
import tomllib
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd
import pytest

from epiloop.analysis.estimates.findings import WARNING, Finding, Findings
from epiloop.analysis.explore.server import Server
from epiloop.analysis.explore.simulator import Simulator
from epiloop.analysis.explore.state import Choice
from epiloop.analysis.forecasting.comparison import compare_scenarios
from epiloop.analysis.forecasting.scenarios_toml import find_scenario

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")


@pytest.fixture(scope="module")
def server(toy):
    problem, truth = toy.world(12)
    caveats = {"caution": "People notice deaths at once."}
    problem = replace(problem, model=replace(problem.model, caveats=caveats))
    draws = truth.expand_dims(draw=5).copy(deep=True)
    draws["transmission_rate"] *= [[0.96], [0.98], [1.0], [1.02], [1.04]]
    findings = Findings((Finding("Isle 3", WARNING, "made_up", "has a rival peak."),))
    with Server(Simulator(problem, draws, "2020-10-01", findings)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


class Visit:
    def __init__(self, page, server, folder):
        self.page, self.server, self.folder = page, server, folder
        self.slider = page.get_by_role("slider", name="transmission rate")
        page.goto(server.address)
        self.settle()

    def settle(self):
        expect(self.page.locator("form")).to_have_attribute("aria-busy", "false", timeout=60_000)

    def click(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()

    @contextmanager
    def slow_server(self):
        """No answer comes until the block ends."""
        with self.server.one_at_a_time:
            yield

    def assert_shows(self, factor, region=""):
        self.settle()
        expect(self.slider).to_have_value(f"{factor:g}")
        outcome = self.server.simulator.outcome(region, Choice({"transmission_rate": factor}))
        wanted = outcome.averted.loc[("true_deaths", "scenario"), "median"]
        shown = self.page.locator("#true_deaths_averted").get_attribute("data-value")
        assert float(shown) == pytest.approx(wanted)
        assert (wanted == 0) == (factor == 1) == ("transmission_rate" not in self.page.url)

    def keep(self, name, factor):
        self.page.get_by_label("Name", exact=True).fill(name)
        self.slider.fill(str(factor))
        self.click("Keep to compare")

    def assert_kept(self, kept, region=""):
        """Check the kept scenarios' names, and that each one's numbers are those of its factor."""
        self.settle()
        expect(self.page.locator("#kept .buttons > span:first-child")).to_have_text(list(kept))
        for name, factor in kept.items():
            outcome = self.server.simulator.outcome(region, Choice({"transmission_rate": factor}))
            header = self.page.get_by_role("rowheader", name=name, exact=True)
            shown = self.page.locator("tr", has=header).last.locator("td").last
            wanted = outcome.averted.loc[("true_deaths", "scenario"), "median"]
            assert float(shown.get_attribute("data-value")) == pytest.approx(wanted)

    def download(self, label):
        with self.page.expect_download() as started:
            self.click(label)
        return self.saved(started)

    def saved(self, started):
        path = (
            self.folder / f"{len(list(self.folder.iterdir()))}-{started.value.suggested_filename}"
        )
        started.value.save_as(path)
        return path


@pytest.fixture
def visit(sized_page, server, tmp_path):
    return Visit(sized_page, server, tmp_path)


def factor_in(path):
    return tomllib.loads(path.read_text())["change"][0]["multiply"]["transmission_rate"]


def test_a_move_gives_the_same_after_a_reset_and_a_reload(page, server, tmp_path):
    visit = Visit(page, server, tmp_path)
    for _ in range(2):
        visit.click("Reset")
        visit.assert_shows(1)
        visit.slider.fill("0.5")
        visit.assert_shows(0.5)
    assert factor_in(visit.download("Download the scenario")) == 0.5
    visit.page.get_by_label("Region", exact=True).select_option("Isle 2")
    visit.page.get_by_text("Zoom in on the changes").click()
    visit.page.reload()
    visit.assert_shows(0.5, "Isle 2")
    expect(visit.page.get_by_role("checkbox", name="Zoom in on the changes")).to_be_checked()


def test_the_newest_request_wins(visit):
    page, asked = visit.page, []
    page.on("request", lambda request: asked.append(request.url))
    with visit.slow_server():
        for _ in range(10):
            visit.slider.press("ArrowLeft")
        expect(page.get_by_role("status")).to_be_in_viewport()
        expect(page.get_by_role("status")).to_have_text("Working…")
    visit.assert_shows(0.5)
    assert len(asked) == 2

    with visit.slow_server():
        visit.click("Reset")
        visit.slider.fill("1.5")
    visit.assert_shows(1.5)
    with visit.slow_server():
        visit.slider.fill("0.75")
        visit.click("Reset")
    visit.assert_shows(1)

    with page.expect_download() as started, visit.slow_server():
        visit.slider.fill("0.8")
        page.get_by_role("button", name="Download the scenario").click(no_wait_after=True)
    assert factor_in(visit.saved(started)) == 0.8


def test_scenarios_are_kept_side_by_side_and_go_to_a_forecast_together(page, server, tmp_path):
    visit = Visit(page, server, tmp_path)
    simulator, name = server.simulator, "<img src=x onerror=alert(1)>"
    page.get_by_label("Find by typing").fill("isle 5")
    files = []
    for factor in ("0.5", "1.5"):
        visit.slider.fill(factor)
        files.append(visit.download("Download the scenario"))
    page.get_by_label("Name", exact=True).fill(name)
    visit.click("Keep to compare")
    visit.click("Reset")
    visit.slider.fill("0.5")
    visit.assert_shows(0.5, "Isle 5")
    expect(page.locator("table").first.get_by_role("rowheader")).to_have_text(
        ["baseline", name, "scenario"]
    )
    assert files[0].name.endswith("-Isle-5_transmission-rate-0.5.toml")
    assert '"Isle 5", up to 2020-10-01' in files[0].read_text()

    table = pd.read_csv(visit.download("Download the numbers")).query("date == '2020-10-01'")
    ours = table.query("variable == 'true_deaths'").set_index("scenario")["median"]
    scenarios = [find_scenario(file) for file in files]
    forecast = compare_scenarios(simulator.problem, simulator.estimate, scenarios).values()
    theirs = [float(x.final["deaths"].sel(region="Isle 5").median()) for x in forecast]
    assert list(ours[["baseline", "transmission rate 0.5", name]]) == pytest.approx(theirs)

    visit.click(f"Edit {name}")
    expect(visit.slider).to_have_value("1.5")
    expect(page.get_by_label("Name", exact=True)).to_have_value(name)
    expect(page.locator("table").first.get_by_role("rowheader")).to_have_text(["baseline", name])


def test_the_page_fits_names_its_controls_and_shows_its_doubts(visit):
    page = visit.page
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    named = "(all) => all.every((x) => x.labels.length || x.ariaLabel)"
    assert page.locator("input, select").evaluate_all(named)
    expect(page.get_by_label("Changes begin")).to_have_value("2020-07-18")
    caution = page.get_by_role("slider", name="caution")
    expect(caution).to_have_accessible_description("People notice deaths at once.")
    findings = page.locator("#findings")
    expect(findings).to_contain_text("1 of the regions in this total has a warning")
    page.get_by_label("Region", exact=True).select_option("Isle 3")
    expect(findings).to_have_text("Warning: Isle 3 has a rival peak.")
    page.get_by_label("Region", exact=True).select_option("Isle 4")
    expect(findings).to_have_text("")


def test_no_kept_scenario_is_lost(page, server, tmp_path):
    visit = Visit(page, server, tmp_path)
    name = page.get_by_label("Name", exact=True)
    name.fill("A")
    visit.slider.fill("0.5")
    keep = page.get_by_role("button", name="Keep to compare")
    keep.dblclick()
    keep.click()
    visit.assert_kept({"A": 0.5})
    expect(name).to_have_value("A")
    visit.keep("B", 1.5)
    visit.keep("B", 0.75)
    visit.assert_kept({"A": 0.5, "B": 1.5, "B 2": 0.75})

    visit.click("Edit A")
    visit.slider.fill("0.8")
    visit.click("Edit B")
    expect(visit.slider).to_have_value("1.5")
    visit.assert_kept({"A": 0.8, "B": 1.5, "B 2": 0.75})
    visit.slider.fill("0.5")
    page.reload()
    visit.click("Keep to compare")
    visit.assert_kept({"A": 0.8, "B": 0.5, "B 2": 0.75})
    visit.click("Edit A")
    visit.click("Reset")
    visit.settle()
    page.get_by_role("button", name="Remove A").dblclick(delay=200)
    visit.assert_kept({"B": 0.5, "B 2": 0.75})


def test_invalid_input_is_named_and_never_kept(page, server, tmp_path):
    visit = Visit(page, server, tmp_path)
    status, day = page.get_by_role("status"), page.get_by_label("Changes begin")
    visit.keep("A", 0.5)
    with visit.slow_server():
        visit.keep("baseline", 1.5)
    expect(status).to_contain_text("The name baseline is taken")
    for bad in ("1999-01-01", ""):
        day.fill(bad)
        visit.keep("B", 1.5)
        expect(status).to_contain_text("Changes begin: give a value from 2020-03-01")
    page.reload()
    visit.assert_kept({"A": 0.5})
    expect(page.locator("#true_deaths_baseline")).to_be_visible()
    expect(page.locator("#true_deaths_averted")).to_have_count(0)
    visit.click("Reset")
    visit.assert_kept({"A": 0.5})
    expect(status).to_be_empty()

    page.goto(f"{server.address}?kept=name%3Dbaseline&kept=name%3DC%26set.start%3D1999-01-01")
    expect(page.locator("#kept .warning")).to_have_count(2)
    visit.click("Edit C")
    day.fill("2020-07-18")
    visit.keep("C", 0.5)
    page.get_by_role("button", name="Remove baseline").click()
    visit.assert_kept({"C": 0.5})
