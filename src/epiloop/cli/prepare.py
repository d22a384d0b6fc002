"""`epiloop prepare`."""

from pathlib import Path
from typing import Any

import epiloop
from epiloop.cli import options
from epiloop.cli.commands import Option, argument, command
from epiloop.cli.display import show
from epiloop.data_pipeline.errors import InputError


def _parse_columns(pairs: list[str]) -> dict[str, str]:
    columns = {}
    for pair in pairs:
        field, equals, name = pair.partition("=")
        if not equals:
            raise InputError(f"--column {pair!r} must be FIELD=NAME, like cases=Fallzahl.")
        columns[field.strip().lower()] = name.strip()
    return columns


def _parse_where(pairs: list[str]) -> dict[str, list[str]]:
    where: dict[str, list[str]] = {}
    for pair in pairs:
        column, equals, value = pair.partition("=")
        if not equals or column.rstrip().endswith(("!", "<", ">")):
            raise InputError(f"--where {pair!r} must be COLUMN=VALUE, like pathogen=RSV.")
        where.setdefault(column.strip(), []).append(value.strip())
    return where


def _parse_population(given: list[str]) -> dict[str, str] | str | None:
    if len(given) == 1 and "=" not in given[0]:
        return given[0]
    for pair in given:
        if "=" not in pair:
            raise InputError(f"--population {pair!r} must be REGION=NUMBER, as there are several.")
    pairs = (pair.rpartition("=") for pair in given)
    return {region.strip(): people.strip() for region, _, people in pairs} or None


def _overrule(name: str, metavar: str, text: str, **more: Any) -> Option:
    panel = {"rich_help_panel": "Overruling a decision"}
    return Option(name, metavar, text, typer_settings=panel, **more)


@command(
    argument(
        "files",
        "FILE...",
        "CSV, xlsx or parquet files of reports or evidence, plain or compressed; or jhu, owid, "
        "owid-vaccinations, oxcgrt or world-mortality, which are downloaded. Where they disagree, "
        "the first wins.",
        list[Path],
    ),
    options.OUT.but("The folder to write."),
    options.REGIONS,
    options.UNTIL.but("Use nothing reported after this day."),
    options.SINCE,
    Option(
        "where",
        "COLUMN=VALUE",
        "Keep the rows with this value, like pathogen=RSV. Repeatable.",
        list[str],
        parse=_parse_where,
    ),
    options.READING,
    options.SMOOTH.but("A trailing 7-day mean (the default), the paper's steps, or only repairs."),
    Option(
        "columns",
        "FIELD=NAME",
        "The file's name for a field, like cases=Fallzahl. Repeatable.",
        list[str],
        parse=_parse_columns,
    ),
    Option(
        "backlog", "keep|spread|mask", "What to do with a day far above its neighbours; keep it."
    ),
    Option(
        "min_cases",
        "N",
        "Leave out regions with fewer cases. Default: 1000 with --smooth paper, else 0.",
        int,
    ),
    options.SEED.but("The seed for --smooth paper; 0.", default=None),
    options.ENCODING,
    Option("decimal", "MARK", "The decimal mark, . or , where 1.234 is ambiguous."),
    Option("date_order", "dmy|mdy|ymd", "The order of a date's parts, where it is ambiguous."),
    _overrule("rows", "KIND", "What a row is: a place, stratum, case or revision."),
    _overrule("period", "SPAN", "What a row covers: day, week, fortnight, month or since-last."),
    _overrule("dated", "start|end", "Which day of its period a row's date is."),
    _overrule("week_system", "iso|mmwr", "Whether numbered weeks begin on Monday or on Sunday."),
    _overrule(
        "counts",
        "FORM",
        "new, cumulative, or unbroken for totals whose every fall is a correction.",
    ),
    _overrule("gaps", "zero|missing", "What a date with no row stands for."),
    _overrule(
        "incomplete", "keep|drop|estimate", "The last days, if reports of them are still to come."
    ),
    _overrule("missing", "CODE,CODE|none", "The codes for a missing count, like -99."),
    _overrule("suppressed", "N|missing", "The count that a cell like <5 stands for."),
    _overrule(
        "population",
        "N|REGION=N",
        "The people in the only region, or in a named one. Repeatable.",
        kind=list[str],
        parse=_parse_population,
    ),
)
def prepare(**given: Any) -> None:
    """Turn public or private surveillance files into a checked folder that `fit` reads."""
    from epiloop.data_pipeline.preparing.prepare import describe

    show(describe(epiloop.prepare(**given)), f"Wrote {given['out']}")
