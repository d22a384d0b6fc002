"""The estimated model: a daily recursion. Numbers in brackets are the paper's equations."""

import jax.numpy as jnp
from jaxtyping import Array

from epiloop.models.numerics import at_least, at_most, divide, log
from epiloop.models.quantities import DATE, Constant, Parameter, Values, Variables

RESPONSIVENESS = "1/(deaths/million/day)"

PARAMETERS = (
    Parameter("transmission_rate", "1/day", 0.001, 5, 0.16, source="beta"),
    Parameter("initial_responsiveness", RESPONSIVENESS, 0.001, 10, 1.9, source="alpha 0"),
    Parameter("final_responsiveness", RESPONSIVENESS, 0.001, 10, 0.2, source="alpha f"),
    Parameter("shift_time", DATE, -200, 500, 150, source="t0"),
    Parameter("shift_duration", "days", 5, 100, 15, source="theta"),
    Parameter("time_to_alarm", "days", 2, 30, 9, source="PMean"),
    Parameter("time_to_relax", "days", 2, 100, 60, source="PMeanRelax"),
    Parameter("death_undercount", "ratio", 1, 4, 2.3, source="DeathReportingRatio"),
    Parameter("dispersion", "ratio", 0.001, 1, 0.05, source="alp"),
)
CONSTANTS = (
    Constant("population", "people", low=1),
    Constant("ifr", "fraction", source="IFR", low=1e-7, high=1, missing=0.005),
    Constant("infectious_period", "days", 10.0, "DiseaseDuration", low=1, high=100),
    Constant("response", "fraction", 1.0),  # multiplies responsiveness; 0 switches behaviour off
)
SOURCES = {
    "reported_cases": "Mu",
    "perceived_deaths": "dn",
    "responsiveness": "alpha",
    "contacts": "g death",
    "susceptible_share": "SFrac",
    "reproduction_number": "Re",
    "equilibrium_deaths": "eqDeath",
}

# The authors' limits, each of which keeps a logarithm or an exponential finite.
_MIN_CASES, _MIN_SUSCEPTIBLE, _MAX_EXPONENT = 0.01, 1e-6, 50.0


def start(v: Values) -> Variables:
    return {"noticed_deaths": 0.0, "perceived_deaths": 0.0}


def perception(v: Values, deaths: Array) -> Variables:
    """Return the changes in a two-stage delay of deaths per million a day (8), (10).

    Both stages take their time from comparing the second with the input, as Vensim's SMOOTH N.
    """
    delay = jnp.where(v.perceived_deaths < deaths, v.time_to_alarm, v.time_to_relax)
    speed = divide(2.0, delay)
    return {
        "noticed_deaths": (deaths - v.noticed_deaths) * speed,
        "perceived_deaths": (v.noticed_deaths - v.perceived_deaths) * speed,
    }


def rates(v: Values) -> tuple[Variables, Variables]:
    """Expect new cases in proportion to recent ones, less as perceived deaths rise (14)."""
    ahead = at_most(divide(v.shift_time - v.time, v.shift_duration), _MAX_EXPONENT)
    shift = divide(v.final_responsiveness - v.initial_responsiveness, 1 + jnp.exp(ahead))
    responsiveness = v.response * (v.initial_responsiveness + shift)  # (11)
    contacts = jnp.exp(-responsiveness * v.perceived_deaths)  # (9)
    dead_share = v.death_undercount * v.deaths_so_far / 1e6
    susceptible = at_least(1 - dead_share / v.ifr, _MIN_SUSCEPTIBLE)  # (13)
    spread = v.transmission_rate * susceptible  # 1/day, at normal contacts
    unchecked = spread * v.infectious_period
    return perception(v, v.deaths_per_million), {
        "reported_cases": at_least(spread * contacts * v.recent_cases, _MIN_CASES),
        "responsiveness": responsiveness,
        "contacts": contacts,
        "susceptible_share": susceptible,
        "reproduction_number": unchecked * contacts,
        "equilibrium_contacts": 1 / unchecked,  # (15)
        "equilibrium_deaths": log(unchecked) / responsiveness,  # (16), per million a day
        "true_cases": (1 - susceptible) * v.population,
        "true_deaths": dead_share * v.population,
    }
