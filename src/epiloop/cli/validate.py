"""`epiloop validate`: checks of the method, and of a run against what it did not see."""

from math import isnan
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

import epiloop
from epiloop.cli import options
from epiloop.cli.commands import REQUIRED, Option, argument, command, switch
from epiloop.cli.display import RESUME, progress_display, show
from epiloop.cli.options import split_names

if TYPE_CHECKING:
    import pandas as pd

    from epiloop import Results

validate = typer.Typer(
    no_args_is_help=True, help="Check the method: can its estimates and intervals be trusted?"
)
_SOURCE = argument(
    "source", "DATA|RUN", "Data as for fit; or a run folder, for its data and model."
)
_OUT = options.OUT.but("The folder for the results. The same command resumes in it.")
_PROBLEM = (
    options.REGIONS,
    options.READING,
    Option("largest", "N", "Only the N most populous regions.", int),
    options.MODEL,
    options.SET,
)
_ESTIMATE = (options.PARAMS, options.REGIONS, options.READING, options.ENCODING, options.MODEL)
_SAMPLING = (options.METHOD.but("The sampler.", metavar="nuts|demc"), *options.SAMPLING)
_LIKELIHOODS = Option(
    "likelihood", "NAME", "default or correlated. Repeat the option to compare them.", list[str]
)
_STYLES = {"error_factor": ".2f", "width": ".1f", "predicted": ".0f"}


def _refitted(check: str, given: dict[str, Any]) -> "Results":
    with progress_display(RESUME) as progress:
        return getattr(epiloop.validate, check)(progress=progress, **given)


def _finish(results: "Results", out: Path, *parts: "pd.DataFrame | str") -> None:
    """Show these parts, or else the main table; and then the notes."""
    show(*parts or [*results.tables.values()][:1], "", *results.notes, f"Wrote {out}.")


@validate.command()
@command(
    _SOURCE,
    _OUT,
    options.PARAMS.but(
        "The true parameters. By default the run's best fit or the published estimates, as in the "
        "paper; a draw from the prior with --noise 0, or if there are neither.",
        metavar="prior|RUN|FILE.out",
    ),
    Option("noise", "SD", "Process noise; 0 tests the sampler itself.", float, 0.1),
    Option(
        "noise_on",
        "A,B",
        "What the noise acts on; by default infection and fatality.",
        parse=split_names,
    ),
    _LIKELIHOODS,
    options.SHARED.but(
        "By default the shared values are sampled, and held at the truth if that fails.",
        metavar="sample|estimate|truth",
    ),
    *_PROBLEM,
    *_SAMPLING,
)
def recovery(**given: Any) -> None:
    """Fit synthetic data, and count how often the intervals hold the truth."""
    results = _refitted("recovery", given)
    table = next(iter(results.tables.values()))
    _finish(
        results, given["out"], table.set_index(table.columns[0]).T.rename_axis("").reset_index()
    )


@validate.command()
@command(
    _SOURCE,
    _OUT,
    Option("cutoff", "DATE", "The last day that the fit may see.", default="2020-09-30"),
    options.UNTIL.but("The last day to predict."),
    _LIKELIHOODS,
    options.SHARED.but("As for fit.", metavar="sample|estimate"),
    switch("maen_ratio", "Also fit all the data, to compare the errors of the two fits.", True),
    *_PROBLEM,
    *_SAMPLING,
)
def holdout(**given: Any) -> None:
    """Fit to a cut-off, and score the forecast of the weeks after it."""
    _finish(_refitted("holdout", given), given["out"])


@validate.command()
@command(
    _SOURCE,
    _OUT,
    options.INIT.but("Where to start; by default the run's or the published estimates."),
    Option(
        "constants",
        "A,B",
        "The constants to move by 5%; by default the paper's six.",
        parse=split_names,
    ),
    options.SHARED.but(
        "The shared values in the baseline and each refit.",
        metavar="estimate|published",
        default="estimate",
    ),
    *_PROBLEM,
    *options.SEARCHING,
)
def sensitivity(**given: Any) -> None:
    """Refit with other priors, constants and regions, and see how far the answers move."""
    _finish(_refitted("sensitivity", given), given["out"])


@validate.command()
@command(
    argument(
        "source",
        "DATA",
        "A clone of a hub; data as for fit; or a folder of files as they stood, with dates in "
        "their names.",
    ),
    _OUT,
    Option(
        "dates",
        "A,B",
        "The days on which to refit; by default a hub's rounds, or the files' dates.",
        parse=split_names,
    ),
    options.MODEL.but("The model, as for fit.", default="nations"),
    Option(
        "truth",
        "FILE",
        "A hub's weekly totals, or data as for fit. By default the latest DATA.",
        Path,
    ),
    Option(
        "against",
        "FILE|MODEL-ID",
        "Forecasts in a hub's format, or a hub's model. Repeatable.",
        list[Path],
    ),
    options.HISTORY,
    options.HOLIDAYS,
    Option("horizons", "N", "The weeks to forecast.", int, 4),
    options.DISEASE,
    options.WEEKS,
    options.REGIONS,
    options.READING,
    options.EVIDENCE.but(f"{options.EVIDENCE.help} Each fit sees what had ended by its date."),
    options.WITHOUT,
    options.PRIORS,
    options.SET,
    options.LIKELIHOOD,
    options.METHOD,
    *options.SAMPLING,
)
def backtest(**given: Any) -> None:
    """Refit on past dates, and score the forecasts of the weeks after each."""
    _finish(_refitted("backtest", given), given["out"])


@validate.command()
@command(
    _SOURCE,
    Option(
        "surveys",
        "FILE.csv",
        "region, from, until, and prevalence, lower, upper or tested, positive.",
        Path,
        REQUIRED,
    ),
    options.OUT,
    Option("leave_out", "A,B", "Studies in the table to pass over.", parse=split_names),
    Option("lag", "DAYS", "The time from infection to antibodies.", int, 0),
    *_ESTIMATE,
)
def serology(**given: Any) -> None:
    """Compare the share of people infected with antibody surveys."""
    results = epiloop.validate.serology(**given)
    columns = ["region", "study", "date", "survey", "model", "ratio"]
    _finish(results, given["out"], results.tables["serology"].filter(columns).astype({"date": str}))


@validate.command()
@command(
    _SOURCE,
    options.EVIDENCE.but(
        "Surveys or excess deaths. Repeatable.", metavar="FILE...", default=REQUIRED
    ),
    options.OUT,
    Option("more", "", "", list[Path], positional=True, typer_settings={"hidden": True}),
    options.SINCE.but("Add up excess deaths from this day; 2020-03-01."),
    options.UNTIL.but("And to this one; the run's last day."),
    *_ESTIMATE,
)
def evidence(evidence: list[Path], more: list[Path] | None = None, **given: Any) -> None:
    """Score a run's true totals against surveys and excess deaths that it did not see."""
    results = epiloop.validate.evidence(evidence=[*evidence, *(more or ())], **given)
    years = results.tables["by-year"].astype({"year": str})
    by_year = ["", _styled(years)] if years["year"].nunique() > 1 else []
    _finish(results, given["out"], _styled(results.tables["scores"]), *by_year)


def _styled(scores: "pd.DataFrame") -> "pd.DataFrame":
    shown = scores.copy()
    for name in shown.loc[:, "error_factor":]:
        shown[name] = ["" if isnan(x) else format(x, _STYLES.get(name, ".0%")) for x in shown[name]]
    return shown.rename(columns=lambda name: name.replace("_", " "))
