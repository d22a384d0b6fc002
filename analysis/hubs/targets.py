"""What each of a round's targets is: a weekly series, its change or its peak; and its disease."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from epiloop.analysis.hubs.categories import Categories
from epiloop.analysis.hubs.tasks import END_DATES, Round, Target, Task
from epiloop.data_pipeline.reading.vocabulary import DISEASES, mentions

_DISEASES = ("influenza", "covid-19", "rsv")
_BEFORE_PEAKS = pd.Timedelta(weeks=13)  # from which a round belongs to the season that is listed


def disease_of(target: Target) -> str | None:
    """Return the one disease that a target's name, or else its title, mentions."""
    for text in (target.name, target.words):
        parts = [text, *re.split(r"[\W_]+", text)]
        found = [name for name in _DISEASES if any(mentions(DISEASES[name], x) for x in parts)]
        if len(found) == 1:
            return found[0]
    return None


class Targets:
    """Those of one round. A `plain` one is a week's own value, and has data of its own."""

    def __init__(self, round: Round, categories: Categories) -> None:
        self._round, self._change = round, categories.target
        self.pairs = [(task, target) for task in round.tasks for target in task.targets]
        self.plain = {t.name: t for _, t in self.pairs if self.is_plain(t)}

    def is_plain(self, target: Target) -> bool:
        return target.step_ahead and target.name != self._change

    def splits(self, task: Task, target: Target) -> dict[str, tuple[Any, ...]]:
        """Return the values of a task's ids other than time and place, such as an age group."""
        usual = {self._round.id_column, "horizon", "location", *END_DATES, *target.keys}
        return {name: x for name, x in task.values.items() if x and name not in usual}

    def strata(self, task: Task, target: Target) -> Iterator[dict[str, Any]]:
        """Yield each combination of the `splits`."""
        splits = self.splits(task, target)
        return (dict(zip(splits, x, strict=True)) for x in itertools.product(*splits.values()))

    def peak_of(self, target: Target) -> str | None:
        """Return the name of the target whose peak this is: "peak inc X" is that of "wk inc X"."""

        def words(name: str) -> set[str]:
            return set(re.split(r"[\W_]+", name.lower())) - {"peak", "wk", "week", "size", "time"}

        alike = (name for name in self.plain if words(name) == words(target.name))
        return next(alike, None) if "peak" in target.name.lower() else None

    def peak_weeks(self, target: Target) -> list[pd.Timestamp]:
        """Return the weeks among which the hub seeks a target's peak, if the round is near them."""
        for task, other in self.pairs:
            for output in task.outputs if self.peak_of(other) == target.name else ():
                texts = list(map(str, output.ids))
                weeks = pd.to_datetime(texts, format="%Y-%m-%d", errors="coerce")
                if len(weeks) and weeks.min() - _BEFORE_PEAKS <= self._round.date <= weeks.max():
                    return list(weeks)
        return []
