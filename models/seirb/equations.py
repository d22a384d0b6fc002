"""The SEIRb equations. Numbers in brackets are those of the paper's appendix S1."""

import jax.numpy as jnp
from jaxtyping import Array

from epiloop.models.numerics import arrival_rate, at_least, divide, power
from epiloop.models.quantities import DATE, Constant, Parameter, Values, Variables

# fmt: off
PARAMETERS = (
    Parameter("transmission_rate", "1/day", 0.1, 4, 0.6, "log10", source="Beta"),
    Parameter("responsiveness", "1/(deaths/million/day)", 0.001, 1000, 5, "log10",
              source="Alpha 0"),
    Parameter("time_to_alarm", "days", 1, 100, 12, "log10", source="Time to increase risk"),
    Parameter("time_to_relax", "days", 10, 400, 50, "log10", source="Time to reduce risk"),
    Parameter("arrival_time", DATE, 1, 140, 85, source="Patient Zero Arrival Time"),
    Parameter("case_dispersion", "ratio", 1e-6, 1, 0.3, source="alp[Infection]"),
    Parameter("death_dispersion_factor", "ratio", 1e-6, 0.6, 0.3, source="alpratio"),
)
CONSTANTS = (
    Constant("population", "people", low=2),
    Constant("ifr", "fraction", source="IFR", low=1e-7, high=1, missing=0.005),
    Constant("latent_period", "days", 4.0, low=0.25),
    Constant("infectious_period", "days", 10.0, low=0.25),
    Constant("weather_sensitivity", "exponent", 2.64),
    Constant("response", "fraction", 1.0),  # multiplies responsiveness; 0 switches behaviour off
    Constant("max_ascertainment", "fraction", 0.5, high=1),
    # Vensim adds up the penalties at all four steps of a day, but the likelihood at only one.
    Constant("penalty_weight", "ratio", 4.0),
)
# fmt: on

SOURCES = {
    "expected_cases": "Outputs[Infection]",
    "daily_deaths": "Outputs[Death]",
    "reproduction_number": "Re",
}

MIN_REPORTS = 0.001
"""People a day: the authors' floor on an expected count."""

_ROUNDING = 2500.0
"""While fitting, an excess of x times `recent_cases` counts for at most this times x² a day."""


def derive(v: Values) -> Variables:
    return {
        "death_dispersion": v.death_dispersion_factor * v.case_dispersion,
        "sensitivity": v.responsiveness * v.response,
        "per_person": 1 / v.population,
    }


def start(v: Values) -> Variables:
    empty = ("exposed", "infectious", "perceived_deaths", "true_cases", "true_deaths")
    return dict.fromkeys((*empty, "early_deaths", "overreported_cases"), 0.0) | {
        "susceptible": v.population - 1,
        "recent_cases": v.first_cases * v.infectious_period,
    }


def _overreporting(v: Values) -> Array:
    """Return the reports a day beyond the share of infections that can plausibly be found.

    In a large epidemic this is a wall with a sharp corner, and the best fit often lies against it.
    For fitting it starts as a parabola, which a search can follow and a sampler can turn on.
    """
    excess = at_least(v.recent_cases - v.max_ascertainment * v.infectious, 0.0)
    rate = v.cases_begun * excess / v.infectious_period
    if v.vensim:
        return rate
    corner = at_least(v.recent_cases, 1.0) ** 2 / (_ROUNDING * v.infectious_period)  # people
    return rate * divide(excess, excess + corner)


def rates(v: Values) -> tuple[Variables, Variables]:
    """Contacts fall as perceived deaths rise.

    `recent_cases` is the reported counterpart of `infectious` (13). It fills from the data, so
    that the share of cases found need not be known, and from the model's own cases after them.
    """
    contacts = divide(1.0, 1 + v.sensitivity * v.perceived_deaths)  # (8)
    weather = power(v.weather, v.weather_sensitivity)
    spread = v.transmission_rate * contacts * weather * v.susceptible * v.per_person  # (7), 1/day
    # Without the mask, gradients grow through the empty weeks before patient zero, and overflow.
    infections = jnp.where(v.infectious > 0, spread * v.infectious, 0.0)
    arrivals = arrival_rate(v.time, v.arrival_time, v.time_step, sudden=v.vensim)
    onsets = v.exposed / v.latent_period
    removals = v.infectious / v.infectious_period
    deaths = v.ifr * removals  # (5)
    reported_deaths = at_least(deaths, MIN_REPORTS)
    gap = 1e6 * deaths * v.per_person - v.perceived_deaths  # deaths / million people / day
    expected_cases = v.cases_begun * spread * v.recent_cases  # (12)
    unreported = at_least(reported_deaths - v.first_deaths, 0.0)
    unreported *= divide(unreported, unreported + v.first_deaths)  # rounds the corner, if any
    new_cases = jnp.where(v.cases_over > 0, expected_cases, v.cases * v.cases_flow)
    changes = {
        "susceptible": -infections,
        "exposed": infections + arrivals - onsets,
        "infectious": onsets - removals,
        "perceived_deaths": divide(gap, jnp.where(gap > 0, v.time_to_alarm, v.time_to_relax)),
        "recent_cases": new_cases - v.recent_cases / v.infectious_period,
        "true_cases": infections + arrivals,
        "true_deaths": deaths,
        "early_deaths": jnp.where(v.time <= v.early_until, unreported, 0.0),
        "overreported_cases": _overreporting(v),
    }
    return changes, {
        "expected_cases": expected_cases,
        "reported_cases": at_least(expected_cases, MIN_REPORTS),
        "reported_deaths": reported_deaths,
        "daily_infections": infections,
        "daily_deaths": deaths,
        "contacts": contacts,
        "reproduction_number": spread * v.infectious_period,
    }


def penalty(v: Values) -> Variables:
    """Discourage a wave of deaths before the data, and more reports than infections allow."""
    overreported = v.overreported_cases + v.time_step * _overreporting(v)  # with the last step
    return {
        "early_deaths": v.penalty_weight * v.early_deaths,
        "overreporting": v.penalty_weight * overreported,
    }
