"""Hold a submission against its round's tasks, as the hub will."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from epiloop.analysis.hubs.tasks import Output, Round, Task
from epiloop.data_pipeline.changes import some


def faults(table: pd.DataFrame, round: Round) -> Iterator[str]:
    """Yield each way in which a table breaks the round's rules."""
    if set(table) != set(round.columns):
        yield f"its columns are not {', '.join(round.columns)}"
        return
    ids = round.columns[:-3]
    if table.duplicated(round.columns[:-1]).any():
        yield "it has a row twice"
    unclaimed = pd.Series(True, table.index)
    for task in round.tasks:
        own = table
        for name in ids:
            allowed = task.values.get(name)
            own = own[own[name].isin(allowed) if allowed else own[name].isna()]
        own = own[own["output_type"].isin([output.kind for output in task.outputs])]
        unclaimed[own.index] = False
        label = some(target.name for target in task.targets)
        yield from (f"{label} {fault}" for fault in _of_task(own, task, round))
    for _, row in table[unclaimed].head(1).iterrows():
        yield f"no task allows the row {', '.join(map(str, row))}"


def _of_task(rows: pd.DataFrame, task: Task, round: Round) -> Iterator[str]:
    ids = [name for name, values in task.values.items() if values]
    required = {k: x for k, x in task.required.items() if x and k != round.id_column}
    if rows.empty:
        if any(name in required for target in task.targets for name in target.keys):
            yield "is required"
        return
    for name, values in required.items():
        # A date follows from the horizon, so does not multiply the required rows.
        others = [k for k in ids if k != name and not {k, name} <= {"horizon", "target_end_date"}]
        for _, own in rows.groupby(others)[name] if others else [(None, rows[name])]:
            if lacking := set(values) - set(own):
                yield f"lacks the required {name} {some(sorted(lacking))}"
                break
    tasks = len(rows.drop_duplicates(ids))
    for output in task.outputs:
        own = rows[rows["output_type"] == output.kind]
        if output.required and len(own.drop_duplicates(ids)) < tasks:
            yield f"lacks its required {output.kind} output"
        if len(own):
            yield from (f"has {output.kind} {x}" for x in _of_output(own, output, ids))


def _of_output(rows: pd.DataFrame, output: Output, ids: list[str]) -> Iterator[str]:
    values, names = rows["value"].astype(float), rows["output_type_id"]
    task = rows.groupby(ids).ngroup()
    sizes = task.value_counts()
    if not (values.between(output.low, output.high) & np.isfinite(values)).all():
        yield f"values outside {output.low:g} to {output.high:g}"
    if output.whole and (values % 1).any():
        yield "values that are not whole"
    if output.ids and not (names.isin(output.ids).all() and (sizes == len(output.ids)).all()):
        yield "ids other than those listed"
    elif output.kind in ("quantile", "cdf"):
        order = pd.to_numeric(names, errors="coerce").sort_values(kind="stable").index
        if (values[order].groupby(task).diff() < 0).any():
            yield "values that fall"
    if output.kind == "pmf" and (abs(values.groupby(task).sum() - 1) > 1e-8).any():
        yield "values that do not add up to 1"
    if limits := output.samples:
        if not sizes.between(limits["min_samples_per_task"], limits["max_samples_per_task"]).all():
            yield "rows in a number that is not allowed"
        if names.astype(str).str.len().max() > limits.get("max_length", np.inf):
            yield "ids that are too long"
        if names.value_counts().nunique() > 1:
            yield "ids that cover different tasks"
