"""Make a Typer command from a list of options, each named by the keyword of its Python twin."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any, NamedTuple

import typer

from epiloop.data_pipeline.errors import InputError

REQUIRED: Any = inspect.Parameter.empty
_FLAGS = {"since": "--from", "columns": "--column", "allow_folders": "--allow-folder"}


def flag_of(name: str) -> str:
    """Return how the command line spells a keyword."""
    return _FLAGS.get(name, f"--{name.replace('_', '-')}")


class Option(NamedTuple):
    """An option, or with `positional` an argument."""

    name: str
    metavar: str
    help: str
    kind: Any = str
    default: Any = None
    """It is shown in the help and never passed on, so it must be the function's own."""
    parse: Callable[[Any], Any] | None = None
    """Return what the function takes for the words given."""
    positional: bool = False
    typer_settings: Mapping[str, Any] = {}

    def but(self, help: str = "", **changes: Any) -> "Option":
        """Return this option as another command has it."""
        return self._replace(help=help or self.help, **changes)

    def parameter(self) -> inspect.Parameter:
        settings = {"help": self.help, **self.typer_settings}
        if self.positional:
            info = typer.Argument(metavar=self.metavar, **settings)
        else:
            off = f"/--no-{flag_of(self.name)[2:]}" * (self.default is True)
            info = typer.Option(flag_of(self.name) + off, metavar=self.metavar or None, **settings)
        kind = self.kind | None if self.default is None else self.kind
        return inspect.Parameter(
            self.name,
            inspect.Parameter.KEYWORD_ONLY,
            default=self.default,
            annotation=Annotated[kind, info],
        )


def argument(name: str, metavar: str, help: str, kind: Any = str) -> Option:
    """Return an argument that must be given."""
    return Option(name, metavar, help, kind, REQUIRED, positional=True)


def switch(name: str, help: str, default: bool = False) -> Option:
    """Return an option without a value. One that is on by default has a `--no-` form."""
    return Option(name, "", help, bool, default)


def command(*options: Option) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a function these options. It receives, parsed, those that are not at their default."""

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        def run(**values: Any) -> None:
            given = [(x, values[x.name]) for x in options if values[x.name] not in (x.default, [])]
            function(**{x.name: x.parse(value) if x.parse else value for x, value in given})

        parameters = [option.parameter() for option in options]
        run.__name__, run.__doc__ = function.__name__, function.__doc__
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return run

    return decorate


def keywords_of(function: Callable[..., Any]) -> list[str]:
    """Return what a function takes after its first argument."""
    return list(inspect.signature(function).parameters)[1:]


def refuse_others(given: Collection[str], taken: Collection[str], vensim: bool) -> None:
    """Refuse the options that mean nothing for a Vensim model, or else without one."""
    for name in (name for name in given if name not in taken):
        raise InputError(
            f"{flag_of(name)} is {'not' if vensim else 'only'} for a Vensim model (.mdl)."
        )
