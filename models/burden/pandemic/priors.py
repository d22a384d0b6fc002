"""How the sectors state their unknowns."""

from epiloop.models.quantities import Parameter

_REACH = 10.0  # standard deviations from a prior's centre to its bounds, which it then never feels


def factor(name: str, unit: str, centre: float, sd: float) -> Parameter:
    """Return a shared value whose log10 has a normal prior."""
    reach = 10 ** (_REACH * sd)
    return Parameter(
        name, unit, centre / reach, centre * reach, centre, "log10", shared=True, sd=sd
    )


def slope(name: str, centre: float, sd: float, unit: str = "exponent") -> Parameter:
    """Return a shared value with a normal prior."""
    low, high = (round(centre + side * _REACH * sd, 9) for side in (-1, 1))
    return Parameter(name, unit, low, high, centre, shared=True, sd=sd)
