"""`epiloop reproduce`."""

from pathlib import Path
from typing import Any

import epiloop
from epiloop.cli import options
from epiloop.cli.commands import Option, argument, command, switch
from epiloop.cli.display import progress_display, show


@command(
    argument("paper", "PAPER", "nations, seirb, tradeoff or transfer."),
    options.OUT,
    switch("refit", "Use our own best fit, not the authors' estimates."),
    Option("run", "RUN", "Use this run, with its uncertainty.", Path),
    options.DRAWS.but("nations: the run's draws to use; 200."),
    Option("data", "DATA", "transfer: other data."),
    Option("focal", "REGION", "transfer: the region to explain."),
    Option("references", "A,B", "transfer: the regions to borrow from.", parse=options.split_names),
    options.INTERVENTIONS.but("transfer: policy dates."),
    Option("sectors", "FILE.csv", "transfer: economic sectors.", Path),
    Option("anchor", "N", "transfer: the intervention to align on.", int),
    Option("shutdown", "DATE", "transfer: when the shutdown began."),
    Option("reopening", "DATE", "transfer: when it ended."),
    Option("threshold", "CASES", "transfer: cases to reopen at.", float),
    options.UNTIL.but("transfer: the last day of data to use."),
)
def reproduce(**given: Any) -> None:
    """Write a paper's tables and figures, and its headline numbers beside ours."""
    with progress_display() as progress:
        result = epiloop.reproduce(progress=progress, **given)
    show(result.headline_table, "", *result.notes, f"Wrote {given['out']}.")
