"""SIR with stepwise interventions and risk aversion (Calabrese et al. 2023).

`MODEL` has a negative binomial likelihood for daily cases. `LEAST_SQUARES` has the same equations,
and its best fit is the paper's: least squares on the seven-day incidence.
"""

from dataclasses import replace

from epiloop.models.quantities import Parameter
from epiloop.models.record import Model, Observation
from epiloop.models.transfer import equations, inputs
from epiloop.models.transfer.least_squares import WeeklyNormal

__all__ = ["LEAST_SQUARES", "MODEL"]

MODEL = Model(
    name="transfer",
    parameters=(*equations.PARAMETERS, Parameter("dispersion", "ratio", 1e-3, 10, 0.2, "log10")),
    constants=equations.CONSTANTS,
    start=equations.start,
    rates=equations.rates,
    observed=(Observation("cases", "reported_cases", "dispersion"),),
    needs=("cases",),
    inputs=inputs.inputs,
)

LEAST_SQUARES = replace(
    MODEL,
    parameters=(
        *equations.PARAMETERS,
        Parameter("residual_sd", "cases/100,000/week", 1e-3, 1e4, 10, "log10"),
    ),
    observed=(Observation("cases", "reported_cases", "residual_sd"),),
    likelihood=WeeklyNormal(),
)
