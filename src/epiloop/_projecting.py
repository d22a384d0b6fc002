"""`forecast` and `explore`: scenarios on a run, or on given parameters and some data."""

import csv
import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from epiloop._data import Data
from epiloop._keywords import forwards
from epiloop._points import Params, problem_at
from epiloop._result import Fit, as_fit
from epiloop.analysis.estimates.findings import Findings
from epiloop.analysis.estimates.paths import Estimate
from epiloop.analysis.estimates.review import review_point
from epiloop.analysis.forecasting.comparison import compare_scenarios
from epiloop.analysis.forecasting.forecast import extended, first_day_written
from epiloop.analysis.forecasting.hubverse import COLUMNS, Hub
from epiloop.analysis.forecasting.scenarios import BASELINE, Scenario
from epiloop.analysis.forecasting.scenarios_toml import find_scenario, find_scenarios
from epiloop.analysis.results import Results, check_folder, deliver, discard
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import DateLike, StrPath, parse_date
from epiloop.inference.settings import Progress, silent
from epiloop.models.problems.problem import Problem
from epiloop.models.record import Model

if TYPE_CHECKING:
    from epiloop.analysis.explore.server import Serving


class Fitted(NamedTuple):
    """A model on its data, its parameters, and what to doubt in them."""

    problem: Problem
    estimate: Estimate
    findings: Findings


def open_fitted(
    source: Fit | Data,
    *,
    params: Params | None = None,
    model: str | Model | None = None,
    regions: Sequence[str] | None = None,
    set: Mapping[str, Any] | None = None,
    reading: StrPath | None = None,
) -> Fitted:
    """Open a run or, with `params`, put those on the data that `source` names.

    Parameters
    ----------
    params
        With data for `source`: a run's best fit, a `.out` file or `published`.
    model
        As for `specify`. A run needs it only if it is your own.
    regions
        Names or codes of the regions to keep; all by default.
    set, reading
        With `params`: as for `specify`.
    """
    if params is not None:
        data = source.panel if isinstance(source, Fit) else source
        problem, point = problem_at(
            data, params, model=model, regions=regions, set=set, reading=reading
        )
        return Fitted(problem, point, review_point(problem, point))
    if set or reading:
        raise InputError("--reading and --set go with DATA and --params, not with a run.")
    run = as_fit(source, model)
    if regions is None:
        return Fitted(run.problem(), run.posterior, run.findings)
    problem = replace(run.problem(), panel=run.panel.select(regions))
    return Fitted(problem, run.posterior, run.findings.about(problem.regions))


