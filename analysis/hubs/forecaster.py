"""One round's forecast: which of its targets have data, and their draws."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from epiloop.analysis.hubs.categories import Categories
from epiloop.analysis.hubs.clone import Clone, Unforecastable, versions_of
from epiloop.analysis.hubs.outputs import is_numeric
from epiloop.analysis.hubs.paths import RECENT, WEEK, Paths, draw_paths, find_total
from epiloop.analysis.hubs.signals import SEASONED, Signals, signals
from epiloop.analysis.hubs.targets import Targets, disease_of
from epiloop.analysis.hubs.tasks import END_DATES, Round, Target, Task
from epiloop.data_pipeline.changes import some
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.holidays import holiday_warning

_STALEST = 4 * WEEK  # from the newest data to the round
_MOST_STEPS = 12

_Asked = dict[str, tuple[Any, ...]]  # by task id, its values in any task that wants a series


@dataclass(frozen=True)
class Choices:
    """What a user adds to a hub."""

    categories: Categories
    history: pd.DataFrame | None = None  # by date and location
    holidays: Sequence[pd.Timestamp] = ()
    seed: int = 0


class Series(NamedTuple):
    """The forecast of a target, for one value of any further task ids such as an age group."""

    target: Target
    stratum: dict[str, Any]
    paths: Paths
    weeks: Mapping[int, pd.Timestamp]  # by horizon

    @property
    def label(self) -> str:
        return ", ".join([self.target.name, *map(str, self.stratum.values())])


@dataclass
class Forecaster:
    """Forecasts one round from the rows that were `known`."""

    clone: Clone
    round: Round
    known: pd.DataFrame
    choices: Choices
    notes: list[str] = field(default_factory=list)
    series: list[Series] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.targets = Targets(self.round, self.choices.categories)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def skip(self, target: Target, why: object) -> None:
        self.note(f"Warning: {target.name} is skipped: {why}.")

    def _rows(self, target: Target) -> pd.DataFrame:
        return self.clone.rows_of(self.known, target, alone=len(self.targets.plain) == 1)

    def draw(self, peaks: bool = True) -> list[Series]:
        """Forecast each series that has data of its own: once, however many tasks want it."""
        wanted: dict[tuple, tuple[Target, dict[str, Any], _Asked]] = {}
        for task, target in self.targets.pairs:
            if not self.targets.is_plain(target):
                continue
            if why := self._obstacle(task, target):
                self.skip(target, why)
                continue
            for stratum in self.targets.strata(task, target):
                key = target.name, frozenset(stratum.items())
                asked = wanted.setdefault(key, (target, stratum, {}))[2]
                for name, values in task.values.items():
                    asked[name] = tuple(dict.fromkeys((*asked.get(name, ()), *values)))
        for target, stratum, asked in wanted.values():
            try:
                self.series.append(self._series(target, stratum, asked, peaks))
            except Unforecastable as error:
                self.skip(target, f"for {some(stratum.values())}, {error}" if stratum else error)
        if not self.series:
            causes = [note.removeprefix("Warning: ") for note in self.notes]
            head = f"No target of the round {self.round.date.date()} can be forecast."
            raise Unforecastable(" ".join([head, *(causes or ["None is a weekly series."])]))
        return self.series

    def _obstacle(self, task: Task, target: Target) -> str:
        """Return why a task's target cannot be forecast, whatever the values of its data."""
        if not any(map(is_numeric, task.outputs)):
            return "--thresholds gives no categories for it"
        if target.time_unit != "week" or re.search(r"(\b|_)cum", target.name.lower()):
            return "only each week's own value can be forecast"
        if not task.values.get("location"):
            return "its task has no locations"
        for name, values in self.targets.splits(task, target).items():
            if name not in self.known and len(values) > 1:
                return f"its data do not tell the values of {name} apart"
        return ""

    def _series(
        self, target: Target, stratum: dict[str, Any], asked: _Asked, peaks: bool
    ) -> Series:
        rows = self._rows(target)
        rows = rows[rows["location"].isin(list(map(str, asked["location"])))]
        for name in stratum.keys() & set(rows):
            rows = rows[rows[name] == str(stratum[name])]
        versions = versions_of(rows)
        newest = versions.weeks[-1]
        if self.round.date - newest > _STALEST:
            raise Unforecastable(f"its data end on {newest.date()}, over four weeks before")
        weeks = self._weeks(asked, newest)
        season = self.targets.peak_weeks(target) if peaks else []
        paths = draw_paths(
            versions,
            max((max(weeks.values()) - newest) // WEEK, 1),
            people=self.clone.places["population"],
            history=list(self._history(target, newest)),
            holidays=self.choices.holidays,
            through=max(season, default=None),
            seed=self.choices.seed,
        )
        if "proportion" in target.words and not (paths.reported > 1).any(axis=None):
            paths.draws.clip(max=1, out=paths.draws)
        series = Series(target, stratum, paths, weeks)
        if paths.total is not None:
            self.note(f"{paths.total} is taken for all the other places together.")
        if absent := [x for x in asked["location"] if str(x) not in paths.places]:
            self.note(f"Warning: {series.label} lacks {some(absent)}: no data in {RECENT} weeks.")
        if self.round.date - newest > WEEK:
            self.note(f"Warning: the data of {series.label} end on {newest.date()}. Pull the hub.")
        if warning := holiday_warning(newest, self.choices.holidays):
            self.note(f"Warning: the data {warning}")
        return series

    def _weeks(self, asked: _Asked, newest: pd.Timestamp) -> dict[int, pd.Timestamp]:
        """Return the week of each horizon that is asked for."""
        date, horizons = self.round.date, asked.get("horizon")
        listed = pd.to_datetime([x for name in END_DATES for x in asked.get(name, ())])
        zero = date
        if not horizons:
            horizons = tuple(range(-1, 4)) if len(listed) else ()
            zero = newest + WEEK * -((newest - date) // WEEK)
        elif date.day_of_week != newest.day_of_week and len(listed):
            # The hub counts from another weekday. Its first round and first week say how.
            first = min(pd.to_datetime(list(asked.get(self.round.id_column or "", [date]))))
            zero = date + (listed.min() - first - min(horizons) * WEEK)
            if abs(zero - date) >= 2 * WEEK:
                raise Unforecastable("tasks.json does not show on which day a horizon ends")
            self.note(
                f"Horizon 0 is taken for the week to {zero.date()}, as the first dates in "
                "tasks.json imply. Check that against the hub's own guidance."
            )
        if zero.day_of_week != newest.day_of_week:
            raise Unforecastable(
                f"its data's weeks end on {newest.day_name()}s, unlike its horizons"
            )
        weeks = {h: zero + h * WEEK for h in horizons}
        weeks = {h: end for h, end in weeks.items() if end in listed or not len(listed)}
        if far := [h for h, end in weeks.items() if end > newest + _MOST_STEPS * WEEK]:
            self.note(f"Warning: horizons {some(far)} are left out: they are over 12 weeks away.")
        if not (weeks := {h: end for h, end in weeks.items() if h not in far}):
            raise Unforecastable("tasks.json lists no week for it in this round")
        if not (weeks := {h: end for h, end in weeks.items() if end > newest - RECENT * WEEK}):
            raise Unforecastable(f"its data already run to {newest.date()}, long after its weeks")
        return weeks

    def _history(self, target: Target, newest: pd.Timestamp) -> Iterator[Signals]:
        """Yield the user's history and the hub's other series of the disease, up to a week."""
        tables = []
        if self.choices.history is not None:
            past = self.choices.history.loc[:newest].dropna(how="all")
            if len(past) < 2:
                self.note(f"Warning: the history is not used: it begins after {newest.date()}.")
            else:
                tables.append(past.resample(f"W-{newest:%a}".upper()).mean())
        for other in self.targets.plain.values():
            if other.name != target.name and disease_of(other) == disease_of(target) is not None:
                rows = self._rows(other).sort_values("as_of", kind="stable")
                if self._one_series(rows):
                    rows = rows.drop_duplicates(["week", "location"], keep="last")
                    table = rows.pivot(index="week", columns="location", values="value")
                    tables.append(table.asfreq("7D").loc[:newest])
        for table in tables:
            total = find_total(table, self.clone.places["population"], additive=False)
            table = table.drop(columns=total or []).loc[:, lambda x: x.max() > 0]
            if table.shape[1] and len(table) > 1:
                yield signals(table, counts=False)

    @staticmethod
    def _one_series(rows: pd.DataFrame) -> bool:
        """Whether these rows are a single weekly series, long enough to show a season."""
        weeks = rows["week"].drop_duplicates()
        single = not rows.duplicated(["as_of", "week", "location"]).any()
        return len(weeks) >= SEASONED and weeks.dt.day_of_week.nunique() == 1 and single


def newest_round(clone: Clone, as_of: pd.Timestamp | None) -> Round:
    """Return the first round after the newest week of data."""
    rows = clone.data if as_of is None else clone.known(as_of, as_of)
    if pd.isna(newest := rows["week"][rows["value"].notna()].max()):
        raise InputError(f"The hub has no data{f' by {as_of.date()}' if as_of else ''}.")
    for date, found in clone.rounds.items():
        if newest < date <= newest + _STALEST:
            return found
    raise InputError(
        f"No round follows the newest data, of {newest.date()}. The hub's rounds are from "
        f"{min(clone.rounds).date()} to {max(clone.rounds).date()}. Choose with --reference-date."
    )
