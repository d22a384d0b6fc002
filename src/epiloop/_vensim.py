"""Vensim models from their own files: run them, check them, and make them ready to fit."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from epiloop.analysis.results import check_file
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import StrPath
from epiloop.data_pipeline.vensim.datasets import write_run
from epiloop.data_pipeline.vensim.settings import read_list, read_payoff
from epiloop.models.vensim.payoff import add_payoff
from epiloop.models.vensim.project import Paths, Project
from epiloop.models.vensim.results import TOLERANCE, Comparison, compared, run_table
from epiloop.models.vensim.run import method_of

if TYPE_CHECKING:
    from epiloop.data_pipeline.panel import Panel
    from epiloop.models.record import Model


def read_vensim(
    model: StrPath,
    *,
    data: Paths = (),
    params: Paths = (),
    voc: StrPath | None = None,
    payoff: StrPath | None = None,
    across: str | None = None,
    set: Mapping[str, Any] | None = None,
    policy_payoff: str | None = None,
    jumps: str | None = None,
    solver: str | None = None,
    allow_folders: Paths = (),
) -> "tuple[Model, Panel]":
    """Return a model and its data, for `fit`, `simulate` and `numpyro_model`.

    Parameters
    ----------
    model, data, params, set, solver, allow_folders
        As for `simulate_vensim`. A parameter that is `set` is held.
    voc
        The parameters, each with a uniform prior between its bounds.
    payoff, policy_payoff
        As for `compare_vensim`. The payoff is taken for the log-likelihood.
    across
        The subscript whose elements are the regions.
    jumps
        `smooth` (the default) lets a moment that a parameter sets count in part within its time
        step, which gives it a gradient. With `exact` it has none, as in Vensim.

    Returns
    -------
    Model, Panel
        The translated model, and the series that its payoff compares it with.

    Examples
    --------
    With the files of the examples of `simulate_vensim` and `compare_vensim`:

    >>> from pathlib import Path
    >>> _ = Path("tank.voc").write_text("1 <= drain time <= 20")
    >>> model, data = epiloop.read_vensim(
    ...     "tank.mdl", data="levels.csv", voc="tank.voc", payoff="tank.vpd"
    ... )
    >>> list(epiloop.specify(data, model=model).parameters.index)
    ['drain time']
    """
    from epiloop.models.vensim.fitting.record import read  # which loads JAX

    project = Project.of(
        model, data=data, params=params, set=set, solver=solver, allow_folders=allow_folders,
        voc=voc, payoff=payoff, policy_payoff=policy_payoff, across=across, jumps=jumps,
    )  # fmt: skip
    return read(project)


def simulate_vensim(
    model: StrPath,
    *,
    data: Paths = (),
    params: Paths = (),
    set: Mapping[str, Any] | None = None,
    variables: StrPath | Sequence[str] | None = None,
    solver: str | None = None,
    allow_folders: Paths = (),
    out: StrPath | None = None,
) -> pd.DataFrame:
    """Run a Vensim model from its own files.

    Parameters
    ----------
    model
        A `.mdl` file, or the run folder of one, which is simulated at its best fit.
    data
        `.dat`, `.tab`, `.csv` or `.xlsx` files. Later ones win.
    params, set
        `.cin` or `.out` files or runs, of which later ones win; and then values by name.
    variables
        Names such as `Stock` and `Stock[North,Age]`, or a `.lst` file. By default all.
    solver
        `euler`, `rk2`, `rk4`, `rk2-auto` or `rk4-auto`. By default that of the model file.
    allow_folders
        Folders besides its own from which the model may read files.
    out
        A CSV file to write.

    Returns
    -------
    DataFrame
        `Time`, and a column for each element, at every SAVEPER. `:NA:` is NaN.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("tank.mdl").write_text('''
    ... Stock = INTEG(-Stock / drain time, 100) ~~|  drain time = 5 ~~|
    ... INITIAL TIME = 0 ~~|  FINAL TIME = 10 ~~|  TIME STEP = 1 ~~|  SAVEPER = 1 ~~|''')
    >>> epiloop.simulate_vensim("tank.mdl", set={"drain time": 2})["Stock"][:3].tolist()
    [100.0, 50.0, 25.0]
    """
    if out is not None:
        out = check_file(out, (model, data, params, variables))
    project = Project.of(
        model, data=data, params=params, set=set, solver=solver, allow_folders=allow_folders
    )
    if variables is not None and (
        isinstance(variables, str) or not isinstance(variables, Sequence)
    ):
        variables = (
            read_list(variables) if str(variables).lower().endswith(".lst") else [str(variables)]
        )
    translation = project.translate()
    table = run_table(translation, method_of(translation, project.solver), variables)
    if out is not None:
        write_run(table, out)
    return table


def compare_vensim(
    model: StrPath,
    *,
    data: Paths = (),
    params: Paths = (),
    set: Mapping[str, Any] | None = None,
    payoff: StrPath | None = None,
    policy_payoff: str | None = None,
    against: StrPath | None = None,
    tolerance: float = TOLERANCE,
    solver: str | None = None,
    allow_folders: Paths = (),
) -> Comparison:
    """Return a run's payoff by term, and where it differs from a saved run.

    Parameters
    ----------
    model, data, params, set, solver, allow_folders
        As for `simulate_vensim`.
    payoff, policy_payoff
        A `.vpd` file, and whether `*P` is an `integral` over time (the default) or a `sum`.
    against, tolerance
        A saved run in any form that `data` may have, and the error allowed as a share of each peak.

    Returns
    -------
    Comparison
        The `payoff` and a table of its `terms`. With `against`: whether they `agree`, a table of
        `differences` by variable, and what was `skipped`.

    Examples
    --------
    With the model of `simulate_vensim`'s example, in which `Stock` is 80 at time 1:

    >>> from pathlib import Path
    >>> _ = Path("levels.csv").write_text("Time,Stock\\n0,100\\n1,78")
    >>> _ = Path("tank.vpd").write_text("*C\\nStock/1")
    >>> epiloop.compare_vensim("tank.mdl", data="levels.csv", payoff="tank.vpd").payoff
    -4.0
    """
    project = Project.of(
        model, data=data, params=params, set=set, solver=solver, allow_folders=allow_folders,
        payoff=payoff, policy_payoff=policy_payoff,
    )  # fmt: skip
    if project.payoff is None and against is None:
        raise InputError("Give --payoff FILE.vpd, --against a saved run, or both.")
    if not tolerance >= 0:
        raise InputError(f"The tolerance must be at least 0, not {tolerance}.")
    elements = read_payoff(project.payoff) if project.payoff else []
    translation = project.translate()
    terms = add_payoff(translation, elements, project.policy_payoff)
    saved = None if against is None else Path(against).expanduser()
    return compared(translation, method_of(translation, project.solver), terms, saved, tolerance)
