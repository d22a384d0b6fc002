"""Infection: by the equations and a drift, which the reports set for as long as there are any.

The drift is a random walk. Sampling its steps over three years is slow, since each one moves all
later waves. So infections are those that give the reports, the drift is what the equations then
need, and a tempered form of the walk's prior is paid on that. A scenario replays that drift.
"""

import jax.numpy as jnp
from jaxtyping import Array

from epiloop.models.burden import transmission as first
from epiloop.models.burden.pandemic.priors import factor, slope
from epiloop.models.burden.pandemic.variants import ERAS
from epiloop.models.numerics import TINY, at_least, at_most, divide, log, log1p
from epiloop.models.quantities import HIDDEN, Constant, Parameter, Values, Variables
from epiloop.models.sector import Sector

# fmt: off
PARAMETERS = (
    Parameter("transmission_rate", "1/day", 0.1, 4, 0.65, "log10", sd=0.12),
    Parameter("seeding", "ratio", 1e-7, 1e4, 0.03, "log10", sd=1.0),
    slope("weather_sensitivity", 0.5, 0.2),
    factor("alpha_transmission", "ratio", 1.5, 0.06),
    factor("delta_transmission", "ratio", 1.5, 0.06),
    factor("omicron_transmission", "ratio", 1.15, 0.08),
    factor("subvariant_transmission", "ratio", 1.15, 0.05),
)
_ELSEWHERE = ("weather_sensitivity", "immunity_duration", "heterogeneity")
CONSTANTS = (
    *(c for c in first.CONSTANTS if c.name not in _ELSEWHERE),
    Constant("most_hazard", "1/day", 0.2, low=0.01),
    Constant("endemic_susceptible", "fraction", 0.3, low=0.01, high=1),
    Constant("endemic_error", "log ratio", 0.4, low=1e-3),
    Constant("drift_weight", "exponent", 0.1, high=1),
    Constant("drift_smoothing", "days", 7.0, low=1),
)
# fmt: on

KNOT_DAYS = 14
ROUGHNESS = f"{HIDDEN}drift prior"
"""The log density a day of the followed drift's steps, and of the share susceptible."""
_TAILS = 4.0  # degrees of freedom of those steps: a backlog of reports is no real jump
_ENDEMIC = (_TAILS + 1) / 2 * KNOT_DAYS / 90  # so that the share susceptible counts once in 90 days
_WALL = 4.0  # of the penalty on needing more of the susceptible in a day than `most_hazard`


def derive(v: Values) -> Variables:
    logs = {
        f"log_{name}_transmission": log(v[f"{name}_transmission"]) for name in (*ERAS, "subvariant")
    }
    return first.derive(v) | logs


def start(v: Values) -> Variables:
    return dict.fromkeys(("exposed", "infectious", "true_cases", "usual_drift"), 0.0)


def _log_outside(v: Values) -> Array:
    found = v.weather_sensitivity * v.log_weather + v.log_subvariant_transmission * v.subvariants
    return found + sum(v[f"log_{x}_transmission"] * v[f"{x}_or_later"] for x in ERAS)


def rates(v: Values) -> tuple[Variables, Variables]:
    """R and the growth rate are missing before the region's first day."""
    force = v.transmission_rate * v.transmission_multiplier * v.contacts
    force *= 1 - v.isolation_effect * v.detected
    begun, followed = v.time >= v.first_day, v.time < v.followed_until
    seeds = jnp.where(begun & (v.time < v.first_day + 1), v.seeding, v.imports) * v.opening_share
    pressure = force * (v.infectious / v.population + jnp.where(begun | followed, seeds, 0.0))
    susceptible, outside = v.share_susceptible * v.population, _log_outside(v)

    wanted = divide(v.guide, at_least(v.detected, TINY**0.25) * susceptible)
    if "followed_drift_replayed" in v:
        drift = v.followed_drift_replayed
    else:
        needed = log(divide(wanted * (1 + wanted), at_least(pressure, TINY**0.5))) - outside
        drift = jnp.where(followed, needed, v.usual_drift)
    # The prior sees the growth of the reports. Otherwise it would bend the share that is reported
    # until every lockdown looked gradual.
    seen = v.guide_renewal - log(at_least(force * v.share_susceptible, TINY**0.5)) - outside
    speed = jnp.where(begun & followed, v.guide_weight, 0.0) * (seen - v.usual_drift)
    speed /= v.drift_smoothing
    step = speed * KNOT_DAYS / at_least(v.drift_step, TINY**0.25)
    roughness = v.drift_weight * (_TAILS + 1) / 2 * log1p(step**2 / _TAILS)
    strain = _WALL * log1p((wanted / v.most_hazard) ** 2) ** 2
    # Hardly anything but immunity held Omicron. Without this, a fit would know only that the
    # susceptible must not run out, and many regions together would all back away from that.
    room = log(v.share_susceptible / v.endemic_susceptible) / v.endemic_error
    strain += at_most(v.subvariants, 1.0) * _ENDEMIC * log1p(room**2 / _TAILS)

    unexplained = jnp.exp(drift + v.drift + outside)
    hazard = pressure * unexplained
    infections = divide(hazard, 1 + hazard) * susceptible  # no more people than there are
    onsets = v.exposed / v.latent_period
    changes = {
        "exposed": infections - onsets,
        "infectious": onsets - v.infectious / v.infectious_period,
        "true_cases": infections,
        "usual_drift": speed,
    }
    number = force * unexplained * v.infectious_period * v.share_susceptible
    return changes, {
        "followed_drift": drift,
        ROUGHNESS: -(roughness + jnp.where(followed, strain, 0.0)) / KNOT_DAYS,
        "susceptible": susceptible,
        "daily_infections": infections,
        "reproduction_number": jnp.where(begun, number, jnp.nan),
        "growth_rate": jnp.where(begun, first.growth_rate(v, number), jnp.nan),
    }


SECTOR = Sector(rates, PARAMETERS, CONSTANTS, derive, start)
