"""What `epiloop forecast` writes of some scenarios' outcomes."""

from epiloop.analysis.estimates.caveats import caveat
from epiloop.analysis.figures.intervals import scenario_figure
from epiloop.analysis.forecasting.comparison import (
    RUNNING_TOTALS,
    Outcome,
    daily_table,
    outcome_table,
)
from epiloop.analysis.forecasting.forecast import assumptions, drifts
from epiloop.analysis.forecasting.scenarios import BASELINE
from epiloop.analysis.results import Results
from epiloop.models.problems.problem import Problem


def forecast_results(
    problem: Problem, outcomes: dict[str, Outcome], level: float = 0.95
) -> Results:
    """Return the tables, figure and notes that `epiloop forecast` writes."""
    tables = {"outcomes": outcome_table(outcomes, level), "forecast": daily_table(outcomes)}
    notes = [
        *assumptions(problem),
        f"Intervals are {level:.4g} central. An empty region is the total.",
    ]
    baseline = outcomes[BASELINE.name]
    notes += filter(None, (caveat(problem, name) for name in baseline.daily))
    if not baseline.daily.keys() & RUNNING_TOTALS.keys():
        first, last = next(iter(baseline.daily.values())).indexes["date"][[0, -1]]
        notes.append(f"The outcomes are expected reports from {first.date()} to {last.date()}.")
    if baseline.best_fit and drifts(problem):
        notes.append(
            "This is a single best fit, so the intervals hold only future drift and reporting "
            "noise. Sample a posterior for honest intervals."
        )
    elif baseline.best_fit:
        notes.append(
            "This is a single best fit, so only cases and deaths as reported have intervals, and "
            "those hold the reporting noise alone. Sample a posterior for honest intervals."
        )
    for name, outcome in outcomes.items():
        if outcome.hub is not None:
            tables["hubverse"] = outcome.hub
            notes.append(f"hubverse.csv is the scenario {name}.")
    if problem.panel.synthetic:
        notes.insert(0, "The data are synthetic.")
    daily = {name: outcome.daily for name, outcome in outcomes.items()}
    shown = [o.series for o in problem.model.observed] + list(RUNNING_TOTALS)
    return Results(tables, {"forecast": scenario_figure(problem, daily, shown)}, notes)
