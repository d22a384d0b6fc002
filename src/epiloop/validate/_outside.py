"""The checks of an estimate against outside evidence. They fit nothing."""

from collections.abc import Sequence
from dataclasses import replace

from epiloop._data import Data, Evidence, is_raw
from epiloop._points import Params, problem_at
from epiloop._projecting import Fitted, open_fitted
from epiloop._result import Fit, as_fit, is_run
from epiloop.analysis.estimates.findings import Findings
from epiloop.analysis.results import Results, check_folder, deliver
from epiloop.analysis.validation import serology as serologies
from epiloop.analysis.validation.evidence import validate_evidence
from epiloop.data_pipeline.evidence.files import read_evidence, read_surveys
from epiloop.data_pipeline.files import DateLike, StrPath
from epiloop.data_pipeline.schema import no_evidence
from epiloop.models.record import Model
from epiloop.validate._studies import listed

_TABLES = ("scores", "by-region", "evidence", "by-year", "evidence-by-year")


def _estimate(
    source: Fit | Data,
    params: Params | None,
    model: str | Model | None,
    regions: Sequence[str] | None,
    reading: StrPath | None,
) -> Fitted:
    """Return a run; or given parameters, by default the published ones, on the source's data."""
    if is_run(source) and params is None:
        return open_fitted(source, model=model, regions=regions)
    data = as_fit(source).panel if isinstance(source, Fit) or is_run(source) else source
    params, own = "published" if params is None else params, reading if is_raw(data) else None
    return Fitted(*problem_at(data, params, model=model, regions=regions, reading=own), Findings())


def evidence(
    source: Fit | Data,
    evidence: Evidence,
    *,
    since: DateLike | None = None,
    until: DateLike | None = None,
    params: Params | None = None,
    regions: Sequence[str] | None = None,
    model: str | Model | None = None,
    reading: StrPath | None = None,
    encoding: str | None = None,
    out: StrPath | None = None,
) -> Results:
    """Score a run's true totals against surveys and excess deaths that it did not see.

    Parameters
    ----------
    source, params
        A `Fit` or run folder; or data with parameters as for `simulate`, by default `published`.
    evidence
        Files or DataFrames of surveys or excess deaths.
    since, until
        The days over which excess deaths are added up: by default from 2020-03-01 to the run's
        last.
    regions, model
        The regions to score, and your own model if the run used one.
    reading, encoding
        How the files are read, as for `prepare`.
    out
        A folder for the results.

    Returns
    -------
    Results
        The tables are `scores`, `by-year`, `by-region`, `evidence` and `evidence-by-year`.

    Examples
    --------
    >>> import pandas as pd
    >>> survey = pd.DataFrame({"region": ["Brisca"], "kind": "seroprevalence", "value": 0.05})
    >>> survey = survey.assign(start="2020-08-01", end="2020-08-14", sample_size=4000)
    >>> scores = epiloop.validate.evidence("runs/demo", survey).tables["scores"]
    """
    if out is not None:
        check_folder(out, [*(f"{name}.csv" for name in _TABLES), "evidence.png"])
    problem, estimate, findings = _estimate(source, params, model, None, reading)
    given = params is not None or not is_run(source)
    if given and problem.model.evidence_on_request:  # so they did not see what the data hold
        problem = replace(problem, panel=replace(problem.panel, evidence=no_evidence()))
    rows = read_evidence(evidence, problem.panel, encoding, reading)
    rows = rows[rows["region"].isin(problem.panel.select(regions).regions)]
    return deliver(validate_evidence(problem, estimate, rows, since, until), out, *findings.lines())


def serology(
    source: Fit | Data,
    surveys: StrPath,
    *,
    lag: int = 0,
    leave_out: Sequence[str] = (),
    params: Params | None = None,
    regions: Sequence[str] | None = None,
    model: str | Model | None = None,
    reading: StrPath | None = None,
    encoding: str | None = None,
    out: StrPath | None = None,
) -> Results:
    """Compare the share of people infected with antibody surveys.

    Parameters
    ----------
    source, params, regions, model, reading, encoding, out
        As for `evidence`.
    surveys
        A file with `region`, `from` and `until`; and `prevalence`, `lower` and `upper`, or `tested`
        and `positive`.
    lag
        The days from infection to antibodies.
    leave_out
        Studies in the file to pass over.

    Returns
    -------
    Results
        The table `serology` has each `survey` beside the `model`'s share, and their `ratio`.

    Examples
    --------
    >>> with open("surveys.csv", "w") as file:
    ...     print("region,from,until,tested,positive", file=file)
    ...     print("Brisca,2020-08-01,2020-08-14,4000,200", file=file)
    >>> check = epiloop.validate.serology("runs/demo", "surveys.csv")
    >>> len(check.tables["serology"])
    1
    """
    table = read_surveys(surveys, listed(leave_out) or (), encoding, reading)
    if out is not None:
        check_folder(out)
    problem, estimate, findings = _estimate(source, params, model, regions, reading)
    return deliver(serologies.serology(problem, estimate, table, lag=lag), out, *findings.lines())