@forwards(open_fitted)
def forecast(
    source: Fit | Data,
    until: DateLike,
    scenario: Scenario | StrPath | Sequence[Scenario | StrPath] = (),
    *,
    since: DateLike | None = None,
    draws: int | None = None,
    level: float = 0.95,
    seed: int = 0,
    hubverse: bool = False,
    reference_date: DateLike | None = None,
    locations: StrPath | None = None,
    target: Mapping[str, str] | None = None,
    out: StrPath | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Results:
    """Project a fit forward, or replay it under other policies, as tables of intervals.

    `Fit.forecast` gives one scenario's draws instead.

    Parameters
    ----------
    source
        A `Fit` or a run folder; or data, with `params`.
    until
        The last day to simulate.
    scenario
        Those to compare with the baseline, on the same draws. Each is a built-in name, a TOML file
        or a `Scenario`, and `A+B` combines two.
    since
        The first day in the tables. By default four weeks before the data end, or the first
        simulated day if `until` is within the data.
    draws, level, seed
        How many draws (up to 200, or 1,000 for `tracker`), the probability inside each interval,
        and the seed of the noise.
    hubverse
        Add a forecast hub's table of weekly quantiles, for the first scenario given.
    reference_date, locations, target
        For that table: the last day of the week that is horizon 0; the hub's table of regions,
        with their names in `location`; and by series, the hub's name for it.
    out
        A folder for the tables, the figure and the notes.
    progress
        As for `fit`.

    Returns
    -------
    Results
        The tables are `outcomes` (totals, and what each scenario averts), `forecast` (by day), and
        if asked for `hubverse`. An empty region is the total.

    Examples
    --------
    >>> ahead = epiloop.forecast("runs/two", "2020-10-31", hubverse=True)
    >>> list(ahead.tables)
    ['outcomes', 'forecast', 'hubverse']
    """
    from epiloop.analysis.hubs.files import read_locations
    from epiloop.analysis.report.forecast_files import forecast_results  # slow to import

    if not hubverse and (reference_date or locations or target):
        raise InputError("--reference-date, --locations and --target need --hubverse.")
    scenarios = _scenarios(scenario)
    problem, estimate, findings = open_fitted(source, **options)
    problem, hub = extended(problem, until), None
    if hubverse:
        hub = Hub(
            None if reference_date is None else parse_date(reference_date, "--reference-date"),
            read_locations(Path(locations).expanduser(), problem.panel) if locations else {},
            dict(target or {}),
        )
    first = first_day_written(problem) if since is None else parse_date(since, "--from")
    if out is not None:
        out = check_folder(out, ["outcomes.csv", "forecast.csv", "forecast.png"])
    outcomes = compare_scenarios(
        problem,
        estimate,
        scenarios,
        draws=draws,
        seed=seed,
        since=first,
        level=level,
        hub=hub,
        progress=progress or silent,
    )
    results = deliver(
        forecast_results(problem, outcomes, level),
        out,
        *(hub.omissions(problem) if hub else ()),
        *(findings + outcomes[BASELINE.name].findings).lines(),
    )
    if out is not None and hub is None:
        discard(out, "hubverse.csv", ",".join(COLUMNS))  # an earlier forecast's
    return results


def _scenarios(given: Scenario | StrPath | Sequence[Scenario | StrPath] | None) -> list[Scenario]:
    listed = [given] if isinstance(given, Scenario | str | os.PathLike) else list(given or ())
    names = [os.fspath(x) for x in listed if isinstance(x, str | os.PathLike)]
    return find_scenarios(names) if len(names) == len(listed) else [*map(find_scenario, listed)]


@forwards(open_fitted)
def explore(
    source: Fit | Data,
    *,
    until: DateLike | None = None,
    port: int = 0,
    browser: bool = True,
    **options: Any,
) -> "Serving":
    """Serve the simulator on localhost, in the background, until it is closed or Python ends.

    Parameters
    ----------
    source
        A `Fit` or a run folder; or data, with `params`.
    until
        The last day; by default about half a year after the data.
    port
        0 takes any free one.
    browser
        Whether to open the page.

    Returns
    -------
    Serving
        With the page's `address`, its `notes`, `close()`, and `wait()`, which keeps a script
        running. A `with` block closes it.

    Examples
    --------
    >>> with epiloop.explore("runs/two", browser=False) as simulator:
    ...     simulator.address.startswith("http://127.0.0.1:")
    True
    """
    from epiloop.analysis.explore.server import Serving  # slow to import
    from epiloop.analysis.explore.simulator import Simulator

    if not (isinstance(port, int) and 0 <= port < 2**16):
        raise InputError(f"port must be a whole number from 0 to 65535, not {port}.")
    problem, estimate, findings = open_fitted(source, **options)
    serving = Serving(Simulator(problem, estimate, until, findings, _words(source, options)), port)
    if browser:
        serving.open()
    return serving


def _words(source: Fit | Data, options: Mapping[str, Any]) -> list[str]:
    """Return the arguments with which `epiloop forecast` would open the same fit."""

    def named(thing: Any, placeholder: str) -> str:
        thing = thing.folder if isinstance(thing, Fit) else thing
        return os.fspath(thing) if isinstance(thing, str | os.PathLike) else placeholder

    words = [named(source, "RUN" if options.get("params") is None else "DATA")]
    for name, placeholder in (("params", "RUN"), ("model", "MODULE:NAME"), ("reading", "")):
        if options.get(name) is not None:
            words += [f"--{name}", named(options[name], placeholder)]
    if regions := options.get("regions"):
        line = io.StringIO()
        csv.writer(line).writerow([regions] if isinstance(regions, str) else regions)
        words += ["--regions", line.getvalue().strip()]
    for name, value in (options.get("set") or {}).items():
        words += ["--set", f"{name}={value}"]
    return words
