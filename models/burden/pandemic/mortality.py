"""Deaths: those that the reports give, held to those that the infections and their fatality give.

Week by week the two differ, as the ages of the infected and the delays change. Fitting those
differences would let many regions' small misfits move the level of the IFR, which they say nothing
of. So the factor between the two is followed, like the drift, and only its slow part has a prior.
"""

import jax.numpy as jnp

from epiloop.data_pipeline.ages import CHINA_IFR
from epiloop.models.burden import mortality as first
from epiloop.models.burden.pandemic.countries import log_with_country
from epiloop.models.burden.pandemic.priors import factor, slope
from epiloop.models.numerics import at_least, at_most, divide, log, log1p
from epiloop.models.quantities import HIDDEN, Constant, Parameter, Values, Variables
from epiloop.models.sector import Sector

# fmt: off
PARAMETERS = (
    Parameter("fatality", "ratio", 0.03, 30, 1.0, "log10", sd=0.125),
    Parameter("first_fatality", "ratio", 0.08, 32, 1.5, "log10", sd=0.12),
    Parameter("later_fatality", "ratio", 0.02, 50, 1.0, "log10", sd=0.28),
    Parameter("time_to_death", "days", 2.0, 32, 8.0, "log10", sd=0.12),
    factor("fatality_level", "ratio", 0.52, 0.035),
    slope("age_on_fatality", 1.15, 0.08),
    slope("obesity_on_fatality", 0.5, 0.08),
    slope("chronic_on_fatality", 0.0, 0.08),
    factor("alpha_level", "ratio", 0.75, 0.05),
    factor("delta_level", "ratio", 0.85, 0.04),
    factor("omicron_level", "ratio", 0.15, 0.06),
)
_ELSEWHERE = ("registration_delay", *(p.name for p in PARAMETERS))
CONSTANTS = (
    *(c for c in first.CONSTANTS if c.name not in _ELSEWHERE),
    Constant("registration_delay", "days", 8.0, low=2),
    Constant("case_mix_step", "log ratio", 0.12, high=2),
    Constant("case_mix_error", "log ratio", 0.3, low=1e-3),
)
# fmt: on

MISMATCH = f"{HIDDEN}fatality prior"
"""The log density a day of the gap between those two kinds of deaths."""
_MEMORY, _TERM = 45.0, 120.0  # days over which both are averaged, and for which a gap counts once
_FEW = 0.1  # reported deaths a day, below which they say little of that day's
_QUIET = 0.1  # of the usual deaths: a gap in a lull is of no account
_HANDOVER = 28.0  # the last days followed, whose case mix goes on
_TAILS = 4.0


def derive(v: Values) -> Variables:
    """Scale the IFR of Verity and others (2020) by age, obesity and the region's own factor."""
    own, later = (jnp.exp(log_with_country(v, x)) for x in ("fatality", "later_fatality"))
    usual = v.age_on_fatality * log(v.age_effect)
    usual += v.obesity_on_fatality * log(v.obesity / v.reference_obesity)
    usual += v.chronic_on_fatality * log(v.chronic / v.reference_chronic)
    delay = v.latent_period + v.infectious_period + v.detection_delay
    return {
        "usual_fatality": CHINA_IFR * jnp.exp(usual) * v.fatality_multiplier,
        "own_level": own,
        "later_level": v.omicron_level * later,
        "report_delay": delay,
        "worsening_rate": 3 / (delay + v.time_to_death),
    }


def start(v: Values) -> Variables:
    """The first two are averages of registered deaths: those reported, and those that are due."""
    return {"recently_reported": 0.0, "recently_due": 0.0, "log_case_mix": 0.0}


def rates(v: Values) -> tuple[Variables, Variables]:
    """What is fitted sees the shares reported without their ceilings, and so is linear in logs.

    At a ceiling a region's unknowns would count for nothing, and a posterior is drawn to that.
    Nor does it see that reinfections are milder, or every fall in fatality would call for more.
    Each era has a level of its own, so that what later waves demand does not rewrite 2020.
    """
    severity = v.fatality_level + (v.alpha_level - v.fatality_level) * v.alpha_or_later
    severity += (v.delta_level - v.alpha_level) * v.delta_or_later
    severity *= v.own_level
    severity += (v.later_level - v.delta_level * v.own_level) * v.omicron_or_later
    care = 1 + (v.first_fatality - 1) * v.untreated

    dying, few = v.worsening_rate * v.critical, _FEW + _QUIET * v.first_year_deaths
    fatality = at_most(v.usual_fatality * care * severity * v.left_by_vaccines, 1.0)
    due = v.registered * v.left_by_infection * dying
    usual = jnp.exp(v.log_case_mix)
    followed = jnp.where(v.deaths_followed > 0, divide(v.deaths_guide + _FEW, due + _FEW), usual)
    followed = v.get("followed_case_mix_replayed", followed)
    case_mix = followed * jnp.exp(v.case_mix_drift)
    deaths = case_mix * v.left_by_infection * dying
    pace = v.deaths_followed / _MEMORY
    changes = {
        "recently_reported": pace * (v.deaths_guide - v.recently_reported),
        "recently_due": pace * (v.ceiling * v.certified * dying - v.recently_due),
        "log_case_mix": v.deaths_followed * (log(followed) - v.log_case_mix) / _HANDOVER,
    }
    gap = log(divide(v.recently_reported + few, v.recently_due + few)) / v.case_mix_error
    return changes, {
        "prior_ifr": fatality,
        "current_ifr": fatality * v.left_by_infection * usual,
        "case_mix": case_mix,
        "followed_case_mix": followed,
        "share_dying": usual * v.left_by_infection,
        "daily_deaths": deaths,
        "daily_excess": divide(deaths, at_least(v.certified, 1.0)),
        MISMATCH: -v.deaths_followed * (_TAILS + 1) / (2 * _TERM) * log1p(gap**2 / _TAILS),
    }


SECTOR = Sector(rates, PARAMETERS, CONSTANTS, derive, start)
