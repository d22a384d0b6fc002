"""A clone of a hub on disk: its rounds, its places, and its data as they stood on any day."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from epiloop.analysis.hubs.files import dates, numbers, read_table, spelt_as, texts
from epiloop.analysis.hubs.paths import Versions
from epiloop.analysis.hubs.tasks import Round, Target, read_rounds
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import StrPath
from epiloop.data_pipeline.reading.columns import says_sites_reporting
from epiloop.data_pipeline.reading.tables import Table
from epiloop.data_pipeline.revisions import LEAST_COMPLETE, sites_reporting

_VERSIONS = 60  # the last ones: older revisions would have no weight
_UNDATED = pd.Timestamp("1900-01-01")


class Unforecastable(InputError):
    """One target cannot be forecast. The message completes "It is skipped: ..."."""


@dataclass(frozen=True)
class Clone:
    """What is read from a hub."""

    folder: Path
    rounds: Mapping[pd.Timestamp, Round]
    places: pd.DataFrame  # `name` and `population` by location
    data: pd.DataFrame  # `as_of`, `week`, `location`, `value`, `reporting`, and any task ids

    @property
    def has_versions(self) -> bool:
        return bool((self.data["as_of"] > _UNDATED).any())

    def known(self, date: pd.Timestamp, as_of: pd.Timestamp | None = None) -> pd.DataFrame:
        """Return the rows that were known on a day, which by default is a round's date."""
        day = date if as_of is None else as_of
        rows = self.data[(self.data["as_of"] <= day) & (self.data["week"] <= day)]
        if as_of is not None:
            return rows
        # Some hubs date a version by its newest week. That of the round's own week came later.
        ahead = rows["week"] >= date
        later = rows["as_of"].isin(rows["as_of"][ahead])
        return rows[~ahead] if later.all() else rows[~later]

    def rows_of(self, rows: pd.DataFrame, target: Target, alone: bool) -> pd.DataFrame:
        """Return a target's rows. Data that name no target are those of one that is `alone`."""
        if target.keys and set(target.keys) <= set(rows):
            return rows[(rows[list(target.keys)] == pd.Series(target.keys)).all(axis=1)]
        if "target" in rows:
            return rows[rows["target"] == target.name]
        return rows if alone else rows[:0]


def versions_of(rows: pd.DataFrame) -> Versions:
    """Lay out one series' rows. A later row replaces an earlier one, and an empty one withdraws."""
    if rows["value"].isna().all():
        raise Unforecastable("the hub has no data for it by then")
    if rows["week"].dt.day_of_week.nunique() > 1:
        raise Unforecastable("its data are not weekly, or their weeks end on different weekdays")
    rows = rows.drop_duplicates(["as_of", "week", "location", "value"])
    for _, row in rows[rows.duplicated(["as_of", "week", "location"])].head(1).iterrows():
        raise InputError(
            f"The hub's time series has two values for {row['location']} and the week to "
            f"{row['week']:%Y-%m-%d} in one version."
        )
    weeks = pd.date_range(rows["week"].min(), rows["week"].max(), freq="7D")
    places = pd.Index(sorted(rows["location"].unique()))
    state, kept = np.full((2, len(weeks), len(places)), np.nan), list[np.ndarray]()
    for _, own in rows.groupby("as_of"):
        at = weeks.get_indexer(own["week"]), places.get_indexer(own["location"])
        state[:, *at] = own[["value", "reporting"]].to_numpy().T
        values = state[0].copy()
        if np.isfinite(state[1]).any():
            share = sites_reporting(pd.DataFrame(state[1])).fillna(1)
            values /= share.where(share >= LEAST_COMPLETE).to_numpy()
        whole = not np.nan_to_num(state[0] % 1).any()
        kept = [*kept[1 - _VERSIONS :], values.round() if whole else values]
    (filled,) = np.nonzero(np.isfinite(kept[-1]).any(axis=1))
    if len(filled) < 2:
        raise Unforecastable("the hub has under two weeks of data for it by then")
    span = slice(filled[0], filled[-1] + 1)
    return Versions(np.stack(kept)[:, span], weeks[span], places)


def _time_series(folder: Path, ids: set[str], locations: list[str]) -> pd.DataFrame:
    base = folder / "target-data" / "time-series"
    single = [p for p in (base.with_suffix(".parquet"), base.with_suffix(".csv")) if p.is_file()]
    files = single[:1] or sorted(p for p in base.rglob("*") if p.suffix in (".csv", ".parquet"))
    if not files:
        raise InputError(f"{folder} has no target-data/time-series.csv or time-series.parquet.")
    parts = []
    for file in files:
        # In a partitioned folder, the path holds some of the columns.
        named = dict(x.split("=", 1) for x in file.relative_to(base.parent).parts[:-1] if "=" in x)
        table = read_table(file).assign(named)
        share = next((name for name in table.cells if says_sites_reporting(name)), None)
        values = numbers(table, "observation" if "observation" in table.cells else "value")
        columns = {
            **{name: texts(table, name) for name in ids & set(table.cells)},
            "as_of": dates(table, "as_of") if "as_of" in table.cells else _UNDATED,
            "week": dates(table, "week"),
            "location": spelt_as(texts(table, "location"), locations),
            "value": values.where(~(values < 0)),
            "reporting": numbers(table, share) if share else np.nan,
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def _places(path: Path, locations: list[str]) -> pd.DataFrame:
    found = pd.DataFrame({"name": locations, "population": np.nan}, locations)
    if path.is_file():
        table = read_table(path)
        codes = spelt_as(texts(table, "location"), locations)
        if "location_name" in table.cells:
            found["name"] = _by(codes, texts(table, "location_name")).combine_first(found["name"])
        if "population" in table.cells:
            found["population"] = _by(codes, numbers(table, "population").where(lambda x: x > 0))
    return found


def _by(codes: pd.Series, values: pd.Series) -> pd.Series:
    return values.groupby(codes).first()


def open_clone(hub: StrPath) -> Clone:
    """Read a hub's tasks, places and data."""
    folder = Path(hub).expanduser()
    rounds = read_rounds(folder)
    tasks = {id(task): task for own in rounds.values() for task in own.tasks}.values()
    locations = list(dict.fromkeys(str(x) for t in tasks for x in t.values.get("location", ())))
    ids = {name for task in tasks for name in task.values if not name.endswith("date")}
    data = _time_series(folder, (ids | {"target"}) - {"horizon"}, locations)
    places = _places(folder / "auxiliary-data" / "locations.csv", locations)
    return Clone(folder, rounds, places, data)


def read_history(history: StrPath | pd.DataFrame) -> pd.DataFrame:
    """Return a table of `location`, `date` and `value` as values by date and location."""
    source = history if isinstance(history, pd.DataFrame) else Path(history).expanduser()
    table: Table = read_table(source, "history")
    columns = texts(table, "location"), dates(table, "week"), numbers(table, "value")
    rows = pd.concat(columns, axis=1, keys=["location", "date", "value"]).dropna().drop_duplicates()
    for line in rows.index[rows.duplicated(["location", "date"])]:
        raise InputError(f"{table.at(line)} gives another value for an earlier line's date.")
    for line in rows.index[rows["value"] < 0]:
        raise InputError(f"{table.at(line)} has a value below 0. Leave it empty if it is unknown.")
    gaps = rows.sort_values("date").groupby("location")["date"].diff().dropna()
    if gaps.empty or gaps.median() > pd.Timedelta(days=7):
        raise InputError(f"{table.label} needs a value for every week or day of earlier seasons.")
    return rows.pivot(index="date", columns="location", values="value")
