"""How much reported counts scatter: a factor for the region times one for the series (17), (18)."""

from epiloop.models.numerics import at_most
from epiloop.models.quantities import Constant, Parameter, Values, Variables
from epiloop.models.sector import Sector

PARAMETERS = (
    Parameter("dispersion", "ratio", 0.001, 1, 0.2, source="alpR"),
    Parameter("case_dispersion_factor", "ratio", 0.001, 1, 1.0, shared=True, source="ialp"),
    Parameter("death_dispersion_factor", "ratio", 0.001, 1, 0.846258, shared=True, source="dalp"),
)
CONSTANTS = (Constant("max_case_dispersion", "ratio", 1.0, "maxAlp", low=1e-6),)


def derive(v: Values) -> Variables:
    return {
        "case_dispersion": at_most(v.case_dispersion_factor * v.dispersion, v.max_case_dispersion),
        "death_dispersion": v.death_dispersion_factor * v.dispersion,
    }


SECTOR = Sector(lambda v: ({}, {}), PARAMETERS, CONSTANTS, derive)
