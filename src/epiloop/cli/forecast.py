"""What is made of a run: `epiloop forecast`, `explore` and `report`."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import typer

import epiloop
from epiloop.cli import options
from epiloop.cli.commands import REQUIRED, Option, argument, command, switch
from epiloop.cli.display import progress_display, show
from epiloop.data_pipeline.errors import InputError

_FITTED = (options.PARAMS, options.MODEL, options.REGIONS, options.SET, options.READING)


def _parse_targets(targets: list[str]) -> dict[str, str]:
    names = {}
    for text in targets:
        series, _, name = (part.strip() for part in text.partition("="))
        if not name or series in names:
            raise InputError(f'--target needs "SERIES=NAME", once for each series, not {text!r}.')
        names[series] = name
    return names


@command(
    options.RUN_OR_DATA,
    options.UNTIL.but("The last day to simulate.", default=REQUIRED),
    options.OUT,
    Option(
        "scenario",
        "NAME|FILE.toml",
        "A scenario to compare with the baseline: responsive, vaccination, responsive-vaccination, "
        "no-fatigue, early-testing, no-vaccination, earlier-vaccination or a file. Repeat the "
        "option for more, and write A+B to combine two.",
        list[str],
    ),
    switch("hubverse", "Add hubverse.csv, for the first scenario given."),
    Option(
        "reference_date",
        "DATE",
        "For the hub: the last day of the week that is horizon 0. By default the Saturday that "
        "ends the last week with data.",
    ),
    Option(
        "locations",
        "FILE.csv",
        "For the hub: its table of regions, with their names in `location`.",
        Path,
    ),
    Option(
        "target",
        "SERIES=NAME",
        "For the hub: a series to write, and its name. Repeatable.",
        list[str],
        parse=_parse_targets,
    ),
    options.SINCE.but(
        "The first day written. By default four weeks before the data end, or the first simulated "
        "day if --until is within the data."
    ),
    options.DRAWS.but("Draws to use: up to 200, or 1,000 for tracker."),
    Option("level", "P", "The probability inside each interval.", float, 0.95),
    options.SEED,
    *_FITTED,
)
def forecast(source: str, **given: Any) -> None:
    """Project a fit forward, or replay it under other policies, with intervals."""
    with progress_display() as progress:
        results = epiloop.forecast(source, progress=progress, **given)
    table = results.tables["outcomes"]
    total = table[table["region"] == ""].drop(columns="region")
    show(total, "", *results.notes, f"Wrote {given['out']}.")


@command(
    options.RUN_OR_DATA,
    options.UNTIL.but("The last day; by default about half a year after the data."),
    *_FITTED,
    Option(
        "port",
        "N",
        "The port; 0 takes any free one.",
        int,
        0,
        typer_settings={"min": 0, "max": 65535},
    ),
    switch("browser", "Open the page in a browser.", default=True),
)
def explore(source: str, browser: bool = True, **given: Any) -> None:
    """Try out policies in a simulator on localhost."""
    with progress_display():
        simulator = epiloop.explore(source, browser=False, **given)
    with simulator, suppress(KeyboardInterrupt):
        for line in simulator.notes:
            typer.echo(line, err=True)
        show(f"The simulator is at {simulator.address} (Ctrl-C stops it)")
        if browser:  # only now, since one that runs in the terminal takes it over
            simulator.open()
        simulator.wait()


@command(
    argument("folder", "RUN", "A run folder written by fit or demo.", Path),
    options.OUT.but("By default RUN/report.html.", metavar="FILE.html", default=None),
    options.OWN_MODEL,
)
def report(folder: Path, out: Path | None = None, **given: Any) -> None:
    """Write a run's report: one HTML file that opens offline."""
    with progress_display():
        fit = epiloop.open_run(folder, **given)
        path = fit.report(out)
    show(*fit.findings.lines(), f"Wrote {path}")
