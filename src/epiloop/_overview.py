"""A fit's main estimates in words and tables, for the terminal and for a notebook."""

from collections.abc import Iterator

import pandas as pd

from epiloop.analysis.estimates.checks import shared_values
from epiloop.analysis.estimates.parameters import readable_parameters
from epiloop.analysis.estimates.shares import shares_lines, shares_table
from epiloop.analysis.estimates.totals import readable, series_in, totals_heading, totals_table
from epiloop.analysis.forecasting.trends import has_trends, readable_trends, trends
from epiloop.inference.posterior import Posterior
from epiloop.models.problems.problem import Problem


def overview(problem: Problem, posterior: Posterior) -> Iterator[str | pd.DataFrame]:
    """Yield the totals, or else the trends or the parameters; and then the shared values."""
    if problem.panel.synthetic:
        yield "These data are synthetic."
    if problem.model.timeline:
        yield from (f"Warning: {warning}" for warning in problem.model.warnings)
        yield readable_parameters(problem, posterior)
        return
    totals = totals_table(problem, posterior)
    if series_in(totals):
        yield totals_heading(problem)
        yield readable(totals)
        yield from shares_lines(shares_table(problem, posterior))
    elif has_trends(problem.model):
        yield f"On {problem.clock.last.date()}:"
        yield readable_trends(trends(problem, posterior), totals["name"])
    if len(shared := shared_values(problem, posterior)):
        yield "\nShared values:"
        before = "prior" if problem.model.sample_shared else "published"
        yield shared.dropna(axis=1, how="all").rename(columns={"published": before})
