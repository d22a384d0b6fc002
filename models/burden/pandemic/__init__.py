"""The second edition of `burden`: 2020 to 2022, with variants, waning immunity and a hierarchy."""

from collections.abc import Mapping
from dataclasses import replace

from epiloop.data_pipeline.panel import Panel
from epiloop.models.burden import inputs as first_inputs
from epiloop.models.burden import reporting, risk, vaccination
from epiloop.models.burden.pandemic import (
    countries,
    course,
    immunity,
    inputs,
    mortality,
    testing,
    transmission,
    variants,
)
from epiloop.models.burden.pandemic.limits import limits
from epiloop.models.evidence import excess_deaths, survey_by_assay
from epiloop.models.observations import Payoff
from epiloop.models.problems.completion import holding
from epiloop.models.quantities import Parameter
from epiloop.models.record import Model
from epiloop.models.sector import Chain, Sector
from epiloop.models.walks import Walk

_RESPONSE = Parameter("responsiveness", "exponent", 0.0, 0.7, 0.27, sigma=0.06, mean_sd=0.05)
_ERRORS = tuple(
    replace(c, value=0.04) if c.name == "baseline_error" else c
    for c in reporting.CONSTANTS
    if c.name != "antibody_duration"
)
SECTORS = {
    "vaccination": vaccination.SECTOR,
    "immunity": immunity.SECTOR,
    "testing": testing.SECTOR,
    "mortality": mortality.SECTOR,
    "risk": replace(risk.SECTOR, parameters=(_RESPONSE,)),
    "transmission": transmission.SECTOR,
    "course": course.SECTOR,
    "reporting": replace(reporting.SECTOR, constants=_ERRORS),
}
_SAMPLE_LAG = 7  # days from an infection until a sample of it is taken
_ONLY_AFTER = {
    "alpha": ("alpha_level", "alpha_transmission", "alpha_reporting"),
    "delta": ("delta_level", "delta_transmission", "delta_reporting"),
    "omicron": (
        "omicron_level",
        "omicron_transmission",
        "omicron_escape",
        "omicron_reporting",
        "later_fatality",
    ),
    "ba2": ("subvariant_transmission", "subvariant_escape", "home_testing"),
}


def _for_data(model: Model, panel: Panel) -> Model:
    """Add the countries' factors and what regions borrow. Hold what has not happened yet."""
    lenders, last = countries.Lenders.of(panel), panel.dates[-1:]
    shares = variants.curves(lenders.takeovers.to_numpy() - _SAMPLE_LAG, last, last[0])
    idle = [name for rung, names in _ONLY_AFTER.items() if not shares[rung].any() for name in names]
    model = holding(model, [p for p in model.parameters if p.name in idle and not p.prior])
    return replace(
        model,
        parameters=(*model.parameters, *countries.country_parameters(model.parameters, panel)),
        inputs=countries.WithLenders(model.inputs, lenders, _SAMPLE_LAG),
    )


def record(first: Model, replacements: Mapping[str, Sector]) -> Model:
    """Return this edition, which observes its reports as the `first` does."""
    chain = Chain.of(SECTORS, replacements)
    every = transmission.KNOT_DAYS
    return replace(
        first,
        parameters=chain.parameters,
        constants=(*chain.constants, *inputs.CONSTANTS),
        derive=chain.derive,
        start=chain.start,
        rates=chain.rates,
        walks=(
            Walk("drift", every, "drift_step", since="drift_begins", common=0.8),
            Walk("case_mix_drift", every, "case_mix_step", since="drift_begins", common=0.8),
            Walk("reporting", 91, "reporting_step", common=1.0),
            Walk("registration", 182, "registration_step", since="treatment_date"),
        ),
        payoffs=(
            Payoff(transmission.ROUGHNESS, squares=True),
            Payoff(mortality.MISMATCH, squares=True),
        ),
        replayed=("followed_drift", "followed_case_mix"),
        evidence=(
            survey_by_assay("found_by_most", "found_by_fading", bias="survey_bias"),
            excess_deaths(
                "daily_excess", error="excess_error", baseline_error="baseline_error", memory=90
            ),
        ),
        clock=first_inputs.clock,
        inputs=inputs.inputs,
        for_data=_for_data,
        limits=limits,
        nearly_normal=True,
        sample_shared=True,
    )
