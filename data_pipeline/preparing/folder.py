"""The prepared folder's manifest, and replacing its files without losing anybody's work."""

import hashlib
import json
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from epiloop.data_pipeline.changes import logger
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import read_csv, write_csv, write_error
from epiloop.data_pipeline.reading.decoding import read_text

FORMAT = 3
"""Format 2 added evidence, admissions and periods, and 3 variants, boosters and surveys' details.
A folder is written in the first format that holds it."""
MANIFEST = "prepared.json"
_HEADERS = {
    "series.csv": ("region", "date", "cases", "deaths", "tests"),
    "regions.csv": ("region", "vensim_name"),
    "changes.csv": ("region", "before", "after", "reason"),
    "weather.csv": ("region", "date", "weather"),
    "evidence.csv": ("region", "kind", "value"),
    "variants.csv": ("region", "variant", "share"),
    "ledger.csv": ("file", "fate", "reason", "rows"),
    "reading.toml": (),
}
_FILES = (MANIFEST, *_HEADERS)
_STAGING = ".preparing-"


def read_manifest(folder: Path) -> dict[str, Any]:
    """Return the manifest of a folder in a format that we read."""
    path = folder / MANIFEST
    try:
        manifest = json.loads(read_text(path))
        version = manifest["format"]
    except (json.JSONDecodeError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged. Run `epiloop prepare` again.") from error
    if version not in range(1, FORMAT + 1):
        raise InputError(
            f"{folder} is in format {version!r}, and this version of epiloop reads formats "
            f"1 to {FORMAT}. Upgrade epiloop, or run `epiloop prepare` again."
        )
    return manifest


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _written(out: Path) -> dict[str, str | None]:
    """Return the files that `prepare` wrote here, each with its checksum if that was recorded."""
    if any(out.glob(f"{_STAGING}*")) and not (out / MANIFEST).exists():
        return dict.fromkeys(_FILES)  # it was killed while it replaced them
    with suppress(InputError, ValueError, TypeError, KeyError, RecursionError):
        if "checksums" in (manifest := json.loads(read_text(out / MANIFEST))):
            return {MANIFEST: None, **manifest["checksums"]}
    if not (out / MANIFEST).exists() or not _looks_ours(out / "regions.csv"):
        return {}
    # With no checksums, or a damaged manifest, the regions say whether there was any weather.
    names = [MANIFEST, "series.csv", "regions.csv", "changes.csv"]
    names += ["ledger.csv", "reading.toml"] * _looks_ours(out / "ledger.csv")
    with suppress(InputError, KeyError):
        if (read_csv(out / "regions.csv")["weather_source"] != "default").any():
            names.append("weather.csv")
    return dict.fromkeys(names)


def _looks_ours(path: Path) -> bool:
    """Whether a file has the columns that `prepare` gives one of its name."""
    with suppress(OSError), path.open("rb") as stream:
        header = stream.readline(10_000).replace(b"\0", b"").decode(errors="replace")
        return all(name in header for name in _HEADERS.get(path.name, ()))
    return False


def check_target(out: Path, inputs: Iterable[Path]) -> None:
    """Refuse a folder in which `prepare` would overwrite anything but its own earlier output."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Name a folder for the output.")
    if (out / "run.json").exists():
        raise InputError(f"{out} holds a run. Name another folder for the output.")
    written, read = _written(out), {path.resolve() for path in inputs}
    for path in (out / name for name in reversed(_FILES)):
        ours = path.name in written and _looks_ours(path)
        if path.exists() and (not ours or path.resolve() in read):
            why = "is one of the inputs" if ours else "was not written by `prepare`"
            raise InputError(
                f"{path} {why}, and would be overwritten. Move it away, or name another folder."
            )


def _keep_edits(out: Path) -> None:
    """Copy each file that was edited since it was written."""
    for name, checksum in _written(out).items():
        if (
            name in _HEADERS
            and checksum
            and (path := out / name).exists()
            and _checksum(path) != checksum
        ):
            copies = (path.with_suffix(f".edited-{number}{path.suffix}") for number in count(1))
            copy = shutil.copy2(path, next(copy for copy in copies if not copy.exists()))
            logger.warning(
                "%s was edited, and is now written anew. Your version is %s.", path, copy
            )


def _swap_in(staging: Path, out: Path) -> None:
    """Move the new files in, or put the old ones back. The manifest goes first and comes last."""
    moves = [(out / name, staging / f"old-{name}") for name in _FILES]
    moves += [(staging / name, out / name) for name in reversed(_FILES)]
    done = []
    try:
        for origin, target in moves:
            if origin.exists():
                origin.replace(target)
                done.append((origin, target))
    except BaseException:
        for origin, target in reversed(done):
            target.replace(origin)
        raise


def write_folder(
    out: Path, tables: Mapping[str, pd.DataFrame | str], manifest: dict[str, Any]
) -> None:
    """Write the tables and the manifest. If that fails, what was there before stays whole."""
    staging, created = None, not out.exists()
    try:
        out.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=_STAGING, dir=out))
        for name, table in tables.items():
            if isinstance(table, str):
                (staging / name).write_bytes(table.encode(errors="replace"))
            else:
                write_csv(table, staging / name)
        manifest = manifest | {"checksums": {name: _checksum(staging / name) for name in tables}}
        (staging / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")
        _keep_edits(out)
        _swap_in(staging, out)
    except (OSError, InputError) as error:
        cause = error if isinstance(error, OSError) else error.__cause__
        raise write_error(out, cause) if isinstance(cause, OSError) else error from cause
    finally:
        if staging:
            shutil.rmtree(staging, ignore_errors=True)
        if created:
            with suppress(OSError):
                out.rmdir()  # succeeds only if nothing was written
