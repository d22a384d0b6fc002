"""A model's true totals for 2020 to 2022, against the targets for states and countries.

Run as `python benchmarks/pandemic.py DATA OUT [STEP...]`. DATA holds `pandemic/`, `evidence/` and
`public/`, and serves as EPILOOP_DATA. Each fit has a run folder in OUT, so the same command
resumes. A fit has reports, excess deaths, vaccinations and variants. Only the folds have surveys.

    states        the states to 2022: surveys by year, totals below reports, time and memory
    countries     the same for every country, with England's infections and WHO's deaths
    state-folds   a third of the surveyed states at a time, given the others' surveys
    nation-folds  the same for the countries of nations-2020
    hindsight     how far 2021 and 2022 move the infections of 2020
    seeds         the totals with another seed
    demo          its time and its warnings

`--run FOLDER` scores a run that you have, for one of `states` and `countries`. The figures go to
the terminal and to OUT/pandemic.csv. `--options="--method map"` goes to every fit. With `--regions`
or a best fit, the figures only try the script.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import epiloop
from epiloop.analysis.estimates.paths import as_draws, population
from epiloop.analysis.estimates.totals import totals_table
from epiloop.analysis.validation.evidence import SLACK, SURVEYS, by_region, compare
from epiloop.data_pipeline.evidence.files import read_evidence
from epiloop.models.simulation import simulate

FOLDS, DRAWS = 3, 400
END_OF_2020, LAST_DAY = "2020-12-31", "2022-12-31"
ERROR_FACTORS = {
    "states": {2020: (1.45, 1.3), 2021: (1.35, 1.2), 2022: (1.25, 1.15)},
    "state-folds": {2020: (1.35, 1.2), 2021: (1.15, 1.1), 2022: (1.1, 1.07)},
    "countries": {2021: (1.6, 1.3), 2022: (1.4, 1.2)},
    "nation-folds": {None: (1.55, 1.3)},
}
"""By step and year, the target and the aim."""
MINUTES = {"states": 10, "countries": 30}


class Figure(NamedTuple):
    """What was measured, and the bounds that it should keep."""

    name: str
    measured: float
    least: float = np.nan
    most: float = np.nan
    aim: float = np.nan

    @property
    def verdict(self) -> str:
        if np.isnan(self.measured):
            return "not measured"
        if np.isnan([self.least, self.most]).all():
            return ""
        return "MISSED" if self.measured < self.least or self.measured > self.most else "met"


@dataclass(frozen=True)
class Bench:
    data: Path
    out: Path
    model: str
    options: Sequence[str]
    regions: Sequence[str] | None
    run: Path | None

    def reports(self, places: str) -> list[Path | str]:
        us, countries = self.data / "pandemic/us", self.data / "pandemic/countries"
        if places == "states":
            names = ("series.csv.gz", "regions.csv", "ages.csv", "excess_deaths.csv.gz")
            return [*(us / name for name in names), us / "variants.csv.gz"]
        names = ("tests.csv", "vaccinations.csv.gz", "variants.csv.gz")
        return ["jhu", "world-mortality", *(countries / name for name in names)]

    def surveys(self, places: str) -> list[Path]:
        if places == "states":
            return [self.data / "pandemic/us/serosurveys.csv"]
        later = [self.data / "pandemic/countries/serosurveys.csv"] * (places == "countries")
        return [self.data / "evidence/serosurveys.csv", *later]

    def chosen(self, places: str) -> list[str] | None:
        if self.regions is None:
            return None
        return [key for key in self.regions if key.startswith("US-") == (places == "states")]

    @property
    def places(self) -> list[str]:
        return [places for places in MINUTES if self.chosen(places) != []]

    def prepared(self, places: str, until: str = LAST_DAY) -> Path:
        if not (folder := self.out / f"data-{places}-{until}").exists():
            epiloop.prepare(self.reports(places), folder, regions=self.chosen(places), until=until)
        return folder

    def command(self, name: str, *words: object) -> dict[str, float]:
        """Run a fit in a process of its own. Return its cost, if one call did all the work."""
        folder, record = self.out / name, self.out / f"{name}.json"
        fresh, began = not folder.exists(), time.monotonic()
        arguments = [sys.executable, "-m", "epiloop", *map(str, words), "--out", str(folder)]
        with (self.out / f"{name}.log").open("a") as log:
            process = subprocess.Popen(arguments, stdout=log, stderr=log)
            _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode == 2 or not (folder / "summary.csv").exists():
            sys.exit(f"The fit {name} failed: see {log.name}.")
        if fresh:
            cost = {"minutes": (time.monotonic() - began) / 60, "GB": usage.ru_maxrss / 1e6}
            record.write_text(json.dumps(cost))
        return json.loads(record.read_text()) if record.exists() else {}

    def fit(self, name: str, data: object, *more: object) -> tuple[epiloop.Fit, dict[str, float]]:
        cost = self.command(name, "fit", data, "--model", self.model, *self.options, *more)
        return self.opened(self.out / name), cost

    def opened(self, folder: Path) -> epiloop.Fit:
        return epiloop.open_run(folder, self.model if ":" in self.model else None)

    def whole(self, places: str) -> tuple[epiloop.Fit, dict[str, float]]:
        return (self.opened(self.run), {}) if self.run else self.fit(places, self.prepared(places))


def against_surveys(step: str, table: pd.DataFrame) -> Iterator[Figure]:
    """Score the surveys in `compare`'s table that the fit did not see."""
    table = table[(table["kind"] == SURVEYS) & (table["left_out"] == "") & ~table["fitted"]]
    for year, (target, aim) in ERROR_FACTORS[step].items():
        own = by_region(table if year is None else table[table["year"] == year])
        name = f"error factor{f' in {year}' * bool(year)}, {len(own)} places"
        yield Figure(name, own["error_factor"].median(), most=target, aim=aim)
    slack, table = SLACK[SURVEYS], table.dropna(subset="lower")
    covered = table["value"].between(table["lower"] / slack, table["upper"] * slack)
    yield Figure(f"share covered, of {len(table)} surveys", covered.mean(), least=0.85)
    widest = 3 if step.startswith("state") else np.nan
    yield Figure("median upper / lower", by_region(table)["width"].median(), most=widest)


