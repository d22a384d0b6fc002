"""Every table in the files given to `prepare`, each read as what it is."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from epiloop.data_pipeline.changes import logger, some
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.evidence.adding import admissions_as_reports
from epiloop.data_pipeline.evidence.files import as_evidence
from epiloop.data_pipeline.evidence.variants import as_variants
from epiloop.data_pipeline.places import country_by_name, country_key, fold
from epiloop.data_pipeline.published import covidglobal
from epiloop.data_pipeline.reading.columns import ALL_COUNTS, OBSERVED_FIELDS, assign_fields
from epiloop.data_pipeline.reading.decoding import unpack
from epiloop.data_pipeline.reading.gazetteer import is_total
from epiloop.data_pipeline.reading.ledger import Ledger
from epiloop.data_pipeline.reading.opening import read_each
from epiloop.data_pipeline.reading.readers import read_table
from epiloop.data_pipeline.reading.records import Record, changed, closest
from epiloop.data_pipeline.reading.sources import Reading, Source
from epiloop.data_pipeline.reading.tables import Table
from epiloop.data_pipeline.reading.vocabulary import UNASSIGNED, means, mentions
from epiloop.data_pipeline.reading.wide import name_wide_counts

_VENSIM_START = re.compile(rb"(\xef\xbb\xbf)?Time,[^\n]*\n(Data|CRW)\w*,")


def read_sources(
    files: Sequence[Path | pd.DataFrame], reading: Reading, regions: Sequence[str] | None
) -> list[Source]:
    """Read every table in these files, in order. `regions` may name a table's only region."""
    sources = [source for file in files for source in _read_file(file, reading)]
    _check_stated(sources, reading)
    sources = _name_placeless(name_wide_counts(sources), reading, regions)
    if not any(s.series is not None and OBSERVED_FIELDS & set(s.series) for s in sources):
        sources = [admissions_as_reports(source, reading.known) for source in sources]
    return sources


def _name_placeless(
    sources: list[Source], reading: Reading, regions: Sequence[str] | None
) -> list[Source]:
    """Give the tables that name no region one key, unless they report the same counts and days.

    It is the one region that the user or the other tables name, and else the first file's name.
    """
    own = [s.series for s in sources if s.placeless and s.series is not None]
    if not own:
        return sources
    known, stems = reading.known, [series.index[0][0] for series in own]
    reports = pd.concat(
        [series.droplevel("region").filter(OBSERVED_FIELDS).notna() for series in own]
    )
    named = sorted(set(known.names) - set(stems))
    if (reports.groupby("date").sum() > 1).any(axis=None) and len(set(stems)) > 1:
        logger.info("The files %s name no region, so each is one of its own.", some(stems))
        return [_without_sum(source, reading) if source.placeless else source for source in sources]
    key = named[0] if len(named) == 1 else stems[0]
    chosen = [regions] if isinstance(regions, str) else list(regions or ())
    if len(chosen) == 1:
        country = country_key(chosen[0]) if len(chosen[0]) > 2 else None
        key = known.country(country) if country else known.other(chosen[0])
    logger.info("With no column for the region, the data are those of %r (--regions NAME).", key)

    def renamed(source: Source) -> Source:
        series = {
            n: t.rename(lambda _: key, level="region")
            for n in ("series", "partial")
            if (t := getattr(source, n)) is not None
        }
        tables = {
            n: t.assign(region=key)
            for n in ("constants", "mortality")
            if (t := getattr(source, n)) is not None
        }
        source.ledger.keys = source.ledger.keys.assign(region=key)
        return replace(source, **series, **tables)

    return [renamed(source) if source.placeless else source for source in sources]


def _without_sum(source: Source, reading: Reading) -> Source:
    """Leave out a file or sheet that is named as the total of the others, or as no place."""
    name = "" if source.series is None else source.series.index[0][0]
    spare = is_total(name) or means(UNASSIGNED, name)
    if not spare or source.forms.rows == "place" or reading.known.is_among(name, reading.regions):
        return source
    why = f"{name!r} is a total, or no place; --rows place keeps it"
    source.ledger.leave_keys(pd.Index([name], name="region"), why)
    reading.note(f"Left out {source.label}: {why}", name)
    return replace(source, series=None, constants=None)


