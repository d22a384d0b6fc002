"""The command line. It only parses and calls, and loads the library when a command needs it."""

import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

import epiloop
from epiloop.cli import (
    compare,
    demo,
    explore,
    fit,
    forecast,
    prepare,
    report,
    reproduce,
    simulate,
    validate,
)
from epiloop.cli.display import LogHandler
from epiloop.data_pipeline.errors import InputError

_CACHE_BYTES = 2**30

app = typer.Typer(
    name="epiloop",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (
    demo.demo,
    fit.fit,
    simulate.simulate,
    compare.compare,
    prepare.prepare,
    forecast.forecast,
    report.report,
    explore.explore,
    reproduce.reproduce,
):
    app.command()(_command)
app.add_typer(validate.validate, name="validate")


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"epiloop {epiloop.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Fit epidemic models in which people react to risk. Start with `epiloop demo`.

    Exit status: 0 done, 1 a comparison failed, 2 bad input or usage.
    """


def _cache_compilations() -> None:
    """Keep compiled code between commands, unless the user has set JAX's cache up already."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or "jax" in sys.modules:
        return
    from platformdirs import user_cache_dir

    cache = Path(os.environ.get("EPILOOP_CACHE") or user_cache_dir("epiloop")).expanduser() / "jax"
    try:
        cache.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(cache, os.W_OK):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_CACHE_BYTES))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit with its status."""
    _cache_compilations()
    logger, handler = logging.getLogger("epiloop"), LogHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        app(arguments, prog_name="epiloop")
    except InputError as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(2)
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
