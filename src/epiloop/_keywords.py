"""Let a function take another's keywords, so that each is spelt and described in one place."""

import inspect
import re
from collections.abc import Callable, Collection, Mapping
from functools import wraps
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])
_SECTION = re.compile(r"^Parameters\n-+\n(.*?)(?=\n\n|\Z)", re.M | re.S)
_ENTRY = re.compile(r"^(\S.*)((?:\n .*)*)", re.M)


def keywords(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return a function's keyword-only parameters."""
    parameters = inspect.signature(function).parameters
    return {name: p for name, p in parameters.items() if p.kind == p.KEYWORD_ONLY}


def taken_by(function: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the options that are this function's keywords."""
    return {name: options[name] for name in keywords(function) if name in options}


def described(thing: Any) -> list[tuple[list[str], str]]:
    """Return the entries under a docstring's Parameters: each one's names, and its text."""
    section = _SECTION.search(inspect.getdoc(thing) or "")
    entries = _ENTRY.findall(section[1]) if section else []
    return [(names.split(", "), text) for names, text in entries]


def forwards(
    target: Callable[..., Any], only: Collection[str] | None = None
) -> Callable[[Function], Function]:
    """Replace a function's `**options` by the keywords of `target`, or by `only` some of them.

    They join its signature and its docstring's Parameters, and any other keyword is a TypeError.
    The function receives just those that its caller gave.
    """

    def decorate(function: Function) -> Function:
        signature, offered = inspect.signature(function), keywords(target)
        own = {name: p for name, p in signature.parameters.items() if p.kind != p.VAR_KEYWORD}
        added = {name: offered[name] for name in only or offered if name not in own}
        signature = signature.replace(parameters=[*own.values(), *added.values()])
        inner = getattr(function, "_forwarding", function)

        @wraps(function)
        def checked(*arguments: Any, **options: Any) -> Any:
            for name in options.keys() - signature.parameters.keys():
                raise TypeError(f"{inner.__name__}() got an unexpected keyword argument {name!r}")
            return inner(*arguments, **options)

        entries = [([x for x in names if x in added], text) for names, text in described(target)]
        more = "".join(f"\n{', '.join(names)}{text}" for names, text in entries if names)
        checked.__doc__ = _SECTION.sub(lambda x: x[0] + more, inspect.getdoc(function) or "")
        vars(checked).update(__signature__=signature, _forwarding=inner)
        return checked  # type: ignore[return-value]

    return decorate
