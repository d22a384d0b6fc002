"""Whole fits from nothing: time, memory and convergence.

Run as `python benchmarks/fits.py ROW... [--out FOLDER] [-- OPTIONS FOR FIT]`. Each row is the
command `epiloop fit` in a fresh process with an empty compilation cache. Its figures are read from
the run folder, so with PYTHONPATH naming another release's `src`, this measures that release.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import xarray as xr

EIGHT = "BHR,CUB,DEU,ITA,MYS,NOR,RWA,SWE"
SIXTEEN = f"{EIGHT},COL,CAN,ETH,FRA,IND,JPN,PER,USA"
ROWS = {
    "burden": "nations-2020 --model burden",
    "burden-1": "nations-2020 --model burden --regions PER",
    "nations": "nations-2020",
    "nations-16": f"nations-2020 --regions {SIXTEEN} --draws 300 --shared estimate",
    "correlated-8": f"nations-2020 --regions {EIGHT} --likelihood correlated --shared sample",
    "correlated-held": f"nations-2020 --regions {EIGHT} --likelihood correlated --shared estimate",
}
COLUMNS = (
    "Fit", "Wall, s", "CPU, s", "Memory, MB", "Draws", "Converged", "Unsound regions",
    "After a divergence", "Median ESS", "ESS/s", "Gradients/ESS", "True cases, M", "True deaths, k",
)  # fmt: skip


def _interval(summary: pd.DataFrame, variable: str, unit: float) -> str:
    row = summary[summary["region"].isna() & (summary["variable"] == variable)].iloc[0]
    return "{:.1f} ({:.1f} to {:.1f})".format(*row[["median", "lower", "upper"]] / unit)


def measure(name: str, options: list[str], out: Path) -> list[object]:
    command = [sys.executable, "-c", "from epiloop.cli import main; main()", "fit"]
    command += [*ROWS[name].split(), *options, "--out", str(out)]
    with tempfile.TemporaryDirectory() as cache:
        cold = {"EPILOOP_CACHE": cache, "JAX_COMPILATION_CACHE_DIR": cache}
        began = time.monotonic()
        process = subprocess.Popen(command, env=os.environ | cold, stdout=sys.stderr)
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.monotonic() - began
    if status:
        sys.exit(f"The fit {name} failed.")
    summary = pd.read_csv(out / "summary.csv")
    regional = summary.dropna(subset="region")
    ess = regional["ess_bulk"][~regional["variable"].str.startswith("true_")].median()
    with xr.open_dataset(out / "posterior.nc", group="sample_stats", engine="h5netcdf") as stats:
        diverging, draws = float(stats["region_diverging"].mean()), stats.sizes["draw"]
        gradients = float(stats["n_steps"].sum(["chain", "draw"]).median())
    return [
        " ".join([name, *options]),
        round(wall),
        round(usage.ru_utime + usage.ru_stime),
        usage.ru_maxrss // (2**20 if sys.platform == "darwin" else 2**10),
        draws,
        json.loads((out / "run.json").read_text())["diagnostics"]["converged"],
        (regional.groupby("region")["r_hat"].max() >= 1.05).sum(),
        f"{diverging:.2%}",
        round(ess),
        f"{ess / wall:.2f}",
        round(gradients / ess),
        _interval(summary, "true_cases", 1e6),
        _interval(summary, "true_deaths", 1e3),
    ]


def main() -> None:
    words = [*sys.argv[1:], "--"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="+", choices=ROWS)
    parser.add_argument("--out", type=Path, help="keep the runs in this new folder")
    own, options = parser.parse_args(words[: words.index("--")]), words[words.index("--") + 1 : -1]
    if own.out and own.out.exists():
        parser.error(f"{own.out} exists, and its fits would resume instead of starting.")
    print(f"| {' | '.join(COLUMNS)} |\n{'| --- ' * len(COLUMNS)}|", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        for name in own.rows:
            row = measure(name, options, (own.out or Path(scratch)) / name)
            print(f"| {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    main()
