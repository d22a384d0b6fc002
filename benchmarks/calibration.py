"""Simulation-based calibration of a fit under its default stopping rule (Talts and others, 2018).

Run as `python benchmarks/calibration.py --out runs/calibration`. Each replicate draws a truth and
data for one region, fits them with no `draws` or `warmup`, and adds a line to `MODEL.jsonl`.
Every replicate counts, whatever its verdict. The same command resumes. To use two processes, give
one `--shard 1/2` and the other `--shard 2/2`; the last to end prints the tables of all replicates.

The ranks are uniform only if truth and reports come from the very density that is fitted:

- Scales, windows and weekday patterns are those of fixed stand-in reports, in every replicate.
- `tracker`'s truth, means included, is from its prior, and its reports from its own likelihood.
- `burden`'s prior includes its penalty and what it pays for following the stand-ins, so it cannot
  be drawn from directly. Its truths, shared values included, are picked from a long fit to no data.
- `burden`'s likelihoods take a variance from the datum itself, and so do not quite integrate to 1.
  Each week and one survey are drawn from them on a grid, and the whole world is then kept with a
  chance in proportion to the integrals. This happens before any fit.
"""

import argparse
import json
import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from epiloop import InputError, Observation, Panel
from epiloop.analysis.forecasting.forecast import Unobserved
from epiloop.analysis.synthetic.demo import empty_world
from epiloop.analysis.synthetic.truth import keeping_inputs
from epiloop.data_pipeline.schema import no_evidence, tidy_evidence
from epiloop.inference.diagnostics.verdict import diagnose
from epiloop.inference.posterior import Posterior
from epiloop.inference.run import infer
from epiloop.inference.settings import Settings
from epiloop.models import burden, tracker
from epiloop.models.correlated import OFFSET
from epiloop.models.observations import term_arguments
from epiloop.models.priors.prior import prior_draws
from epiloop.models.problems.problem import Problem
from epiloop.models.problems.terms import evidence_terms
from epiloop.models.quantities import Values
from epiloop.models.simulation import simulate

MODELS = {"tracker": (tracker.tracker(weeks=4), 4), "burden": (burden.MODEL, 8)}  # and weeks
LEVEL, BAND, BINS = 0.95, 0.99, 10
LOG_COUNTS = np.linspace(np.log(OFFSET), 25, 10_001)  # edges of cells of ln(count + OFFSET)
MOST_INTEGRAL = 1.25  # of a world's likelihood over all reports
SHARES = special.expit(np.linspace(-14, 9, 10_001))  # edges of cells of a survey's result
SURVEYED, PRIOR_DRAWS = 2000, 1000  # people, and draws a chain


def template(name: str) -> Problem:
    """Return the model on one region's stand-in reports, from which it keeps its inputs."""
    model, weeks = MODELS[name]
    world = empty_world(np.random.default_rng(0))
    dates = pd.date_range("2020-04-05", periods=7 * weeks, name="date", unit="ns")
    cases = (2000 if name == "burden" else 200) * np.exp(0.03 * np.arange(len(dates)))[None]
    series = {"cases": cases}
    if name == "burden":
        series |= {"deaths": 0.02 * cases, "tests": 20 * cases}
    coords = {"region": world.regions[:1], "date": dates}
    panel = Panel(
        xr.Dataset({k: (("region", "date"), x.round()) for k, x in series.items()}, coords),
        world.constants[:1].assign(population=1e8),
        synthetic=True,
    )
    if name == "burden":
        survey = {"region": world.regions[0], "kind": "seroprevalence", "start": dates[-1]}
        survey |= {"end": dates[-1], "value": 0.02, "sample_size": SURVEYED, "assay": "Roche"}
        panel = replace(panel, evidence=tidy_evidence(pd.DataFrame([survey])))
    return Problem(keeping_inputs(Problem(model, panel).model, panel), panel)


def on_grid(density: np.ndarray, edges: np.ndarray, rng: np.random.Generator) -> tuple[Any, float]:
    """Return one draw from a density that is given for each cell, and its integral."""
    below = np.r_[0, (density * np.diff(edges)).cumsum()]
    return np.interp(rng.random(1) * below[-1], below, edges), below[-1]


