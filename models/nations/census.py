"""Who is alive, and how severe the disease is among those who can still catch it.

Numbers in brackets, here and in the other sectors, are the equations of the paper's supplement S8.
"""

import jax.numpy as jnp

from epiloop.models.numerics import TINY, at_least, log, ratio
from epiloop.models.quantities import Constant, Parameter, Values, Variables
from epiloop.models.sector import Sector

# fmt: off
PARAMETERS = (
    Parameter("acuity", "flu = 1", 2, 10, 5.9158658241758255, sigma=0.01, tight=True,
              source="Covid Acuity Relative to Flu", source_mean="Acty"),
    Parameter("asymptomatic_share", "fraction", 0.4, 0.7, 0.505828076923077, sigma=0.01, tight=True,
              source="Total Asymptomatic Fraction", source_mean="TtAsyFr"),
)
CONSTANTS = (
    Constant("population", "people", source="Initial Population", low=1),
    Constant("flu_acuity", "symptoms", 1.0, "Flu Acuity", low=1e-3),
)
# fmt: on


def derive(v: Values) -> Variables:
    """Symptoms are Poisson in number, with extra zeros to make up the asymptomatic share (8)."""
    no_symptoms = jnp.exp(-v.acuity * v.flu_acuity)
    return {
        "never_symptomatic": (v.asymptomatic_share - no_symptoms) / (1 - no_symptoms),
        "symptomatic_share": 1 - no_symptoms,  # (379) of the Poisson subset
        "log_extra_acuity": log(at_least(v.acuity - 1, TINY)),
    }


def rates(v: Values) -> tuple[Variables, Variables]:
    """Count the population (265), which leaves out the vaccinated as well as the dead."""
    infected = v.presymptomatic + v.undetected + v.unconfirmed + v.confirmed
    in_hospital = v.hospitalised_tested + v.hospitalised_untested
    never_confirmed = v.susceptible + v.recovered_unconfirmed + v.discharged_untested
    living = never_confirmed + infected + in_hospital + v.recovered_confirmed + v.discharged_tested
    acuity, log_extra_acuity = v.acuity, v.log_extra_acuity
    if v.vaccinating:  # (25), (67): vaccinating the frail first leaves milder cases
        acuity = acuity * ratio(v.frailty, v.susceptible)
        log_extra_acuity = log(at_least(acuity - 1, TINY))
    return {}, {
        "living": living,
        "per_person": 1 / living,
        "never_confirmed": never_confirmed,
        "relative_acuity": acuity,
        "log_acuity_above_flu": log_extra_acuity,
        "covid_acuity": acuity * v.flu_acuity,
        "susceptible_acuity": acuity * (1 - v.never_symptomatic),
    }


SOURCES = {
    "living": "Population",
    "covid_acuity": "Covid Acuity",
    "susceptible_acuity": "Average Acuity in Susceptible",
}
SECTOR = Sector(rates, PARAMETERS, CONSTANTS, derive, sources=SOURCES)
