"""Risk perception, the cut in contacts that it brings, and fatigue with that cut."""

import jax.numpy as jnp

from epiloop.models.numerics import at_least, at_most, divide, power
from epiloop.models.quantities import DATE, NEVER, Constant, Parameter, Values, Variables
from epiloop.models.sector import Sector

# fmt: off
PARAMETERS = (
    Parameter("time_to_alarm", "days", 1, 200, 17.5, "log10", sigma=0.2,
              source="Time to Upgrade Risk", source_mean="UpAdj"),
    Parameter("time_to_relax", "days", 10, 500, 140, "log10", sigma=0.3,
              source="Time to Downgrade Risk", source_mean="DwnAdj"),
    Parameter("dread", "ratio", 1, 1e5, 1290, "log10", sigma=0.8,
              source="Dread Factor in Risk Perception", source_mean="DrdFac"),
    Parameter("weight_on_reports", "fraction", 1e-6, 1, 0.436, sigma=0.2,
              source="Weight on Reported Probability of Infection", source_mean="WRpPIn"),
    Parameter("min_contacts", "fraction", 1e-6, 0.4, 0.0892, sigma=0.03,
              source="Min Contact Fraction", source_mean="MnCnFrc"),
    Parameter("risk_threshold", "dreaded risk", 0.01, 50, 3.46, sigma=6,
              source="Sensitivity of Contact Reduction to Utility", source_mean="SnCnRdUt"),
    Parameter("fatigue_strength", "exponent", 1e-6, 5, 1.25, sigma=0.5,
              source="Strength of Adherence Fatigue", source_mean="AdhrFtg"),
)
CONSTANTS = (
    Constant("discount_rate", "1/year", 0.03, "Discount Rate Annual", low=1e-5),
    Constant("days_per_year", "days", 365.0, "Days per Year", low=1),
    Constant("fatigue_time", "days", 100.0, "Adherence Fatigue Time", low=0.25),
    Constant("fatigue_end", DATE, NEVER, "Time to Stop Adherence Fatigue"),
    Constant("fatigue_after_end", "fraction", 0.0, "SWadhFtg"),
    Constant("response_policy_start", DATE, NEVER, "Response Policy Time On"),
    Constant("response_policy_weight", "fraction", 0.0, "Response Policy Weight", -0.99, 1),
    Constant("allowed_contacts", "fraction", 1.0, "Activities Allowed by Government", high=1),
    Constant("min_time_to_relax", "days", 5.0, "MinTimeDwngRisk", low=0.25),
)
# fmt: on


def start(v: Values) -> Variables:
    return {"perceived_risk": 0.0, "recent_contacts": 1.0}


def rates(v: Values) -> tuple[Variables, Variables]:
    """Perception trails the hazard of death, at one speed going up and another coming down."""
    policy = jnp.where(v.time > v.response_policy_start, v.response_policy_weight, 0.0)
    tiring = jnp.where(v.time < v.fatigue_end, 1.0, v.fatigue_after_end)
    adherence = power(v.recent_contacts, v.fatigue_strength * tiring)  # (179)
    dreaded = (1 + policy) * v.dread * adherence * v.perceived_risk  # (120)
    threshold = divide((1 - policy) * v.risk_threshold, at_least(adherence, 1e-20))  # (337)
    kept = jnp.exp(-at_least(dreaded - threshold, 0.0))
    contacts = at_most(v.min_contacts + (1 - v.min_contacts) * kept, v.allowed_contacts)  # (61)

    seen = v.daily_deaths + v.weight_on_reports * (v.reported_deaths - v.daily_deaths)  # (256)
    gap = seen * v.per_person * (v.days_per_year / v.discount_rate) - v.perceived_risk
    time_to_relax = (1 + policy) * v.time_to_relax
    if v.vaccinating:  # (398)
        safe = (1 - v.susceptible * v.per_person) * v.vaccination_on
        time_to_relax = time_to_relax * (1 - safe) + safe * v.min_time_to_relax
    changes = {
        "perceived_risk": divide(gap, jnp.where(gap > 0, v.time_to_alarm, time_to_relax)),
        "recent_contacts": (contacts - v.recent_contacts) / v.fatigue_time,
    }
    return changes, {"contacts": contacts, "adherence": adherence}


SOURCES = {
    "perceived_risk": "Perceived Risk of Life Loss",
    "recent_contacts": "Recent Relative Contacts",
    "contacts": "Contacts Relative to Normal",
    "adherence": "Impact of Adherence Fatigue",
}
SECTOR = Sector(rates, PARAMETERS, CONSTANTS, start=start, sources=SOURCES)
