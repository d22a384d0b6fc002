"""`compare`: the authors' payoff of the nations model, and a run against one that Vensim saved."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from epiloop._data import Data, load
from epiloop._points import Params, problem_at
from epiloop.analysis.parity import WINDOWS, against_table, vensim_payoff
from epiloop.data_pipeline.errors import InputError, unknown
from epiloop.data_pipeline.files import StrPath
from epiloop.models.record import Model

TOLERANCE = 1e-6


class Parity(NamedTuple):
    """What `compare` finds."""

    payoff: float
    terms: pd.Series
    by_region: pd.DataFrame
    differences: pd.DataFrame | None = None
    first: str = ""
    skipped: Sequence[str] = ()
    tolerance: float = TOLERANCE

    @property
    def agree(self) -> bool | None:
        return None if self.differences is None else not self.first


def compare(
    data: Data,
    params: Params = "published",
    *,
    window: str = "vensim",
    against: StrPath | None = None,
    tolerance: float = TOLERANCE,
    regions: Sequence[str] | None = None,
    set: Mapping[str, Any] | None = None,
    model: str | Model | None = None,
    reading: StrPath | None = None,
) -> Parity:
    """Score parameters of the `nations` model as its authors' Vensim model would.

    `compare_vensim` does so for any `.mdl` file, and `Fit.compare` compares two posteriors.

    Parameters
    ----------
    data, regions, reading
        As for `load`.
    params, set
        As for `simulate`.
    window
        `vensim`: the fitted days move with the parameters. `data`: the data alone set them, and
        `InpAveErr` is left out, so that two fits can be compared.
    against, tolerance
        A table of Vensim's results, long or wide, and the error allowed as a share of each peak.
    model
        A variant of `nations`.

    Returns
    -------
    Parity
        The `payoff`, its `terms`, and a table `by_region`. With `against`: whether they `agree`,
        each variable's worst error in `differences`, where they `first` part, and what was
        `skipped`.

    Examples
    --------
    >>> found = epiloop.compare("nations-2020", "published", regions=["Germany"])
    >>> list(found.by_region["country"])
    ['Germany']
    """
    if window not in WINDOWS:
        raise unknown("window", window, WINDOWS)
    panel = load(data, regions=regions, reading=reading)
    problem, point = problem_at(panel, params, model=model, set=set, vensim=True)
    if problem.model.name != "nations":
        raise InputError(f"The Vensim payoff is the nations model's, not {problem.model.name}'s.")
    found = None if against is None else against_table(problem, point, against, tolerance)
    payoff = vensim_payoff(problem, point, window)
    table = payoff.by_region.copy()
    table.insert(0, "country", list(problem.panel.constants["name"]))
    more = () if found is None else (found.table, found.first, found.skipped, tolerance)
    return Parity(payoff.total, pd.Series(payoff.terms, name="payoff"), table, *more)
