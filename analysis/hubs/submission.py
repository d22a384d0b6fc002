"""A round's submission: its rows, the trends beside them, and the files that hold both."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from epiloop.analysis.hubs.answers import submission_table
from epiloop.analysis.hubs.clone import Clone
from epiloop.analysis.hubs.forecaster import Choices, Forecaster, Series
from epiloop.analysis.hubs.growth import trend_table
from epiloop.analysis.hubs.page import page
from epiloop.analysis.hubs.targets import disease_of
from epiloop.analysis.hubs.tasks import Round
from epiloop.analysis.hubs.validity import faults
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import StrPath, atomic_write, write_csv
from epiloop.models.tracker.diseases import Disease, find_disease

FORMAT = 1


@dataclass(frozen=True, eq=False)
class Submission:
    """One model's forecast for one round of a hub."""

    model_id: str
    reference_date: pd.Timestamp
    table: pd.DataFrame = field(repr=False)
    """The rows for the hub."""
    trends: pd.DataFrame = field(repr=False)
    """By target and location: the direction, the newest week's final value, growth and R."""
    notes: Sequence[str]
    _page: str = field(repr=False)
    _record: dict = field(repr=False)
    _suffix: str = field(repr=False)

    def summary(self) -> pd.DataFrame:
        """Return the number of locations and rows for each target and output type."""
        keys = [name for name in self.table if "target" in name and not name.endswith("date")]
        groups = self.table.groupby([*keys, "output_type"], sort=False)["location"]
        return groups.agg(locations="nunique", rows="size").reset_index()

    def path(self, out: StrPath) -> Path:
        """Return where the hub's file goes in a folder."""
        name = f"{self.reference_date:%Y-%m-%d}-{self.model_id}.{self._suffix}"
        return Path(out, "model-output", self.model_id, name)

    def folder(self, out: StrPath) -> Path:
        """Return where the report, the trends and the record of the run go."""
        return Path(out, "runs", self.path(out).stem)

    def write(self, out: StrPath, *, overwrite: bool = False) -> Path:
        """Write the hub's file and the run beside it, and return the path of the first."""
        path, folder = self.path(out), self.folder(out)
        for taken in () if overwrite else (*path.parent.glob(f"{path.stem}.*"), *folder.glob("*")):
            raise InputError(
                f"{taken} exists. Add --overwrite to replace it, or choose another --out."
            )
        write_csv(self.trends, folder / "trends.csv")
        record = json.dumps(self._record, indent=2, default=str)
        for name, text in (("report.html", self._page), ("submission.json", record)):
            with atomic_write(folder / name) as temporary:
                temporary.write_text(text + "\n", encoding="utf-8")
        with atomic_write(path) as temporary:
            if self._suffix == "csv":
                _write_csv(self.table, temporary)
            else:
                _for_parquet(self.table).to_parquet(temporary, index=False)
        return path


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    """The names must be the hub's own, so none is escaped. A whole value has no decimals."""
    values = table["value"].map("{:.12f}".format).str.rstrip("0").str.rstrip(".")
    table.assign(value=values).to_csv(path, index=False, na_rep="NA", lineterminator="\n")


def _for_parquet(table: pd.DataFrame) -> pd.DataFrame:
    days = {name: pd.to_datetime(table[name]).dt.date for name in table if name.endswith("date")}
    ids = table["output_type_id"]
    text = any(isinstance(name, str) for name in ids.unique())
    return table.assign(**days, output_type_id=ids.astype("string" if text else float))


def check_model_id(model_id: str) -> None:
    """Refuse a name that a hub would."""
    if not re.fullmatch(r"[A-Za-z0-9_+]+-[A-Za-z0-9_+]+", str(model_id)):
        raise InputError(
            f"--model-id must be like team-model, not {model_id!r}: two names of letters, digits, "
            "_ or +, with one hyphen between them."
        )


def _learned(series: Series) -> str:
    years = series.paths.years
    if not years:
        return f"{series.label} has no earlier season, so no seasonal term. --history can give one."
    return f"{series.label} learned its season from {years} earlier year{'s' * (years > 1)}."


def make_submission(
    clone: Clone,
    round: Round,
    model_id: str,
    choices: Choices,
    as_of: pd.Timestamp | None = None,
    disease: Disease | None = None,
) -> Submission:
    """Forecast a round from the data known on `as_of`, and check the result against its tasks."""
    known = clone.known(round.date, as_of)
    forecaster = Forecaster(clone, round, known, choices)
    drawn, table = forecaster.draw(), submission_table(forecaster)
    notes = [*forecaster.notes, *map(_learned, drawn)]
    if found := list(faults(table, round)):
        raise InputError(" ".join([f"The hub would refuse the file: {'; '.join(found)}.", *notes]))
    if not clone.has_versions:
        notes.append("Warning: the hub's data have no as_of, so late reports are not allowed for.")
    if known["week"].max() >= round.date:
        notes.append(
            "Warning: --as-of lets in data that came after the round. This is no forecast."
        )
    metadata = clone.folder / "model-metadata"
    if metadata.is_dir() and not any(metadata.glob(f"{model_id}.y*ml")):
        notes.append(f"The hub also needs model-metadata/{model_id}.yml, which is yours to write.")
    diseases = {
        series.label: disease
        or ((name := disease_of(series.target)) and find_disease(name))
        or None
        for series in drawn
    }
    notes += [
        f"{k} names no disease, so has no R. Give --disease." for k, x in diseases.items() if not x
    ]
    trends = pd.concat([trend_table(s, diseases[s.label]) for s in drawn], ignore_index=True)
    trends.insert(2, "name", trends["location"].map(clone.places["name"]))
    record = {
        "format": FORMAT,
        "model_id": model_id,
        "reference_date": round.date.date(),
        "as_of": known["as_of"].max().date() if clone.has_versions else None,
        "history": choices.history is not None,
        "holidays": [day.date() for day in choices.holidays],
        "seed": choices.seed,
        "diseases": diseases,
        "notes": notes,
    }
    suffix = "parquet" if "parquet" in round.formats and "csv" not in round.formats else "csv"
    html = page(f"{model_id}, {round.date.date()}", drawn, trends, notes)
    return Submission(model_id, round.date, table, trends, notes, html, record, suffix)
