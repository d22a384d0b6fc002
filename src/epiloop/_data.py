"""Any DATA to a `Panel`, the built-in synthetic worlds included."""

import os
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.evidence.adding import add_evidence
from epiloop.data_pipeline.evidence.files import Evidence as Evidence
from epiloop.data_pipeline.files import DateLike, StrPath
from epiloop.data_pipeline.load import load as load_files
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.preparing.constants import UNKNOWN
from epiloop.data_pipeline.preparing.prepare import prepare as prepare
from epiloop.data_pipeline.preparing.unsmoothed import unsmoothed
from epiloop.data_pipeline.published.companions_transfer import Interventions, with_interventions
from epiloop.data_pipeline.published.datasets import DATASETS
from epiloop.data_pipeline.reading.records import default
from epiloop.data_pipeline.reading.timed import Wanted, read_timed

if TYPE_CHECKING:
    from epiloop.models.record import Model
    from epiloop.models.timeline import Timeline

Data: TypeAlias = StrPath | pd.DataFrame | Panel

# Making a world runs a model, which loads JAX, so each is imported when it is asked for.
_WORLDS = {"demo": ("demo", "demo_world"), "demo-burden": ("burden_world", "burden_world")}


def load(
    data: Data,
    *,
    regions: Sequence[str] | None = None,
    until: DateLike | None = None,
    smooth: str | None = None,
    interventions: Interventions | None = None,
    evidence: Evidence | None = None,
    without: str | Sequence[str] = (),
    reading: StrPath | None = None,
) -> Panel:
    """Return the checked daily series, constants and evidence of some regions.

    Parameters
    ----------
    data
        A data set's name, a tidy CSV file or DataFrame, a folder written by `prepare`, or a folder
        of the authors' Vensim inputs.
    regions
        Names or codes of the regions to keep; all by default.
    until
        Keep only what was known on this day.
    smooth
        How a raw file or DataFrame is prepared: `week` (the default), `paper` or `none`.
    interventions
        For the transfer model, the dates of each region's measures: a CSV file, a DataFrame, or a
        list of dates by region.
    evidence, without
        Files or DataFrames of serosurveys, excess deaths or admissions to add to those that the
        data hold, and the kinds of evidence to leave out.
    reading
        A `reading.toml`, which says how raw files of data or evidence are read.

    Returns
    -------
    Panel
        What a model may know of the regions.

    Examples
    --------
    >>> epiloop.load("demo", regions=["Brisca", "Eskaria"], until="2020-06-30")
    <Panel 'demo' (synthetic): 2 regions, 2020-02-15 to 2020-06-30>
    """
    check_reading(reading, data, evidence)
    panel = _reports(data, regions, until, smooth, interventions, reading=reading)
    return add_evidence(panel, evidence, without, until=until, reading=reading)


def load_for(
    model: "Model",
    data: Data | None,
    *,
    regions: Sequence[str] | None = None,
    until: Any = None,
    smooth: str | None = None,
    interventions: Interventions | None = None,
    evidence: Evidence | None = None,
    without: str | Sequence[str] = (),
    reading: StrPath | None = None,
) -> Panel:
    """As `load`, with the model's own smoothing, and only the evidence that it will fit."""
    if model.timeline:
        names = ("smooth", "interventions", "reading", "evidence", "without")
        pairs = zip(names, (smooth, interventions, reading, evidence, without or None), strict=True)
        for name in (name for name, value in pairs if value is not None):
            raise InputError(f"--{name} is for data by date, and the {model.name} model has none.")
        return _undated(model, model.timeline, data).select(regions, until)
    if data is None or (isinstance(data, Panel) and not data.dated):
        raise InputError(f"The {model.name} model needs data by date.")
    check_reading(reading, data, evidence)
    if smooth is None and is_raw(data):
        smooth = model.smooth if model.smooth in (None, "none") else default(model.smooth)
    optional = any(row.name == "population" and row.missing for row in model.constants)
    incomplete = "estimate" if "completeness" in model.reads else "drop"
    options = {
        "reading": reading,
        "needs": model.uses,
        "population": default(UNKNOWN) if optional else None,
        # Unsmoothed, days that are known to be incomplete would pass for a sudden decline.
        "incomplete": default(incomplete) if model.smooth == "none" else None,
    }
    panel = _reports(data, regions, until, smooth, interventions, **options)
    if smooth is None and model.smooth == "none":
        panel = unsmoothed(panel)
    panel = add_evidence(panel, evidence, without, until=until, reading=reading)
    kinds = {observation.series for observation in (*model.evidence, *model.observed)}
    fitted = panel.evidence["kind"].isin(kinds)
    if evidence is None and model.evidence_on_request:
        fitted[:] = False
    elif evidence is not None and len(fitted) and not fitted.any():
        given = " or ".join(panel.evidence["kind"].unique())
        raise InputError(f"The {model.name} model cannot fit {given}. Try --model burden.")
    return replace(panel, evidence=panel.evidence[fitted].reset_index(drop=True))


def _undated(model: "Model", timeline: "Timeline", data: Data | None) -> Panel:
    """Return the columns that a model with a timeline takes from a table, or no data for None."""
    if data is None:
        return Panel.on_times([], {}, timeline.unit)
    if isinstance(data, Panel):
        return data
    if not is_raw(data):
        raise InputError(f"The {model.name} model has no dates, so give it a table, not {data}.")
    unit, observed = timeline.unit.lower(), model.observed
    usual = filter(None, dict.fromkeys(("time", unit.removesuffix("s"), unit)))
    constants = [row for row in model.constants if row.value is None]
    wanted = Wanted(
        time=[timeline.column] if timeline.column else list(usual),
        series=list(dict.fromkeys((*(o.series for o in observed), *model.needs, *model.reads))),
        constants=[row.name for row in constants],
        optional={*(o.series for o in observed if o.optional), *model.reads} - {*model.needs},
        counts=[o.series for o in observed if model.likelihood_of(o).counts],
    )
    return read_timed(data, wanted, timeline.unit)


def _reports(
    data: Data,
    regions: Sequence[str] | None,
    until: DateLike | None,
    smooth: str | None,
    interventions: Interventions | None,
    **options: Any,
) -> Panel:
    if interventions is not None:
        panel = _reports(data, None, until, smooth, None, **options)
        return with_interventions(panel, interventions).select(regions)
    if smooth is not None and not is_raw(data):
        raise InputError(f"Only a raw file can be smoothed, and {data} is prepared already.")
    if isinstance(data, str) and data in _WORLDS:
        module, name = _WORLDS[data]
        data = getattr(import_module(f"epiloop.analysis.synthetic.{module}"), name)().panel
    return load_files(
        data,
        regions=regions,
        until=until,
        smooth=default("week") if smooth is None else smooth,
        **options,
    )


def check_reading(reading: StrPath | None, data: Data, evidence: Evidence | None = None) -> None:
    """Refuse a reading that has nothing to read."""
    if reading is not None and evidence is None and not is_raw(data):
        raise InputError(f"A reading is for raw files, and {data} is prepared already.")


def is_raw(data: Any) -> bool:
    """Return whether these data have still to be prepared."""
    if not isinstance(data, str | os.PathLike):
        return isinstance(data, pd.DataFrame)
    return data not in (*DATASETS, *_WORLDS) and not Path(data).expanduser().is_dir()
