"""`epiloop validate backtest`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import epiloop
from epiloop.cli import options
from epiloop.cli.display import print_table, progress_display
from epiloop.cli.options import option, parse_set, split_regions
from epiloop.cli.validate import studies
from epiloop.data_pipeline.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from epiloop import Model, Panel
    from epiloop._data import Data

_FOR_A_HUB = {"data", "out", "dates", "truth", "against", "history", "holidays", "regions", "seed"}
_PREPARED = (
    "These data were prepared whole, so a repair before a date may rest on a later report. Give "
    "the raw file, or dated files, to rule that out."
)


def backtest(
    context: typer.Context,
    data: Annotated[
        str,
        typer.Argument(
            metavar="DATA",
            help="A clone of a hub; data as for fit; or a folder of files as they stood, with "
            "dates in their names.",
        ),
    ],
    out: studies.Out,
    dates: Annotated[
        str | None,
        option(
            "A,B", "The days on which to refit; by default a hub's rounds, or the files' dates."
        ),
    ] = None,
    model: Annotated[str, option("NAME", "The model, as for fit.")] = "nations",
    truth: Annotated[
        Path | None,
        option("FILE", "A hub's weekly totals, or data as for fit. By default the latest DATA."),
    ] = None,
    against: Annotated[
        list[Path] | None,
        option("FILE|MODEL-ID", "Forecasts in a hub's format, or a hub's model. Repeatable."),
    ] = None,
    history: options.History = None,
    holidays: options.Holidays = None,
    horizons: Annotated[int, option("N", "The weeks to forecast.")] = 4,
    disease: options.Disease = None,
    weeks: options.Weeks = None,
    regions: options.Regions = None,
    reading: options.Reading = None,
    changes: options.Set = None,
    likelihood: Annotated[str, option("default|correlated", "As for fit.")] = "default",
    method: Annotated[str, option("nuts|demc|svi|map", "As for fit.")] = "nuts",
    chains: studies.Chains = 4,
    draws: options.Draws = None,
    warmup: studies.Warmup = None,
    max_minutes: studies.Minutes = None,
    restarts: studies.Restarts = None,
    seed: options.Seed = 0,
    scheduler: options.Scheduler = None,
) -> None:
    """Refit on past dates, and score the forecasts of the weeks after each."""
    given = [
        own
        for own in context.command.params
        if context.params[own.name or ""] not in (own.default, (), [])
    ]
    if Path(data, "hub-config").expanduser().is_dir():
        for unused in (own for own in given if own.name not in _FOR_A_HUB):
            raise InputError(
                f"A hub is forecast as by `epiloop submit`, which has no {unused.opts[0]}."
            )
        with progress_display() as progress:
            results = epiloop.backtest_hub(
                data,
                dates=split_regions(dates),
                history=history,
                holidays=holidays,
                against=against or (),
                truth=truth,
                regions=split_regions(regions),
                seed=seed,
                out=out,
                progress=progress,
            )
        print_table(results.tables["backtest"])
        typer.echo("\n".join(["", *results.notes, f"Wrote {out}."]))
        return
    if history is not None:
        raise InputError(f"--history is for a hub, and {data} has no folder hub-config.")

    from dataclasses import replace
    from functools import partial

    from epiloop._data import is_raw, load_for
    from epiloop._setting_up import set_up
    from epiloop._vintages import vintages
    from epiloop.analysis.hubs import files as hub_files
    from epiloop.analysis.validation.backtest import as_weeks, weekly_truth
    from epiloop.analysis.validation.backtest import backtest as check
    from epiloop.analysis.validation.study import Study
    from epiloop.inference.settings import Settings
    from epiloop.models.choices.recipe import left_out_lines

    settings = Settings(method, chains, draws, warmup, max_minutes, seed, restarts=restarts)
    names, values = split_regions(regions), parse_set(changes)
    sources = vintages(data, split_regions(dates))

    def known_on(date: "pd.Timestamp", source: "Data", record: "Model") -> "Panel":
        # A dated file ends by itself, and would be warned of as ending before the date.
        load = partial(load_for, record, source, regions=names, reading=reading)
        panel = load(until=date if source == data else None)
        if panel.dates[-1] > date:
            panel = load(until=date)
        return panel.select(until=date)

    problems, notes = {}, []
    for date, source in sources.by_date.items():
        read = partial(known_on, date, source)
        problems[date], _, left_out, record, panel = set_up(
            model,
            read,
            set=values,
            disease=disease,
            weeks=weeks,
            holidays=holidays,
            likelihood=likelihood,
        )
        notes += [f"{date.date()}: {line}" for line in left_out_lines(left_out)]
    if sources.latest == data and not is_raw(data) and not panel.synthetic:
        notes.append(_PREPARED)
    if truth is not None and hub_files.is_truth_table(truth):
        totals = as_weeks(hub_files.read_truth(truth, panel), str(truth))
    else:
        latest = sources.latest if truth is None else truth
        smooth, own = "none" if is_raw(latest) else None, reading if truth is None else None
        totals = weekly_truth(load_for(record, latest, smooth=smooth, reading=own))
    others = [hub_files.read_forecasts(against, panel)] if against else []
    with progress_display(studies.RESUME) as progress:
        study = Study(out, scheduler, progress)
        results = check(problems, totals, settings, against=others, horizons=horizons, study=study)
    studies.finish(replace(results, notes=[*results.notes, *notes]), out)