def weekly_reports(
    problem: Problem, o: Observation, v: Values, mean: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Draw a series week by week from its fitted density, and return that one's integral too."""
    terms, errors, integral = problem.terms[o.label], o.errors, 1.0
    totals, state = np.zeros(len(terms.value)), errors.first_state(Values(v, series=o.series))
    middles = (LOG_COUNTS[1:] + LOG_COUNTS[:-1]) / 2

    def scored(week: int, log_count: np.ndarray) -> tuple[Any, np.ndarray]:
        data = {name: x[week] for name, x in terms.data.items()}
        if data["used"].all():
            data |= errors.prepare(np.exp(log_count) - OFFSET, np.ones(len(log_count), bool))
        own, expected = term_arguments(o, v, terms.of(mean)[week], data)
        after, innovation = errors.update(own, state, expected, data)
        return after, np.exp(np.asarray(errors.term_density(own, innovation, data)) + log_count)

    for week, used in enumerate(terms.data["used"][:, 0]):
        drawn = LOG_COUNTS[:1]
        if used:
            drawn, own = on_grid(scored(week, middles)[1], LOG_COUNTS, rng)
            integral *= own
        totals[week], state = np.exp(drawn[0]) - OFFSET, scored(week, drawn)[0]
    return (totals / terms.data["days"][:, 0])[errors.terms(len(mean))], integral


def survey_result(
    problem: Problem, o: Observation, v: Values, mean: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Draw the one survey from its fitted density, and return that one's integral too."""
    middles = (SHARES[1:] + SHARES[:-1]) / 2
    rows = problem.evidence.iloc[0 * np.arange(len(middles))]
    rows = rows.assign(value=middles, term=np.arange(len(middles)))
    data = evidence_terms(o, rows, problem.panel, problem.clock.first).data
    found = problem.terms[o.label].of(mean)[0]
    own, expected = term_arguments(o, v, found, data, dict.fromkeys(o.also, found))
    density = o.errors.term_density(own, o.errors.update(own, (), expected, data)[1], data)
    return on_grid(np.exp(np.asarray(density))[:, 0], SHARES, rng)


@cache
def without_data(problem: Problem) -> xr.Dataset:
    """Return draws from all that the density has besides the data."""
    empty = Unobserved.of(replace(problem, panel=replace(problem.panel, evidence=no_evidence())))
    prior = infer(empty, Settings(draws=PRIOR_DRAWS))
    worst = diagnose(prior).by_region.iloc[0]
    print(f"The prior has R-hat {worst['r_hat']:.3f}, and {worst['ess_bulk']:.0f} effective draws.")
    return prior.parameters().drop_vars([*prior.totals, *prior.held]).assign(prior.held)


def with_reports(problem: Problem, reports: dict[str, np.ndarray]) -> Panel:
    days = len(problem.panel.dates)
    series = {name: (("region", "date"), x[None, -days:]) for name, x in reports.items()}
    return replace(problem.panel, series=problem.panel.series.assign(series))


def draw_world(problem: Problem, rng: np.random.Generator) -> tuple[xr.Dataset, Panel]:
    """Return a truth, and its data."""
    if problem.model.likelihood.pointwise:
        truth = prior_draws(problem, rng, 1).isel(chain=0, draw=0, drop=True)
        run = simulate(problem, truth, (), reports=rng)
        return truth, with_reports(problem, {str(name): x.values[0] for name, x in run.items()})
    truths = without_data(problem)
    while True:
        truth, data, integral = truths.isel(draw=rng.integers(truths.sizes["draw"])), {}, 1.0
        run = simulate(problem, truth, [o.mean for o in problem.observations])
        v = Values(problem.dynamics.built_in() | {k: x.values for k, x in truth.items()})
        for o in problem.observations:
            draw = survey_result if o.meets else weekly_reports
            data[o.series], own = draw(problem, o, v, run[o.mean].values.T, rng)
            integral *= own
        if integral > MOST_INTEGRAL:
            raise RuntimeError(f"A likelihood integrates to {integral:.3f}: raise MOST_INTEGRAL.")
        if rng.random() * MOST_INTEGRAL < integral:
            evidence = problem.panel.evidence.assign(value=data.pop("seroprevalence"))
            return truth, replace(with_reports(problem, data), evidence=evidence)


def totals_of(
    problem: Problem, parameters: xr.Dataset, rng: np.random.Generator
) -> dict[str, xr.DataArray]:
    """Return the model's totals. `tracker` has none, so these are what its users quote."""
    if names := problem.model.totals:
        run = simulate(problem, parameters, names, dates=problem.dates[-1:])
        return {name: run[name] for name in names}
    seed = int(rng.integers(2**31))  # the last day's R feels the walk's next step, which is drawn
    run = simulate(problem, parameters, ["reproduction_number", "daily_infections"], seed=seed)
    now = {f"last_{name}": x.isel(date=-1) for name, x in run.items()}
    return now | {"infections": run["daily_infections"].sum("date")}


def compared(
    problem: Problem, truth: xr.Dataset, posterior: Posterior, rng: np.random.Generator
) -> dict[str, Any]:
    """Return each truth's rank among the draws, and whether each total's interval holds it."""
    draws = posterior.widened().parameters()
    true_totals = totals_of(problem, truth.expand_dims("draw"), rng)
    totals = {name: draws[name] for name in posterior.totals} or totals_of(problem, draws, rng)
    true = {name: x for name, x in truth.items() if name not in posterior.held} | true_totals
    found = dict(draws) | totals
    below = {name: int((found[name].values < x.item()).sum()) for name, x in true.items()}
    tails = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
    ends = {name: np.quantile(x, tails) for name, x in totals.items()}
    return {
        "ranks": {name: (n + rng.random()) / (posterior.size + 1) for name, n in below.items()},
        "inside": {k: bool(low <= true[k].item() <= high) for k, (low, high) in ends.items()},
    }


def replicate(base: Problem, seed: int, number: int) -> dict[str, Any]:
    rng, began = np.random.default_rng([seed, number]), time.process_time()
    truth, panel = draw_world(base, rng)
    problem = replace(base, panel=panel)
    row: dict[str, Any] = {"seed": seed, "replicate": number}
    drawn = time.process_time()
    try:
        posterior = infer(problem, Settings(seed=int(rng.integers(2**31))))
    except InputError as error:
        return row | {"status": f"failed: {error}", "ranks": {}, "inside": {}}
    row |= {"status": diagnose(posterior).status, "draws": posterior.size}
    row |= {"fit_seconds": time.process_time() - drawn} | compared(problem, truth, posterior, rng)
    return row | {"seconds": time.process_time() - began}


def finished(path: Path, seed: int) -> dict[int, dict[str, Any]]:
    rows = map(json.loads, path.read_text().splitlines() if path.exists() else ())
    return {row["replicate"]: row for row in rows if row["seed"] == seed}


def report(name: str, rows: list[dict[str, Any]]) -> None:
    """Print the tests. A fit that failed has no rank, and its intervals count as misses."""
    table, count = pd.DataFrame(rows), len(rows)
    ranks, inside = (pd.DataFrame(list(table[column])) for column in ("ranks", "inside"))
    print(f"\n## {name}: {count} replicates, {table['status'].value_counts().to_dict()}\n")
    if ranks.empty:
        return
    usual = table[["draws", "fit_seconds", "seconds"]].median()
    print("Medians: {:.0f} draws, {:.2f} CPU seconds a fit, {:.2f} a replicate.\n".format(*usual))
    print(f"| Ranks of | Mean | Kolmogorov-Smirnov p | χ² p, {BINS} bins |\n{'| --- ' * 4}|")
    least = 1.0
    for quantity, column in ranks.items():
        column = column.dropna()
        smooth = stats.kstest(column, "uniform").pvalue
        binned = stats.chisquare(np.histogram(column, BINS, (0, 1))[0]).pvalue
        least = min(least, smooth, binned)
        print(f"| {quantity} | {column.mean():.3f} | {smooth:.3f} | {binned:.3f} |")
    tests = 2 * ranks.shape[1]
    verdict = "consistent with uniform" if least * tests > 1 - BAND else "NOT UNIFORM"
    print(f"\nThe least of {tests} p is {least:.2g}: {verdict}, at {1 - BAND:.0%} by Bonferroni.\n")
    low, high = stats.binom.interval(BAND, count, LEVEL)
    print(f"| Total | Inside {LEVEL:.0%} | Binomial {BAND:.0%} band | Within it |\n{'| --- ' * 4}|")
    for total, held in inside.eq(True).sum().items():
        within = "yes" if low <= held <= high else "NO"
        print(f"| {total} | {held} of {count} | {low:.0f} to {high:.0f} | {within} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--shard", default="1/1", help="K/N: every Nth replicate, from the Kth")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    shard, shards = map(int, options.shard.split("/"))
    jax.config.update("jax_enable_x64", True)
    options.out.mkdir(parents=True, exist_ok=True)
    paths = {name: options.out / f"{name}.jsonl" for name in options.models}
    for name, path in paths.items():
        base, done = template(name), finished(path, options.seed)
        for number in range(shard - 1, options.replicates, shards):
            if number not in done:
                row = replicate(base, options.seed, number)
                with path.open("a") as file:
                    file.write(json.dumps(row) + "\n")
                print(f"{name} {number}: {row['status']}", flush=True)
    for name, path in paths.items():
        rows = finished(path, options.seed)
        if kept := [rows[number] for number in range(options.replicates) if number in rows]:
            report(name, kept)


if __name__ == "__main__":
    main()
