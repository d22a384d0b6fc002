"""Gather a fit's findings, or read them back from its run folder."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import xarray as xr

from epiloop.analysis.estimates import checks, misses, recency, series
from epiloop.analysis.estimates.findings import (
    BEYOND_MODEL,
    NOTE,
    SAMPLING,
    VERDICT,
    WARNING,
    WHOLE_FIT,
    Finding,
    Findings,
)
from epiloop.analysis.estimates.paths import DRAWS, model_variables, standard_variables
from epiloop.analysis.estimates.pointwise import fitted_evidence
from epiloop.analysis.estimates.support import missed_evidence, skipped_surveys
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import parse_date
from epiloop.data_pipeline.panel import Panel
from epiloop.inference.diagnostics.verdict import Diagnostics, diagnose
from epiloop.inference.posterior import Posterior
from epiloop.models.choices.catalogue import BUILT_IN
from epiloop.models.choices.recipe import Recipe
from epiloop.models.problems.problem import Problem
from epiloop.models.record import Model
from epiloop.models.simulation import simulate

_DRAWS = 16  # enough for the median of a curve


def review(
    problem: Problem,
    posterior: Posterior,
    diagnostics: Diagnostics,
    left_out: Mapping[str, str] | None = None,
    until: Any = None,
) -> Findings:
    """Return all that there is to say about a fit. `until` is the user's last day of data."""
    opening = [
        *(Finding(WHOLE_FIT, WARNING, "model", text) for text in problem.model.warnings),
        *_left_out(left_out or {}),
    ]
    if problem.model.timeline:
        found = [*opening, *series.findings(problem, posterior), *_sampling(diagnostics)]
        return _named(problem.panel) + found
    # The variables are the report's, so that the two share a compilation.
    curves = simulate(problem, posterior.parameters(_DRAWS), standard_variables(problem))
    curves = curves.median("draw", skipna=False)
    fitted = (
        fitted_evidence(problem, posterior.parameters(DRAWS)) if len(problem.evidence) else None
    )
    found = [
        *opening,
        *recency.until_past_data(problem, None if until is None else parse_date(until, "until")),
        *checks.about_shared(problem, posterior),
        *(Finding(key, NOTE, "data", text) for key, text in problem.notes),
        *_beyond(problem.model, problem.panel),
        *skipped_surveys(problem),
        *recency.few_days(problem),
        *recency.last_zeros(problem),
        *recency.unfitted_ends(problem),
        *recency.lost_track(problem, curves),
        *misses.unexplained(problem, curves),
        *checks.implausible(problem, posterior, fitted),
        *misses.below_reports(problem, posterior, curves),
        *(() if fitted is None else missed_evidence(fitted)),
        *checks.rival_peaks(posterior, problem),
        *_sampling(diagnostics),
    ]
    return _named(problem.panel) + found


def point_posterior(problem: Problem, point: xr.Dataset) -> Posterior:
    """Return given parameters, with their totals, in the form of a best fit."""
    names = [name for name in problem.model.totals if name in model_variables(problem)]
    run = simulate(problem, point, list({*standard_variables(problem), *names}))
    best = point.assign(run.isel(date=-1, drop=True)[names]).assign_attrs(totals=" ".join(names))
    return Posterior(best.expand_dims(["chain", "draw"]), {}, best)


def review_point(problem: Problem, point: xr.Dataset) -> Findings:
    """Return the findings on given parameters, such as the published ones."""
    posterior = point_posterior(problem, point)
    return review(problem, posterior, diagnose(posterior)).without(VERDICT)


def recorded(
    manifest: Mapping[str, Any],
    panel: Panel,
    diagnostics: Diagnostics,
    problem: Callable[[], Problem] | None = None,
) -> Findings:
    """Return the findings in `run.json`, with the verdict that `diagnostics` give today.

    Format 1 kept only some warnings. The others are added, as far as they need no simulation,
    and so is what is beyond a built-in model, of which earlier releases said nothing.
    """
    beyond = []
    known = {entry["kind"] for entry in manifest.get("findings", ())}
    ours = manifest.get("model") in BUILT_IN and not manifest.get("settings", {}).get("own_model")
    if ours and BEYOND_MODEL not in known:
        options = manifest.get("settings", {}).get("options", {})
        beyond = _beyond(Recipe(manifest["model"], options=options).record(), panel)
    if "findings" in manifest:
        stored = [
            Finding(**x) for x in manifest["findings"] if x["kind"] not in (SAMPLING, VERDICT)
        ]
        return _named(panel) + beyond + stored + _sampling(diagnostics)
    kept = [x for x in manifest.get("warnings", ()) if not x["text"].startswith("has no result")]
    found = [
        *beyond,
        *_left_out(manifest["data"].get("left_out", {})),
        *(Finding(entry["region"], WARNING, "recorded", entry["text"]) for entry in kept),
    ]
    if problem is not None:
        with suppress(InputError):  # a user's model that was not given again
            found += recency.unfitted_ends(problem())
    return _named(panel) + found + _sampling(diagnostics)


def _named(panel: Panel) -> Findings:
    return Findings(names=panel.constants["name"].to_dict())


def _beyond(model: Model, panel: Panel) -> list[Finding]:
    return [
        Finding(x.region, WARNING if x.grave else NOTE, BEYOND_MODEL, x.reason, x.advice)
        for x in (model.limits(panel) if model.limits else ())
    ]


def _left_out(reasons: Mapping[str, str]) -> list[Finding]:
    return [Finding(key, NOTE, "left_out", f"is left out: {why}.") for key, why in reasons.items()]


def _sampling(diagnostics: Diagnostics) -> Iterator[Finding]:
    for region, reason in diagnostics.reasons.items():
        failed = diagnostics.by_region["verdict"][region] == "failed"
        advice = "The totals leave it out. Check its data, or try more --restarts." * failed
        yield Finding(region, WARNING, SAMPLING, reason, advice)
    doubtful = diagnostics.converged is False or diagnostics.depends_on_search
    level = WARNING if doubtful else NOTE
    yield Finding(WHOLE_FIT, level, VERDICT, diagnostics.headline, " ".join(diagnostics.notes))
