import re

import numpy as np
import pandas as pd
import pytest

import epiloop
from epiloop.analysis.figures.charts import Chart, Curve
from epiloop.analysis.figures.priors import against_priors
from epiloop.analysis.report.svg import drawing
from epiloop.analysis.wording import short


def test_a_path_goes_through_its_values():
    values, nothing = np.array([0.0, np.nan, 50, 100, 25]), np.full(5, np.nan)
    curves = (Curve("a", "#000", values, nothing, nothing),)
    drawn = drawing(Chart("x", "X", "people", pd.date_range("2020-01-01", periods=5), curves))
    steps = np.array(re.findall(r"[Ml](-?\d+) (-?\d+)", drawn["curves"][0]["line"]), int)
    x, y = steps.cumsum(axis=0).T
    assert list(x) == [0, 500, 750, 1000]
    place, label = drawn["levels"][-1]
    heights = (400 - y) / (4 * place) * float(label)
    np.testing.assert_allclose(heights, [0, 50, 100, 25], atol=0.3)
    assert drawn["curves"][0]["band"] == ""


def test_priors_are_shown_at_the_estimated_mean(run):
    table = against_priors(run.problem(), run.posterior).groupby("parameter").first()
    centre = float(run.posterior.draws["mean_transmission_rate"].median())
    ends = table[["prior_lower", "prior_upper"]]
    np.testing.assert_allclose(ends.loc["transmission_rate"], centre + 0.0588 * np.r_[-1, 1], 1e-3)
    np.testing.assert_allclose(ends.loc["scatter"], [0.01225, 0.09775])


@pytest.mark.filterwarnings("ignore:Glyph")
def test_figures_save_in_three_formats(run, toy, tmp_path):
    name = toy.names[1]
    figures = {"png": run.plot.region(name), "svg": run.plot.totals()}
    figures["pdf"] = run.plot.parameters(name)
    for kind, figure in figures.items():
        figure.savefig(tmp_path / f"figure.{kind}")
        assert kind.encode() in (tmp_path / f"figure.{kind}").read_bytes()[:200].lower()
    data = figures["png"].axes[0].lines[-1].get_ydata()
    np.testing.assert_array_equal(data, run.panel.series["cases"].sel(region=name))


def test_report_needs_your_own_model_again(cli, toy, copy):
    (copy / "report.html").unlink()
    assert cli("report", copy).status == 2
    assert cli("report", copy, "--model", toy.model, "--out", copy / "run.json").status == 2
    assert cli("report", copy, "--model", toy.model).status == 0
    assert "have not converged" in (copy / "report.html").read_text(encoding="utf-8")


def test_the_report_in_a_browser(run, toy, page):
    page.goto((run.folder / "report.html").as_uri())
    assert page.locator("h2").first.inner_text() == "Can this fit be trusted?"
    names = page.locator("#table tbody a")
    assert sorted(names.all_inner_texts()) == sorted(toy.names)

    deaths = run.posterior.draws["true_deaths"].median(["chain", "draw"]).to_series()
    for ascending in (False, True):
        page.get_by_role("button", name="True deaths").click()
        assert names.all_inner_texts() == list(deaths.sort_values(ascending=ascending).index)
    assert short(deaths.min()) in page.locator("#table tbody tr").first.inner_text()

    page.locator("#table a[href='#region-3']").click()
    assert page.locator("#region-3 .chart").first.is_visible()
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "data"),
    [("seirb", "seirb-2021"), ("tradeoff", "tradeoff-2020"), ("transfer", "transfer-2020")],
)
def test_every_model_gets_a_report(shared, page, tmp_path, model, data):
    options = {"regions": ["Germany", "Switzerland"], "method": "map", "restarts": 0}
    epiloop.fit(data, model=model, out=tmp_path, **options)
    page.goto((tmp_path / "report.html").as_uri())
    assert page.locator("#table tbody a").all_inner_texts() == ["Germany", "Switzerland"]
    assert page.locator("#region-1 .line").count() >= 2
    assert not re.search(r"\bnan\b", page.locator("body").inner_text())
