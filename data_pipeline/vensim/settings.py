"""The files that set up a run: changes (.cin, .out), bounds (.voc), payoffs (.vpd) and lists."""

import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import StrPath, atomic_write
from epiloop.data_pipeline.vensim.datasets import text_of
from epiloop.data_pipeline.vensim.parser import parse_equation, parse_expression, parse_name
from epiloop.data_pipeline.vensim.syntax import Expression, Name

OUT_HEADER = ":COMSYS epiloop parameters, format 1"
"""How each `.out` file that we write begins."""

_BOUNDED = re.compile(
    r"""\s*+(?:(?P<low>[^\s<="]++)\s*+<=)?(?P<name>(?:"(?:[^"\\]|\\.)*+"|\[.*\]|[^=<])++)
    (?:=\s*+(?P<value>[^\s<|]++))?\s*+(?:<=\s*+(?P<high>[^\s|]++).*|\|.*)?""",
    re.VERBOSE,
)
_ELEMENT = re.compile(r'((?:"[^"]*+"|[^"|/])++)(?:\|((?:"[^"]*+"|[^"|/])++))?(?:/(.+))?')
_KIND = re.compile(r"\*(?:P(?:OLICY)?([LIF]*)|C(?:ALIBRATION)?([LNGKORY]*))")


class Change(NamedTuple):
    """A new value for a constant, look-up or string."""

    name: Name
    value: Expression | None
    origin: str  # the file and line, for messages


class Bounded(NamedTuple):
    """A line `low <= name = value <= high`, of which only the name need be there."""

    text: str
    low: float
    value: float | None
    high: float
    origin: str


class PayoffElement(NamedTuple):
    """A line of a `.vpd` file."""

    kind: str  # P or C, then its letters for timing or errors
    logarithmic: bool
    name: Name
    data: Name | None
    weight: Expression
    origin: str


def lines_of(path: StrPath) -> Iterator[tuple[str, str]]:
    """Yield the lines that are no settings or comments, each with its place for messages."""
    for number, line in enumerate(re.split(r"\r\n?|\n", text_of(Path(path))), start=1):
        if (line := line.strip().removeprefix("{UTF-8}")) and not line.startswith(":"):
            yield line, f"{path}, line {number}"


def bounded(line: str, origin: str) -> Bounded:
    """Return a line of a `.out` or `.voc` file in its parts."""
    if match := _BOUNDED.fullmatch(line):
        try:
            value = None if match["value"] is None else float(match["value"])
            low, high = float(match["low"] or "-inf"), float(match["high"] or "inf")
        except ValueError:
            pass
        else:
            if math.isfinite(value or 0):
                return Bounded(match["name"].strip(), low, value, high, origin)
    raise InputError(
        f"{origin}: expected `low <= name[subscript] = number <= high`, but found {line[:120]!r}."
    )


def read_bounds(path: StrPath) -> list[Bounded]:
    """Return the parameters of a `.voc` file. Its settings are for Vensim's own optimiser."""
    found = []
    for line, origin in lines_of(path):
        if "|" in line.rpartition('"')[2]:
            raise InputError(
                f"{origin}: what follows `|` is not supported. Give a prior with --priors, and "
                "make a whole number with INTEGER in the model."
            )
        found.append(bounded(line, origin))
    if not found:
        raise InputError(f"{path} names no parameter.")
    return found


def read_changes(path: StrPath) -> list[Change]:
    """Return the changes in a `.cin` or `.out` file, in order."""
    entries: list[tuple[str, str]] = []
    for line, origin in lines_of(path):
        before = entries[-1][0] if entries else ""
        unfinished = before.endswith(("=", ",", "\\")) or before.count("(") > before.count(")")
        if unfinished or (entries and re.fullmatch(r"[-+.,;\deE\s]+", line)):
            entries[-1] = before.removesuffix("\\") + " " + line, entries[-1][1]
        elif not re.fullmatch(r"\{[^}]*\}", line):
            entries.append((line, origin))
    return [_change(*entry) for entry in entries]


def _change(line: str, origin: str) -> Change:
    if "<=" in line:
        found = bounded(line, origin)
        return Change(parse_name(found.text), found.value, origin)
    try:
        equation = parse_equation(line, 0)
    except InputError as error:
        raise InputError(f"{origin}: {error}.") from None
    if equation.right is None:
        raise InputError(f"{origin}: expected `name = number`, but found {line[:120]!r}.")
    return Change(equation.name, equation.right, origin)


def read_payoff(path: StrPath) -> list[PayoffElement]:
    """Return the elements of a `.vpd` file."""
    elements, kind, logarithmic = [], "", False
    for line, origin in lines_of(path):
        if line.startswith("*"):
            letters = match[1] or match[2] or "" if (match := _KIND.fullmatch(line.upper())) else ""
            own = letters.replace("L", "").replace("N", "")
            if not match or len(own) > 1:
                raise InputError(
                    f"{origin}: the payoff type {line[:20]} is not supported. The types are *P, "
                    "*PI, *PF, *C, *CG, *CK, *CR, *CY and *CO, each with or without L."
                )
            kind, logarithmic = line[1].upper() + own, "L" in letters
        elif not kind or not (match := _ELEMENT.fullmatch(line)):
            wanted = "`variable|data/weight`" if kind else "a type such as *C or *P"
            raise InputError(f"{origin}: expected {wanted}, but found {line[:120]!r}.")
        else:
            try:
                weight = parse_expression(match[3] or "1")
            except InputError as error:
                raise InputError(f"{origin}: in the weight, {error}.") from None
            name, data = parse_name(match[1]), parse_name(match[2]) if match[2] else None
            elements.append(PayoffElement(kind, logarithmic, name, data, weight, origin))
    if not elements:
        raise InputError(f"{path} names no variable.")
    return elements


def read_list(path: StrPath) -> list[str]:
    """Return the names in a `.lst` file."""
    return [line for line, _ in lines_of(path)]


def write_out(
    path: StrPath, rows: Iterable[tuple[str, str | None, float, float, float]], header: str = ""
) -> None:
    """Write rows of (name, subscript, low, value, high) as a `.out` file, at full precision."""
    lines = [header]
    for name, subscript, low, value, high in rows:
        if subscript is not None:
            escaped = re.sub(r"[%\x00-\x1f]", lambda match: quote(match[0]), subscript)
            name = f"{name}[{escaped}]"
        lines.append(f"{float(low)!r} <= {name} = {float(value)!r}  <= {float(high)!r}\n")
    with atomic_write(path) as temporary:
        temporary.write_text("".join(lines), encoding="utf-8")
