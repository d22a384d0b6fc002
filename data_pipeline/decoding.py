"""Bytes to text."""

import gzip
from pathlib import Path

from .errors import InputError


def read_text(path: Path) -> str:
    """Return the text of a plain or gzipped file."""
    try:
        data = path.read_bytes()
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError) as error:
        raise InputError(f"Cannot read {path}: {error}") from error
    return data.decode("utf-8-sig", errors="replace")
