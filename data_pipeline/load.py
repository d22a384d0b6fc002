"""Any DATA to a `Panel`."""

import difflib
import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import DateLike, StrPath, parse_date
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.preparing.assembly import Population
from epiloop.data_pipeline.preparing.cautions import warn_if_past, warn_if_short
from epiloop.data_pipeline.preparing.folder import MANIFEST
from epiloop.data_pipeline.preparing.prepare import prepare
from epiloop.data_pipeline.preparing.prepared import read_prepared
from epiloop.data_pipeline.published import covidglobal
from epiloop.data_pipeline.published.companions import LOADERS
from epiloop.data_pipeline.published.datasets import DATASETS, NATIONS_INPUTS, SOURCES, fetch
from epiloop.data_pipeline.published.sources import is_source


def load(
    data: StrPath | pd.DataFrame | Panel,
    *,
    regions: Sequence[str] | None = None,
    until: DateLike | None = None,
    smooth: str = "week",
    needs: Collection[str] | None = None,
    population: Population = None,
    incomplete: str | None = None,
    reading: StrPath | None = None,
) -> Panel:
    """Return the panel for a data set's name, a prepared or Vensim folder, or a panel.

    A raw file or a DataFrame is first prepared, with the last five options, and otherwise the
    default settings.
    """
    if isinstance(data, Panel):
        return data.select(regions, until)
    if not isinstance(data, str | os.PathLike | pd.DataFrame):
        raise InputError(
            f"Data must be a name, a path, a DataFrame or a Panel, not {type(data).__name__}."
        )
    if isinstance(data, pd.DataFrame) or (panel := _stored(data)) is None:
        raw = data if isinstance(data, pd.DataFrame) else Path(data).expanduser()
        return prepare(
            raw,
            regions=regions,
            until=until,
            smooth=smooth,
            population=population,
            needs=needs,
            incomplete=incomplete,
            reading=reading,
        )
    warn_if_past(panel, None if until is None else parse_date(until, "until"))
    panel = panel.select(regions, until)
    warn_if_short(panel)
    return panel


def _stored(data: StrPath) -> Panel | None:
    """Return the panel of a data set or a folder, and None for a file or a public source."""
    if isinstance(data, str) and data in DATASETS:
        return _named(data)
    if is_source(data):
        return None
    path = Path(data).expanduser()
    if not path.exists():
        nearest = difflib.get_close_matches(str(data), ["demo", *DATASETS, *SOURCES])
        hint = f" Did you mean {' or '.join(nearest)}?" if nearest else ""
        raise InputError(f"There is no file, folder or data set {data}.{hint}")
    return _folder(path) if path.is_dir() else None


def _folder(path: Path) -> Panel:
    if (path / MANIFEST).exists():
        return read_prepared(path)
    if covidglobal.input_files(path):
        return covidglobal.read_vensim_folder(path)
    raise InputError(
        f"{path} is neither a prepared folder (it has no {MANIFEST}) nor a folder of Vensim inputs "
        "(it has no FlowData*.csv). Make one with `epiloop prepare FILE... --out FOLDER`."
    )


def _named(name: str) -> Panel:
    if name != "nations-2020":
        return LOADERS[name]()
    for stem in covidglobal.INPUT_FILES:
        folder = fetch(name, f"{NATIONS_INPUTS}/{stem}_20201220.csv").parent
    with suppress(InputError):  # a fit does without the published estimates
        fetch(name, f"{NATIONS_INPUTS}/Updated_20201220.out")
    return replace(covidglobal.read_vensim_folder(folder), name=name)
