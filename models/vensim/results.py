"""A translated model's run as a table, its payoff, and its differences from a saved run."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from epiloop.data_pipeline.changes import some
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.vensim.datasets import key_of, read_datasets
from epiloop.data_pipeline.vensim.parser import parse_name
from epiloop.data_pipeline.vensim.syntax import NA, Name, key
from epiloop.models.vensim.payoff import Term
from epiloop.models.vensim.run import MAX_CELLS, Run
from epiloop.models.vensim.translation import Translation

TOLERANCE = 1e-4
"""Of a series' peak. Vensim saves about six digits, mostly of single precision."""
FLOOR = 0.1
"""Added to each peak, since single precision leaves about 1e-5 where there should be 0."""

_FROM_NA = 1e25  # a value this large was computed from :NA:
_log = logging.getLogger("epiloop")


class Comparison(NamedTuple):
    """What `compare_vensim` finds. What was not asked for is None or empty."""

    payoff: float | None
    terms: pd.DataFrame
    """The `variable`, `type` and `payoff` of each element of the payoff."""
    differences: pd.DataFrame
    """By `variable` of the saved run: its worst `error`, and its `first_time` out of tolerance,
    with the value `here` and that `saved`. The earliest comes first, and causes before effects."""
    skipped: tuple[str, ...] = ()
    """What the saved run has that was not compared."""

    @property
    def agree(self) -> bool:
        return bool(self.differences["first_time"].isna().all())


def _columns(model: Translation, names: Sequence[str] | None) -> dict[str, int]:
    every = (Name(x.name) for x in model.variables.values() if not x.is_lookup)
    columns: dict[str, int] = {}
    for name in (parse_name(x) for x in names if key(x) != "time") if names else every:
        if (variable := model.variable(name.text)).is_lookup:
            raise InputError(f"{name} is a look-up, which has no value over time.")
        cells = variable.select(name)
        columns |= zip(variable.labels(cells), variable.ids.ravel()[cells].tolist(), strict=True)
    return columns


def _check_stocks(run: Run) -> None:
    """Missing data are a number in Vensim, and would give a stock a wrong value in silence."""
    values, model = run.values[run.stocks], run.model
    if model.without_data and (abs(values) > _FROM_NA).any():
        raise InputError(
            f"{model.path}: its stocks depend on data that were not given "
            f"({some(model.without_data)}). Name their files with --data."
        )


def _say_method(method: str) -> None:
    if method.endswith("auto"):
        _log.info(
            "The model asks for %s. Each step is halved until it settles, more closely than Vensim "
            "does, so expect differences up to Vensim's own tolerance.",
            method,
        )


def run_table(model: Translation, method: str, names: Sequence[str] | None = None) -> pd.DataFrame:
    """Return `Time` and each element of some variables, or of all, at every SAVEPER."""
    columns = _columns(model, names)
    run = Run(model, ids := np.array(list(columns.values()), int), method)
    slots, rows = np.r_[run.program.clock[1], run.program.slots(ids)], list[np.ndarray]()
    _say_method(method)
    saves = (
        run.span.steps
        * run.span.step
        / max(run.span.step, *model.graph.initial([model.control("saveper").ids]))
    )
    for _ in run:
        if max(saves, len(rows)) * len(slots) > MAX_CELLS:
            raise InputError(
                f"The results pass the limit of {MAX_CELLS:,} numbers. Choose some with "
                '--variables, or save less often with --set "SAVEPER=…".'
            )
        if run.saved:
            rows.append(run.values[slots])
    _check_stocks(run)
    values, labels = np.array(rows), ["Time", *columns]
    if len(failed := np.argwhere(~np.isfinite(values))):
        row, own = failed[0, 0], failed[failed[:, 0] == failed[0, 0], 1]
        _log.warning(
            "%s is not a finite number at time %g, where Vensim would stop with a floating-point "
            "error. What follows from it cannot be trusted.",
            *(labels[own[slots[own].argmin()]], values[row, 0]),
        )
    values[values == NA] = np.nan
    return pd.DataFrame(values, columns=labels, copy=False)


