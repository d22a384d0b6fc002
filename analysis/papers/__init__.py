"""Reproductions of the papers. Each paper's module has

    reproduce(*, refit: bool = False, progress: Progress = silent) -> Reproduction

which uses the authors' estimates, or with `refit` our own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from epiloop.analysis.results import write_results
from epiloop.data_pipeline.files import StrPath
from epiloop.data_pipeline.notebook import as_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAPERS = ("nations", "seirb", "tradeoff", "transfer")


class Headline(NamedTuple):
    """A figure that a paper states, beside the one computed here."""

    statistic: str
    paper: float
    epiloop: float


@dataclass(frozen=True, eq=False)
class Reproduction:
    """A paper's results. Tables and figures are keyed by file name, without the suffix."""

    headline: Sequence[Headline]
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    figures: Mapping[str, Figure] = field(default_factory=dict)
    notes: Sequence[str] = ()
    """What a reader must know to use the results: whose estimates they are, what is left out."""

    def _repr_html_(self) -> str:
        held = f"tables {', '.join(self.tables)}; figures {', '.join(self.figures)}"
        return as_html(f"Reproduction: {held}", self.headline_table, *self.notes)

    @property
    def headline_table(self) -> pd.DataFrame:
        return pd.DataFrame(list(self.headline), columns=list(Headline._fields))

    def write(self, out: StrPath) -> None:
        """Write `headline.csv`, `NAME.csv` (without the index), `NAME.png` and `notes.txt`."""
        write_results(
            out, {"headline": self.headline_table, **self.tables}, self.figures, self.notes
        )
