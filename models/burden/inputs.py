"""What the model takes from a panel: its clock, each region's first day, and its testing."""

import numpy as np
import pandas as pd

from epiloop.data_pipeline.panel import Panel
from epiloop.models.quantities import Constant
from epiloop.models.record import Clock, Frame, Inputs

CONSTANTS = (
    Constant("window_cases", "people", 50.0),
    Constant("max_positivity", "cases/test", 0.5, low=0.01, high=1),
)

LEAD_DAYS = 21
"""A region's epidemic starts this long before its first fitted report."""
_OPENING_DAYS = 14  # the reports of these first fitted days set the scale of the seeding
_OPENING_SHARE = 0.1  # of all its cases: a small outbreak is fitted from this many on
_MANY_BEFORE = 0.1  # of the cases in the data
_SMOOTHING_DAYS = 15
_LEAST_CASE_FATALITY = 0.002
_CASES_PER_DEATH = 50.0  # stands in for the cases of a region that reports only deaths

# Tests a person a day ≈ level × (cases so far a person)^growth × age_effect^wealth: a regression
# over the countries and months of 2020 in Our World in Data's file, good to a factor of 2.7.
_TEST_LEVEL, _TEST_GROWTH, _TEST_WEALTH = 0.012, 0.5, 0.9


def clock(panel: Panel) -> Clock:
    """Start early enough for an epidemic that is under way on the first day of data."""
    first = panel.dates[0] - pd.Timedelta(days=LEAD_DAYS)
    return Clock(first if panel.day_zero is None else panel.day_zero, first, panel.dates[-1])


def reports(panel: Panel, frame: Frame, name: str) -> np.ndarray:
    """Return a series as (day, region) up to the data's last day; NaN if missing or negative."""
    days = int((frame.dates <= panel.dates[-1]).sum())
    if name not in panel.series:
        return np.full((days, len(panel.regions)), np.nan)
    series = frame.series(panel, name)[:days]
    return np.where(series >= 0, series, np.nan)


def cases_or_stand_ins(counts: dict[str, np.ndarray]) -> np.ndarray:
    """Return the reported cases, or a multiple of the deaths where a region reports only those."""
    has_cases = np.nansum(counts["cases"], axis=0) > 0
    return np.where(has_cases, counts["cases"], _CASES_PER_DEATH * counts["deaths"])


