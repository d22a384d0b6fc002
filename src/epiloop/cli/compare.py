"""`epiloop compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

import epiloop
from epiloop.cli import options
from epiloop.cli.commands import Option, argument, command, keywords_of, refuse_others
from epiloop.cli.display import print_table, progress_display, show
from epiloop.data_pipeline.errors import InputError

if TYPE_CHECKING:
    from epiloop._comparing import Parity
    from epiloop.models.vensim.results import Comparison

_ROWS = 12


@command(
    argument("source", "DATA|MODEL.mdl|RUN", "Data, a model, or the first run."),
    Option("other", "[RUN]", "The second run.", Path, positional=True),
    options.ANY_PARAMS,
    Option(
        "window",
        "vensim|data",
        "Fitted days as in Vensim, or set by the data alone.",
        str,
        "vensim",
    ),
    Option("against", "FILE.csv", "A table of results, long or in Vensim's wide form.", Path),
    Option("tolerance", "X", "As a share of each series' peak: 1e-6, or 1e-4 for a .mdl.", float),
    options.REGIONS,
    options.READING,
    options.SET,
    options.OWN_MODEL,
    options.DATA_FILES,
    *options.PAYOFF,
    options.SOLVER.but("For a .mdl: euler, rk2 or rk4."),
    options.ALLOW_FOLDERS,
)
def compare(source: str, other: Path | None = None, **given: Any) -> None:
    """Score parameters as Vensim would, check against a saved run, or compare two runs."""
    found: Any
    with progress_display():
        if other is not None:
            if given.keys() - {"window", "tolerance"}:
                raise InputError("`compare RUN RUN` takes no options.")
            found = epiloop.open_run(source).compare(epiloop.open_run(other))
            show(found.verdict)
        elif options.is_vensim(source):
            refuse_others(given, keywords_of(epiloop.compare_vensim), vensim=True)
            from epiloop.models.vensim.results import TOLERANCE

            found = epiloop.compare_vensim(source, **given)
            _print_comparison(found, given.get("tolerance", TOLERANCE))
        else:
            refuse_others(given, keywords_of(epiloop.compare), vensim=False)
            if "params" not in given:
                raise InputError(
                    "Give --params (a run, a .out file or `published`), or a second run."
                )
            _print_parity(found := epiloop.compare(source, given.pop("params")[-1], **given))
    raise typer.Exit(0 if found.agree is None or found.agree else 1)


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


def _print_parity(found: "Parity") -> None:
    table = found.by_region.copy()
    for column in table.select_dtypes("float"):
        table[column] = (table[column] + 0.0).map("{:.3f}".format)
    terms = (*found.terms.items(), ("payoff", found.payoff))
    show(table, "", *(f"{term:<28}{value:>18.6f}" for term, value in terms))
    if found.differences is not None:
        show("", "The worst error of each variable, as a share of its series' peak:")
        show(found.differences, *(f"Not compared: {part}." for part in found.skipped))
        if found.first:
            show(f"They differ by more than {found.tolerance:g}, first in {found.first}.")
        else:
            show(f"They agree within {found.tolerance:g}.")