def compared(
    model: Translation, method: str, terms: Sequence[Term], against: Path | None, tolerance: float
) -> Comparison:
    """Run a model once, for its payoff and for its differences from a saved run."""
    saved = read_datasets([against] if against else [])
    known = (
        {key_of(parse_name(name)): (name, node) for name, node in _columns(model, None).items()}
        if saved
        else {}
    )
    common = [name for name in saved if name in known]
    if saved and not common:
        raise InputError(f"{against} has none of the variables of {model.path}.")
    series = [saved[name].points() for name in common]
    nodes = np.array([term.node for term in terms] + [known[name][1] for name in common], int)
    run = Run(model, nodes, method)
    _say_method(method)
    on_terms, slots = np.split(run.program.slots(nodes), [len(terms)])
    wanted = np.unique(np.concatenate([[], *(x for x, _ in series)]))
    ours, nearness = np.full((len(wanted), len(slots)), np.nan), np.full(len(wanted), np.inf)
    when, totals = np.array([term.when for term in terms], str), np.zeros(len(terms))
    always, at_start, at_end = (when == name for name in ("always", "start", "end"))
    for step in run:
        counted = always | at_start & (step == 0) | at_end & run.last
        totals[counted] += run.values[on_terms[counted]]
        for place in np.flatnonzero(~np.isfinite(totals))[:1]:
            raise InputError(
                f"The payoff of {terms[place].label} is not a finite number at time {run.time:g}."
            )
        slack = min(run.time_step / 2, run.time_step / 100 + 1e-5 * abs(run.time))  # six digits
        for row in range(*wanted.searchsorted([run.time - slack, run.time + slack])):
            if (gap := abs(wanted[row] - run.time)) < nearness[row]:
                ours[row], nearness[row] = run.values[slots], gap
    _check_stocks(run)
    for place in np.flatnonzero(abs(totals) > -NA / 1e6)[:1]:
        _log.warning(
            "The payoff of %s seems to add up :NA:, which is a number.", terms[place].label
        )

    rows, reached = [], np.isfinite(nearness)
    for column, (name, (x, y)) in enumerate(zip(common, series, strict=True)):
        places = wanted.searchsorted(x)
        x, y, here = x[reached[places]], y[reached[places]], ours[places[reached[places]], column]
        if len(x):
            errors = np.nan_to_num(
                abs(here - y) / (abs(y).max() + FLOOR), nan=np.inf, posinf=np.inf
            )
            first = [(x[k], here[k], y[k]) for k in np.flatnonzero(errors > tolerance)[:1]]
            rows.append(
                (
                    known[name][0],
                    errors.max(),
                    *(first or [(np.nan, np.nan, np.nan)])[0],
                    slots[column],
                )
            )
    if saved and not rows:
        raise InputError(f"{against} has no value at any time of the run.")
    differences = pd.DataFrame(
        rows, columns=["variable", "error", "first_time", "here", "saved", "order"]
    )
    differences = differences.sort_values(["first_time", "order"], ignore_index=True).drop(
        columns="order"
    )
    others = list(
        dict.fromkeys(
            str(x.name) for name, x in saved.items() if name not in known and name != ("time",)
        )
    )
    skipped = [f"{some(others)}, which the model does not have"] if others else []
    if not reached.all():
        skipped.append(
            f"{(~reached).sum()} times that the run does not have, from {wanted[~reached][0]:g}"
        )
    table = pd.DataFrame({
        "variable": [term.label for term in terms],
        "type": [f"*{term.element.kind}{'L' * term.element.logarithmic}" for term in terms],
        "payoff": totals,
    })  # fmt: skip
    return Comparison(float(totals.sum()) if terms else None, table, differences, tuple(skipped))
