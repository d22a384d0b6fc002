"""What a hub asks for: its `tasks.json`, in schemas 3 to 6 of the hubverse."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from epiloop.data_pipeline.changes import some
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import parse_date
from epiloop.data_pipeline.reading.decoding import read_text

END_DATES = ("target_end_date", "target_date")
_ROUND_IDS = ("reference_date", "origin_date", "forecast_date", "nowcast_date")


@dataclass(frozen=True)
class Output:
    """One output type of a task."""

    kind: str
    required: bool
    ids: tuple[Any, ...]  # the levels, categories or thresholds
    whole: bool
    low: float
    high: float
    samples: Mapping[str, Any]


@dataclass(frozen=True)
class Target:
    """One target of a task."""

    name: str
    keys: Mapping[str, str]  # by task id, the value that marks its rows
    words: str  # its name, title and units
    step_ahead: bool
    time_unit: str


@dataclass(frozen=True)
class Task:
    """One of a round's `model_tasks`. A task id without values is empty in all its rows."""

    values: Mapping[str, tuple[Any, ...]]
    required: Mapping[str, tuple[Any, ...]]
    outputs: tuple[Output, ...]
    targets: tuple[Target, ...]


@dataclass(frozen=True)
class Round:
    """The tasks of one date."""

    date: pd.Timestamp
    id_column: str | None
    tasks: tuple[Task, ...]
    formats: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        """Those of a submission."""
        ids = dict.fromkeys(name for task in self.tasks for name in task.values)
        return [*ids, "output_type", "output_type_id", "value"]


def _listed(entry: Mapping[str, Any], *keys: str) -> tuple[Any, ...]:
    lists = [entry.get(key) or [] for key in keys]
    if not all(isinstance(own, list) for own in lists):
        raise TypeError(f"{' and '.join(keys)} must be lists or null")
    return tuple(dict.fromkeys(x for own in lists for x in own if x not in (None, "NA")))


def _output(kind: str, entry: Mapping[str, Any]) -> Output:
    samples = entry["output_type_id_params"] if kind == "sample" else {}
    ids, value = {} if samples else entry["output_type_id"], entry["value"]
    limits = ("min_samples_per_task", "max_samples_per_task", "max_length")
    samples = {k: int(x) if k in limits else x for k, x in samples.items() if x is not None}
    if samples and not 0 < samples["min_samples_per_task"] <= samples["max_samples_per_task"]:
        raise ValueError("min_samples_per_task must be from 1 to max_samples_per_task")
    listed = _listed(ids, "required", "optional")
    if kind == "quantile" and not (listed and all(0 <= level <= 1 for level in listed)):
        raise ValueError("the levels of quantiles must be from 0 to 1")
    # Before schema 4, an output type was required if any of its ids were.
    required = entry.get("is_required", samples.get("is_required", bool(ids.get("required"))))
    low, high = float(value.get("minimum", -math.inf)), float(value.get("maximum", math.inf))
    listed = tuple(sorted(listed)) if kind == "quantile" else listed
    return Output(kind, required, listed, value["type"] == "integer", low, high, samples)


def _target(entry: Mapping[str, Any]) -> Target:
    keys = {k: x[0] if isinstance(x, list) else x for k, x in (entry["target_keys"] or {}).items()}
    name = next(iter(keys.values())) if len(keys) == 1 else entry["target_id"]
    words = " ".join([name, entry.get("target_name", ""), entry.get("target_units", "")])
    return Target(name, keys, words.lower(), entry["is_step_ahead"], entry.get("time_unit", ""))


def _task(entry: Mapping[str, Any]) -> Task:
    ids = entry["task_ids"]
    values = {name: _listed(own, "required", "optional") for name, own in ids.items()}
    if not all(isinstance(x, int) for x in values.get("horizon", ())):
        raise ValueError("horizons must be whole numbers")
    for name in (name for name in values if name.endswith("date")):
        for text in values[name]:
            parse_date(str(text), name)
    return Task(
        values,
        {name: _listed(own, "required") for name, own in ids.items()},
        tuple(_output(kind, own) for kind, own in entry["output_type"].items()),
        tuple(map(_target, entry["target_metadata"])),
    )


def _rounds(entry: Mapping[str, Any], formats: tuple[str, ...]) -> Iterator[Round]:
    tasks = tuple(map(_task, entry["model_tasks"]))
    formats, column = tuple(entry.get("file_format") or formats), entry["round_id"]
    if not entry["round_id_from_variable"]:
        column = next((name for name in _ROUND_IDS if tasks[0].values.get(name)), None)
    if column is None:
        yield Round(parse_date(entry["round_id"], "round_id"), None, tasks, formats)
    for text in dict.fromkeys(x for task in tasks for x in task.values[column]) if column else ():
        own = tuple(task for task in tasks if text in task.values[column])
        yield Round(parse_date(text, column), column, own, formats)


def _json(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None


def read_rounds(hub: Path) -> dict[pd.Timestamp, Round]:
    """Return a hub's rounds, by date and in order."""
    path, admin = (hub / "hub-config" / f"{name}.json" for name in ("tasks", "admin"))
    if not path.is_file():
        raise InputError(f"{hub} is not a clone of a hub: it has no hub-config/tasks.json.")
    content, settings = _json(path), _json(admin) if admin.is_file() else {}
    formats = tuple(settings.get("file_format") or ()) if isinstance(settings, dict) else ()
    found, where = dict[pd.Timestamp, Round](), ""
    try:
        for number, entry in enumerate(content["rounds"], start=1):
            where = f" in round {number}"
            found |= {own.date: own for own in _rounds(entry, formats)}
    except KeyError as error:
        raise InputError(f"{path} lacks {error}{where}.") from None
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        cause = str(error).rstrip(".")
        raise InputError(f"{path} does not follow the hubverse's schema{where}: {cause}.") from None
    if not found:
        raise InputError(f"{path} has no rounds.")
    return dict(sorted(found.items()))


def round_on(rounds: Mapping[pd.Timestamp, Round], date: pd.Timestamp) -> Round:
    """Return the round of this date, or name the nearest."""
    if date not in rounds:
        nearest = sorted(sorted(rounds, key=lambda day: abs(day - date))[:2])
        raise InputError(
            f"{date.date()} is not a round in the hub's tasks.json. The nearest are "
            f"{some(day.date() for day in nearest)}."
        )
    return rounds[date]
