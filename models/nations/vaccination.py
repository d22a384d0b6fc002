"""Vaccination: a planned campaign with a ramp and refusers, or the numbers that were observed."""

import jax.numpy as jnp

from epiloop.models.numerics import TINY, at_least, at_most, ratio
from epiloop.models.quantities import DATE, NEVER, Constant, Values, Variables
from epiloop.models.sector import Sector

CONSTANTS = (
    Constant("vaccine_start", DATE, NEVER, "Vaccine Start Time"),
    Constant("vaccination_period", "days", 150.0, "Vaccination Period"),
    Constant("vaccination_ramp", "fraction of the period", 0.5, "frac rampup", high=1),
    Constant("vaccine_refusers", "fraction", 0.0, "AntiVaxxerFrac", high=1),
    Constant("vaccination_priority", "ratio", 1.5, "Vaccination Priority Multiplier"),
    Constant("min_vaccination_time", "days", 10.0, "Min Vaccination Time", low=1),
    Constant("min_vaccination_period", "days", 10.0, low=1),  # (213) a shorter campaign is none
)


def start(v: Values) -> Variables:
    return {"vaccinated": 0.0}


def planned_rate(v: Values) -> jnp.ndarray:
    """Return people a day: a linear ramp to a level that finishes on time (213), (413)."""
    period = at_least(v.vaccination_period, v.min_vaccination_period)
    ramp = v.vaccination_ramp * period
    full = v.population * (1 - v.vaccine_refusers) / (period - ramp / 2)
    reached = at_most(at_least(v.time - v.vaccine_start, 0.0) / at_least(ramp, TINY), 1.0)
    return jnp.where(v.vaccination_period < v.min_vaccination_period, 0.0, full * reached)


def rates(v: Values) -> tuple[Variables, Variables]:
    """Share doses between susceptible people (368) and others (249), who stay in their stocks."""
    if not v.vaccinating:
        return {"vaccinated": 0.0}, {"vaccination_on": 0.0, "susceptible_vaccinations": 0.0}
    planned = v.time >= v.vaccine_start
    on = jnp.where(planned | (v.time >= v.first_vaccination), 1.0, 0.0)
    doses = jnp.where(planned, planned_rate(v), v.observed_vaccinations)
    waiting = v.population - v.vaccinated
    susceptible_share = ratio(v.susceptible, waiting)  # (143)
    willing = at_least(1 - v.vaccine_refusers - v.vaccinated / v.population, 0.0)  # (331)
    fastest = willing / v.min_vaccination_time
    protected = on * at_most(doses * susceptible_share, fastest * v.susceptible)
    others = on * at_most(doses * (1 - susceptible_share), fastest * (waiting - v.susceptible))
    return {"vaccinated": protected + others}, {
        "vaccination_on": on,
        "susceptible_vaccinations": protected,
        "other_vaccinations": others,
    }


SOURCES = {"vaccinated": "Vaccinated", "susceptible_vaccinations": "Susceptible Vaccination"}
SECTOR = Sector(rates, constants=CONSTANTS, start=start, sources=SOURCES)
