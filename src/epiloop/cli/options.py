"""The arguments and options that several commands share."""

import csv
from collections.abc import Sequence
from pathlib import Path

from epiloop.cli.commands import REQUIRED, Option, argument
from epiloop.data_pipeline.errors import InputError
from epiloop.inference.settings import MINUTES


def split_names(text: str) -> list[str]:
    """Return the names in `A,B`. A name with a comma in it goes in double quotes."""
    names = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    return [name.strip() for name in names if name.strip()]


def _parse_set(assignments: Sequence[str]) -> dict[str, str]:
    changes = {}
    for assignment in assignments:
        name, _, value = (part.strip() for part in assignment.rpartition("="))
        if not name or not value:
            raise InputError(f'--set needs "NAME=VALUE", not {assignment!r}.')
        changes[name] = value
    return changes


def is_vensim(source: str) -> bool:
    """Return whether an argument names a Vensim model, or the run folder of one."""
    path = Path(source).expanduser()
    if path.is_dir():
        return (path / "run.json").is_file() and any(path.glob("model/*.[mM][dD][lL]"))
    return path.suffix.lower() in (".mdl", ".vmf", ".vmfx", ".vpm", ".vpmx")


DATA_OR_MODEL = argument(
    "source",
    "DATA|MODEL.mdl",
    "A data set (demo, nations-2020, seirb-2021, tradeoff-2020, transfer-2020), a tidy CSV file, "
    "a prepared folder, a folder of Vensim inputs, or a Vensim model.",
)
RUN_OR_DATA = argument("source", "RUN|DATA", "A run folder, or data with --params.")
OUT = Option("out", "DIR", "The folder for the results.", Path, REQUIRED)

# The data
REGIONS = Option("regions", "A,B", "Only these regions, by name or code.", parse=split_names)
UNTIL = Option("until", "DATE", "Use only the data known on this day.")
SINCE = Option("since", "DATE", "Use no row dated before this day.")
SMOOTH = Option(
    "smooth", "week|paper|none", "How a raw file is prepared; week, or none for tracker."
)
READING = Option(
    "reading", "FILE.toml", "Read raw files as this says, such as an earlier reading.toml.", Path
)
ENCODING = Option("encoding", "NAME", "The code page of files that are not Unicode, like cp1251.")
INTERVENTIONS = Option(
    "interventions",
    "FILE.csv",
    "For the transfer model: the dates of each region's measures.",
    Path,
)
EVIDENCE = Option(
    "evidence", "FILE", "Serosurveys, excess deaths or admissions. Repeatable.", list[Path]
)
WITHOUT = Option("without", "KIND,KIND", "Leave out seroprevalence, excess_deaths or admissions.")
HOLIDAYS = Option(
    "holidays", "A,B..C", "Dates, or spans of them, on which reports cannot be trusted."
)
HISTORY = Option(
    "history", "FILE", "For a hub: earlier seasons, as location, date and value in any unit.", Path
)

# The model
MODEL = Option(
    "model", "NAME", "nations (default), burden, tracker, seirb, tradeoff, transfer or MODULE:NAME."
)
OWN_MODEL = MODEL.but("Your own model, if the run was fitted with one.", metavar="MODULE:NAME")
DISEASE = Option(
    "disease", "NAME|FILE.toml", "For tracker: covid-19 (the default), influenza or rsv."
)
WEEKS = Option("weeks", "N", "For tracker: how many of the last weeks are fitted.", int)
SET = Option(
    "set", "NAME=VALUE", "Change a constant, by our name or Vensim's. Repeatable.", list[str],
    parse=_parse_set,
)  # fmt: skip
PRIORS = Option("priors", "FILE.toml", "Your own priors for any parameters.", Path)
LIKELIHOOD = Option(
    "likelihood", "default|correlated", "Whether errors persist from day to day.", default="default"
)
SOLVER = Option("solver", "NAME", "euler (the default), or another such as tsit5.")
PARAMS = Option("params", "RUN|FILE.out", "A run's best fit, a Vensim .out file, or `published`.")
ANY_PARAMS = PARAMS.but(
    f"{PARAMS.help} A .mdl takes .cin files too, and several, of which later ones win.",
    kind=list[str],
)

# A Vensim model
DATA_FILES = Option(
    "data", "FILE", "For a .mdl: a .dat, .tab, .csv or .xlsx file. Repeatable.", list[Path]
)
PAYOFF = (
    Option("payoff", "FILE.vpd", "For a .mdl: its payoff definition.", Path),
    Option(
        "policy_payoff", "integral|sum", "Whether *P is multiplied by TIME STEP, as by default."
    ),
)
ALLOW_FOLDERS = Option(
    "allow_folders", "DIR", "Let a .mdl read files here, besides its own folder.", list[Path]
)

# The fit
METHOD = Option(
    "method", "nuts|demc|svi|map", "A sampler, a quick approximation, or the best fit alone.",
    default="nuts",
)  # fmt: skip
INIT = Option("init", "RUN|FILE.out", "Start from these values.")
SHARED = Option(
    "shared",
    "sample|estimate|published",
    "Sample the shared values (up to 20 regions, by default), or hold them at their best fit (more "
    "regions) or at the authors' values.",
)
DRAWS = Option("draws", "N", "Draws a chain. Without it, sample until converged.", int)
MAX_MINUTES = Option(
    "max_minutes", "X", f"A fit's time limit without --draws; {MINUTES} by default.", float
)
SEED = Option("seed", "N", "The seed of all random numbers.", int, 0)
SEARCHING = (
    Option("restarts", "N", "Further searches for each region's peak.", int),
    SEED,
    Option("scheduler", "ADDRESS", "Run on this Dask scheduler's workers."),
)
SAMPLING = (
    Option("chains", "N", "The number of chains.", int, 4),
    DRAWS,
    Option("warmup", "N", "Warm-up iterations a chain.", int),
    MAX_MINUTES,
    *SEARCHING,
)
