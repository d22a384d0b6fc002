"""The manual's generated parts: MkDocs puts each in place of its `<!-- generated: NAME -->`."""

import inspect
import math
import pkgutil
import re
import subprocess
import sys
from collections.abc import Iterable
from typing import Any

import griffe

from epiloop import Constant, Parameter
from epiloop.models.quantities import NEVER


def commands() -> str:
    """Return Typer's own reference for every command."""
    words = [sys.executable, "-X", "utf8", "-m", "typer", "epiloop.cli", "utils", "docs"]
    text = subprocess.check_output([*words, "--name", "epiloop"], encoding="utf-8")
    return re.sub(r" <\w+>`", "`", text[text.index("\n## ") :])


def _table(header: str, rows: Iterable[Iterable[str]]) -> str:
    lines = [header, " | ".join("---" for _ in header.split("|")), *map(" | ".join, rows)]
    return "".join(f"| {line} |\n" for line in lines)


def _prior(parameter: Parameter) -> str:
    words = [
        "shared" * parameter.shared,
        f"σ {parameter.sigma}" * (parameter.sigma is not None),
        f"sd {parameter.sd}" * (parameter.sd is not None),
        "tight" * parameter.tight,
        "log10" * (parameter.scale == "log10"),
    ]
    return ", ".join(filter(None, words))


def _value(constant: Constant) -> str:
    if constant.value is None:
        return "from the data"
    if constant.value in (NEVER, math.inf):
        return "never"
    return str(constant.value).removesuffix(".0")


def tables(name: str) -> str:
    """Return a built-in model's parameters and constants."""
    model = pkgutil.resolve_name(f"epiloop.models.{name}:MODEL")
    parameters = (
        (f"`{p.name}`", p.unit, f"{p.low:g} to {p.high:g}", f"{p.typical:g}", _prior(p), p.source)
        for p in model.parameters
    )
    constants = ((f"`{c.name}`", c.unit, _value(c), c.source) for c in model.constants)
    return "\n".join(
        [
            _table("Parameter | Unit | Bounds | Typical | Prior | Authors' name", parameters),
            _table("Constant | Unit | Value | Authors' name", constants),
        ]
    )


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(
        r"<!-- generated: (\w+) -->",
        lambda found: commands() if found[1] == "commands" else tables(found[1]),
        markdown,
    )


def _one_by_one(docstring: str) -> str:
    """Split an entry such as `since, until`, whose names would all get the first one's default."""

    def split(entry: re.Match[str]) -> str:
        first, *others = entry[1].split(", ")
        return first + entry[2] + "".join(f"\n{name}\n    See `{first}`." for name in others)

    return re.sub(r"^(\w+(?:, \w+)+)((?:\n {4}.*)+)", split, docstring, flags=re.M)


class AsImported(griffe.Extension):
    """A function that forwards its keywords gains their documentation when it is imported."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if not obj.docstring:
            return
        if isinstance(obj, griffe.Function) and any(
            "forwards" in str(d.value) for d in obj.decorators
        ):
            function = pkgutil.resolve_name(obj.path)
            obj.docstring.value = inspect.getdoc(function) or ""
            obj.parameters = griffe.Parameters(
                *(
                    griffe.Parameter(
                        p.name,
                        kind=griffe.ParameterKind[p.kind.name.lower()],
                        default=None if p.default is p.empty else repr(p.default),
                    )
                    for p in inspect.signature(function).parameters.values()
                )
            )
        obj.docstring.value = _one_by_one(obj.docstring.value)
