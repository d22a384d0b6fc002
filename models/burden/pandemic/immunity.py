"""Who can be infected, and how much the vaccinated and the recovered are spared from dying.

Stocks are shares of the population. Vaccination is independent of past infection.
"""

from epiloop.models.burden.pandemic.priors import factor
from epiloop.models.numerics import at_least, at_most, divide, power
from epiloop.models.quantities import Constant, Values, Variables
from epiloop.models.sector import Sector

# fmt: off
PARAMETERS = (
    factor("omicron_escape", "log ratio", 0.8, 0.04),
    factor("subvariant_escape", "log ratio", 0.45, 0.04),
)
CONSTANTS = (
    Constant("immunity_duration", "days", 700.0, low=2),
    Constant("heterogeneity", "exponent", 0.8, high=5),
    Constant("variant_escape", "log ratio", 0.15, high=3),
    Constant("vaccine_delay", "days", 28.0, low=1),
    Constant("vaccine_duration", "days", 300.0, low=2),
    Constant("vaccine_efficacy", "fraction", 0.86, high=0.99),
    Constant("omicron_efficacy", "fraction", 0.55, high=0.99),
    Constant("vaccinated_fatality", "ratio", 0.07, high=1),
    Constant("waned_fatality", "ratio", 0.15, high=1),
    Constant("reinfection_fatality", "ratio", 0.35, high=1),
)
# fmt: on

_FEW = 1e-6


def start(v: Values) -> Variables:
    """`share_immune` counts everyone from infection on, until that wanes or a variant escapes it.

    Of those whose doses have taken effect, `dosed` is the share of all people, `dosed_at_risk` that
    of all the risk of death, and `fresh` what is left of `dosed` after waning.
    """
    stocks = ("share_infected", "share_immune", "dosed", "dosed_at_risk", "fresh")
    return dict.fromkeys(stocks, 0.0)


def rates(v: Values) -> tuple[Variables, Variables]:
    waiting = 1 - v.vaccinated / v.population
    maturing = (1 - waiting - v.dosed) / v.vaccine_delay
    waned = divide(v.dosed - v.fresh, v.dosed + _FEW)
    boosted = at_most(v.observed_boosters / v.population, v.dosed) * waned
    changes = {
        "dosed": maturing,
        "dosed_at_risk": (1 - waiting * v.frailty - v.dosed_at_risk) / v.vaccine_delay,
        "fresh": maturing + boosted - v.fresh / v.vaccine_duration,
    }
    efficacy = v.vaccine_efficacy + (v.omicron_efficacy - v.vaccine_efficacy) * v.omicron_or_later
    unshielded = 1 - efficacy * v.fresh
    residual = v.vaccinated_fatality + (v.waned_fatality - v.vaccinated_fatality) * waned
    escape = v.variant_escape * v.early_turnover + v.omicron_escape * v.omicron_turnover
    escape += v.subvariant_escape * v.subvariant_turnover

    # The most exposed are infected first, so those who never were count for less and less.
    never = power(1 - v.share_infected, 1 + v.heterogeneity)
    again = (1 - never) * divide(
        at_least(v.share_infected - v.share_immune, 0.0), v.share_infected + _FEW
    )
    first = divide(never, never + again + _FEW**2)
    return changes, {
        "share_susceptible": (never + again) * unshielded + _FEW,
        "first_infections": first,
        "immunity_lost": at_most(escape + 1 / v.immunity_duration, 1.0) * v.share_immune,
        "left_by_vaccines": divide(1 - v.dosed_at_risk * (1 - residual), unshielded),
        "left_by_infection": first + (1 - first) * v.reinfection_fatality,
        "immune": v.share_immune * v.population,
    }


SECTOR = Sector(rates, PARAMETERS, CONSTANTS, start=start)
