"""`epiloop fit` and `epiloop demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

import epiloop
from epiloop.cli import options
from epiloop.cli.commands import Option, command, keywords_of, refuse_others, switch
from epiloop.cli.display import RESUME, progress_display, show

if TYPE_CHECKING:
    from epiloop import Fit

_RUN = options.OUT.but("The run folder.", metavar="RUN")
_DEMO = Path("runs/demo")


@command(
    options.DATA_OR_MODEL,
    _RUN,
    options.MODEL,
    options.METHOD,
    Option("sampler", "epiloop|numpyro", "Whose NUTS; numpyro's is the default on a GPU."),
    options.EVIDENCE,
    options.WITHOUT,
    options.PRIORS,
    options.DISEASE,
    options.WEEKS,
    options.HOLIDAYS,
    options.REGIONS,
    options.UNTIL,
    options.SMOOTH,
    options.READING,
    options.INTERVENTIONS,
    *options.SAMPLING,
    options.INIT,
    options.SHARED,
    Option("sigma", "used|table-s2", "The spreads between regions.", default="used"),
    Option("sigma_scale", "X", "Multiply every spread.", float, 1.0),
    switch("pool", "Estimate the spreads that the model lacks."),
    switch("flat_means", "Flat priors on the means over regions."),
    options.LIKELIHOOD,
    options.SET,
    options.SOLVER,
    Option("device", "cpu|gpu", "Where to compute.", default="cpu"),
    switch("posterior_predictive", "Also save predicted reports."),
    switch("log_likelihood", "Also save the pointwise log-likelihood."),
    Option("voc", "FILE.voc", "For a .mdl: its parameters and bounds.", Path),
    *options.PAYOFF,
    options.DATA_FILES,
    Option("params", "FILE|RUN", "For a .mdl: a .cin or .out file. Repeatable.", list[Path]),
    Option("across", "SUBSCRIPT", "For a .mdl: the regions."),
    Option("jumps", "smooth|exact", "Whether a fitted moment may fall inside a time step."),
    options.ALLOW_FOLDERS,
)
def fit(source: str, **given: Any) -> None:
    """Fit a model to all regions at once; run again, it resumes."""
    with progress_display(RESUME) as progress:
        from epiloop._overview import overview

        data: Any = source
        if options.is_vensim(source):
            refuse_others(given, given.keys() - {"model", "until"}, vensim=True)
            own = {x: given.pop(x) for x in keywords_of(epiloop.read_vensim) if x in given}
            given["model"], data = epiloop.read_vensim(source, **own)
        refuse_others(given, keywords_of(epiloop.fit), vensim=False)
        result = epiloop.fit(data, progress=progress, **given)
    show(*overview(result.problem(), result.posterior))
    _print_verdict(result)


@command(
    _RUN.but(default=_DEMO),
    options.DRAWS,
    options.MAX_MINUTES.but("The time limit without --draws.", default=5.0),
    options.SEED,
    options.MODEL.but("burden (the default), or nations, the paper's model."),
)
def demo(out: Path = _DEMO, **given: Any) -> None:
    """Fit a synthetic world whose truth is known, offline."""
    typer.echo("Fitting 8 invented regions. The data are synthetic: the model made them.", err=True)
    with progress_display(RESUME) as progress:
        result, table, notes = epiloop.demo(out, progress=progress, **given)
    show(f"The synthetic world's totals to {result.panel.dates[-1]:%Y-%m-%d}:", table, "", *notes)
    _print_verdict(result)


def _print_verdict(result: "Fit") -> None:
    page = Path(result.folder or "", "report.html")
    show("", *result.findings.lines(), f"The run is in {result.folder}. Open {page}")
