"""From public or private surveillance files to a checked panel."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from epiloop.data_pipeline.changes import logger
from epiloop.data_pipeline.errors import InputError, unknown
from epiloop.data_pipeline.evidence.adding import with_sources
from epiloop.data_pipeline.evidence.variants import with_variants
from epiloop.data_pipeline.files import DateLike, StrPath, parse_date
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.preparing.accounts import ledger_table
from epiloop.data_pipeline.preparing.assembly import Assembly, Population
from epiloop.data_pipeline.preparing.cautions import warn_if_past
from epiloop.data_pipeline.preparing.cleaning import BACKLOG_TREATMENTS, SMOOTHINGS, Rules
from epiloop.data_pipeline.preparing.constants import UNKNOWN
from epiloop.data_pipeline.preparing.folder import check_target
from epiloop.data_pipeline.preparing.inputs import read_sources
from epiloop.data_pipeline.preparing.partial import with_partial
from epiloop.data_pipeline.preparing.prepared import write_prepared
from epiloop.data_pipeline.published.sources import fetched
from epiloop.data_pipeline.reading.ledger import account
from epiloop.data_pipeline.reading.opening import start_reading
from epiloop.data_pipeline.reading.records import Default, default, reading_text
from epiloop.data_pipeline.schema import fittable

PAPER_MIN_CASES = 1000  # the paper's rule for including a country
_DATA_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".zip", ".gz", ".bz2", ".xz")

Input: TypeAlias = StrPath | pd.DataFrame


def prepare(
    files: Input | Sequence[Input],
    out: StrPath | None = None,
    *,
    regions: Sequence[str] | None = None,
    until: DateLike | None = None,
    since: DateLike | None = None,
    where: Mapping[str, Any] | None = None,
    reading: StrPath | None = None,
    smooth: str = default("week"),
    columns: Mapping[str, str] | None = None,
    backlog: str = default("keep"),
    min_cases: float | None = None,
    seed: int = default(0),
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    rows: str | None = None,
    period: str | None = None,
    dated: str | None = None,
    week_system: str | None = None,
    counts: str | None = None,
    gaps: str | None = None,
    incomplete: str | None = None,
    missing: str | int | None = None,
    suppressed: str | int | None = None,
    population: Population = None,
    needs: Collection[str] | None = None,
) -> Panel:
    """Read, merge, check and smooth surveillance files.

    Parameters
    ----------
    files
        Files, folders of files, DataFrames, or the names of public sources, such as `jhu`. Where
        they disagree the earlier one wins.
    out
        The prepared folder to write, if any.
    regions, since, until
        Keep only these regions, rows from the day `since`, and nothing reported after `until`.
    where
        Keep only the rows with this value, or one of these, in each column: `{"pathogen": "RSV"}`.
    reading
        The `reading.toml` of an earlier folder, to read these files in the same way. Any other
        argument overrules it.
    smooth
        `week` is a trailing 7-day mean, `paper` the authors' preprocessing, and `none` only
        repairs.
    columns
        The file's name for a field, such as `{"cases": "Fallzahl"}`.
    backlog
        What to do with a day far above its neighbours: `keep`, `spread` it back, or `mask` it.
    min_cases
        Leave out regions with fewer cases in all. The default is 1,000 for `paper`, else 0.
    seed
        For the draws of the `paper` smoother.
    encoding, decimal, date_order
        For files that leave these ambiguous: for example `cp1251`, `,` and `dmy`.
    rows
        What a row is: a `place`, a `stratum` of one, a `case`, or a `revision` of a count. This
        and the options down to `suppressed` overrule what is decided from each file's evidence.
    period, dated, week_system
        What a row covers: a `day`, `week`, `fortnight`, `month`, or the days `since-last` row;
        whether its date is the `start` or the `end`; and whether weeks are `iso` or `mmwr`.
    counts
        `new`, `cumulative`, or `unbroken` for running totals whose every fall is a correction.
    gaps
        Whether a date with no row is `zero` or `missing`.
    incomplete
        Whether to `keep` or `drop` the last days, if reports of them are still to come.
    missing, suppressed
        The codes for a missing count, with commas between, or `none`; and the count that a cell
        such as `<5` stands for, or `missing`.
    population
        A number for a single region, or numbers by region, which overrule the files. `unknown`
        keeps the regions that have none, for a model that can do without.
    needs
        The series and constants that the model reads. Gaps in others are then not warned about.

    Returns
    -------
    Panel
        The daily series, with every repair listed in `changes`.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=28), "region": "Vale"})
    >>> table = table.assign(cases=[40, 55, 48, 61] * 7, population=90_000)
    >>> epiloop.prepare(table, "prepared").regions
    ['Vale']
    """
    options: dict[str, Any] = {
        "regions": regions if regions is None or isinstance(regions, str) else list(regions),
        "from": None if since is None else f"{parse_date(since, '--from'):%Y-%m-%d}",
        "until": None if until is None else f"{parse_date(until, 'until'):%Y-%m-%d}",
        "population": population if isinstance(population, Default) else _population(population),
        "smooth": smooth,
        "backlog": backlog,
        "min_cases": min_cases,
        "seed": seed,
        "columns": columns,
        "where": where,
        "encoding": encoding,
        "decimal": decimal,
        "date_order": date_order,
        "rows": rows,
        "period": period,
        "dated": dated,
        "gaps": gaps,
        "week_system": week_system,
        "counts": counts,
        "incomplete": incomplete,
        "missing": missing,
        "suppressed": suppressed,
    }
    shared, stated = start_reading(reading, options)
    settings = options | stated
    rules, chosen = _rules(settings), stated.get("regions")
    usual = PAPER_MIN_CASES if rules.smooth == "paper" else 0
    fewest = _number(stated.get("min_cases", usual), "--min-cases")
    people = _population(settings["population"])
    listed = files if isinstance(files, Sequence) and not isinstance(files, str) else [files]
    listed, downloads = fetched(listed)
    inputs = _inputs(listed)
    paths = [file for file in inputs if isinstance(file, Path)]
    if out is not None:
        check_target(Path(out), paths)
    sources = read_sources(inputs, shared, chosen)
    name = " + ".join(path.name for path in paths) or "DataFrame"
    assembly = Assembly(sources, shared, name, chosen is not None, people, needs)
    panel = assembly.build(chosen, shared.until, rules, fewest)
    warn_if_past(panel, shared.until)
    panel = with_partial(panel, sources)
    panel = with_variants(with_sources(panel, sources, shared.until), sources, shared)
    panel = replace(panel, downloads=downloads)
    for source in sources:
        logger.info("%s", account(source.ledger))
    if out is not None:
        manifest = {
            "files": [path.name for path in paths],
            "regions": chosen and panel.regions,
            "until": stated.get("until"),
            **asdict(rules),
            "min_cases": fewest,
            "population": people,
            **asdict(shared.forms),
        }
        text = reading_text(stated, [source.record for source in sources])
        write_prepared(panel, Path(out), manifest, text, ledger_table(sources, panel))
    return panel


def describe(panel: Panel) -> str:
    """Say in a few lines what a prepared panel holds."""
    tested = panel.series["tests"].notnull().any("date").values
    large = panel.reported_total("cases").fillna(0).max("date").values >= PAPER_MIN_CASES
    first, last = panel.dates[[0, -1]]
    kinds = fittable(panel.evidence).groupby("kind")["region"].nunique()
    doses = panel.series.get("vaccinations")
    counts = {
        "With vaccinations": 0 if doses is None else int(doses.notnull().any("date").sum()),
        "With variants": panel.variants["region"].nunique(),
        **{f"With evidence of {kind}": count for kind, count in kinds.items()},
        "Surveys that vaccines can turn positive, which no fit uses": (
            len(panel.evidence) - len(fittable(panel.evidence))
        ),
    }
    evidence = "".join(f"{what}: {count:,}\n" for what, count in counts.items() if count)
    return (
        f"Regions: {len(panel.regions):,}, from {first:%Y-%m-%d} to {last:%Y-%m-%d}\n"
        f"With tests: {tested.sum():,}, of which {(tested & large).sum():,} have at least "
        f"{PAPER_MIN_CASES:,} cases\n"
        f"With excess deaths: {panel.constants['excess_deaths'].notna().sum():,}\n"
        f"{evidence}Changes listed: {len(panel.changes):,}"
    )


def _number(value: Any, option: str) -> float:
    with suppress(ValueError):
        number = int(value) if str(value).lstrip("-").isdecimal() else float(value)
        if abs(number) < math.inf:
            return number
    raise InputError(f"{option} must be a number, not {value!r}.")


def _rules(settings: Mapping[str, Any]) -> Rules:
    smooth, backlog = str(settings["smooth"]), str(settings["backlog"])
    seed = _number(settings["seed"], "--seed")
    if smooth not in SMOOTHINGS:
        raise unknown("smoothing", smooth, SMOOTHINGS)
    if backlog not in BACKLOG_TREATMENTS:
        raise unknown("treatment of backlogs", backlog, BACKLOG_TREATMENTS)
    if seed < 0:
        raise InputError(f"The seed must not be negative, but is {seed}.")
    return Rules(smooth, backlog, int(seed))


def _population(given: Population) -> Population:
    def people(value: object) -> float:
        with suppress(ValueError):
            number = float(re.sub(r"[, _'](?=\d{3}\b)", "", str(value)))
            if 1 <= number < 1e13 and (number % 1 == 0 or not isinstance(value, str)):
                return round(number)
        raise InputError(
            f"--population must be a whole number of people, REGION=NUMBER or {UNKNOWN}, "
            f"not {value!r}."
        )

    if isinstance(given, Mapping):
        return {str(name): people(value) for name, value in given.items()}
    return None if given is None else UNKNOWN if given == UNKNOWN else people(given)


def _inputs(files: Sequence[Input]) -> list[Path | pd.DataFrame]:
    inputs: list[Path | pd.DataFrame] = []
    for file in files:
        if isinstance(file, pd.DataFrame):
            inputs.append(file)
        elif (path := Path(file)).is_dir():
            visible = sorted(path.glob("[!.~]*"))
            inputs += [inner for inner in visible if inner.suffix.lower() in _DATA_SUFFIXES]
        else:
            inputs.append(path)
    if not inputs:
        raise InputError(
            "There is nothing to prepare. Name at least one CSV, xlsx or parquet file."
        )
    return inputs
