"""What follows an infection: immunity, antibodies, a report, and perhaps death."""

from epiloop.models.numerics import at_least, divide
from epiloop.models.quantities import Constant, Values, Variables
from epiloop.models.sector import Sector

CONSTANTS = (
    Constant("antibody_duration", "days", 2750.0, low=2),
    Constant("fading_duration", "days", 250.0, low=2),
)

_FEW = 1e-9
_ASSAYS = {"found_by_most": "antibody_duration", "found_by_fading": "fading_duration"}


def start(v: Values) -> Variables:
    reports, dying = ("incubating", "awaiting_test"), ("doomed", "severe", "critical")
    dead = ("true_deaths", "uncertified", "being_registered")
    return dict.fromkeys((*reports, *dying, *dead, *_ASSAYS), 0.0)


def rates(v: Values) -> tuple[Variables, Variables]:
    share = v.daily_infections / v.population
    first = v.first_infections * share
    ill, reported = (2 * x / v.report_delay for x in (v.incubating, v.awaiting_test))
    certified, registered = (
        2 * x / v.registration_delay for x in (v.uncertified, v.being_registered)
    )
    changes = {
        "share_infected": first,
        "share_immune": share - v.immunity_lost,
        "incubating": v.detected * v.daily_infections - ill,
        "awaiting_test": ill - reported,
        "doomed": v.prior_ifr * v.daily_infections - v.worsening_rate * v.doomed,
        "severe": v.worsening_rate * (v.doomed - v.severe),
        "critical": v.worsening_rate * (v.severe - v.critical),
        "true_deaths": v.daily_deaths,
        "uncertified": v.registered * v.daily_deaths - certified,
        "being_registered": certified - registered,
    }
    # A reinfection brings back antibodies that had faded.
    renewed = divide(share - first, v.share_infected + _FEW)
    for found, duration in _ASSAYS.items():
        changes[found] = first + renewed * (v.share_infected - v[found]) - v[found] / v[duration]
    dying = v.true_deaths + v.share_dying * (v.doomed + v.severe + v.critical)
    return changes, {
        "reported_cases": reported,
        "reported_deaths": registered,
        "ifr": divide(dying, at_least(v.true_cases, _FEW)),
    }


SECTOR = Sector(rates, constants=CONSTANTS, start=start)
