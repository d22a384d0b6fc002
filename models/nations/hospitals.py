"""Hospitals: beds are shared with other patients, and the sickest are admitted first."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from epiloop.models.numerics import TINY, VENSIM_ZERO, at_least, divide, log, power, ratio
from epiloop.models.quantities import Constant, Parameter, Values, Variables
from epiloop.models.sector import Sector

# fmt: off
PARAMETERS = (
    Parameter("density_effect", "exponent", 1e-6, 1, 0.158, sigma=0.1,
              source="Impact of Population Density on Hospital Availability",
              source_mean="ImPDnHs"),
    Parameter("hospitalised_share", "fraction", 0.4, 0.8, 0.636, sigma=0.1,
              source="Reference COVID Hospitalization Fraction Confirmed", source_mean="MxHsFr"),
)
CONSTANTS = (
    Constant("area", "km²", source="Area of Region", low=1e-6),
    Constant("beds_per_thousand", "beds/1,000 people", source="Beds per Thousand Population"),
    Constant("reference_bed_density", "beds/km²", 6.06, "Reference Hospital Density", low=1e-6),
    Constant("hospital_adjustment_time", "days", 1.0, "Hospital Adj T", low=0.25),
    Constant("untested_admission_sensitivity", "exponent", 1.0, "SensCovidUntestedAdmission"),
    Constant("illness_duration", "days", 10.0, "Post-Detection Phase Resolution Time", low=0.25),
    Constant("hospital_stay", "days", 20.0, "Hospitalized Resolution Time", low=0.25),
)
# fmt: on


class Triage(NamedTuple):
    """One group of patients, split at the hospital door."""

    admitted: Array  # people a day
    sent_home: Array  # people a day
    acuity_admitted: Array
    acuity_at_home: Array


def derive(v: Values) -> Variables:
    """Beds count for less where they are far apart (122)."""
    beds = v.population * v.beds_per_thousand / 1000
    density = beds / v.area / v.reference_bed_density
    return {
        "usable_beds": at_least(beds * power(density, v.density_effect), VENSIM_ZERO),
        "log_share_at_home": log(1 - v.hospitalised_share),
    }


def start(v: Values) -> Variables:
    return {"other_patients_served": 1.0}


def triage(patients: Array, acuity: Array, admitted: Array, *, tested: bool) -> Triage:
    """Split patients by the symptoms that a hospital notices: (23), (24), (28), (29), (288)."""
    at_home = at_least(1 - ratio(admitted, patients), VENSIM_ZERO)
    at_home = jnp.where(jnp.abs(acuity) < VENSIM_ZERO, 1.0, at_home)
    unnoticed = acuity + log(at_home)  # symptoms per patient
    above = ratio(-log(at_home) * at_home**2, 1 - at_home)
    acuity_admitted = jnp.where(
        jnp.abs(1 - at_home) < VENSIM_ZERO,
        2 * unnoticed if tested else 0.0,
        acuity * (1 + at_home) + above,
    )
    return Triage(admitted, patients * at_home, acuity_admitted, at_least(unnoticed * at_home, 0.0))


def rates(v: Values) -> tuple[Variables, Variables]:
    """Admit patients. The untested seek care less as other patients are crowded out (260)."""
    noticed = 1 - jnp.exp(divide(v.log_share_at_home, at_least(v.acuity_tested, TINY)))  # (259)
    crowding = power(1 - v.other_patients_served, v.untested_admission_sensitivity)  # (422)
    noticed_untested = noticed * (1 - crowding)
    demand_tested = v.positives * (1 - jnp.exp(-v.acuity_tested * noticed))
    demand_untested = v.passing_untested * (1 - jnp.exp(-v.acuity_untested * noticed_untested))
    load = divide((demand_tested + demand_untested) * v.illness_duration, 2 * v.usable_beds)
    served = 1 / (load + jnp.sqrt(load * load + 1))  # (15), without its cancellation

    tested = triage(v.positives, v.acuity_tested, demand_tested * served, tested=True)
    untested = triage(v.passing_untested, v.acuity_untested, demand_untested * served, tested=False)
    gap = served * served - v.other_patients_served
    return {"other_patients_served": gap / v.hospital_adjustment_time}, {
        "covid_patients_served": served,
        **{f"{name}_tested": value for name, value in tested._asdict().items()},
        **{f"{name}_untested": value for name, value in untested._asdict().items()},
    }


SOURCES = {
    "other_patients_served": "Allocated Fration NonCOVID Hospitalized",
    "covid_patients_served": "Allocated Fraction COVID Hospitalized",
    "admitted_tested": "Hospital Admits All[Tested]",
    "admitted_untested": "Hospital Admits All[Notest]",
}
SECTOR = Sector(rates, PARAMETERS, CONSTANTS, derive, start, SOURCES)
