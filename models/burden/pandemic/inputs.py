"""What the model takes from a region's own reports: its testing, and the infections behind them."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from epiloop.data_pipeline.panel import DAYS_PER_YEAR, Panel
from epiloop.models.burden import inputs as first
from epiloop.models.burden.pandemic import guide
from epiloop.models.quantities import Constant
from epiloop.models.record import Frame, Inputs

CONSTANTS = (*first.CONSTANTS, Constant("follow_reports", "switch", 1.0, high=1))

FREE_DAYS = 28
"""Infections follow the reports until this long before their end. Then the equations take over."""
TESTING_WANES = pd.Timestamp("2022-01-01")
_PERIODS = ("latent_period", "infectious_period", "detection_delay")
_NO_CASES = "has no cases, so a multiple of its deaths stands in for them."
_NOISY = 10.0  # reports a day, at which their growth says half as much as that of many
_TEST_SMOOTHING, _ANCHOR_DAYS = 6.0, 91

# ln(tests a person a day) is about these times 1, ln(cases a person that day), ln(those so far),
# ln(age_effect) and the years since TESTING_WANES. All but the last are from a regression over Our
# World in Data's countries and months, good to a factor of 3.3. The last is the US states'.
_USUAL_TESTS = (-2.65, 0.27, 0.36, 0.77, -2.6)
_FEW_CASES = 1e-7  # a person


def _years_of_waning(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.clip((dates - TESTING_WANES).days.to_numpy() / DAYS_PER_YEAR, 0, 1)[:, None]


def _tests(tests: np.ndarray, cases: np.ndarray, frame: Frame) -> np.ndarray:
    """Return tests a person a day, given the smooth level of cases.

    Fewer tests than cases are a gap too. Through a gap, tests keep the ratio to what is usual that
    they had in the weeks around it. A region with none has the usual number.
    """
    known = frame.constants
    people, years = known["population"], _years_of_waning(frame.dates[: len(cases)])
    so_far, positive = np.cumsum(cases, axis=0) / people, cases / people
    logs = (np.log(x + _FEW_CASES) for x in (positive, so_far))
    terms = 1, *logs, np.log(known["age_effect"]), years
    usual = np.exp(sum(a * x for a, x in zip(_USUAL_TESTS, terms, strict=True)))
    reported = guide.smoothed(tests, _TEST_SMOOTHING) / people
    ratio = np.log(np.where(np.isfinite(tests) & (reported > positive), reported / usual, np.nan))
    nearby = pd.DataFrame(ratio).rolling(_ANCHOR_DAYS, 1, center=True).median().to_numpy()
    nearby = guide.bridged(np.where(np.isfinite(ratio), nearby, np.nan))
    ratio = guide.smoothed(np.where(np.isfinite(ratio), ratio, nearby), _TEST_SMOOTHING / 2)
    return np.fmax(usual * np.exp(ratio), positive / known["max_positivity"])


def _ahead(series: np.ndarray, days: int, length: int) -> np.ndarray:
    """Return each day's value of so many days later, holding the last one."""
    return series[(np.arange(length) + days).clip(max=len(series) - 1)]


def inputs(panel: Panel, frame: Frame) -> Inputs:
    """Add to the first edition's inputs. No scale of reporting depends on data after a year."""
    found, known = first.inputs(panel, frame), frame.constants
    whole = frame._replace(dates=pd.date_range(frame.dates[0], panel.dates[-1]))
    reports = {name: first.reports(panel, whole, name) for name in ("cases", "deaths", "tests")}
    cases, day = first.cases_or_stand_ins(reports), np.arange(len(whole.dates))[:, None]
    level, deaths = (
        guide.daily_level(guide.without_backlogs(x), first.LEAD_DAYS)
        for x in (cases, reports["deaths"])
    )
    latent, infectious, waiting = (float(np.median(known[name])) for name in _PERIODS)
    delay = latent + infectious + waiting
    flow, tests = guide.back_calculated(level, delay), _tests(reports["tests"], level, whole)

    start, length = frame.days(frame.dates[:1])[0], len(frame.dates)
    first_year = day < found.regional["first_day"] - start + DAYS_PER_YEAR
    dying = guide.back_calculated(deaths, float(np.median(known["registration_delay"])))
    ends, deaths_end = (
        start + np.where(np.isfinite(x), day, 0).max(axis=0) - FREE_DAYS
        for x in (cases, reports["deaths"])
    )
    handover = start + len(day) - 1 - FREE_DAYS
    following, time = known["follow_reports"] > 0, frame.days(frame.dates)[:, None]
    untreated = special.expit((known["treatment_date"] - time) / known["treatment_time"])
    steps = {
        "tests_per_person": _ahead(tests, round(delay), length),
        "guide": _ahead(flow, 0, length),
        "deaths_guide": _ahead(dying, 0, length),
        "deaths_followed": following * (time < deaths_end) * 1.0,
        "guide_renewal": _ahead(guide.renewal(flow, latent, infectious), 0, length),
        "guide_weight": _ahead(flow / (flow + _NOISY), 0, length),
        "years_of_waning": np.repeat(_years_of_waning(frame.dates), len(ends), axis=1),
        "untreated": untreated,
    }
    regional = {
        "usual_tests": np.exp(np.average(np.log(tests), axis=0, weights=level * first_year)),
        "first_year_deaths": np.average(deaths, axis=0, weights=first_year),
        "positivity": first.positivity(np.where(first_year, cases, np.nan), reports["tests"]),
        "tests_at_policy_start": first.on_day(tests, known["test_policy_start"] - start),
        "followed_until": np.where(following, ends, start),
        "drift_begins": np.where(following, handover, found.regional["first_day"]),
    }
    regional = {**found.regional, **regional}
    del regional["usual_cases"]
    followed = {"cases": time <= regional["followed_until"], "deaths": steps["deaths_followed"] > 0}
    notes = dict(found.notes)
    for region in np.array(panel.regions)[~(np.nansum(reports["cases"], axis=0) > 0)].tolist():
        notes[region] = (
            f"{_NO_CASES} {'It also ' * (region in notes)}{notes.get(region, '')}".strip()
        )
    steps = {**found.steps, **steps}
    return replace(found, steps=steps, regional=regional, followed=followed, notes=notes)
