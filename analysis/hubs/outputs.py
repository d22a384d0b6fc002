"""From draws to a hub's output types."""

import numpy as np
import pandas as pd

from epiloop.analysis.hubs.tasks import Output

_DIGITS = 8


def is_numeric(output: Output) -> bool:
    """Return whether an output type follows from draws of a number alone."""
    if output.kind == "cdf":  # its ids may also be dates or the names of weeks
        return bool(pd.to_numeric(pd.Series(output.ids), errors="coerce").notna().all())
    return output.kind in ("quantile", "sample", "mean", "median")


def _rows(tasks: pd.DataFrame, kind: str, ids: list, values: np.ndarray) -> pd.DataFrame:
    """Return a row for each task and id, from values by id and task."""
    rows = tasks.loc[tasks.index.repeat(len(ids))].reset_index(drop=True)
    names = pd.Series(ids * len(tasks), dtype=object)
    return rows.assign(output_type=kind, output_type_id=names, value=values.T.ravel())


def summarised(tasks: pd.DataFrame, draws: np.ndarray, output: Output) -> pd.DataFrame:
    """Return one output type's rows. `draws` is by draw and row of `tasks`."""
    ids = list(output.ids)
    if output.kind == "cdf":
        below = np.array([(draws <= float(x)).mean(axis=0) for x in ids])
        return _rows(tasks, "cdf", ids, below)
    if output.kind == "quantile":
        values = np.quantile(draws, ids, axis=0, method="inverted_cdf")
    elif output.kind == "sample":
        most, least = (output.samples[f"{end}_samples_per_task"] for end in ("max", "min"))
        ids = list(range(max(min(most, 200), least)))
        values = draws[np.array(ids) % len(draws)]
    else:
        ids, values = [None], getattr(np, output.kind)(draws, axis=0, keepdims=True)
    values = values.clip(output.low, output.high).round(0 if output.whole else _DIGITS)
    return _rows(tasks, output.kind, ids, values)


def probabilities(
    tasks: pd.DataFrame, drawn: np.ndarray, names: list, possible: np.ndarray | bool = True
) -> pd.DataFrame:
    """Return how often each name's index is `drawn`. Each possible one has one draw more."""
    counts = np.array([(drawn == k).sum(axis=0) for k in range(len(names))])
    counts = counts + np.reshape(possible, (-1, 1))
    return _rows(tasks, "pmf", names, (counts / counts.sum(axis=0)).round(12))


def with_sample_ids(rows: pd.DataFrame, output: Output, ids: list[str], first: int) -> pd.DataFrame:
    """Number a task's samples from `first`, anew in each of the units that the hub takes as joint.

    Each unit's samples keep their order, so the n-th of every place are still one draw.
    """
    compound = [name for name in output.samples.get("compound_taskid_set") or () if name in ids]
    if compound:  # every sample must cover the same tasks
        sizes = rows.groupby(compound)["value"].transform("size")
        rows = rows[sizes == sizes.max()]
    unit = rows.groupby(compound, sort=False).ngroup() if compound else 0
    index = rows["output_type_id"].astype(int)
    numbers = first + unit * (index.max() + 1) + index
    as_text = output.samples.get("type") == "character"
    return rows.assign(output_type_id=(numbers.astype(str) if as_text else numbers).astype(object))
