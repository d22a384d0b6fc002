"""`epiloop reproduce`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from epiloop.cli import options
from epiloop.cli.display import print_table, progress_display
from epiloop.cli.options import option
from epiloop.data_pipeline.errors import InputError, unknown

Text = str | None


def reproduce(
    paper: Annotated[
        str, typer.Argument(metavar="PAPER", help="nations, seirb, tradeoff or transfer.")
    ],
    out: Annotated[Path, option("DIR", "The folder for the results.")],
    refit: Annotated[
        bool, typer.Option("--refit", help="Use our own best fit, not the authors' estimates.")
    ] = False,
    run: Annotated[Path | None, option("RUN", "Use this run, with its uncertainty.")] = None,
    draws: Annotated[int | None, option("N", "nations: the run's draws to use; 200.")] = None,
    data: Annotated[Text, option("DATA", "transfer: other data.")] = None,
    focal: Annotated[Text, option("REGION", "transfer: the region to explain.")] = None,
    references: Annotated[Text, option("A,B", "transfer: the regions to borrow from.")] = None,
    interventions: Annotated[Path | None, option("FILE.csv", "transfer: policy dates.")] = None,
    sectors: Annotated[Path | None, option("FILE.csv", "transfer: economic sectors.")] = None,
    anchor: Annotated[int | None, option("N", "transfer: the intervention to align on.")] = None,
    shutdown: Annotated[Text, option("DATE", "transfer: when the shutdown began.")] = None,
    reopening: Annotated[Text, option("DATE", "transfer: when it ended.")] = None,
    threshold: Annotated[float | None, option("CASES", "transfer: cases to reopen at.")] = None,
    until: Annotated[Text, option("DATE", "transfer: the last day of data to use.")] = None,
) -> None:
    """Write a paper's tables and figures, and its headline numbers beside ours."""
    from importlib import import_module
    from inspect import signature

    from epiloop import open_run
    from epiloop.analysis.papers import PAPERS
    from epiloop.analysis.results import check_folder

    if paper not in PAPERS:
        raise unknown("paper", paper, PAPERS)
    function = import_module(f"epiloop.analysis.papers.{paper}").reproduce
    accepted = signature(function).parameters
    given: dict[str, Any] = {
        "draws": draws,
        "data": data,
        "focal": focal,
        "references": options.split_regions(references),
        "interventions": interventions,
        "sectors": sectors,
        "anchor": anchor,
        "shutdown": shutdown,
        "reopening": reopening,
        "threshold": threshold,
        "until": until,
    }
    given = {name: value for name, value in given.items() if value is not None}
    for name in given.keys() - accepted.keys():
        raise InputError(f"`reproduce {paper}` takes no --{name}.")
    if run is not None:
        if refit or "posterior" not in accepted:
            raise InputError(f"`reproduce {paper}{' --refit' * refit}` takes no --run.")
        fit = open_run(run)
        if fit.manifest["model"] != paper:
            raise InputError(f"{run} is a fit of the {fit.manifest['model']} model, not {paper}.")
        given["posterior"] = fit.posterior
        if "problem" in accepted:
            given["problem"] = fit.problem()
    check_folder(out)
    with progress_display() as progress:
        result = function(refit=refit, progress=progress, **given)
        progress("Writing", 0, 1)
        result.write(out)
        progress("Writing", 1, 1)
    print_table(result.headline_table)
    typer.echo("\n".join(["", *result.notes, f"Wrote {out}."]))
