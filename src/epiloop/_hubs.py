"""`submit`: this week's submission to a forecast hub."""

from pathlib import Path
from typing import TypeAlias

import pandas as pd

from epiloop.analysis.hubs.categories import read_categories
from epiloop.analysis.hubs.clone import open_clone, read_history
from epiloop.analysis.hubs.forecaster import Choices, newest_round
from epiloop.analysis.hubs.submission import Submission, check_model_id, make_submission
from epiloop.analysis.hubs.tasks import round_on
from epiloop.analysis.results import log_warnings
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import DateLike, StrPath, parse_date
from epiloop.data_pipeline.holidays import Holidays, parse_holidays
from epiloop.models.tracker.diseases import DiseaseLike, find_disease

History: TypeAlias = StrPath | pd.DataFrame | None


def hub_choices(
    history: History, holidays: Holidays, thresholds: StrPath | None, seed: int
) -> Choices:
    """Return the user's choices for a hub's forecasts, read and checked."""
    if seed < 0:
        raise InputError(f"seed must be at least 0, not {seed}.")
    past = None if history is None else read_history(history)
    return Choices(read_categories(thresholds), past, parse_holidays(holidays), seed)


def submit(
    hub: StrPath,
    model_id: str,
    *,
    reference_date: DateLike | None = None,
    as_of: DateLike | None = None,
    history: History = None,
    holidays: Holidays = None,
    thresholds: StrPath | None = None,
    disease: DiseaseLike | None = None,
    seed: int = 0,
    out: StrPath | None = None,
    overwrite: bool = False,
) -> Submission:
    """Forecast one round of a hub, and check the result against its `tasks.json`.

    Parameters
    ----------
    hub
        A clone of a hubverse hub.
    model_id
        Like `team-model`.
    reference_date, as_of
        The round, by default that for the newest data; and the last day whose versions are read,
        by default the round's.
    history
        `location`, `date` and `value`: earlier seasons of anything that rises and falls with the
        disease, in any unit.
    holidays
        Dates, or spans like `2024-12-24..2024-12-26`, whose weeks are trusted less.
    thresholds
        A TOML file of categories of change. By default FluSight's.
    disease
        Gives R its generation interval. By default the target's name says which.
    seed
        Of all random numbers.
    out, overwrite
        A folder for the hub's file and the report, and whether to replace an earlier file there.

    Returns
    -------
    Submission
        The hub's rows in `table`; `trends` by target and location; `notes`, `reference_date`,
        `summary()` and `write(out)`.

    Examples
    --------
    >>> hub = epiloop.synthetic_hub("my-hub")
    >>> sent = epiloop.submit(hub, "team-model", reference_date="2024-01-06")
    >>> sorted(set(sent.table["output_type"]))
    ['pmf', 'quantile', 'sample']
    """
    check_model_id(model_id)
    day = None if as_of is None else parse_date(as_of, "--as-of")
    date = None if reference_date is None else parse_date(reference_date, "--reference-date")
    own = None if disease is None else find_disease(disease)
    choices, clone = hub_choices(history, holidays, thresholds, seed), open_clone(hub)
    chosen = newest_round(clone, day) if date is None else round_on(clone.rounds, date)
    sent = make_submission(clone, chosen, model_id, choices, day, own)
    if out is not None:
        sent.write(Path(out).expanduser(), overwrite=overwrite)
    log_warnings(sent.notes)
    return sent
