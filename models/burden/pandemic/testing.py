"""Testing: the shares of infections and of deaths that are reported.

The share of infections reported rises with the day's tests, and falls as more of them are positive.
Both shares are lower where tests are usually few and where many die early of chronic disease, which
stands for the reach of the health system. Obesity and age stand for income.
"""

import jax.numpy as jnp
from jaxtyping import Array

from epiloop.models.burden import testing as first
from epiloop.models.burden.pandemic.countries import log_with_country
from epiloop.models.burden.pandemic.priors import factor, slope
from epiloop.models.burden.pandemic.variants import ERAS
from epiloop.models.numerics import TINY, at_least, at_most, divide, log
from epiloop.models.quantities import Constant, Parameter, Values, Variables
from epiloop.models.sector import Sector

# fmt: off
PARAMETERS = (
    *first.PARAMETERS,
    Parameter("first_reporting", "ratio", 1e-4, 1e3, 0.3, "log10", sigma=0.4, mean_sd=0.3),
    factor("case_odds", "ratio", 0.14, 0.15),
    slope("chronic_on_cases", 1.5, 0.15),
    slope("obesity_on_cases", 0.2, 0.15),
    slope("age_on_cases", 0.6, 0.2),
    slope("testing_on_cases", 0.6, 0.15),
    slope("test_elasticity", 0.35, 0.1),
    slope("crowding", 0.33, 0.1),
    factor("alpha_reporting", "ratio", 1.0, 0.15),
    factor("delta_reporting", "ratio", 1.0, 0.15),
    factor("omicron_reporting", "ratio", 0.7, 0.25),
    factor("home_testing", "ratio", 0.7, 0.15),
    factor("death_odds", "reported/missed", 1.3, 0.08),
    slope("testing_on_deaths", 0.5, 0.2),
    slope("chronic_on_deaths", 2.7, 0.3),
)
CONSTANTS = (
    *(c for c in first.CONSTANTS if c.name not in {p.name for p in PARAMETERS}),
    Constant("reference_positivity", "cases/test", 0.07, low=1e-3, high=1),
    Constant("ramp_time", "days", 40.0, low=1),
    Constant("reporting_step", "log ratio", 0.2, high=2),
    Constant("registration_step", "log ratio", 0.18, high=2),
)
# fmt: on

_FAR_ABOVE = 10.0  # a log ratio whose fourth power is still finite in float32


def _ceiling(ratio: Array) -> Array:
    """Return the factor that keeps a ratio below 1, and leaves one under a half nearly as it is."""
    return divide(1.0, jnp.sqrt(jnp.sqrt(1 + (ratio**2) ** 2)))


def derive(v: Values) -> Variables:
    """Find the usual shares. Care seeking scales both, since a weak health system misses both."""
    reach, testing = log(v.reference_chronic / v.chronic), log(v.usual_tests / v.reference_tests)
    seeking = log_with_country(v, "care_seeking")
    cases = seeking + log(v.case_odds) + v.obesity_on_cases * log(v.obesity / v.reference_obesity)
    cases += v.chronic_on_cases * reach + v.testing_on_cases * testing
    cases += v.age_on_cases * log(v.age_effect)
    # Where hardly any test is positive, few tests mean a small epidemic and not a weak system.
    deaths = seeking + log(1 + (v.ample_positivity / (v.positivity + first.RARE)) ** 3)
    deaths += log_with_country(v, "death_registration") + log(v.death_odds)
    deaths += v.chronic_on_deaths * reach + v.testing_on_deaths * testing
    usual = jnp.exp(at_most(cases, _FAR_ABOVE))
    return {
        "log_case_odds": cases,
        "most_registered": 1 / (1 + jnp.exp(-deaths)),
        **{f"log_{name}_reporting": log(v[f"{name}_reporting"]) for name in ERAS},
        "log_first_reporting": log(v.first_reporting),
        "log_home_testing": log(v.home_testing),
        "usually_detected": v.most_detected * usual * _ceiling(usual),
        "policy_tests_per_person": first.policy_tests(v),
    }


def rates(v: Values) -> tuple[Variables, Variables]:
    """Whether an infection is reported is settled at once, by the tests ten days later."""
    tests = jnp.where(v.time < v.test_policy_start, v.tests_per_person, v.policy_tests_per_person)
    tests = v.test_multiplier * tests
    some = at_least(tests, TINY**0.5)
    positive = divide(2 * v.incubating / v.report_delay, some * v.population) + first.RARE
    odds = v.log_case_odds + v.reporting + v.test_elasticity * log(some / v.usual_tests)
    ramping = jnp.exp(-at_least(v.time - v.first_day, 0.0) / v.ramp_time)
    odds += v.log_first_reporting * ramping - v.crowding * log(positive / v.reference_positivity)
    odds += sum(v[f"log_{name}_reporting"] * v[f"{name}_or_later"] for name in ERAS)
    odds += v.log_home_testing * v.years_of_waning
    ratio = jnp.exp(at_most(odds, _FAR_ABOVE))
    ceiling = _ceiling(ratio)
    certified = v.most_registered * jnp.exp(v.registration)
    certified *= divide(tests, tests + v.tests_for_deaths * v.usual_tests)
    return {}, {
        "active_tests": tests * v.population,
        "detected": jnp.where(tests > 0, v.most_detected * ratio * ceiling, 0.0),
        "registered": at_most(certified, 1.0),
        "certified": certified,
        "ceiling": ceiling,
    }


SECTOR = Sector(rates, PARAMETERS, CONSTANTS, derive)
