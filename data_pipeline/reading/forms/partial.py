"""What a table says about its own counts: how much of each is in yet, and how much was imported."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from epiloop.data_pipeline.changes import logger
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.places import fold
from epiloop.data_pipeline.reading.cells import as_numbers, parse_numbers
from epiloop.data_pipeline.reading.columns import says_imported, says_sites_reporting
from epiloop.data_pipeline.reading.forms.adding import KEYS
from epiloop.data_pipeline.reading.forms.roles import holds_numbers
from epiloop.data_pipeline.reading.forms.rows import Rows
from epiloop.data_pipeline.reading.forms.withheld import without_marks
from epiloop.data_pipeline.reading.sources import Reading
from epiloop.data_pipeline.reading.tables import Table
from epiloop.data_pipeline.reading.vocabulary import YES, means
from epiloop.data_pipeline.revisions import sites_reporting
from epiloop.data_pipeline.schema import IMPORTED, OBSERVED, completeness_series

_KEYS = ["region", "date"]
_UNLIKE = 0.25  # how far, in logs, the sites that are missing may differ from the others


def _sites_column(table: Table, counted: str, reading: Reading) -> str | None:
    """Return the column of sites reporting. Of several, it is that whose name is the count's."""
    if "sites_reporting" in reading.columns:
        chosen = fold(reading.columns["sites_reporting"])
        return next((header for header in table.cells if fold(header) == chosen), None)
    found = [header for header in table.cells if says_sites_reporting(header)]
    if len(found) > 1:
        what = fold(counted).removeprefix("total")
        found = [header for header in found if what in fold(header)]
        found.sort(key=lambda x: len(re.sub("perc(ent)?|number", "", fold(x))))
    return next(iter(found), None)


def _imported(
    table: Table, labels: pd.DataFrame, values: pd.DataFrame, reading: Reading
) -> pd.Series | None:
    """Return each row's imported cases, from a column of them or from the label `imported`."""
    chosen = reading.columns.get("imported")
    for header in table.cells if chosen != "" else ():
        if fold(header) == fold(chosen) if chosen else says_imported(header):
            return _from_column(
                table[table.index.isin(values.index)], header, labels, values, reading
            )
    for _, cells in labels.reindex(values.index).items() if chosen is None else ():
        if marks := [x for x in cells.unique()[:20] if fold(str(x)) == "imported"]:
            return values["cases"].where(cells.isin(marks), 0)
    return None


def _from_column(
    table: Table, header: str, labels: pd.DataFrame, values: pd.DataFrame, reading: Reading
) -> pd.Series:
    """Such a column either counts each row's imported cases, or marks the rows that are."""
    cells, cases = table.cells[header].reindex(values.index), values["cases"]
    if not any(re.search(r"\d", str(cell)) for cell in cells.unique()):
        return cases.where(cells.isin([x for x in cells.unique() if means(YES, x)]), 0)
    plain = without_marks(table, [header], reading)
    found = parse_numbers(plain, [header], [header], reading.given("decimal"))[header]
    found = found.reindex(values.index)
    # Rows that nothing else tells apart are a day's imported cases and its local ones.
    others = [x[values.index] for h, x in labels.items() if h != header and not holds_numbers(x)]
    alike = found.groupby([*_by(values, ["region", "part", "date"]), *others])
    marking = fold(header).startswith("is") or alike.nunique().max() > 1
    if marking and "imported" not in reading.columns and found.dropna().isin([0, 1]).all():
        if (cases[found == 1] > 1).any():
            reading.note(
                f"{table.label}: a 1 in {header!r} was read as marking all of its row's cases; "
                f"--column 'imported={header}' reads it as one case"
            )
        return cases.where(found == 1, 0)
    for line in values.index[found > cases.clip(lower=0)]:
        raise InputError(
            f"{table.at(line, header)} has more imported cases than cases. If those are local ones "
            f"only, add --column 'cases=NAME + {header}'. To leave the column out, add --column "
            "imported=."
        )
    return found


def _by(values: pd.DataFrame, keys: list[str]) -> list[pd.Series]:
    return [values[key] for key in keys]


def about_counts(
    table: Table, fields: Mapping[str, str], labels: pd.DataFrame, rows: Rows, reading: Reading
) -> tuple[pd.DataFrame, set[str]]:
    """Return the `PARTIAL_SERIES` by region and date, and the further columns that they rest on."""
    values, used = rows.values, set[str]()
    keys = _by(values, _KEYS)
    found = pd.DataFrame(index=values.groupby(_KEYS).size().index)
    found = found if rows.partial is None else found.join(rows.partial, how="outer")
    for name in (name for name in OBSERVED if name in values):
        if header := _sites_column(table, fields.get(name, name), reading):
            cells = table.cells[header].map(lambda cell: str(cell).rstrip("% "))
            sites = as_numbers(cells, reading.given("decimal")).reindex(values.index)
            sites = sites.mask(values["date"] > (reading.until or pd.NaT))
            share = sites_reporting(sites.groupby(keys).mean().unstack("region")).unstack()
            level, sd = completeness_series(name)
            both = found.reindex(columns=[level, sd])
            found[level] = np.fmin(both[level], share.reindex(found.index))
            doubt = _UNLIKE * abs(np.log(share.where(share > 0)))
            found[sd] = np.fmax(both[sd], doubt.reindex(found.index))
            logger.info("%s: %r says how complete the %s are.", table.label, header, name)
            used.add(header)
    imported = _imported(table, labels, values, reading) if "cases" in values else None
    if imported is not None and imported.any():
        if not rows.events:  # a row that repeats another adds nothing
            imported = imported.mask(values.assign(own=imported).duplicated([*KEYS, "own"]))
        found[IMPORTED] = imported.groupby(keys).sum(min_count=1).clip(lower=0)
        logger.info("%s: %s of the cases were imported.", table.label, f"{imported.sum():,.0f}")
        used |= {header for header in table.cells if says_imported(header)}
    return found, used
