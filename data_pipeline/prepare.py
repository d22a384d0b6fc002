"""From public or private surveillance files to a checked panel."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from . import constants as constant_rules
from .changes import Changes, logger, rows, some
from .cleaning import BACKLOG_TREATMENTS, FEWEST_TEST_REPORTS, SMOOTHINGS, Cleaner, Rules
from .columns import COUNTS
from .constants import EXCESS, Constants
from .counts import WEEK
from .errors import InputError, unknown
from .excess import Excess, excess_deaths
from .files import DateLike, StrPath, parse_date
from .limits import MAX_DAYS, MAX_YEARS
from .merging import EPIDEMIC_COLUMNS, between, merge_series, within
from .panel import Panel, find_regions
from .prepared import check_target, write_prepared
from .readers import read_sources
from .regions import check_region_count
from .sources import Reading, Source

PAPER_MIN_CASES = 1000  # the paper's rule for including a country
_DATA_SUFFIXES = (".csv", ".tsv", ".xlsx", ".zip", ".gz")

Input = StrPath | pd.DataFrame


def prepare(
    files: Input | Sequence[Input],
    out: StrPath | None = None,
    *,
    regions: Sequence[str] | None = None,
    until: DateLike | None = None,
    smooth: str = "week",
    columns: Mapping[str, str] | None = None,
    backlog: str = "keep",
    min_cases: float | None = None,
    seed: int = 0,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Panel:
    """Read, merge, check and smooth surveillance files.

    Parameters
    ----------
    files
        Files, folders of files, or DataFrames. Where they disagree the earlier one wins.
    out
        The prepared folder to write, if any.
    regions, until
        Keep only these regions, and use nothing reported after this day.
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
    """
    rules = _rules(smooth, backlog, seed)
    last = None if until is None else parse_date(until, "until")
    fewest = (PAPER_MIN_CASES if smooth == "paper" else 0) if min_cases is None else min_cases
    reading = Reading(dict(columns or {}), encoding, decimal, date_order)
    inputs = _inputs(files)
    paths = [file for file in inputs if isinstance(file, Path)]
    if out is not None:
        check_target(Path(out), paths)
    sources = read_sources(inputs, reading)
    name = " + ".join(path.name for path in paths) or "DataFrame"
    panel = _Assembly(sources, reading, name, regions is not None).build(
        regions, last, rules, fewest
    )
    if out is not None:
        settings = {
            "files": [path.name for path in paths],
            "regions": None if regions is None else panel.regions,
            "until": None if last is None else f"{last:%Y-%m-%d}",
            **asdict(rules),
            "min_cases": fewest,
            "columns": reading.columns,
            "encoding": encoding,
            "decimal": decimal,
            "date_order": date_order,
        }
        write_prepared(panel, Path(out), settings)
    return panel


def describe(panel: Panel) -> str:
    """Say in a few lines what a prepared panel holds."""
    tested = panel.series["tests"].notnull().any("date").values
    large = panel.reported_total("cases").fillna(0).max("date").values >= PAPER_MIN_CASES
    return (
        f"Regions: {len(panel.regions):,}, from {panel.dates[0]:%Y-%m-%d} to {panel.dates[-1]:%Y-%m-%d}\n"
        f"With tests: {tested.sum():,}, of which {(tested & large).sum():,} have at least "
        f"{PAPER_MIN_CASES:,} cases\n"
        f"With excess deaths: {panel.constants['excess_deaths'].notna().sum():,}\n"
        f"Changes listed: {len(panel.changes):,}"
    )


def _rules(smooth: str, backlog: str, seed: int) -> Rules:
    if smooth not in SMOOTHINGS:
        raise unknown("smoothing", smooth, SMOOTHINGS)
    if backlog not in BACKLOG_TREATMENTS:
        raise unknown("treatment of backlogs", backlog, BACKLOG_TREATMENTS)
    if seed < 0:
        raise InputError(f"The seed must not be negative, but is {seed}.")
    return Rules(smooth, backlog, int(seed))


def _inputs(files: Input | Sequence[Input]) -> list[Path | pd.DataFrame]:
    inputs: list[Path | pd.DataFrame] = []
    for file in files if isinstance(files, Sequence) and not isinstance(files, str) else [files]:
        if isinstance(file, pd.DataFrame):
            inputs.append(file)
        elif (path := Path(file)).is_dir():
            visible = sorted(path.glob("[!.~]*"))
            inputs += [inner for inner in visible if inner.suffix.lower() in _DATA_SUFFIXES]
        else:
            inputs.append(path)
    if not inputs:
        raise InputError("There is nothing to prepare. Name at least one CSV or xlsx file.")
    return inputs


@dataclass
class _Assembly:
    """The steps from sources to a panel. `keys` are the regions that are still in."""

    sources: list[Source]
    reading: Reading
    name: str
    all_required: bool  # the user named the regions, so none may be left out
    keys: list[str] = field(default_factory=list)

    @property
    def changes(self) -> Changes:
        return self.reading.changes

    def build(
        self,
        regions: Sequence[str] | None,
        until: pd.Timestamp | None,
        rules: Rules,
        min_cases: float,
    ) -> Panel:
        known = self.reading.known
        self._choose(regions)
        reports, own_weather = self._reports(until)
        dates = self._dates(reports)
        constants = constant_rules.from_files(self.sources, self.keys, dates[-1].year, self.changes)
        in_countries = any(key in known.countries or key in known.parents for key in self.keys)
        authors = constant_rules.authors_tables(in_countries)
        constant_rules.offer_authors(
            constants, ["population"], authors, {k: k for k in known.countries}
        )
        self._leave_out(
            constants["population"].isna(),
            "no population is known",
            "Add a `population` column, or a file of regions and their populations.",
        )
        series = self._clean(reports, dates, rules)
        totals = series["total_cases"].fillna(0).max("date").to_series()
        self._leave_out(
            totals < min_cases, f"fewer than {min_cases:,.0f} cases", "Lower --min-cases."
        )
        series = _trimmed(series.sel(region=self.keys))
        first_case = _first_cases(series)
        self._warn_about_gaps(series, constants)
        constant_rules.complete(constants, authors, known, first_case)
        self._excess(constants, series, first_case, until)
        own_weather = own_weather[own_weather.index.isin(self.keys)]
        weather = constant_rules.weather(own_weather, constants, authors, known, self.keys)
        return Panel(
            series=_without_redundant(series),
            constants=constant_rules.table(constants, known, self.keys),
            weather=weather,
            name=self.name,
            changes=self.changes.frame(),
        )

    def _leave_out(self, flags: pd.Series, reason: str, advice: str = "") -> None:
        dropped = [key for key in self.keys if flags.get(key, False)]
        if not dropped:
            return
        if self.all_required or len(dropped) == len(self.keys):
            raise InputError(f"{self.name}: cannot use {some(dropped)}: {reason}. {advice}".strip())
        logger.warning("Left out %s: %s. %s", some(dropped), reason, advice)
        for key in dropped:
            self.changes.add(key, f"region left out: {reason}")
        self.keys = [key for key in self.keys if not flags.get(key, False)]

    def _check_columns(self) -> None:
        tables = [s for s in self.sources if s.series is not None]
        present = {
            c.removeprefix("total_") for s in tables if s.series is not None for c in s.series
        }
        unused = dict.fromkeys(header for source in tables for header in source.unused)
        for name in COUNTS:
            if name in present or self.reading.columns.get(name) == "":
                continue
            message = f"{self.name} has no column for {name}."
            if unused:
                message += f" If it is one of {some(unused, 8)}, add --column {name}=NAME."
            if name == "cases":
                alone = (
                    " To go on with deaths alone, add --column cases="
                    if "deaths" in present
                    else ""
                )
                raise InputError(message + alone)
            logger.warning("%s", message)

    def _choose(self, regions: Sequence[str] | None) -> None:
        """Start from the regions with cases or deaths, and list the rows of all others."""
        self._check_columns()
        series = [s.series.filter(EPIDEMIC_COLUMNS) for s in self.sources if s.series is not None]
        counted = sorted({k for s in series for k in s.dropna(how="all").index.unique("region")})
        if not counted:
            raise InputError(f"{self.name} has no cases or deaths for any region.")
        names = pd.DataFrame({"name": [self.reading.known.names[k] for k in counted]}, counted)
        self.keys = counted if regions is None else find_regions(regions, names)
        check_region_count(len(self.keys), self.name)
        for source in self.sources:
            tables = (source.series, source.mortality, source.ages, source.constants)
            table = next((t for t in tables if t is not None), None)
            if table is not None:
                sizes = table.groupby("region").size().drop(self.keys, errors="ignore")
                for key, size in sizes.items():
                    why = (
                        "not among the regions chosen"
                        if key in names.index
                        else "no cases or deaths"
                    )
                    self.changes.add(str(key), f"left out {rows(size)} of {source.label}: {why}")

    def _reports(self, until: pd.Timestamp | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the merged reports, and apart from them the weather by region and date."""
        tables = [
            (source.label, within(source, self.keys, until, self.changes))
            for source in self.sources
            if source.series is not None
        ]
        reports = merge_series(tables, self.changes)
        counted = reports.filter(EPIDEMIC_COLUMNS).dropna(how="all").index.unique("region")
        if until is not None:
            late = pd.Series(True, self.keys).drop(counted)
            self._leave_out(late, f"no cases or deaths are reported by {until:%Y-%m-%d}")
        weather = (
            reports["weather"].dropna().unstack("date") if "weather" in reports else pd.DataFrame()
        )
        return reports.drop(columns="weather", errors="ignore").dropna(how="all"), weather

    def _dates(self, reports: pd.DataFrame) -> pd.DatetimeIndex:
        """Return the days to work on: from a week before any count, to the last case or death."""
        counts = reports.filter([*EPIDEMIC_COLUMNS, "tests", "total_tests"]).dropna(how="all")
        days = counts.index.get_level_values("date")
        if (days.max() - days.min()).days >= MAX_DAYS:
            (early, first), (late, last) = counts.index[[days.argmin(), days.argmax()]]
            raise InputError(
                f"{self.name} runs from {first:%Y-%m-%d} ({early}) to {last:%Y-%m-%d} ({late}), "
                f"more than the limit of {MAX_YEARS} years. Correct the date, or use --until."
            )
        last = (
            counts.filter(EPIDEMIC_COLUMNS).dropna(how="all").index.get_level_values("date").max()
        )
        return pd.date_range(days.min() - pd.Timedelta(days=WEEK), last, unit="ns")

    def _clean(self, reports: pd.DataFrame, dates: pd.DatetimeIndex, rules: Rules) -> xr.Dataset:
        reports = between(
            reports, dates[0], dates[-1], "other series than cases and deaths", self.changes
        )
        places = reports.groupby("region").indices
        days = dates.get_indexer(reports.index.get_level_values("date"))
        values, backlogs = reports.to_numpy(dtype=float), []
        arrays: dict[str, np.ndarray] = {}
        for row, key in enumerate(self.keys):
            grid = np.full((reports.shape[1], len(dates)), np.nan)
            grid[:, days[places[key]]] = values[places[key]].T
            cleaner = Cleaner(
                key, dates.to_numpy(), dict(zip(reports, grid, strict=True)), rules, self.changes
            )
            for name, cleaned in cleaner.run().items():
                if name not in arrays:
                    arrays[name] = np.empty((len(self.keys), len(dates)))
                arrays[name][row] = cleaned
            backlogs += cleaner.backlogs
        if backlogs and rules.backlog == "keep":
            logger.warning(
                "These days look like backlogs, and were kept: %s. "
                "--backlog spread moves them to earlier days, and --backlog mask ignores them.",
                some(backlogs),
            )
        order = [*COUNTS, *(name for name in arrays if name not in COUNTS)]
        variables = {name: (("region", "date"), arrays[name]) for name in order}
        return xr.Dataset(variables, {"region": self.keys, "date": dates})

    def _warn_about_gaps(self, series: xr.Dataset, constants: Constants) -> None:
        untested = series["region"].values[series["tests"].isnull().all("date").values]
        if len(untested):
            logger.warning(
                "No tests, or fewer than %d reports of them, for %s. The `nations` model needs "
                "tests; `seirb`, `tradeoff` and `transfer` do not.",
                *(FEWEST_TEST_REPORTS, some(untested)),
            )
        cases = series["total_cases"].fillna(0).max("date").to_series()
        if len(crowded := cases.index[cases > constants["population"][self.keys]]):
            logger.warning(
                "More cases than people in %s. Is the population in thousands?", some(crowded)
            )

    def _excess(
        self,
        constants: Constants,
        series: xr.Dataset,
        first_case: pd.Series,
        until: pd.Timestamp | None,
    ) -> None:
        """Check the excess deaths that the files state, and compute the rest from mortality."""
        stated = constants["excess_deaths"].notna()
        if (wrong := stated & ~(constants["excess_from"] <= constants["excess_until"])).any():
            raise InputError(
                f"{self.name}: the excess_deaths of {some(wrong.index[wrong])} need an excess_from "
                "date, and an excess_until date that is not before it."
            )
        late = stated & (constants["excess_until"] > (until or pd.Timestamp.max))
        for key in late.index[late]:
            reason, figure = (
                f"left out: its span ends after {until:%Y-%m-%d}",
                constants["excess_deaths"][key],
            )
            self.changes.add(key, reason, column="excess_deaths", before=figure)
        for name in EXCESS:
            constants.withdraw(name, late | ~stated)
        totals = series["total_deaths"].to_pandas()
        reported = totals.diff(axis=1).fillna(series["deaths"].to_pandas())
        for source in self.sources:
            if source.mortality is not None:
                found = self._from_mortality(
                    source.label, source.mortality, constants, reported, first_case
                )
                labels = pd.Series(
                    {k: f"{source.label}, against {e.baseline}" for k, e in found.items()}
                )
                for name, part in zip(EXCESS, ("deaths", "start", "end"), strict=True):
                    constants.offer(
                        name, pd.Series({k: getattr(e, part) for k, e in found.items()}), labels
                    )

    def _from_mortality(
        self,
        label: str,
        mortality: pd.DataFrame,
        constants: Constants,
        reported: pd.DataFrame,
        first_case: pd.Series,
    ) -> dict[str, Excess]:
        found = {}
        for key, periods in mortality[mortality["region"].isin(self.keys)].groupby("region"):
            result = excess_deaths(periods, reported.loc[key], first_case[key])
            earlier = constants["excess_deaths"][key]
            if isinstance(result, str):
                self.changes.add(key, f"no figure from {label}: {result}", column="excess_deaths")
            elif np.isnan(earlier):
                found[key] = result
            elif earlier != result.deaths:
                reason = f"{label} disagrees with an earlier file, whose value is used"
                self.changes.add(
                    key, reason, column="excess_deaths", before=result.deaths, after=earlier
                )
        return found


def _trimmed(series: xr.Dataset) -> xr.Dataset:
    """Drop the days before the first count and after the last."""
    counted = series[list(COUNTS)].to_dataarray().notnull().any(["variable", "region"]).values
    days = np.flatnonzero(counted)
    if not len(days):
        raise InputError("There is not one daily count: a running total needs at least two days.")
    return series.isel(date=slice(days[0], days[-1] + 1))


def _first_cases(series: xr.Dataset) -> pd.Series:
    """Return the day of each region's first case or death, or the first day if it has none."""
    begun = ((series["total_cases"] > 0) | (series["total_deaths"] > 0)).values
    return pd.Series(series["date"].values[begun.argmax(axis=1)], series["region"].values.tolist())


def _without_redundant(series: xr.Dataset) -> xr.Dataset:
    """Drop the optional series that are empty, and totals that are just the sum of the days."""
    spare = [name for name in series if name not in COUNTS and series[name].isnull().all()]
    for name in ("cases", "deaths"):
        total, summed = series[f"total_{name}"].values, np.nancumsum(series[name].values, axis=1)
        if not (np.abs(total - summed) > 1e-6).any():
            spare.append(f"total_{name}")
    return series.drop_vars(set(spare))