def on_day(series: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Return each region's value on a day of its own, or else at the nearer end."""
    pairs = zip(days, series.T, strict=True)
    return np.array([np.interp(day, np.arange(len(series)), row) for day, row in pairs])


def _smoothed(series: np.ndarray) -> np.ndarray:
    return pd.DataFrame(series).rolling(_SMOOTHING_DAYS, 1, center=True).mean().to_numpy()


def tests_per_person(tests: np.ndarray, cases: np.ndarray, frame: Frame) -> np.ndarray:
    """Return tests a person a day as (day, region): smoothed, with gaps filled, and possible.

    Fewer tests than cases are a gap too, with the days around them. Through a gap, tests keep their
    ratio to what is usual at that stage of an epidemic. A region with none has the usual number.
    """
    known = frame.constants
    people = known["population"]
    so_far = (1 + np.nancumsum(cases, axis=0)) / people
    usual = _TEST_LEVEL * so_far**_TEST_GROWTH * known["age_effect"] ** _TEST_WEALTH
    reported, positive = _smoothed(tests) / people, _smoothed(cases) / people
    possible = _smoothed(_smoothed(1.0 * (reported < positive)).round(9)).round(9) == 0
    ratio = pd.DataFrame(np.log(np.where(possible & (reported > 0), reported, np.nan) / usual))
    filled = usual * np.exp(ratio.interpolate(limit_direction="both").fillna(0.0).to_numpy())
    return np.fmax(filled, positive / known["max_positivity"])


def _usual_deaths(cases: np.ndarray, deaths: np.ndarray, opened: np.ndarray) -> np.ndarray:
    """Return the mean deaths a fitted day. Cases stand in where hardly any deaths are reported."""
    total = np.fmax(np.nansum(deaths, axis=0), _LEAST_CASE_FATALITY * np.nansum(cases, axis=0))
    return (1 + total) / np.maximum(opened.sum(axis=0), 1)


def positivity(cases: np.ndarray, tests: np.ndarray) -> np.ndarray:
    """Return cases a test over the days that have both. It is 1 if those miss most cases."""
    both = np.isfinite(cases) & (tests > 0)
    found, tested = (np.where(both, x, 0.0).sum(axis=0) for x in (cases, tests))
    known = found > np.nansum(cases, axis=0) / 2
    return np.where(known, found / np.maximum(tested, 1), 1.0).clip(max=1)


def _vaccinations(panel: Panel, frame: Frame) -> np.ndarray:
    if "vaccinations" not in panel.series:
        return np.zeros((len(frame.dates), len(panel.regions)))
    begun = np.logical_or.accumulate(frame.series(panel, "vaccinations") > 0)
    return np.where(begun, frame.filled(panel, "vaccinations"), 0.0)


def _whole_run(series: np.ndarray, frame: Frame, later: float | None = None) -> np.ndarray:
    """Extend (day, region) values past the data, with `later` or else the last day's."""
    last = series[-1] if later is None else np.full(series.shape[1], later)
    return np.concatenate([series, np.tile(last, (len(frame.dates) - len(series), 1))])


def _notes(panel: Panel, reports: dict[str, np.ndarray]) -> dict[str, str]:
    counted = np.nansum(reports["cases"], axis=0)
    before = np.zeros(len(counted))
    if "total_cases" in panel.series:
        first = panel.series.isel(date=0)
        before = (first["total_cases"] - first["cases"].fillna(0)).to_numpy()
    reasons = {
        "has no data on tests, so the usual number is assumed": ~(reports["tests"] > 0).any(axis=0),
        "had many cases before its data begin, which its totals and immunity leave out": (
            before > _MANY_BEFORE * counted
        ),
    }
    found = {
        region: ", and ".join(reason for reason, has in reasons.items() if has[place])
        for place, region in enumerate(panel.regions)
    }
    return {region: f"{text}." for region, text in found.items() if text}


def inputs(panel: Panel, frame: Frame) -> Inputs:
    """Fit each region from the day that its cases pass the threshold."""
    days, known = frame.days(frame.dates), frame.constants
    # A run that stops early must see the same inputs as one that covers all the data.
    whole = frame._replace(
        dates=pd.date_range(frame.dates[0], max(frame.dates[-1], panel.dates[-1]))
    )
    counts = {name: reports(panel, whole, name) for name in ("cases", "deaths", "tests")}
    cases = cases_or_stand_ins(counts)
    so_far = np.nancumsum(cases, axis=0)
    opened = so_far >= np.fmax(np.fmin(known["window_cases"], _OPENING_SHARE * so_far[-1]), 1e-9)
    opening = np.maximum(opened.argmax(axis=0), LEAD_DAYS)
    early = opened & (opened.cumsum(axis=0) <= _OPENING_DAYS)
    tests = tests_per_person(counts["tests"], cases, whole)
    weights = np.nan_to_num(cases) + 1e-9

    steps = {
        "tests_per_person": _whole_run(tests, whole),
        "log_weather": np.log(panel.weather_on(whole.dates).T.clip(min=1e-3)),
        "observed_vaccinations": _vaccinations(panel, whole),
    }
    regional = {
        "first_day": days[0] + opening - LEAD_DAYS,
        "opening_cases": 1 + np.nansum(cases * early, axis=0),
        "positivity": positivity(cases, counts["tests"]),
        "usual_deaths": _usual_deaths(cases, counts["deaths"], opened),
        "usual_cases": np.exp(
            np.average(np.log(1 + np.nan_to_num(_smoothed(cases))), axis=0, weights=weights)
        ),
        "usual_tests": np.exp(np.average(np.log(tests), axis=0, weights=weights)),
        "tests_at_policy_start": on_day(tests, known["test_policy_start"] - days[0]),
    }
    for name in ("cases", "deaths"):
        steps[f"{name}_counted"] = _whole_run(np.isfinite(counts[name]) * 1.0, whole, later=1.0)
        # The running totals are stocks, which on the last day have yet to take in its flow.
        regional[f"{name}_in_data"] = np.nansum(counts[name][:-1], axis=0)
    window = _whole_run(opened, whole)[: len(days)]
    planned = (known["vaccine_start"] <= days[-1]).any()
    return Inputs(
        steps={name: series[: len(days)] for name, series in steps.items()},
        regional=regional,
        window={"cases": window, "deaths": window},
        switches={
            "vaccinating": bool(
                not frame.fitting or planned or steps["observed_vaccinations"].any()
            )
        },
        notes=_notes(panel, counts),
    )
