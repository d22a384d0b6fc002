"""A fit's progress on disk, as plain arrays. Every file is replaced atomically."""

import time
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import atomic_write

FORMAT = 1
_SECONDS_BETWEEN_SAVES = 15.0

Saved = dict[str, np.ndarray]


class Checkpoint:
    """A folder of named sets of arrays. Without a folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._saved_at = time.monotonic()

    @property
    def due(self) -> bool:
        """Whether enough work has been done to be worth saving."""
        return time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES

    def save(self, name: str, arrays: Mapping[str, object]) -> None:
        if self._folder is not None:
            with atomic_write(self._folder / f"{name}.npz") as path:
                np.savez(path, format=FORMAT, allow_pickle=False, **arrays)  # type: ignore[arg-type]
        self._saved_at = time.monotonic()

    def discard(self, prefix: str, *, before: str) -> None:
        """Remove the sets whose names have this prefix and sort before another."""
        for path in self._folder.glob(f"{prefix}*.npz") if self._folder else ():
            if path.stem < before:
                with suppress(OSError):  # it is only in the way
                    path.unlink()

    def load(self, name: str, *, required: bool = False) -> Saved | None:
        """Return what was last saved under this name, if anything was."""
        if self._folder is None:
            return None
        path = self._folder / f"{name}.npz"
        if not path.exists() and not required:
            return None
        try:
            with np.load(path, allow_pickle=False) as file:
                arrays = dict(file)
            version = arrays.pop("format")
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"The checkpoint {path} is damaged ({error}). Fit into another folder."
            ) from error
        if version > FORMAT:
            raise InputError(
                f"{path} has format {version}, from a newer epiloop. Upgrade to use it."
            )
        return arrays
