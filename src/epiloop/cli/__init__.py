"""The command line. It only parses and calls, and loads the library when a command needs it."""

import logging
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

import epiloop
from epiloop.cli import (
    compare,
    fit,
    forecast,
    prepare,
    reproduce,
    simulate,
    submit,
    validate,
)
from epiloop.cli.advice import adviser
from epiloop.cli.cache import cache_compilations
from epiloop.cli.display import LogHandler
from epiloop.cli.process import shorten_start_and_exit
from epiloop.data_pipeline.errors import InputError

app = typer.Typer(
    name="epiloop",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (
    fit.demo,
    fit.fit,
    simulate.simulate,
    compare.compare,
    prepare.prepare,
    forecast.forecast,
    submit.submit,
    forecast.report,
    forecast.explore,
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


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit with its status."""
    if arguments is None:
        shorten_start_and_exit()
    cache_compilations()
    worded = adviser(app, sys.argv[1:] if arguments is None else arguments)
    logger, handler = logging.getLogger("epiloop"), LogHandler(worded)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        app(arguments, prog_name="epiloop")
    except InputError as error:
        typer.echo(f"Error: {worded(str(error))}", err=True)
        sys.exit(2)
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
