"""The data as they stood on past dates, from one file or from a folder of dated files."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from epiloop._data import Data
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import DateLike, StrPath, parse_date

_DATE = re.compile(r"(?<!\d)(\d{4})[-_]?(\d\d)[-_]?(\d\d)(?!\d)")
_STALE = pd.Timedelta(weeks=4)


class Vintages(NamedTuple):
    """Where to read the data for each date, and the latest of all."""

    by_date: Mapping[pd.Timestamp, Data]
    latest: Data


def _dated_files(source: StrPath) -> dict[pd.Timestamp, str]:
    """Return what a folder holds by the date in each name. Other data have nothing of the kind."""
    folder, found = Path(source).expanduser(), dict[pd.Timestamp, str]()
    if not folder.is_dir() or any(folder.glob("FlowData*.csv")):  # the authors' files bear dates
        return found
    for path in sorted(folder.glob("[!.~]*")):
        if match := _DATE.search(path.name):
            date = parse_date("-".join(match.groups()), f"The date in {path}")
            if found.setdefault(date, str(path)) != str(path):
                raise InputError(
                    f"{found[date]} and {path} are both of {date.date()}. Keep one, or merge them "
                    f"with `epiloop prepare FILE... --out {folder / str(date.date())}`."
                )
    return found


def vintages(source: Data, dates: Sequence[DateLike] | None) -> Vintages:
    """Give each date the newest file that is not after it. By default every file has its date."""
    files = _dated_files(source) if isinstance(source, str | os.PathLike) else {}
    if not (dates or files):
        raise InputError("Say on which days to refit, like --dates 2021-03-08,2021-04-05.")
    days = sorted({parse_date(date, "--dates") for date in dates} if dates else files)
    if not files:
        return Vintages(dict.fromkeys(days, source), source)
    by_date = {}
    for day in days:
        if not (known := [date for date in files if day - _STALE < date <= day]):
            raise InputError(
                f"{source} has no file of {day.date()} or the four weeks before. Its files are of "
                f"{min(files).date()} to {max(files).date()}."
            )
        by_date[day] = files[max(known)]
    return Vintages(by_date, files[max(files)])
