"""The tracker's figures in docs/tracker.md. Each part resumes in its --out folder.

    python benchmarks/tracker.py scores HUB --out DIR [--dates A,B] [--set response=0]
    python benchmarks/tracker.py times HUB --out DIR
    python benchmarks/tracker.py steps --out DIR
    python benchmarks/tracker.py steady --out DIR

HUB holds as_of/DATE.csv.gz, truth.csv.gz and forecasts.csv.gz from the European COVID-19 Forecast
Hub. Everything is fitted and forecast by the plain commands, each in a process of its own.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import epiloop
from epiloop.analysis.forecasting.trends import trends
from epiloop.analysis.hubs import files as hub_files
from epiloop.analysis.synthetic.renewal import LAST, renewal_epidemic, step
from epiloop.analysis.validation.hub_scores import score_tables, scored_weeks

CHOSEN_ON = ["2021-03-08", "2021-05-03", "2021-06-28", "2021-08-23", "2021-10-18"]
# R before and after, the days since the step, infections on the quietest day, reporting noise.
STEPS = [
    (*change, fewest, noise)
    for change in [(0.8, 1.3, 14), (0.8, 1.3, 31), (1.3, 0.8, 19), (1.3, 0.8, 42)]
    for fewest, noise in [(150, 0.2), (3000, 0.1), (3000, 0.0)]
]


def command(out: Path, *words: object) -> dict[str, float]:
    """Run a command into `out` unless that was done, and return its wall and CPU seconds."""
    record = out.with_name(f"{out.name}.seconds.json")
    if not record.exists():
        began, used = time.perf_counter(), sum(os.times()[2:4])
        arguments = [sys.executable, "-m", "epiloop", *map(str, words), "--out", str(out)]
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.with_name(f"{out.name}.log").open("w") as log:
            subprocess.run(arguments, check=True, stdout=log, stderr=log)
        seconds = {"wall": time.perf_counter() - began, "cpu": sum(os.times()[2:4]) - used}
        record.write_text(json.dumps(seconds))
    return json.loads(record.read_text())


def fit(out: Path, data: Path, *words: object) -> dict[str, object]:
    seconds = command(out, "fit", data, "--model", "tracker", *words)
    converged = json.loads((out / "run.json").read_text())["diagnostics"]["converged"]
    return {"run": out.name, **{k: round(x, 1) for k, x in seconds.items()}, "converged": converged}


def scores(hub: Path, out: Path, dates: list[str], changes: list[str]) -> None:
    dates = dates or sorted(path.name[:10] for path in (hub / "as_of").glob("*.csv.gz"))
    for date in dates:
        print(fit(out / date, hub / "as_of" / f"{date}.csv.gz", *changes), flush=True)
        until = (pd.Timestamp(date) + pd.Timedelta(days=26)).date()
        command(out / f"{date}-forecast", "forecast", out / date, "--until", until, "--hubverse")
    panel = epiloop.open_run(out / dates[0]).panel
    files = [*(out / f"{date}-forecast/hubverse.csv" for date in dates), hub / "forecasts.csv.gz"]
    table = pd.concat([hub_files.read_forecasts(file, panel) for file in files])
    table["forecast"] = table["forecast"].replace({"hubverse": "tracker"})
    table["date"] = table["first_week"] - pd.Timedelta(days=5)
    weeks = scored_weeks(table, hub_files.read_truth(hub / "truth.csv.gz", panel), "tracker")
    chosen = weeks["date"].isin(pd.to_datetime(CHOSEN_ON))
    parts = {"Chosen on": weeks[chosen], "Kept aside": weeks[~chosen], "All": weeks}
    for title, part in parts.items():
        if len(part):
            print(f"\n{title}: {part['date'].nunique()} dates")
            print(score_tables(part, "tracker")["backtest"].round(3).to_string(index=False))


def times(hub: Path, out: Path) -> None:
    """Time a first fit, which fills the compilation caches, and then each job of a usual week."""
    data, before = hub / "as_of" / "2021-09-20.csv.gz", ("--until", "2021-09-11")
    for name, *words in [
        ("last-week", *before),
        ("from-nothing",),
        ("update", "--init", out / "last-week"),
        ("one-region-last-week", "--regions", "DEU", *before),
        ("one-region", "--regions", "DEU"),
    ]:
        print(fit(out / name, data, *words), flush=True)
    print(epiloop.open_run(out / "update").compare(epiloop.open_run(out / "from-nothing")).verdict)


def steps(out: Path) -> None:
    """Fit each epidemic alone, so that none learns the day of its step from another."""
    rows = []
    for seed, (before, after, days_ago, fewest, noise) in enumerate(STEPS):
        number, rng = step(before, after, days_ago), np.random.default_rng(seed)
        table = renewal_epidemic("Atlantis", number, rng, fewest=fewest, noise=noise)
        run = epiloop.fit(table, model="tracker", out=out / str(seed))
        found = pd.read_csv(out / f"{seed}/by-date.csv", parse_dates=["date"])
        found = found[found["variable"] == "reproduction_number"]
        truth = number[(found["date"] - LAST).dt.days - 1]
        inside = (found["lower"] <= truth) & (truth <= found["upper"])
        direction = pd.read_csv(out / f"{seed}/trends.csv")["direction"].item()
        width = (found["upper"] - found["lower"]).mean()
        rows.append([*STEPS[seed], inside.mean(), width, direction, run.diagnostics.converged])
    columns = "before after days_ago fewest noise inside width direction converged"
    results = pd.DataFrame(rows, columns=columns.split())
    print(results.round(3).to_string(index=False))
    print(f"R's 95% intervals hold the truth on {results['inside'].mean():.1%} of days.")


def steady(out: Path) -> None:
    """Fit ten weeks of growth or decline by 2.5% a day, around 300 a day, each alone."""
    rows, days = [], np.arange(-35, 35)
    forms = [
        ("cases", 1, "covid-19"),
        ("admissions", 1, "covid-19"),
        ("admissions", 7, "influenza"),
    ]
    for seed, ((series, period, disease), growth, noise) in enumerate(
        itertools.product(forms, (-0.025, 0.025), (0.0, 0.1, 0.2))
    ):
        rng = np.random.default_rng(seed)
        counts = rng.poisson(300 * np.exp(growth * days) * rng.lognormal(0, noise, len(days)))
        dates = pd.date_range(end=LAST, periods=len(days) // period, freq=f"{period}D")
        table = pd.DataFrame({"date": dates, series: counts.reshape(-1, period).sum(axis=1)})
        run = epiloop.fit(table.assign(region="Atlantis"), model="tracker", disease=disease)
        found = trends(run.problem(), run.posterior).iloc[0]
        shown = found[["direction", "probability_rising", "reproduction_number", "growth_rate"]]
        rows.append({"series": series, "days": period, "growth": growth, "noise": noise, **shown})
        print(rows[-1], flush=True)
    out.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows).to_csv(out / "steady.csv", index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["scores", "times", "steps", "steady"])
    parser.add_argument("hub", type=Path, nargs="?")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--dates", type=lambda text: text.split(","), default=[])
    parser.add_argument("--set", action="append", default=[])
    options = parser.parse_args()
    if options.part in ("steps", "steady"):
        {"steps": steps, "steady": steady}[options.part](options.out)
    elif options.hub is None:
        parser.error(f"{options.part} needs HUB")
    elif options.part == "times":
        times(options.hub, options.out)
    else:
        scores(options.hub, options.out, options.dates, [f"--set={x}" for x in options.set])
