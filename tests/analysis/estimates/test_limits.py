"""Warnings for the years after 2020, and for data that a model cannot explain."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from epiloop.analysis.estimates import misses
from epiloop.analysis.estimates.checks import implausible
from epiloop.analysis.estimates.findings import NOTE, WARNING
from epiloop.analysis.estimates.review import recorded
from epiloop.analysis.estimates.support import missed_evidence, skipped_surveys
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.schema import tidy_evidence, tidy_variants
from epiloop.inference.diagnostics.verdict import diagnose
from epiloop.inference.posterior import Posterior
from epiloop.models.burden import MODEL
from epiloop.models.problems.problem import Problem

PEOPLE = 1e6


def panel_to(last, first="2020-03-01", **daily):
    """One region, with 100 cases and 1 death a day."""
    dates = pd.date_range(first, last)
    daily = {"cases": 100.0, "deaths": 1.0, "tests": 1e3} | daily
    series = {k: (("region", "date"), np.ones((1, len(dates))) * x) for k, x in daily.items()}
    known = {"name": "Aland", "population": PEOPLE, "age_effect": 1, "obesity": 20, "chronic": 15}
    return Panel(xr.Dataset(series, {"region": ["A"], "date": dates}), pd.DataFrame(known, ["A"]))


def totals(cases, deaths=2000.0):
    values = {"true_cases": ("region", [cases]), "true_deaths": ("region", [deaths])}
    best = xr.Dataset(values, {"region": ["A"]}, {"totals": "true_cases true_deaths"})
    return Posterior(best.expand_dims(["chain", "draw"]), {}, best)


def curves(problem, **daily):
    """Expected reports that match the data, and true totals of twice as many."""
    days = np.where(problem.dates >= problem.panel.dates[0], 1.0, 0.0)
    found = {"reported_cases": 100, "reported_deaths": 1, "true_cases": 200, "true_deaths": 2}
    found = {k: days * x for k, x in (found | daily).items()}
    found = {k: (("region", "date"), [x.cumsum() if "true" in k else x]) for k, x in found.items()}
    return xr.Dataset(found, {"region": ["A"], "date": problem.dates})


@pytest.mark.parametrize(
    ("first", "last", "share", "doubted"),
    [
        ("2020-03-01", "2020-12-31", 0.75, True),
        ("2020-03-01", "2020-12-31", 0.16, False),
        ("2020-03-01", "2022-12-07", 0.85, False),
        ("2020-03-01", "2022-12-07", 0.16, True),
        ("2022-06-01", "2022-12-07", 0.16, False),  # earlier infections are not counted
    ],
)
def test_what_is_plausible_depends_on_the_date(first, last, share, doubted):
    found = implausible(Problem(MODEL, panel_to(last, first)), totals(share * PEOPLE, 1020.0))
    assert [f"{share:.0%} of its people" in f.reason for f in found] == [True] * doubted


def test_a_total_or_a_year_below_its_reports_is_a_warning():
    problem = Problem(MODEL, panel_to("2021-12-31"))

    def reasons(cases, **daily):
        found = list(misses.below_reports(problem, totals(cases), curves(problem, **daily)))
        assert all(f.level == WARNING for f in found)
        return "".join(f.reason for f in found)

    assert not reasons(67_000.0)
    assert "65,000 true cases against 67,100 reported" in reasons(65_000.0)
    rewritten = np.where(problem.dates.year == 2020, 50, 300)
    assert "15,300 true cases in 2020 against 30,600" in reasons(1e5, true_cases=rewritten)


def test_a_wave_that_is_missed_long_before_the_end_is_a_warning():
    dates = pd.date_range("2020-03-01", "2021-12-31")
    wave = np.where((dates >= "2020-10-02") & (dates <= "2020-12-31"), 600.0, 100.0)
    quiet, problem = (Problem(MODEL, panel_to(dates[-1], cases=x)) for x in (100.0, wave))
    assert not list(misses.unexplained(quiet, curves(quiet)))
    (found,) = misses.unexplained(problem, curves(problem))
    assert "54,600 cases in the 13 weeks to 2020-12-31, where it expects 9,100" in found.reason


def test_earlier_surveys_do_not_hide_a_year_that_is_missed():
    ends = pd.to_datetime(["2020-06-01", "2020-09-01", "2020-12-01", "2022-12-01"])
    fitted = pd.DataFrame({"end": ends, "value": [0.02, 0.03, 0.04, 0.72]})
    fitted = fitted.assign(region="A", kind="seroprevalence", expected=np.nan)
    (found,) = missed_evidence(fitted.assign(median=[0.02, 0.03, 0.04, 0.16]))
    assert (found.level, "survey in 2022 that found 72.0%" in found.reason) == (WARNING, True)


def test_a_survey_that_vaccines_turn_positive_is_counted_and_not_fitted():
    rows = pd.DataFrame({"value": [0.1, 0.6], "measures_infection": [np.nan, 0]})
    rows = rows.assign(region="A", kind="seroprevalence", start="2021-05-01", end="2021-05-09")
    problem = Problem(MODEL, replace(panel_to("2021-06-30"), evidence=tidy_evidence(rows)))
    assert (problem.evidence["value"].tolist(), problem.notes) == ([0.1], [])
    assert "has 1 survey that vaccines" in next(skipped_surveys(problem)).reason


def with_variant(panel, since):
    dates = pd.Series(panel.dates[::14])
    rows = pd.DataFrame({"date": dates, "variant": np.where(dates < since, "other", "Alpha")})
    return replace(panel, variants=tidy_variants(rows.assign(region="A", share=1.0)))


@pytest.mark.parametrize(
    ("panel", "expected"),
    [
        (panel_to("2020-12-31"), []),
        (panel_to("2021-04-30", vaccinations=100.0), [(NOTE, "some of its people vaccinated")]),
        (panel_to("2021-04-30", vaccinations=1e3), [(WARNING, "for ever immune")]),
        (panel_to("2022-12-31"), [(WARNING, "no variants"), (NOTE, "no data on vaccinations")]),
        (with_variant(panel_to("2020-12-31"), "2020-12-01"), [(NOTE, "does not use")]),
        (with_variant(panel_to("2020-12-31"), "2020-08-01"), [(WARNING, "variants are not used")]),
    ],
)
def test_burden_names_what_is_beyond_it_also_in_an_older_run(panel, expected):
    older = {"model": "burden", "findings": []}
    found = list(recorded(older, panel, diagnose(totals(1e5))).only("beyond_model"))
    assert [f.level for f in found] == [level for level, _ in expected]
    assert all(words in f.reason for f, (_, words) in zip(found, expected, strict=True))
