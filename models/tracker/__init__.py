"""A small behavioural SEIR for the last weeks of any epidemic: R now, and the weeks ahead."""

from numbers import Integral
from typing import Any

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.holidays import Holidays, parse_holidays
from epiloop.models.quantities import Constant, Option, edition_option
from epiloop.models.record import Model, Observation
from epiloop.models.tracker import equations, inputs
from epiloop.models.tracker.diseases import DEFAULT_DISEASE, DiseaseLike, find_disease
from epiloop.models.tracker.outliers import WithOutliers

__all__ = ["MODEL", "tracker"]

WEEKS, MAX_WEEKS = 10, 104
EDITION = 2
_INFECTIONS_CAVEAT = (
    "Reports do not say how many were infected. Infections assume that {reported_share:.0%} of "
    "them become cases (without cases, that {admitted_share:.1%} are admitted, or else that "
    "{fatal_share:.2%} are reported as deaths)."
)
_DEATHS_CAVEAT = (
    "Daily deaths are the reported ones, less weekday pattern and noise. Where none are reported, "
    "they assume that {fatal_share:.2%} of infections are fatal."
)


def _check_weeks(weeks: Any) -> int:
    if not (isinstance(weeks, Integral) and inputs.MIN_WEEKS <= int(weeks) <= MAX_WEEKS):
        raise InputError(
            f"weeks must be a whole number from {inputs.MIN_WEEKS} to {MAX_WEEKS}, not {weeks!r}."
        )
    return int(weeks)


def _check_holidays(holidays: Holidays) -> list[str]:
    return [f"{day:%Y-%m-%d}" for day in parse_holidays(holidays)]


def tracker(
    disease: DiseaseLike = DEFAULT_DISEASE,
    weeks: int = WEEKS,
    holidays: Holidays = None,
    edition: int = EDITION,
) -> Model:
    """Return the record for a disease, to be fitted to the last `weeks` of the data.

    Parameters
    ----------
    disease
        `covid-19`, `influenza`, `rsv`, a TOML file, or a dictionary with that file's keys.
    holidays
        Dates, or spans like `2024-12-24..2024-12-26`, whose reports are not fitted.
    edition
        In 1, which runs stored by commit c45fd29 have, every epidemic has the same damping.
    """
    disease, weeks = find_disease(disease), _check_weeks(weeks)
    holidays, chosen = _check_holidays(holidays), edition_option("tracker", edition, EDITION)
    learning = Constant("learn_damping", "switch", float(edition > 1), high=1)
    return Model(
        name="tracker",
        parameters=equations.PARAMETERS,
        constants=(*equations.constants(disease), *inputs.CONSTANTS, learning),
        walks=equations.WALKS,
        derive=equations.derive,
        start=equations.start,
        rates=equations.rates,
        observed=tuple(
            Observation(series, f"reported_{series}", f"{one}_dispersion", optional=True)
            for series, one in inputs.SERIES.items()
        ),
        likelihood=WithOutliers(),
        clock=inputs.LastWeeks(weeks),
        inputs=inputs.Screening(tuple(holidays)),
        limits=inputs.EndsInHoliday(tuple(holidays)),
        reads=("completeness",),
        time_step=equations.time_step(disease),
        totals=(),
        nearly_normal=True,
        smooth="none",
        options=(
            Option("disease", disease, find_disease),
            Option("weeks", weeks, _check_weeks),
            Option("holidays", holidays, _check_holidays, earlier=[]),
            chosen,
        ),
        rebuild=tracker,
        caveats={
            "daily_infections": _INFECTIONS_CAVEAT,
            "daily_deaths": _DEATHS_CAVEAT,
            "contacts": "Contacts are relative to the fitted weeks' usual, not to normal times.",
        },
    )


MODEL = tracker()
