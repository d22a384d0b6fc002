"""`reproduce`: a paper's tables and figures."""

from importlib import import_module
from typing import Any

from epiloop._keywords import forwards, keywords
from epiloop._result import Fit, as_fit
from epiloop.analysis.papers import PAPERS, Reproduction, transfer
from epiloop.analysis.results import check_folder
from epiloop.data_pipeline.errors import InputError, unknown
from epiloop.data_pipeline.files import StrPath
from epiloop.inference.settings import Progress, silent

_FOR_TRANSFER = [x for x in keywords(transfer.reproduce) if x not in ("posterior", "problem")]


@forwards(transfer.reproduce, only=_FOR_TRANSFER)
def reproduce(
    paper: str,
    out: StrPath | None = None,
    *,
    refit: bool = False,
    run: Fit | StrPath | None = None,
    draws: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Reproduction:
    """Return a paper's tables and figures, and its headline numbers beside ours.

    Parameters
    ----------
    paper
        `nations`, `seirb`, `tradeoff` or `transfer`. The options from `data` on are for the last.
    out
        A folder for the tables, the figures and the notes.
    refit
        Use our own fit, and not the authors' estimates.
    run, draws
        Use this `Fit` or run folder, with its uncertainty; and for `nations`, this many of its
        draws (200).
    progress
        As for `fit`.

    Returns
    -------
    Reproduction
        With `headline_table`, `tables` and `figures` by file name, `notes` and `write(out)`.

    Examples
    --------
    >>> paper = epiloop.reproduce("tradeoff")
    >>> list(paper.headline_table)
    ['statistic', 'paper', 'epiloop']
    """
    if paper not in PAPERS:
        raise unknown("paper", paper, PAPERS)
    function = import_module(f"epiloop.analysis.papers.{paper}").reproduce
    given = {name: x for name, x in (options | {"draws": draws}).items() if x is not None}
    for name in given.keys() - keywords(function).keys():
        raise InputError(f"`reproduce {paper}` takes no --{name}.")
    if run is not None:
        if refit:
            raise InputError(f"`reproduce {paper} --refit` takes no --run.")
        fit = as_fit(run)
        if (fitted := fit.manifest["model"]) != paper:
            raise InputError(f"{fit.folder or 'That'} is a fit of the {fitted} model, not {paper}.")
        given |= {"posterior": fit.posterior, "problem": fit.problem()}
    out, progress = None if out is None else check_folder(out), progress or silent
    result = function(refit=refit, progress=progress, **given)
    if out is not None:
        progress("Writing", 0, 1)
        result.write(out)
        progress("Writing", 1, 1)
    return result
