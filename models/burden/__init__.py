"""True infections and deaths, from reports, excess deaths and surveys: a module per sector."""

from dataclasses import replace

from epiloop.models.burden import (
    inputs,
    mortality,
    pandemic,
    reporting,
    risk,
    testing,
    transmission,
    vaccination,
)
from epiloop.models.correlated import CorrelatedWeeks
from epiloop.models.evidence import excess_deaths, survey
from epiloop.models.nations.limits import limits
from epiloop.models.quantities import edition_option
from epiloop.models.record import Model, Observation
from epiloop.models.sector import Chain, Sector
from epiloop.models.walks import Walk

__all__ = ["MODEL", "SECTORS", "build"]

EDITION = 2
SECTORS = {
    "vaccination": vaccination.SECTOR,
    "testing": testing.SECTOR,
    "mortality": mortality.SECTOR,
    "risk": risk.SECTOR,
    "transmission": transmission.SECTOR,
    "reporting": reporting.SECTOR,
}


def build(edition: int = 1, **replacements: Sector) -> Model:
    """Return the model with some of its sectors replaced: `build(edition=2, risk=my_sector)`.

    Edition 2 is `MODEL`, for 2020 to 2022, whose sectors are in `pandemic`. Edition 1 is for 2020
    alone. It is the default, since replacements were first written for its sectors.
    """
    option = edition_option("burden", edition, EDITION)
    model = _first(replacements) if edition == 1 else pandemic.record(_first({}), replacements)
    if replacements and edition == 1:
        return model
    return replace(model, options=(option,), rebuild=lambda edition: build(edition, **replacements))


def _first(replacements: dict[str, Sector]) -> Model:
    chain = Chain.of(SECTORS, replacements)
    return Model(
        name="burden",
        parameters=chain.parameters,
        constants=(*chain.constants, *inputs.CONSTANTS),
        derive=chain.derive,
        start=chain.start,
        rates=chain.rates,
        walks=(Walk("drift", every=21, step="drift_step", since="first_day"),),
        observed=(
            Observation("cases", "reported_cases", "dispersion"),
            Observation(
                "deaths",
                "reported_deaths",
                "dispersion",
                CorrelatedWeeks(persistence="deaths_persistence"),
            ),
        ),
        likelihood=CorrelatedWeeks(),
        evidence=(
            survey("share_infected", fading="antibody_duration", bias="survey_bias"),
            excess_deaths(
                "daily_deaths", error="excess_error", baseline_error="baseline_error", memory=60
            ),
        ),
        reads=("tests", "weather"),
        penalty=reporting.totals_penalty,
        clock=inputs.clock,
        inputs=inputs.inputs,
        limits=limits,
        time_step=1.0,
        totals=(
            "true_cases",
            "true_deaths",
            "share_infected",
            "ifr",
            "share_cases_reported",
            "share_deaths_reported",
        ),
    )


MODEL = build(EDITION)
