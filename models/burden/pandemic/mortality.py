"""The fatality of the day's infections: by age, the region, treatment, variant and immunity."""

import jax.numpy as jnp

from epiloop.data_pipeline.ages import CHINA_IFR
from epiloop.models.burden import mortality as first
from epiloop.models.burden.pandemic.countries import log_with_country
from epiloop.models.burden.pandemic.priors import factor, slope
from epiloop.models.numerics import at_most, log
from epiloop.models.quantities import Constant, Parameter, Values, Variables
from epiloop.models.sector import Sector

# fmt: off
PARAMETERS = (
    Parameter("fatality", "ratio", 0.03, 30, 1.0, "log10", sd=0.15),
    Parameter("first_fatality", "ratio", 0.08, 32, 1.6, "log10", sigma=0.15, mean_sd=0.1),
    Parameter("time_to_death", "days", 0.5, 128, 8.0, "log10", sigma=0.15, mean_sd=0.1),
    Parameter("registration_delay", "days", 1.0, 100, 6.0, "log10", sigma=0.2, mean_sd=0.1),
    factor("fatality_level", "ratio", 0.56, 0.06),
    slope("age_on_fatality", 1.15, 0.12),
    slope("obesity_on_fatality", 0.55, 0.15),
    factor("alpha_severity", "ratio", 1.5, 0.08),
    factor("delta_severity", "ratio", 1.75, 0.08),
    factor("omicron_severity", "ratio", 0.55, 0.1),
)
CONSTANTS = (
    *(c for c in first.CONSTANTS if c.name not in {p.name for p in PARAMETERS}),
    Constant("fatality_step", "log ratio", 0.12, high=2),
)
# fmt: on


def derive(v: Values) -> Variables:
    """Scale the IFR of Verity and others (2020) by age, obesity and the region's own factor."""
    own = log_with_country(v, "fatality") + v.age_on_fatality * log(v.age_effect)
    own += v.obesity_on_fatality * log(v.obesity / v.reference_obesity)
    delay = v.latent_period + v.infectious_period + v.detection_delay
    return {
        "own_fatality": v.fatality_level * CHINA_IFR * jnp.exp(own) * v.fatality_multiplier,
        "report_delay": delay,
        "worsening_rate": 3 / (delay + v.time_to_death),
        "registration_rate": 1 / v.registration_delay,
    }


def rates(v: Values) -> tuple[Variables, Variables]:
    severity = 1 + (v.alpha_severity - 1) * v.alpha_or_later
    severity += (v.delta_severity - v.alpha_severity) * v.delta_or_later
    severity += (v.omicron_severity - v.delta_severity) * v.omicron_or_later
    care = (1 + (v.first_fatality - 1) * v.untreated) * jnp.exp(v.lethality)
    return {}, {
        "current_ifr": at_most(v.own_fatality * care * severity * v.relative_fatality, 1.0),
        "daily_deaths": v.worsening_rate * v.critical,
    }


SECTOR = Sector(rates, PARAMETERS, CONSTANTS, derive)
