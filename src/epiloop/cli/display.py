"""What commands show: progress and warnings on standard error, tables on standard output."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import typer

from epiloop.inference.settings import CONVERGING

if TYPE_CHECKING:
    import pandas as pd

Progress = Callable[[str, float, float], None]
RESUME = "Run the same command again to resume."
_SECONDS_BETWEEN_LINES = 20.0
_INTERRUPTED = 130  # the shell's status for Ctrl-C


class LogHandler(logging.Handler):
    """Writes to whatever standard error is at the time, so that lines appear above a bar."""

    def __init__(self, worded: Callable[[str], str] = str) -> None:
        super().__init__()
        self.worded = worded

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "in_summary", False):  # the command prints it below its tables
            return
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + self.worded(record.getMessage()), file=sys.stderr, flush=True)


class PlainLines:
    """Progress for a log: a line when a stage begins or ends, and a few in between."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.clock = clock
        self.began: dict[str, tuple[float, float]] = {}
        self.shown: dict[str, tuple[float, float]] = {}

    def __call__(self, stage: str, done: float, total: float) -> None:
        now, share = self.clock(), min(done / total, 1.0) if total > 0 else 0.0
        began, first = self.began.setdefault(stage, (now, share))
        if stage in self.shown:
            then, before = self.shown[stage]
            if now - then < _SECONDS_BETWEEN_LINES and not share == 1 > before:
                return
        self.shown[stage] = (now, share)
        line = f"{stage}: {share:.0%}"
        if stage == CONVERGING:  # no one knows when it ends. Each verdict says how near that is
            line = f"{stage}: next verdict in {total - done:.0f} sweeps"
        elif first < share < 1:
            line += f", about {duration((now - began) * (1 - share) / (share - first))} left"
        elif share == 1 and now > began:
            line += f" in {duration(now - began)}"
        print(line, file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    """Return a time in the unit that suits it."""
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


@contextmanager
def _bars() -> Iterator[Progress]:
    from rich import progress as rich
    from rich.console import Console

    columns = (
        rich.SpinnerColumn(),
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.TaskProgressColumn(),
        rich.TimeRemainingColumn(elapsed_when_finished=True),
    )
    with rich.Progress(
        *columns, console=Console(stderr=True), redirect_stdout=False, speed_estimate_period=300
    ) as bars:
        tasks: dict[str, rich.TaskID] = {}

        def update(stage: str, done: float, total: float) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage)
            bars.update(tasks[stage], completed=done, total=(stage != CONVERGING and total) or None)

        yield update


@contextmanager
def progress_display(on_interrupt: str = "") -> Iterator[Progress]:
    """Yield a `progress(stage, done, total)`: bars on a terminal, and plain lines in a log."""
    try:
        if sys.stderr.isatty():
            with _bars() as update:
                yield update
        else:
            yield PlainLines()
    except KeyboardInterrupt:
        typer.echo(f"Stopped. {on_interrupt}".strip(), err=True)
        raise typer.Exit(_INTERRUPTED) from None


def show(*parts: "str | pd.DataFrame") -> None:
    """Print lines and tables, in order."""
    for part in parts:
        typer.echo(part) if isinstance(part, str) else print_table(part)


def print_table(table: "pd.DataFrame") -> None:
    """Print a table's columns, text to the left and numbers to the right, never cut short."""
    from epiloop.analysis.wording import number

    columns = []
    for name, column in table.items():
        cells = [str(name), *(cell if isinstance(cell, str) else number(cell) for cell in column)]
        width = max(map(len, cells))
        numeric = all(not cell[:1].isalpha() for cell in cells[1:])
        columns.append([cell.rjust(width) if numeric else cell.ljust(width) for cell in cells])
    for row in zip(*columns, strict=True):
        typer.echo("  ".join(row).rstrip())
