"""Write an analysis to a folder: tables, figures and the notes that go with them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import atomic_write, write_csv, write_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def results_folder(out: str | Path) -> Path:
    """Make the folder, so that a bad path is known before the work and not after it."""
    folder = Path(out)
    if folder.is_file():
        raise InputError(f"Cannot write results to {folder}: it is a file. Name a folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(folder, error) from error
    return folder


def write_results(
    out: str | Path,
    tables: Mapping[str, pd.DataFrame],
    figures: Mapping[str, Figure],
    notes: Sequence[str],
) -> None:
    """Write `NAME.csv` for each table, `NAME.png` for each figure, and `notes.txt`."""
    folder = results_folder(out)
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    for name, figure in figures.items():
        with atomic_write(folder / f"{name}.png") as temporary:
            figure.savefig(temporary, dpi=130)
    with atomic_write(folder / "notes.txt") as temporary:
        temporary.write_text("".join(f"{note}\n" for note in notes), encoding="utf-8")
