"""`epiloop forecast`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from epiloop.cli import options
from epiloop.cli.display import print_table, progress_display
from epiloop.cli.options import option
from epiloop.data_pipeline.errors import InputError

if TYPE_CHECKING:
    from epiloop.analysis.forecasting.hubverse import Hub
    from epiloop.data_pipeline.panel import Panel


def _hub(panel: "Panel", date: str | None, locations: Path | None, targets: list[str]) -> "Hub":
    from epiloop.analysis.forecasting.hubverse import Hub
    from epiloop.analysis.hubs.files import read_locations
    from epiloop.data_pipeline.files import parse_date

    names = {}
    for text in targets:
        series, _, name = (part.strip() for part in text.partition("="))
        if not name or series in names:
            raise InputError(f'--target needs "SERIES=NAME", once for each series, not {text!r}.')
        names[series] = name
    return Hub(
        None if date is None else parse_date(date, "--reference-date"),
        {} if locations is None else read_locations(locations, panel),
        names,
    )


def forecast(
    run: options.RunOrData,
    until: Annotated[str, option("DATE", "The last day to simulate.")],
    out: Annotated[Path, option("DIR", "The folder for the results.")],
    scenario: Annotated[
        list[str] | None,
        option(
            "NAME|FILE.toml",
            "A scenario to compare with the baseline: responsive, vaccination, "
            "responsive-vaccination, no-fatigue, early-testing, no-vaccination, "
            "earlier-vaccination or a file. Repeat the option for "
            "more, and write A+B to combine two.",
        ),
    ] = None,
    hubverse: Annotated[
        bool, typer.Option("--hubverse", help="Add hubverse.csv, for the first scenario given.")
    ] = False,
    reference_date: Annotated[
        str | None,
        option(
            "DATE",
            "For the hub: the last day of the week that is horizon 0. By default the Saturday "
            "that ends the last week with data.",
        ),
    ] = None,
    locations: Annotated[
        Path | None,
        option("FILE.csv", "For the hub: its table of regions, with their names in `location`."),
    ] = None,
    target: Annotated[
        list[str] | None,
        option("SERIES=NAME", "For the hub: a series to write, and its name. Repeatable."),
    ] = None,
    since: Annotated[
        str | None,
        option(
            "DATE",
            "The first day written. By default four weeks before the data end, or the first "
            "simulated day if --until is within the data.",
            "--from",
        ),
    ] = None,
    regions: options.Regions = None,
    draws: Annotated[
        int | None, option("N", "Draws to use: up to 200, or 1,000 for tracker.")
    ] = None,
    level: Annotated[float, option("P", "The probability inside each interval.")] = 0.95,
    seed: options.Seed = 0,
    model: options.Model = None,
    params: options.Params = None,
    set_: options.Set = None,
    reading: options.Reading = None,
) -> None:
    """Project a fit forward, or replay it under other policies, with intervals."""
    from dataclasses import replace

    from epiloop._projecting import open_fitted
    from epiloop.analysis.forecasting.comparison import compare_scenarios
    from epiloop.analysis.forecasting.forecast import extended, first_day_written
    from epiloop.analysis.forecasting.hubverse import COLUMNS
    from epiloop.analysis.forecasting.scenarios import BASELINE
    from epiloop.analysis.forecasting.scenarios_toml import find_scenarios
    from epiloop.analysis.report.forecast_files import forecast_results
    from epiloop.analysis.results import check_folder, discard
    from epiloop.data_pipeline.files import parse_date

    if not hubverse and (reference_date or locations or target):
        raise InputError("--reference-date, --locations and --target need --hubverse.")
    scenarios = find_scenarios(scenario or ())
    problem, estimate, findings = open_fitted(
        run,
        params,
        model=model,
        regions=options.split_regions(regions),
        set=options.parse_set(set_),
        reading=reading,
    )
    problem = extended(problem, until)
    hub = _hub(problem.panel, reference_date, locations, target or []) if hubverse else None
    first = first_day_written(problem) if since is None else parse_date(since, "--from")
    check_folder(out, ["outcomes.csv", "forecast.csv", "forecast.png"])
    with progress_display() as progress:
        outcomes = compare_scenarios(
            problem,
            estimate,
            scenarios,
            draws=draws,
            seed=seed,
            since=first,
            level=level,
            hub=hub,
            progress=progress,
        )
    results = forecast_results(problem, outcomes, level)
    notes = [
        *results.notes,
        *(hub.omissions(problem) if hub else ()),
        *(findings + outcomes[BASELINE.name].findings).lines(),
    ]
    replace(results, notes=notes).write(out)
    if hub is None:
        discard(out, "hubverse.csv", ",".join(COLUMNS))  # an earlier forecast's
    table = results.tables["outcomes"]
    print_table(table[table["region"] == ""].drop(columns="region"))
    typer.echo("\n".join(["", *notes, f"Wrote {out}."]))
