"""The regions met so far, and the labels that name no region."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from epiloop.data_pipeline.changes import logger
from epiloop.data_pipeline.files import unescape_cell
from epiloop.data_pipeline.places import country_name
from epiloop.data_pipeline.reading.vocabulary import EVERYTHING, GROUPS, SUM, means


@dataclass
class Gazetteer:
    """The regions met so far, so that all files agree on their keys."""

    names: dict[str, str] = field(default_factory=dict)  # by key
    countries: set[str] = field(default_factory=set)
    parents: dict[str, str] = field(default_factory=dict)  # the country of a region, where given
    aliases: dict[str, dict[str, str]] = field(default_factory=dict)  # by column, then key
    _spellings: dict[str, str] = field(default_factory=dict)

    def country(self, key: str) -> str:
        """Note a country and return its key."""
        self.countries.add(key)
        self.names[key] = country_name(key)
        return key

    def other(self, name: str) -> str:
        """Return the key of a region that is no country: its name, as first spelt."""
        key = self._spellings.setdefault(name.casefold(), name)
        self.names.setdefault(key, key)
        return key

    def alias(self, column: str, others: Mapping[str, str], names: bool) -> None:
        """Note what else each key goes by. These are its `names`, or else codes."""
        self.aliases.setdefault(column, {}).update(others)
        for key, other in others.items():
            self._spellings.setdefault(other.casefold(), key)
            if names and self.names.get(key) == key:
                self.names[key] = other

    def is_among(self, key: str, names: Iterable[str]) -> bool:
        """Whether any of these names is one for this region."""
        return key.casefold() in {self._spellings.get(x.casefold(), x).casefold() for x in names}

    def labels(self) -> pd.DataFrame:
        """Return by key all that a region is known as."""
        others = {f"alias {number}": x for number, x in enumerate(self.aliases.values())}
        return pd.DataFrame({"name": self.names, **others}, list(self.names)).fillna("")

    def respell(self, name: str, key: str) -> None:
        """Note that a region met as `name` is the region `key`."""
        self._spellings[name.casefold()] = key
        self.names.pop(name, None)


def warn_of_spellings(label: str, names: Iterable[str], kind: str) -> None:
    """Point out the names that are kept apart, but differ only as a slip in typing would."""
    spellings: dict[str, str] = {}
    for name in dict.fromkeys(names):
        plain = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
        if (other := spellings.setdefault(plain, name)) != name:
            logger.warning("%s: %r and %r are read as two %s.", label, other, name, kind)


def clean_name(cell: Any) -> str:
    """Return a name without what copying and pasting adds to it."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = unicodedata.normalize("NFC", unescape_cell(str(cell))).replace("’", "'")
    return " ".join(re.sub(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\u200b\ufeff]", "", text).split())


def is_total(name: str) -> bool:
    """Whether this is a label such as `Total`, `All districts` or `Africa (total)`."""
    return means(EVERYTHING, name) or any(means(SUM, word) for word in re.split(r"[\W_]+", name))


def is_group(name: str) -> bool:
    """Whether this names a total, or a group of countries such as a continent."""
    return is_total(name) or means(GROUPS, name)
