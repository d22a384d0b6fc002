"""`demo`: a fit of a synthetic world, beside that world's truth."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

import epiloop
from epiloop._result import Fit
from epiloop.analysis.run_folder import RunFolder
from epiloop.analysis.synthetic.burden_world import burden_world
from epiloop.analysis.synthetic.demo import demo_world, mostly_infected, recovery_table
from epiloop.data_pipeline.errors import unknown
from epiloop.data_pipeline.files import StrPath
from epiloop.inference.settings import Progress

_DATA = {"burden": "demo-burden", "nations": "demo"}


class Demo(NamedTuple):
    """What `demo` gives."""

    fit: Fit
    recovery: pd.DataFrame
    notes: list[str]


def demo(
    out: StrPath | None = None,
    *,
    model: str | None = None,
    draws: int | None = None,
    max_minutes: float = 5.0,
    seed: int = 0,
    progress: Progress | None = None,
) -> Demo:
    """Fit eight invented regions whose truth is known, offline.

    Parameters
    ----------
    model
        `burden`, the default; or `nations`, the paper's model. A folder that `nations` began goes
        on with it.
    out, draws, max_minutes, seed, progress
        As for `fit`. The seed changes the fit, and not the world.

    Returns
    -------
    Demo
        The `fit`; a table, `recovery`, of each true total beside its estimate; and `notes`.

    Examples
    --------
    >>> result = epiloop.demo("runs/demo")
    >>> result.recovery.shape
    (16, 8)
    """
    if model is not None and model not in _DATA:
        raise unknown("model for the demo", model, _DATA)
    model = model or _model_of(out)
    fit = epiloop.fit(
        _DATA[model],
        out=out,
        model=model,
        shared="estimate" if model == "nations" else None,
        draws=draws,
        max_minutes=None if draws else max_minutes,
        seed=seed,
        progress=progress,
    )
    world = demo_world() if model == "nations" else burden_world()
    r_hat = fit.summary().set_index(["region", "variable"])["r_hat"]
    table = recovery_table(fit.problem(), fit.posterior, r_hat, world.truth)
    error = (table["estimate"] / table["truth"] - 1).abs().median()
    notes = [
        f"The truth is inside {table['inside'].sum()} of {len(table)} intervals. "
        f"The median error is {error:.0%}."
    ]
    if model == "nations" and (overrun := mostly_infected()):
        notes.append(
            f"Most people really were infected in {', '.join(overrun)}. The warnings go by what is "
            "usual in real epidemics."
        )
    return Demo(fit, table, notes)


def _model_of(out: StrPath | None) -> str:
    folder = None if out is None else RunFolder(Path(out).expanduser())
    begun = folder and folder.manifest.is_file() and folder.read()["model"] == "nations"
    return "nations" if begun else "burden"
