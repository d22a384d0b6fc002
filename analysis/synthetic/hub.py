"""A small hub with made-up seasons and late reports, to try `submit` without a real one."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epiloop.analysis.forecasting.hubverse import QUANTILES
from epiloop.analysis.hubs.categories import read_categories
from epiloop.data_pipeline.files import StrPath

WEEKS = pd.date_range("2020-07-04", "2024-04-27", freq="7D")
ROUNDS = WEEKS[-26:]
PEOPLE = {f"0{k + 1}": 10**6 * size for k, size in enumerate((12, 8, 5, 3, 2, 1))}
REPORTED = (0.8, 0.95)  # of a week's count, when it is the newest and a week later
_HORIZONS = [-1, 0, 1, 2, 3]


def _task(target: str, outputs: dict[str, Any], weekly: bool = True) -> dict[str, Any]:
    ends = pd.date_range(ROUNDS[0] - pd.Timedelta(weeks=1), periods=len(ROUNDS) + 4, freq="7D")
    ids = {
        "reference_date": list(ROUNDS.strftime("%Y-%m-%d")),
        "target": [target],
        "horizon": _HORIZONS if weekly else None,
        "location": ["All", *PEOPLE],
        "target_end_date": list(ends.strftime("%Y-%m-%d")) if weekly else None,
    }
    about = {"target_id": target, "target_keys": {"target": target}, "is_step_ahead": weekly}
    return {
        "task_ids": {name: {"required": None, "optional": x} for name, x in ids.items()},
        "output_type": outputs,
        "target_metadata": [about | ({"time_unit": "week"} if weekly else {})],
    }


def _output(ids: list[Any], **limits: float) -> dict[str, Any]:
    value = {"type": "double", "minimum": 0, **limits}
    return {"output_type_id": {"required": ids}, "is_required": False, "value": value}


def _tasks() -> dict[str, Any]:
    changes, quantiles = read_categories(None), {"quantile": _output(list(QUANTILES))}
    limits = {"type": "integer", "min_samples_per_task": 100, "max_samples_per_task": 100}
    sample = {
        "output_type_id_params": limits | {"compound_taskid_set": ["location"]},
        "is_required": False,
        "value": {"type": "integer", "minimum": 0},
    }
    weeks = {"pmf": _output(list(ROUNDS.strftime("%Y-%m-%d")), maximum=1)}
    tasks = [
        _task(changes.of, quantiles | {"sample": sample}),
        _task(changes.target, {"pmf": _output(changes.categories, maximum=1)}),
        _task("peak inc flu hosp", quantiles, weekly=False),
        _task("peak week inc flu hosp", weeks, weekly=False),
    ]
    only = {"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": tasks}
    return {"rounds": [only]}


def synthetic_hub(out: StrPath, seed: int = 0) -> Path:
    """Write a hub whose six places have four winter waves, which peak in about mid-January.

    Parameters
    ----------
    out
        The folder.
    seed
        Of the seasons and their late reports.

    Returns
    -------
    Path
        The folder, for `submit` and `validate.backtest`.

    Examples
    --------
    >>> hub = epiloop.synthetic_hub("my-hub")
    >>> (hub / "hub-config" / "tasks.json").exists()
    True
    """
    rng, days = np.random.default_rng(seed), (WEEKS - pd.Timestamp("2021-01-15")).days.to_numpy()
    rate = np.full((len(WEEKS), len(PEOPLE)), 0.2)
    for year in range(4):
        peak = 365 * year + rng.normal(0, 10) + rng.normal(0, 7, len(PEOPLE))
        height = 8 * rng.lognormal(0, 0.2) * rng.lognormal(0, 0.2, len(PEOPLE))
        rate += height / np.cosh((days[:, None] - peak) / 35) ** 2
    mean = rate * np.array(list(PEOPLE.values())) / 1e5 * rng.lognormal(0, 0.06, rate.shape)
    final, versions = pd.DataFrame(rng.poisson(mean), WEEKS, list(PEOPLE)), {}
    for date in ROUNDS:
        known = final[final.index < date].copy()
        for age, share in enumerate(REPORTED):
            known.iloc[-1 - age] = rng.binomial(known.iloc[-1 - age], share)
        known = known.assign(All=known.sum(axis=1)).stack()
        versions[date - pd.Timedelta(days=3)] = known.rename("observation")
    data = pd.concat(versions, names=["as_of", "target_end_date", "location"]).reset_index()
    people = pd.Series(PEOPLE | {"All": sum(PEOPLE.values())}, name="population")
    texts = {
        "hub-config/tasks.json": json.dumps(_tasks(), indent=1),
        "target-data/time-series.csv": data.assign(target="wk inc flu hosp").to_csv(index=False),
        "auxiliary-data/locations.csv": people.rename_axis("location").to_csv(),
    }
    for name, text in texts.items():
        Path(out, name).parent.mkdir(parents=True, exist_ok=True)
        Path(out, name).write_text(text, encoding="utf-8")
    return Path(out)
