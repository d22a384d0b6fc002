"""`epiloop compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import epiloop
from epiloop.cli import options
from epiloop.cli.display import print_table, progress_display
from epiloop.cli.options import option, parse_set, split_regions
from epiloop.data_pipeline.errors import InputError, unknown

if TYPE_CHECKING:
    from epiloop.analysis.parity import Differences
    from epiloop.models.nations.payoff import Payoff
    from epiloop.models.vensim.results import Comparison

_ROWS = 12


def compare(
    data: Annotated[
        str, typer.Argument(metavar="DATA|MODEL.mdl|RUN", help="Data, a model, or the first run.")
    ],
    other: Annotated[Path | None, typer.Argument(metavar="[RUN]", help="The second run.")] = None,
    params: options.AnyParams = None,
    window: Annotated[
        str, option("vensim|data", "Fitted days as in Vensim, or set by the data alone.")
    ] = "vensim",
    against: Annotated[
        Path | None, option("FILE.csv", "A table of results, long or in Vensim's wide form.")
    ] = None,
    tolerance: Annotated[
        float | None, option("X", "As a share of each series' peak: 1e-6, or 1e-4 for a .mdl.")
    ] = None,
    regions: options.Regions = None,
    reading: options.Reading = None,
    set_: options.Set = None,
    model: options.OwnModel = None,
    files: options.DataFiles = None,
    payoff: options.Payoff = None,
    policy_payoff: options.PolicyPayoff = None,
    solver: Annotated[str | None, option("NAME", "For a .mdl: euler, rk2 or rk4.")] = None,
    allow_folders: options.AllowFolders = None,
) -> None:
    """Score parameters as Vensim would, check against a saved run, or compare two runs."""
    if other is None and options.is_vensim(data):
        options.refuse_unused(
            True, model=model, regions=regions, reading=reading, window=window != "vensim"
        )
        from epiloop.models.vensim.results import TOLERANCE

        tolerance = TOLERANCE if tolerance is None else tolerance
        with progress_display():
            checked = epiloop.compare_vensim(
                data,
                data=files or (),
                params=params or (),
                set=parse_set(set_),
                payoff=payoff,
                policy_payoff=policy_payoff,
                against=against,
                tolerance=tolerance,
                solver=solver,
                allow_folders=allow_folders or (),
            )
        _print_comparison(checked, tolerance)
        raise typer.Exit(0 if checked.agree else 1)
    others = {"policy_payoff": policy_payoff, "solver": solver, "allow_folder": allow_folders}
    options.refuse_unused(False, data=files, payoff=payoff, **others)
    tolerance = 1e-6 if tolerance is None else tolerance
    if other is not None:
        if params or against or regions or set_ or model or reading:
            raise InputError("`compare RUN RUN` takes no options.")
        result = epiloop.open_run(data).compare(epiloop.open_run(other))
        typer.echo(result.verdict)
        raise typer.Exit(0 if result.agree else 1)
    if not params:
        raise InputError("Give --params (a run, a .out file or `published`), or a second run.")
    with progress_display():
        from epiloop._points import problem_at
        from epiloop.analysis.parity import WINDOWS, against_table, vensim_payoff

        if window not in WINDOWS:
            raise unknown("window", window, WINDOWS)
        panel = epiloop.load(data, regions=split_regions(regions), reading=reading)
        problem, point = problem_at(
            panel, params[-1], model=model, set=parse_set(set_), vensim=True
        )
        if problem.model.name != "nations":
            raise InputError(
                f"The Vensim payoff is the nations model's, not {problem.model.name}'s."
            )
        found = None if against is None else against_table(problem, point, against, tolerance)
        _print_payoff(vensim_payoff(problem, point, window), list(problem.panel.constants["name"]))
    if found is not None:
        _print_differences(found, tolerance)
        raise typer.Exit(1 if found.first else 0)


def _print_comparison(found: "Comparison", tolerance: float) -> None:
    for part in found.skipped:
        typer.echo(f"Not compared: {part}.")
    differing = found.differences.dropna(subset="first_time")
    if len(differing):
        print_table(differing.head(_ROWS))
        name, _, time, here, saved = differing.iloc[0]
        typer.echo(
            f"{len(differing)} of {len(found.differences)} series differ by more than "
            f"{tolerance:g} of their peak, first {name} at time {time:g}: "
            f"{here:.7g} here, {saved:.7g} saved."
        )
    elif len(found.differences):
        count, worst = len(found.differences), found.differences["error"].max()
        typer.echo(
            f"The {count} series agree within {tolerance:g} of their peak; "
            f"the worst error is {worst:.1e}."
        )
    if found.payoff is not None:
        terms = found.terms
        if len(terms) > _ROWS:
            terms = terms.assign(
                variable=terms["variable"].str.replace(r"\[.*\]$", "[…]", regex=True)
            )
            terms = terms.groupby(["variable", "type"], sort=False, as_index=False).sum()
        print_table(terms.assign(payoff=(terms["payoff"] + 0.0).map("{:.6f}".format)))
        typer.echo(f"Payoff: {found.payoff:.12g}")


def _print_payoff(payoff: "Payoff", names: list[str]) -> None:
    table = payoff.by_region.reset_index(drop=True)
    for column in table.select_dtypes("float"):
        table[column] = (table[column] + 0.0).map("{:.3f}".format)
    table.insert(0, "country", names)
    print_table(table)
    typer.echo()
    for term, value in (*payoff.terms.items(), ("payoff", payoff.total)):
        typer.echo(f"{term:<28}{value:>18.6f}")


def _print_differences(found: "Differences", tolerance: float) -> None:
    typer.echo("\nThe worst error of each variable, as a share of its series' peak:")
    print_table(found.table)
    for part in found.skipped:
        typer.echo(f"Not compared: {part}.")
    if found.first:
        typer.echo(f"They differ by more than {tolerance:g}, first in {found.first}.")
    else:
        typer.echo(f"They agree within {tolerance:g}.")