def _read_file(file: Path | pd.DataFrame, reading: Reading) -> list[Source]:
    if isinstance(file, pd.DataFrame):
        return read_each(file, reading, _read)
    members = unpack(file)
    if any(map(_VENSIM_START.match, members.values())):
        return [_read_vensim(file, reading)]
    return read_each(members, reading, _read)


def _check_stated(sources: Sequence[Source], reading: Reading) -> None:
    """Refuse a choice that no table has a column for, and a table that the reading was not for."""
    met = {
        fold(name) for s in sources for name in (*s.headers, *s.record.headers, *s.label.split("/"))
    }
    headers = some(dict.fromkeys(h for source in sources for h in source.headers), 20)
    for field, name in reading.columns.items():
        if name and not {fold(Path(name).name), fold(name)} & met:
            raise InputError(
                f"--column {field}={name}: there is no such column. There are: {headers}."
            )
    for name in (name for name in reading.forms.where if fold(name) not in met):
        raise InputError(f"--where {name}=: there is no such column. There are: {headers}.")
    pairs = [(source.record, closest(source.record, reading.replayed)) for source in sources]
    unmet = [r for r in reading.replayed if r.headers and all(r is not own for _, own in pairs)]
    for record in (record for record, own in pairs if unmet and record.headers and not own.headers):
        raise InputError(f"{changed(unmet[0], record)} Read it anew, without --reading.")


def _read(table: Table, reading: Reading) -> Source:
    return (
        _as_estimates(table, reading)
        or as_variants(table, reading)
        or as_evidence(table, reading, among_reports=True)
        or read_table(table, reading)
    )


def _as_estimates(table: Table, reading: Reading) -> Source | None:
    """Leave out a table of estimated infections, which would otherwise pass for reported cases."""
    fields = assign_fields(table.cells.columns, reading.columns)
    counted = {name: fields[name] for name in fields.keys() & OBSERVED_FIELDS}
    modelled = any(means("model(name|id)?", header) for header in table.headers)
    if set(map(fold, counted.values())) & set(map(fold, reading.columns.values())):
        return None
    if modelled and counted and all(mentions("infect", header) for header in counted.values()):
        field, header = min(counted.items())
        why = f"a model's estimates, not reports; --column '{field}={header}' reads them"
    elif not counted and any(means("infectionsper(person|head|capita)", h) for h in table.headers):
        why = "estimates of infections, not reports"
    else:
        return None
    reading.without(table, np.ones(len(table.index), bool), why, warn=True)
    return Source(table.label, headers=tuple(table.headers))


def _read_vensim(path: Path, reading: Reading) -> Source:
    """Read one of the authors' wide files as raw data, to be checked like any other."""
    tables = covidglobal.read_input_file(path)
    for name in {name for table in tables.values() for name in table.index if name}:
        key = country_by_name(name)
        reading.known.country(key) if key else reading.known.other(name)
    fields = {**covidglobal.SERIES, "DataCmltTest": "total_tests", "CRW": "weather"}
    series = {
        field: covidglobal.by_date(covidglobal.by_region(tables[variable])).to_series().dropna()
        for variable, field in fields.items()
        if variable in tables
    }
    constants = None
    if "DataConstants" in tables:
        constants = covidglobal.named_constants(covidglobal.by_region(tables["DataConstants"]))
        constants = constants.reset_index().assign(year=np.nan)
    # Its rows are variables, so the ledger has an entry for each region and day instead.
    reports = pd.DataFrame(series) if series else None
    entries = constants if reports is None else reports.reset_index()
    ledger = Ledger(path.name, range(0 if entries is None else len(entries)))
    if entries is not None:
        ledger.book(entries.filter(ALL_COUNTS), entries.filter(["region", "date"]))
    record = Record(path.name, publisher="the authors' Vensim inputs")
    return Source(path.name, reports, constants, record=record, ledger=ledger)
