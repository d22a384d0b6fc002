"""`epiloop submit`."""

from pathlib import Path
from typing import Any

import epiloop
from epiloop.cli import options
from epiloop.cli.commands import REQUIRED, Option, argument, command, switch
from epiloop.cli.display import show


@command(
    argument("hub", "HUB", "A clone of a hubverse hub.", Path),
    Option("model_id", "TEAM-MODEL", "Your model's name at the hub.", default=REQUIRED),
    options.OUT.but("The folder for model-output/ and the report."),
    Option("reference_date", "DATE", "The round. By default that for the newest data."),
    Option("as_of", "DATE", "Read only the versions up to this day; by default the round's."),
    options.HISTORY,
    options.HOLIDAYS,
    Option("thresholds", "FILE.toml", "The categories of change. By default FluSight's.", Path),
    options.DISEASE.but("For R, if the target does not name the disease."),
    options.SEED,
    switch("overwrite", "Replace an earlier submission for the round."),
)
def submit(**given: Any) -> None:
    """Forecast a round of a hub, and write a checked submission and its report."""
    sent, out = epiloop.submit(**given), given["out"]
    show(f"The round of {sent.reference_date.date()}", "", sent.summary())
    for target, rows in sent.trends.groupby("target", sort=False):
        ways = (f"{count} {way}" for way, count in rows["direction"].value_counts().items())
        show("", f"{target}: {', '.join(ways)}.")
    show("", *sent.notes, f"Wrote {sent.path(out)} and {sent.folder(out) / 'report.html'}.")
