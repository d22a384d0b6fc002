"""The burden model's scores against surveys and excess deaths, and what its fits cost.

Run as `python benchmarks/burden.py DATA OUT [STEP...]`. DATA is a folder that holds
`evidence/serosurveys.csv`, `evidence/who_excess_deaths.csv`, `public/wmd/world_mortality.csv` and
`public/owid/owid-covid-data.zip`. Each fit has a run folder in OUT, so the same command resumes.

    published     the nations model's scores at the published estimates
    scores        91 countries with the World Mortality Dataset and no surveys
    hidden        deaths of the countries whose excess deaths were hidden
    first-survey  later surveys, given each country's first
    seeds         the totals of `scores` with another seed
    worlds        coverage of the true totals in five synthetic worlds
    one           a single country
    owid          every country of Our World in Data's file, to the end of 2020
"""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import epiloop
from epiloop._points import problem_at
from epiloop.analysis.synthetic.burden_world import burden_world
from epiloop.analysis.validation.evidence import (
    DEATHS,
    LEAST_SHARE,
    SURVEYS,
    compare,
    summary,
    validate_evidence,
)
from epiloop.data_pipeline.evidence.files import read_evidence
from epiloop.data_pipeline.schema import EVIDENCE_COLUMNS

DATA, OUT = (Path(name) for name in sys.argv[1:3]) if len(sys.argv) > 2 else sys.exit(__doc__)
MORTALITY = DATA / "public/wmd/world_mortality.csv"
YARDSTICKS = [DATA / "evidence/serosurveys.csv", DATA / "evidence/who_excess_deaths.csv"]
TOTALS = ["true_cases", "true_deaths"]


def fit(name: str, data: Any = "nations-2020", **options: Any) -> epiloop.Fit:
    wall, cpu = time.monotonic(), time.process_time()
    run = epiloop.fit(data, out=OUT / name, model="burden", **options)
    wall, cpu = time.monotonic() - wall, time.process_time() - cpu
    worst = run.diagnostics.by_region["r_hat"]
    print(
        f"{name}: {len(worst)} regions, {wall:.0f} s and {cpu:.0f} CPU-s in this call, "
        f"{run.posterior.size} draws, {(~(worst < 1.05)).sum()} regions unsound, "
        f"{float(run.posterior.stats['diverging'].mean()):.2%} of draws divergent, "
        f"{len(run.warnings)} warnings, converged: {run.diagnostics.converged}"
    )
    return run


def show(table: pd.DataFrame) -> None:
    print(table.to_string(index=False, float_format="{:.2f}".format), flush=True)


def score(run: epiloop.Fit, rows: pd.DataFrame | None = None, until: str | None = None) -> None:
    rows = read_evidence(YARDSTICKS, run.panel) if rows is None else rows
    results = validate_evidence(run.problem(), run.posterior, rows, until=until)
    results.write(OUT / f"{run.folder.name}-scores")
    show(results.tables["scores"])
    print(*(note for note in results.notes if note.startswith("Where")))


def at_published() -> pd.DataFrame:
    problem, point = problem_at("nations-2020", "published")
    return compare(problem, point, read_evidence(YARDSTICKS, problem.panel))


def published() -> None:
    show(summary(at_published()))


def scores() -> None:
    run = fit("world", evidence=MORTALITY)
    score(run)
    world = run.posterior.draws[TOTALS].sum("region").quantile([0.5, 0.025, 0.975])
    print((world.to_dataframe() / 1e6).round(2))


def hidden() -> None:
    """The fit has those countries alone, and no excess deaths at all."""
    table = at_published()
    regions = table["region"][table["kind"].eq(DEATHS) & table["left_out"].eq("")]
    score(fit("hidden", regions=list(regions)))


def first_survey() -> None:
    rows = read_evidence(YARDSTICKS[0], epiloop.load("nations-2020"))
    rows = rows[rows["value"].ge(LEAST_SHARE) & rows["risk_of_bias"].ne("high")]
    rows = rows.assign(middle=rows["start"] + (rows["end"] - rows["start"]) / 2)
    rows = rows[rows["kind"] == SURVEYS].sort_values(["middle", "end"])
    later = rows[rows["middle"] > rows.groupby("region")["middle"].transform("first")]
    first = rows[rows["region"].isin(later["region"])].drop_duplicates("region")
    given = [MORTALITY, first[EVIDENCE_COLUMNS]]
    score(fit("first-survey", regions=sorted(first["region"]), evidence=given), later)


def seeds() -> None:
    runs = fit("world", evidence=MORTALITY), fit("world-seed-1", evidence=MORTALITY, seed=1)
    for name in TOTALS:
        draws = [run.posterior.draws[name] for run in runs]
        world = [float(x.sum("region").median()) for x in draws]
        apart = np.exp(abs(np.log(np.divide(*(x.median(["chain", "draw"]) for x in draws)))))
        print(
            f"{name}: {world[0]:,.0f} and {world[1]:,.0f}, "
            f"{max(world) / min(world) - 1:.1%} apart; "
            f"{float((apart <= 1.25).mean()):.0%} of countries within 25%"
        )


def worlds() -> None:
    inside = []
    for seed in range(5):
        panel, _, truth = burden_world(seed)
        draws = fit(f"synthetic-{seed}", panel).posterior.draws
        for name in TOTALS:
            lower, upper = draws[name].quantile([0.025, 0.975], ["chain", "draw"]).to_numpy()
            inside += list(truth[name].between(lower, upper))
    print(f"{sum(inside)} of {len(inside)} intervals hold the truth: {np.mean(inside):.0%}")


def one() -> None:
    fit("one", regions=["Peru"], evidence=MORTALITY)


def owid() -> None:
    if not (prepared := OUT / "owid-data").exists():
        files = [DATA / "public/owid/owid-covid-data.zip", MORTALITY]
        epiloop.prepare(files, prepared, until="2020-12-31")
    score(fit("owid", prepared), until="2020-11-30")


STEPS = (published, scores, hidden, first_survey, seeds, worlds, one, owid)

if __name__ == "__main__":
    known = {step.__name__.replace("_", "-"): step for step in STEPS}
    if unknown := set(sys.argv[3:]) - known.keys():
        sys.exit(f"No step is named {min(unknown)}.\n\n{__doc__}")
    for name in sys.argv[3:] or known:
        print(f"\n== {name}", flush=True)
        known[name]()
