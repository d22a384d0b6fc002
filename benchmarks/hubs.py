"""The figures in docs/hubs.md.

    python benchmarks/hubs.py clone DATA --out HUB
    python benchmarks/hubs.py scores DATA --out DIR [--variants all]

DATA holds FluSight's vintages.csv.gz, tasks.json, locations.csv and forecasts.csv.gz, the same for
COVID-19 in covid/, and history/ilinet.csv.gz. Scores are over the ensemble's, on the 50 states and
DC, at horizons 0 to 3, in every round that forecasts.csv.gz has.
"""

import argparse
import shutil
import time
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import epiloop
from epiloop.analysis.hubs import paths, regression
from epiloop.data_pipeline.revisions import Revisions

VOLUNTARY = ("2024-05-01", "2024-10-31")  # hospitals need not report: these weeks are not scored
WITHOUT = {
    "season": ("season", "season_so_far", "height_by_season", "height"),
    "levels": (
        "height",
        "saturation",
        "height_by_season",
        "local_height",
        "local_spent",
        "height_by_slope",
    ),
}


def clone(data: Path, out: Path) -> Path:
    """Lay out a hub, with each version in full."""
    for name in ("hub-config/tasks.json", "auxiliary-data/locations.csv"):
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(data / Path(name).name, out / name)
    changes = pd.read_csv(data / "vintages.csv.gz", dtype={"location": str})
    versions = [
        changes[changes["as_of"] <= day]
        .drop_duplicates(["location", "date"], keep="last")
        .assign(as_of=day)
        for day in changes["as_of"].unique()
    ]
    table = pd.concat(versions).rename(columns={"date": "target_end_date", "value": "observation"})
    table["target"] = pd.read_csv(data / "forecasts.csv.gz", nrows=1)["target"].item()
    (out / "target-data").mkdir(exist_ok=True)
    table.to_csv(out / "target-data/time-series.csv", index=False)
    return out


def _vary(stack: ExitStack, part: str) -> None:
    """Hold some coefficients at 0, or learn no revisions."""
    prior, held = regression._prior, np.isin(list(regression.PRIOR_SD), WITHOUT.get(part, ()))

    def narrowed(steps: int) -> tuple[np.ndarray, np.ndarray]:
        mean, precision = prior(steps)
        return np.where(held, 0, mean), np.where(held, 1e12, precision)

    stack.enter_context(patch.object(regression, "_prior", narrowed))
    if part == "late reports":
        none = lambda versions, *_, **__: Revisions(*np.zeros((2, *versions[0].shape)))  # noqa: E731
        stack.enter_context(patch.object(paths, "learn_revisions", none))


def score(data: Path, hub: Path, history: Path | None, first: int, name: str) -> None:
    theirs = pd.read_csv(data / "forecasts.csv.gz", dtype={"location": str})
    if not (file := hub / "ensemble.parquet").exists():
        theirs[theirs["model_id"].str.endswith("ensemble")].to_parquet(file)
    dates, began = sorted(theirs["reference_date"].unique())[first:], time.process_time()
    with ExitStack() as stack:
        _vary(stack, name)
        weeks = epiloop.validate.backtest(hub, dates=dates, history=history, against=file).tables[
            "weeks"
        ]
    weeks = weeks[(weeks["region"] != "72") & ~weeks["target_end_date"].between(*VOLUNTARY)]
    own, other = (weeks[weeks["forecast"].str.contains(x)] for x in ("epiloop", "ensemble"))
    both = own.merge(other, on=["date", "region", "target_end_date"], suffixes=("", "_theirs"))
    for year, rows in both.groupby((both["date"] - pd.DateOffset(months=7)).dt.year):
        sums = rows.groupby("date")[["wis_log", "wis_log_theirs", "wis", "wis_theirs"]].sum()
        ahead = rows.groupby("horizon")[["wis_log", "wis_log_theirs"]].sum()
        logs, counts = (sums[x].sum() / sums[f"{x}_theirs"].sum() for x in ("wis_log", "wis"))
        print(
            f"{hub.name} {year}, without {name}: {len(sums)} rounds, logs {logs:.3f}, counts "
            f"{counts:.3f}, worst round {(sums['wis_log'] / sums['wis_log_theirs']).max():.2f}, "
            f"inside 50% {rows['inside_50'].mean():.1%}, 95% {rows['inside_95'].mean():.1%}, "
            f"logs by horizon {(ahead['wis_log'] / ahead['wis_log_theirs']).round(2).tolist()}"
        )
    print(f"  {time.process_time() - began:.0f} CPU seconds", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["clone", "scores"])
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--variants", choices=["all"])
    options = parser.parse_args()
    data, out, ili = options.data, options.out, options.data / "history/ilinet.csv.gz"
    if options.part == "clone":
        clone(data, out)
    else:
        score(data / "covid", clone(data / "covid", out / "covid"), None, 1, "history")
        flu = clone(data, out / "flu")
        for name in [
            "nothing",
            *(["history", "late reports", *WITHOUT] * bool(options.variants)),
        ]:
            score(data, flu, None if name == "history" else ili, 0, name)