def converged(run: epiloop.Fit) -> float:
    return np.nan if run.diagnostics.converged is None else float(run.diagnostics.converged)


def by_date(run: epiloop.Fit, name: str, date: str) -> xr.DataArray:
    """Return a running total by draw and region."""
    found = simulate(run.problem(), as_draws(run.posterior, DRAWS), [name], dates=[date])
    return found[name].isel(date=0, drop=True)


def unaided(bench: Bench, places: str) -> Iterator[Figure]:
    run, cost = bench.whole(places)
    problem = run.problem()
    if (problem.evidence["kind"] == SURVEYS).any():
        sys.exit("This run was given surveys, so they cannot score it.")
    surveys = read_evidence(bench.surveys(places), run.panel)
    table = compare(problem, run.posterior, surveys)
    yield from against_surveys(places, table)
    # The model's form and priors were chosen on every second surveyed place, from the first.
    others = table[table["region"].isin(sorted(surveys["region"].unique())[1::2])]
    for figure in against_surveys(places, others):
        yield Figure(f"  of places that chose nothing: {figure.name}", figure.measured)
    totals = totals_table(problem, run.posterior).loc[problem.regions]
    below = (totals["true_cases"] < totals["reported_cases"]).sum()
    yield Figure("regions with fewer true than reported cases", below, most=0)
    fewest = 51 if places == "states" else 150
    yield Figure("regions with a result", totals["true_cases"].count(), least=fewest)
    yield Figure("converged", converged(run), least=1)
    yield Figure("minutes", cost.get("minutes", np.nan), most=MINUTES[places])
    yield Figure("peak memory, GB", cost.get("GB", np.nan), most=4)
    if places == "countries":
        yield from against_england(bench, run)
        yield from against_who(bench, run)


def against_england(bench: Bench, run: epiloop.Fit) -> Iterator[Figure]:
    table = pd.read_csv(bench.data / "pandemic/countries/england_infections.csv")
    england = table[table["date"] == "2022-11-30"].squeeze()
    found, seen = np.nan, england["infections_per_person"]
    if "GBR" in run.panel.regions and pd.Timestamp(england["date"]) in run.panel.dates:
        each = by_date(run, "true_cases", england["date"]) / population(run.problem())
        found = float(each.sel(region="GBR").median())
    yield Figure(f"UK infections a head by {england['date']}", found, seen / 1.3, seen * 1.3)


def against_who(bench: Bench, run: epiloop.Fit) -> Iterator[Figure]:
    """Compare deaths to the end of 2021, apart for the countries whose excess WHO only modelled."""
    who = pd.read_csv(bench.data / "evidence/who_excess_deaths.csv").query("year <= 2021")
    who = who.groupby("iso3").agg({"excess": "sum", "measured": "all"})
    deaths = by_date(run, "true_deaths", "2022-01-01").dropna("region")
    who = who[who.index.isin(deaths["region"].values)]
    name = f"million deaths in 2020-2021, all {deaths.sizes['region']} countries"
    yield Figure(name, float(deaths.sum("region").median()) / 1e6)
    groups = {
        "India": who.index == "IND",
        f"{who['measured'].sum()} countries that WHO measured": who["measured"],
        f"{(~who['measured']).sum()} countries that WHO modelled": ~who["measured"],
    }
    for group, own in ((group, who[kept]) for group, kept in groups.items() if kept.any()):
        ours = deaths.sel(region=list(own.index)).sum("region").median()
        yield Figure(f"million deaths, {group}", float(ours) / 1e6)
        yield Figure(f"WHO's million excess deaths, {group}", own["excess"].sum() / 1e6)


