"""The SIR model of the paper's Figure 1, in which contacts respond to its own deaths."""

import jax.numpy as jnp

from epiloop.models.quantities import Constant, Parameter, Values, Variables
from epiloop.models.record import Model, Observation
from epiloop.models.tradeoff import equations


def derive(v: Values) -> Variables:
    return {"time_to_alarm": v.perception_time, "time_to_relax": v.perception_time}


def start(v: Values) -> Variables:
    return equations.start(v) | {"susceptible": v.population, "infectious": 1.0, "recovered": 0.0}


def rates(v: Values) -> tuple[Variables, Variables]:
    """Equations (1) to (9) of the paper."""
    contacts = jnp.exp(-v.responsiveness * v.perceived_deaths)
    living = v.susceptible + v.infectious + v.recovered
    spread = v.transmission_rate * contacts * v.susceptible / living
    infections, removals = spread * v.infectious, v.infectious / v.infectious_period
    deaths = v.ifr * removals
    changes = equations.perception(v, 1e6 * deaths / v.population) | {
        "susceptible": -infections,
        "infectious": infections - removals,
        "recovered": removals - deaths,
    }
    return changes, {
        "daily_infections": infections,
        "daily_deaths": deaths,
        "contacts": contacts,
        "reproduction_number": spread * v.infectious_period,
    }


FREE_RUNNING = Model(
    name="tradeoff-free-running",
    parameters=(
        Parameter("transmission_rate", "1/day", 0.001, 1, 0.2, source="beta"),
        Parameter("responsiveness", equations.RESPONSIVENESS, 0.001, 10, 0.5, source="alpha"),
        Parameter("perception_time", "days", 2, 100, 15, source="PMean"),
    ),
    constants=(
        *(row for row in equations.CONSTANTS if row.name != "response"),
        Constant("dispersion", "ratio", 0.05, low=1e-6),
    ),
    derive=derive,
    start=start,
    rates=rates,
    observed=(Observation("deaths", "daily_deaths", "dispersion"),),
    time_step=1.0,
)
