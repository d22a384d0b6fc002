"""`epiloop simulate`."""

import re
from typing import Any

import epiloop
from epiloop.cli import options
from epiloop.cli.commands import Option, command, keywords_of, refuse_others, switch
from epiloop.cli.display import progress_display, show
from epiloop.data_pipeline.errors import InputError


def _parse_variables(text: str) -> str | list[str]:
    """A comma in quotes or among subscripts parts nothing. One name alone may be a file's."""
    names = re.findall(r'(?:"[^"]*"|\[[^]]*\]|[^,])+', text)
    return names[0] if len(names) == 1 else names


@command(
    options.DATA_OR_MODEL,
    options.OUT.but("The table to write.", metavar="FILE.csv"),
    options.ANY_PARAMS,
    options.MODEL,
    options.REGIONS,
    options.UNTIL.but("The last day to simulate."),
    Option("scenario", "NAME|FILE.toml", "A built-in scenario or your own."),
    options.SET,
    options.SOLVER,
    options.SMOOTH,
    options.READING,
    options.INTERVENTIONS,
    switch("vensim", "Follow Vensim exactly, and use its names."),
    options.DATA_FILES,
    Option(
        "variables", "A,B|FILE.lst", "For a .mdl: only these variables.", parse=_parse_variables
    ),
    options.ALLOW_FOLDERS,
)
def simulate(source: str, **given: Any) -> None:
    """Run a model once at given parameters."""
    with progress_display():
        if options.is_vensim(source):
            refuse_others(given, keywords_of(epiloop.simulate_vensim), vensim=True)
            table = epiloop.simulate_vensim(source, **given)
            sizes = f"{table.shape[1] - 1} columns and {len(table)} times"
        else:
            refuse_others(given, keywords_of(epiloop.simulate), vensim=False)
            if "params" not in given:
                raise InputError("Give --params: a run, a .out file or `published`.")
            run = epiloop.simulate(source, given.pop("params")[-1] or "published", **given)
            axis, unit = ("date", "days") if "date" in run.dims else ("time", "times")
            sizes = (
                f"{len(run)} variables, {run.sizes['region']} regions and {run.sizes[axis]} {unit}"
            )
    show(f"Wrote {sizes} to {given['out']}")
