"""Testing: the shares of infections and of deaths that are reported.

The odds that an infection is reported rise with the day's tests, and fall as more of the ill
compete for them. Deaths are registered as usual unless testing falls far below its usual level.
Both are lower where tests are usually few and where many die early of chronic disease, which
stands for the reach of the health system. Obesity stands for income, which not all data have.
"""

import jax.numpy as jnp
from jaxtyping import Array

from epiloop.models.nations import testing as paper
from epiloop.models.numerics import at_least, power
from epiloop.models.quantities import Constant, Parameter, Values, Variables
from epiloop.models.sector import Sector

# fmt: off
PARAMETERS = (
    Parameter("care_seeking", "ratio of odds", 0.001, 1000, 1.0, "log10", sd=0.37),
    Parameter("death_registration", "ratio of odds", 1e-4, 1e4, 1.0, "log10", sd=0.5),
)
CONSTANTS = (
    Constant("chronic", "%", low=1e-6),
    Constant("obesity", "%", low=1e-6),
    Constant("reference_chronic", "%", 15.0, low=1e-6),
    Constant("reference_obesity", "%", 20.0, low=1e-6),
    Constant("reference_tests", "tests/person/day", 0.001, low=1e-9),
    Constant("most_detected", "fraction", 0.85, low=1e-3, high=1),
    Constant("case_odds", "reported/missed", 0.14, low=1e-6),
    Constant("chronic_on_cases", "exponent", 1.7),
    Constant("obesity_on_cases", "exponent", 0.35),
    Constant("testing_on_cases", "exponent", 0.9),
    Constant("test_elasticity", "exponent", 0.67, low=0.1, high=2),
    Constant("death_odds", "reported/missed", 1.15, low=1e-6),
    Constant("testing_on_deaths", "exponent", 0.5),
    Constant("tests_for_deaths", "of the usual tests", 0.02, low=1e-6),
    Constant("chronic_on_deaths", "exponent", 2.7),
    Constant("ample_positivity", "cases/test", 0.018, high=1),
    Constant("crowding", "exponent", 0.33, high=1),
    *(c for c in paper.CONSTANTS if c.name.startswith(("test_mul", "test_policy", "test_goal"))),
)
# fmt: on

RARE = 0.003  # cases a test: lower shares say no more
_OTHER_DEMAND = 0.1  # of the usual demand for tests: it comes from people who are not infected


def _detected(odds: Array, v: Values) -> Array:
    return v.most_detected * odds / (1 + odds)


def policy_tests(v: Values) -> Array:
    """Return the tests a person a day once a policy has begun."""
    gap = v.test_goal - v.tests_at_policy_start
    gap = jnp.where(v.test_goal_may_fall > 0, gap, at_least(gap, 0.0))
    return v.tests_at_policy_start + v.test_goal_weight * gap


def derive(v: Values) -> Variables:
    """Find the region's odds. Care seeking scales both, since a weak health system misses both."""
    reach, testing = v.reference_chronic / v.chronic, v.usual_tests / v.reference_tests
    # Where hardly any test is positive, few tests mean a small epidemic and not a weak system.
    seeking = v.care_seeking * (1 + (v.ample_positivity / (v.positivity + RARE)) ** 3)
    cases = seeking * v.case_odds * power(v.obesity / v.reference_obesity, v.obesity_on_cases)
    cases *= power(reach, v.chronic_on_cases) * power(testing, v.testing_on_cases)
    deaths = seeking * v.death_registration * v.death_odds
    deaths *= power(reach, v.chronic_on_deaths) * power(testing, v.testing_on_deaths)
    return {
        "own_case_odds": cases,
        "usually_detected": _detected(cases, v),
        "most_registered": deaths / (1 + deaths),
        "policy_tests_per_person": policy_tests(v),
    }


def rates(v: Values) -> tuple[Variables, Variables]:
    tests = jnp.where(v.time < v.test_policy_start, v.tests_per_person, v.policy_tests_per_person)
    tests = v.test_multiplier * tests
    demand = v.ill / v.detection_delay * v.usually_detected / v.usual_cases
    demand = _OTHER_DEMAND + (1 - _OTHER_DEMAND) * demand
    supply = power(tests / v.usual_tests, v.test_elasticity)
    odds = v.own_case_odds * supply * power(demand, -v.crowding)
    return {}, {
        "active_tests": tests * v.population,
        "detected": jnp.where(tests > 0, _detected(odds, v), 0.0),
        "registered": v.most_registered * tests / (tests + v.tests_for_deaths * v.usual_tests),
    }


SECTOR = Sector(rates, PARAMETERS, CONSTANTS, derive)
