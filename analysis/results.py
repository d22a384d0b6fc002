"""Write an analysis to a folder: tables, figures and the notes that go with them."""

from __future__ import annotations

import io
import logging
import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from epiloop.analysis.ownership import check_replaceable, is_ours, write_files
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import StrPath, write_csv
from epiloop.data_pipeline.notebook import as_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """What a forecast or a check found.

    Attributes
    ----------
    tables, figures
        DataFrames, the main one first, and matplotlib figures, by file name without the suffix.
    notes
        What to know before quoting them, warnings included.

    Examples
    --------
    >>> results = epiloop.forecast("runs/two", "2020-10-31")
    >>> list(results.figures)
    ['forecast']
    """

    tables: Mapping[str, pd.DataFrame]
    figures: Mapping[str, Figure]
    notes: Sequence[str]

    def __repr__(self) -> str:
        return f"<Results: tables {', '.join(self.tables)}; figures {', '.join(self.figures)}>"

    def _repr_html_(self) -> str:
        return as_html(repr(self)[1:-1], *list(self.tables.values())[:1], *self.notes)

    def write(self, out: StrPath) -> None:
        """Write `NAME.csv` for each table, `NAME.png` for each figure, and `notes.txt`.

        Parameters
        ----------
        out
            The folder. It is refused if that would replace a file of yours.

        Examples
        --------
        >>> epiloop.forecast("runs/two", "2020-10-31").write("ahead")
        """
        write_results(out, self.tables, self.figures, self.notes)


def deliver(results: Results, out: StrPath | None, *notes: str) -> Results:
    """Add these notes, write the results if there is a folder, and log their warnings."""
    results = replace(results, notes=[*results.notes, *notes])
    if out is not None:
        results.write(out)
    log_warnings(results.notes)
    return results


def log_warnings(notes: Sequence[str]) -> None:
    """Log the warnings among some notes, for a script that never reads those."""
    for note in (note for note in notes if note.startswith(("Warning: ", "NOT CONVERGED"))):
        text = note.removeprefix("Warning: ")
        logging.getLogger("epiloop").warning("%s", text, extra={"in_summary": True})


def check_file(out: StrPath, inputs: Iterable[object] = ()) -> Path:
    """Refuse, before any work is done, a file that cannot be written or is among the `inputs`."""
    path = Path(out).expanduser()
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
    for given in (y for x in inputs for y in (x if isinstance(x, list | tuple) else [x])):
        if (
            isinstance(given, str | os.PathLike)
            and Path(given).expanduser().resolve() == path.resolve()
        ):
            raise InputError(f"{path} is an input of this command. Choose another --out.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"Cannot write {path}: {folder} is not a folder that you can write to.")
    return path


def check_folder(out: StrPath, names: Sequence[str] = ()) -> Path:
    """Refuse a folder that cannot be written, before the work and without making it.

    It must hold no `notes.txt`, nor any of the other `names`, that is somebody else's.
    """
    folder = Path(out).expanduser()
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not nearest.is_dir():
        raise InputError(f"Cannot write results to {folder}: {nearest} is a file. Name a folder.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write results to {folder}: {nearest} is read-only.")
    check_replaceable(folder, dict.fromkeys((*names, "notes.txt")))
    return folder


def write_results(
    out: StrPath,
    tables: Mapping[str, pd.DataFrame],
    figures: Mapping[str, Figure],
    notes: Sequence[str],
) -> None:
    """Write `NAME.csv` for each table, `NAME.png` for each figure, and `notes.txt`."""
    folder, contents = check_folder(out), {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, table in tables.items():
            write_csv(table, Path(scratch, "table.csv"))
            contents[f"{name}.csv"] = Path(scratch, "table.csv").read_bytes()
    for name, figure in figures.items():
        figure.savefig(picture := io.BytesIO(), format="png", dpi=130)
        contents[f"{name}.png"] = picture.getvalue()
    contents["notes.txt"] = "".join(f"{note}\n" for note in notes).encode()
    write_files(folder, contents)


def discard(out: StrPath, name: str, header: str) -> None:
    """Remove a table with this header that an earlier command wrote, and nobody else's."""
    if is_ours(Path(out), name, header.encode()):
        Path(out, name).unlink()