def folds(bench: Bench, step: str, places: str, data: object, *more: object) -> Iterator[Figure]:
    """Hide every third surveyed region, in the order of their keys, and pool the scores."""
    panel = epiloop.load(str(data), regions=bench.chosen(places))
    surveys, tables, verdicts = read_evidence(bench.surveys(places), panel), [], []
    surveyed = sorted(surveys["region"].unique())
    for fold in range(min(FOLDS, len(surveyed))):
        hidden, given = surveys["region"].isin(surveyed[fold::FOLDS]), f"{step}-{fold + 1}"
        surveys[~hidden].to_csv(path := bench.out / f"{given}.csv", index=False)
        run, _ = bench.fit(given, data, *more, *("--evidence", path) * bool((~hidden).any()))
        tables.append(compare(run.problem(), run.posterior, surveys[hidden]))
        verdicts.append(converged(run))
    yield from against_surveys(step, pd.concat(tables, ignore_index=True))
    yield Figure("share of folds converged", np.mean(verdicts), least=1)


def state_folds(bench: Bench) -> Iterator[Figure]:
    return folds(bench, "state-folds", "states", bench.prepared("states"))


def nation_folds(bench: Bench) -> Iterator[Figure]:
    some = ("--regions", ",".join(chosen)) if (chosen := bench.chosen("nations")) else ()
    return folds(
        bench, "nation-folds", "nations", "nations-2020", "--evidence", "world-mortality", *some
    )


def hindsight(bench: Bench) -> Iterator[Figure]:
    for places in bench.places:
        early, _ = bench.fit(f"{places}-2020", bench.prepared(places, END_OF_2020))
        then, now = (
            by_date(run, "true_cases", END_OF_2020).median("draw")
            for run in (early, bench.whole(places)[0])
        )
        steady = abs(now / then - 1) < 0.25
        name = f"share of {steady.size} {places} whose infections in 2020 move by under 25%"
        yield Figure(name, float(steady.mean()), least=0.9)


def seeds(bench: Bench) -> Iterator[Figure]:
    for places in bench.places:
        other, _ = bench.fit(f"{places}-seed-1", bench.prepared(places), "--seed", 1)
        runs = (bench.whole(places)[0], other)
        for name in ("true_cases", "true_deaths"):
            both = pd.concat([totals_table(x.problem(), x.posterior)[name] for x in runs], axis=1)
            apart = both.max(axis=1, skipna=False) / both.min(axis=1) - 1
            yield Figure(f"{name} of all {places}, gap between seeds", apart[""], most=0.1)
            yield Figure(f"share of {places} within 10%", (apart.drop("") <= 0.1).mean())


def demo(bench: Bench) -> Iterator[Figure]:
    yield Figure("minutes", bench.command("demo", "demo").get("minutes", np.nan), most=2)
    yield Figure("warnings", len(epiloop.open_run(bench.out / "demo").warnings), most=0)


STEPS = {
    "states": lambda bench: unaided(bench, "states"),
    "countries": lambda bench: unaided(bench, "countries"),
    "state-folds": state_folds,
    "nation-folds": nation_folds,
    "hindsight": hindsight,
    "seeds": seeds,
    "demo": demo,
}


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__.replace("%", "%%"))
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("steps", nargs="*")
    parser.add_argument("--model", default="burden")
    parser.add_argument("--options", type=shlex.split, default=[])
    parser.add_argument("--regions", type=lambda text: text.split(","), help="such as US-WA,CAN")
    parser.add_argument("--run", type=Path)
    given = parser.parse_args()
    if unknown := set(given.steps) - STEPS.keys():
        parser.error(f"no step is named {min(unknown)}")
    if given.run and given.steps not in (["states"], ["countries"]):
        parser.error("--run needs one step, states or countries")
    os.environ["EPILOOP_DATA"] = str(given.data.resolve())
    given.out.mkdir(parents=True, exist_ok=True)
    bench = Bench(given.data, given.out, given.model, given.options, given.regions, given.run)
    tables = []
    for step in given.steps or STEPS:
        figures = list(STEPS[step](bench))
        table = pd.DataFrame(figures).assign(verdict=[figure.verdict for figure in figures])
        text = table.to_string(index=False, na_rep="", float_format="{:.2f}".format)
        print(f"\n== {step}\n{text}", flush=True)
        tables.append(table.assign(step=step))
        pd.concat(tables).to_csv(given.out / "pandemic.csv", index=False)


if __name__ == "__main__":
    main()
