"""What a survey's test looks for, and whether a positive result means infection."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from epiloop.data_pipeline.changes import logger
from epiloop.data_pipeline.evidence import cells
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.reading import vocabulary as words
from epiloop.data_pipeline.reading.cells import as_numbers, is_missing
from epiloop.data_pipeline.reading.sources import Reading
from epiloop.data_pipeline.reading.tables import Table

ANTIBODY_LAG = pd.Timedelta(days=14)
"""From an infection or a dose until a survey finds it."""
MOST_ADDED = 0.15
"""A survey still measures infection if vaccines raise its result by less than this fraction."""
MOST_VACCINATED = 0.2
"""Beyond this share, what vaccines add is too unsure: those surveyed are mostly adults."""
OTHER_ASSAYS = 0.3
"""How far an assay that is not known lies from one that lasts, towards Abbott's."""
BEFORE_VACCINES = pd.Timestamp("2020-12-31")
"""Up to this day, a region with no data on vaccinations is taken to have had none."""


def details(table: Table, columns: Mapping[str, str], reading: Reading) -> pd.DataFrame:
    """Return each row's `SURVEY_DETAILS`."""
    stated = cells.texts(table, columns.get("measures_infection"))
    yes, no = (
        cells.flags(table, columns.get("measures_infection"), pattern)
        for pattern in (f"{words.YES}|10?", f"{words.NO}|00?")
    )
    unclear = ~(yes | no | stated.map(is_missing).astype(bool))
    cells.refuse(table, {"measures_infection must be true, false or empty": unclear})
    nucleocapsid, spike = (
        cells.flags(table, columns.get("antibody"), pattern)
        for pattern in (words.ANTI_N, words.ANTI_S)
    )
    assay = cells.texts(table, columns.get("assay"))
    targets = [nucleocapsid & spike, nucleocapsid, spike]
    found = {
        "antibody": np.select(targets, ["both", "anti-N", "anti-S"], "").astype(object),
        "assay": assay.mask(assay.map(is_missing).astype(bool), ""),
        "vaccinated": _stated_share(table, columns, reading),
        "measures_infection": np.select([yes, no], [1.0, 0.0], np.nan),
    }
    return pd.DataFrame(found, table.index)


def _stated_share(table: Table, columns: Mapping[str, str], reading: Reading) -> pd.Series | float:
    """Return the share vaccinated. A column of that name may also hold groups or counts."""
    if (header := columns.get("vaccinated")) is None:
        return np.nan
    given = table.cells[header][~table.cells[header].map(is_missing).astype(bool)].astype(str)
    if given.str.contains(r"[^\W\d_]{2}").any():
        return np.nan
    percent = "%" in header or given.str.contains("%").any()
    if not percent and np.fmax(*(as_numbers(given, mark) for mark in ".,")).max() > 1.5:
        logger.warning("%s: %r is no share from 0 to 1, and is not used.", table.label, header)
        return np.nan
    return cells.numbers(table, {"share": header}, ["share"], reading)["share"]


def survey_dates(rows: pd.DataFrame) -> pd.Series:
    """Return the last day whose infections and doses each survey finds."""
    return (rows["start"] + (rows["end"] - rows["start"]) / 2).dt.floor("D") - ANTIBODY_LAG


def _vaccinated(panel: Panel, regions: pd.Series, dates: pd.Series) -> np.ndarray:
    """Return the share with a first dose on each date, or NaN beyond a region's data on them."""
    if "vaccinations" not in panel.series:
        return np.full(len(dates), np.nan)
    doses = panel.series["vaccinations"].transpose("region", "date").to_numpy()
    place = pd.Index(panel.regions).get_indexer(regions)
    day = (dates - panel.dates[0]).dt.days.to_numpy()
    last = np.where(np.isfinite(doses), np.arange(doses.shape[1]), -np.inf).max(axis=1)
    given = np.nancumsum(doses, axis=1)[place, day.clip(0, doses.shape[1] - 1)]
    people = panel.constants["population"][regions].to_numpy()
    return np.where(day <= last[place] + ANTIBODY_LAG.days, given / people, np.nan)


def judged(rows: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """Set `measures_infection` to 0 where it is not stated, and vaccines may raise the result.

    Vaccines raise no anti-N. Of any other survey's result r, with a share v vaccinated whatever
    their past, the infected are (r - v) / (1 - v). Where v is unknown, a survey after 2020 is
    doubted if it names its antibody, or if the data go back to 2020 and so are likely COVID-19's.
    """
    undecided = rows["measures_infection"].isna() & (rows["antibody"] != "anti-N")
    own = rows[undecided & (rows["kind"] == "seroprevalence")]
    if own.empty:
        return rows
    dates = survey_dates(own)
    share = own["vaccinated"].where(
        own["vaccinated"].notna(), _vaccinated(panel, own["region"], dates)
    )
    raised = own["value"] * (1 - share) >= (1 + MOST_ADDED) * (own["value"] - share)
    raised = (raised & (share > 0) & (own["value"] > 0)) | (share > MOST_VACCINATED)
    unknown = share.isna() & (dates > BEFORE_VACCINES)
    unknown &= (own["antibody"] != "") | (panel.dates[0] <= BEFORE_VACCINES)
    doubted = rows.index.isin(own.index[raised | unknown])
    return rows.assign(measures_infection=rows["measures_infection"].mask(doubted, 0.0))


def fades_fast(rows: pd.DataFrame) -> pd.Series:
    """Flag the surveys by Abbott's anti-N assay, which loses half its positives in six months."""
    found = rows.reindex(columns=["assay", "antibody"], fill_value="").astype(str)
    return found["assay"].str.contains("abbott", case=False) & (found["antibody"] != "anti-S")


def fading_share(rows: pd.DataFrame) -> pd.Series:
    """Return how like Abbott's each survey's assay is: 1, or 0 for Roche's and Ortho's, which last.

    Any other is taken to lie between them.
    """
    assay = rows.reindex(columns=["assay"], fill_value="")["assay"].astype(str)
    lasting = assay.str.contains("roche|elecsys|ortho|vitros|wantai", case=False)
    return pd.Series(np.select([fades_fast(rows), lasting], [1.0, 0.0], OTHER_ASSAYS), rows.index)
