"""Lives and livelihoods (Rahmandad and Lim 2020, medRxiv 2020.12.11.20247924).

`MODEL` predicts each day's cases from the reports before it. `FREE_RUNNING` is the paper's
illustration of the same feedback (Figure 1), which needs no data.
"""

from epiloop.models.record import Model, Observation
from epiloop.models.tradeoff import equations, inputs
from epiloop.models.tradeoff.free_running import FREE_RUNNING

__all__ = ["FREE_RUNNING", "MODEL"]

MODEL = Model(
    name="tradeoff",
    parameters=equations.PARAMETERS,
    constants=equations.CONSTANTS,
    start=equations.start,
    rates=equations.rates,
    observed=(Observation("cases", "reported_cases", "dispersion"),),
    needs=("cases", "deaths"),
    clock=inputs.clock,
    inputs=inputs.inputs,
    time_step=1.0,
    rough=True,
    sources=equations.SOURCES,
    no_forecast=(
        "The tradeoff model predicts each day's cases from the reports up to the day before, so "
        "it cannot run past its data. To forecast from cases and deaths, fit --model seirb."
    ),
)
