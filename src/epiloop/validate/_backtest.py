"""`backtest`: refit a model on past dates, or replay a hub's past rounds."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from epiloop._data import Data, is_raw, load, load_for
from epiloop._hubs import History, hub_choices
from epiloop._keywords import forwards, keywords, taken_by
from epiloop._setting_up import set_up
from epiloop._specification import Specification, specify
from epiloop.analysis.hubs import files as hub_files
from epiloop.analysis.hubs.clone import open_clone
from epiloop.analysis.results import Results, check_folder, deliver
from epiloop.analysis.validation import backtest as refits
from epiloop.analysis.validation.hub_backtest import FILES, hub_backtest
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import DateLike, StrPath, parse_date
from epiloop.data_pipeline.panel import Panel
from epiloop.inference.settings import silent
from epiloop.models.choices.recipe import left_out_lines
from epiloop.models.record import Model
from epiloop.validate._studies import SAMPLING, listed, settings_of, study_of
from epiloop.validate._vintages import vintages

_OF_THE_MODEL = ("disease", "weeks", "holidays", "set", "priors", "likelihood")
_OF_THE_DATA = ("regions", "reading", "evidence", "without")
_FOR_A_HUB = ("holidays", "regions", "seed", "progress")
_PREPARED = (
    "These data were prepared whole, so a repair before a date may rest on a later report. Give "
    "the raw file, or dated files, to rule that out."
)
_EVIDENCE = (
    "Each fit saw the evidence that had ended by its date, though that may have been published "
    "later."
)


@forwards(Specification.fit, only=SAMPLING)
@forwards(specify, only=("model", *_OF_THE_MODEL, *_OF_THE_DATA))
def backtest(
    source: Data,
    *,
    dates: Sequence[DateLike] | None = None,
    horizons: int = refits.HORIZONS,
    truth: StrPath | None = None,
    against: StrPath | Sequence[StrPath] = (),
    history: History = None,
    out: StrPath | None = None,
    **options: Any,
) -> Results:
    """Refit on past dates with the data of the time, and score the forecasts of the next weeks.

    A hub's past rounds are forecast as `submit` would have. Of the options from `model` on, a hub
    takes only `holidays`, `regions`, `seed` and `progress`.

    Parameters
    ----------
    source
        A clone of a hub; data as for `load`; or a folder of files as they stood, with dates in
        their names.
    dates
        The days on which to refit. By default the files' dates, or all of a hub's rounds that had
        fresh data and can be scored.
    horizons
        The weeks to forecast. A hub sets its own.
    truth
        A table of `location`, `date` and `value`, or data as for `load`. By default the latest.
    against
        Others' forecasts: files or folders in a hub's format, or models in its `model-output`.
    history
        For a hub: as for `submit`.
    out
        A folder for the results. The same call resumes in it.

    Returns
    -------
    Results
        The tables are `backtest`, `by-horizon`, `by-date`, `by-region`, `weeks` and `forecasts`;
        and for a model, `convergence`.

    Examples
    --------
    >>> check = epiloop.validate.backtest(
    ...     "demo", model="tracker", regions=["Brisca", "Eskaria"], dates=["2020-08-03"]
    ... )
    >>> scores = check.tables["backtest"]
    """
    others = [against] if isinstance(against, str | os.PathLike) else list(against or ())
    if dates is not None:
        several = isinstance(dates, Iterable) and not isinstance(dates, str)
        dates = [parse_date(date, "--dates") for date in (dates if several else [dates])]  # type: ignore[arg-type]
    truth = None if truth is None else Path(truth).expanduser()
    if isinstance(source, str | os.PathLike) and Path(source, "hub-config").expanduser().is_dir():
        usual = keywords(backtest)
        for name, value in (options | {"horizons": horizons}).items():
            default = usual[name].default
            if name not in _FOR_A_HUB and not (type(value) is type(default) and value == default):
                raise InputError(
                    "A hub is forecast as by `epiloop submit`, which has no "
                    f"--{name.replace('_', '-')}."
                )
        if out is not None:
            check_folder(out, [*(f"{name}.csv" for name in FILES), "scores.png"])
        results = hub_backtest(
            open_clone(source),
            hub_choices(history, options.get("holidays"), None, options.get("seed", 0)),
            dates=dates,
            against=others,
            truth=truth,
            regions=listed(options.get("regions")),
            progress=options.get("progress") or silent,
        )
        return deliver(results, out)
    if history is not None:
        place = source if isinstance(source, str | os.PathLike) else "the source"
        raise InputError(f"--history is for a hub, and {place} has no folder hub-config.")
    return _refits(source, dates, horizons, truth, others, out, options)


def _refits(
    data: Data,
    dates: Sequence[DateLike] | None,
    horizons: int,
    truth: Path | None,
    against: Sequence[StrPath],
    out: StrPath | None,
    options: Mapping[str, Any],
) -> Results:
    settings, sources, loading = (
        settings_of(options),
        vintages(data, dates),
        taken_by(load, options),
    )
    chosen = {name: options[name] for name in _OF_THE_MODEL if name in options}

    def known_on(date: pd.Timestamp, source: Data, record: Model) -> Panel:
        # A dated file ends by itself, and would be warned of as ending before the date.
        read = partial(load_for, record, source, **loading)
        panel = read(until=date if source is data else None)
        return (read(until=date) if panel.dates[-1] > date else panel).select(until=date)

    problems, notes = {}, []
    for date, source in sources.by_date.items():
        made = set_up(options.get("model"), partial(known_on, date, source), **chosen)
        problems[date] = made.problem
        notes += [f"{date.date()}: {line}" for line in left_out_lines(made.left_out)]
    if sources.latest is data and not is_raw(data) and not made.panel.synthetic:
        notes.append(_PREPARED)
    if loading.get("evidence") is not None or any(len(x.evidence) for x in problems.values()):
        notes.append(_EVIDENCE)
    if truth is not None and hub_files.is_truth_table(truth):
        totals = refits.as_weeks(hub_files.read_truth(truth, made.panel), str(truth))
    else:
        latest = sources.latest if truth is None else truth
        own = {k: x for k, x in loading.items() if k in ("reading", "evidence") and truth is None}
        smooth = "none" if is_raw(latest) else None
        totals = refits.weekly_truth(load_for(made.record, latest, smooth=smooth, **own))
    others = [hub_files.read_forecasts([*map(Path, against)], made.panel)] if against else []
    results = refits.backtest(
        problems, totals, settings, against=others, horizons=horizons, study=study_of(out, options)
    )
    return deliver(results, out, *notes)
