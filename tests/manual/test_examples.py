"""Every example of the README and the manual is run as it is written, but for these reductions.

- Each fit has 2 chains of 8 draws, 6 sweeps of warm-up and no restarts.
- `nations-2020` and `owid` have four countries.
- A hub's clone is an invented hub, and `epiloop explore` serves its page once.
- The SLURM script runs on this machine alone, as its page says that it can.
- The lines that install epiloop are left to `.ci/run`.

`writing-a-model.md` has a test of its own, at full size.
"""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from urllib.request import urlopen

import jax
import numpy as np
import pandas as pd
import pytest

import epiloop
from epiloop.analysis.explore.server import Serving
from epiloop.analysis.parameter_files import read_point
from epiloop.data_pipeline import load
from epiloop.data_pipeline.published.companions_transfer import read_interventions, read_sectors
from epiloop.inference.settings import Settings
from epiloop.models import nations
from epiloop.models.tracker.diseases import find_disease

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
SHORT = {"chains": 2, "draws": 8, "warmup": 6, "restarts": 0}
COUNTRIES = ["DEU", "GBR", "PER", "ESP"]
PUBLIC_FILES = (
    "public/who/WHO-COVID-19-global-data.csv",
    "public/sero/seroprevalence_final_raw.tsv",
    "evidence/serosurveys.csv",
    "evidence/hub/as_of",
    "evidence/hub/truth.csv.gz",
    "evidence/hub/forecasts.csv.gz",
)
SHOWN = {  # files that a page shows and no command of it reads
    "counts.csv": epiloop.load,
    "evidence.csv": lambda file: epiloop.load(northland(), evidence=file),
    "disease.toml": find_disease,
    "dates.csv": read_interventions,
    "sectors.csv": read_sectors,
    "parameters.out": lambda file: read_point(file, nations.MODEL, epiloop.load("nations-2020")),
}


def northland():
    days = pd.date_range("2020-08-01", "2020-10-31")
    cases = np.random.default_rng(0).poisson(400, len(days))
    return pd.DataFrame({"region": "Northland", "date": days, "cases": cases, "population": 5e6})


def weekly_reports(weeks):
    dates = pd.date_range("2024-01-06", periods=weeks, freq="7D")
    rows = pd.MultiIndex.from_product([["North", "South"], dates, ["RSV", "Influenza"]])
    table = rows.to_frame(index=False, name=["region", "date", "pathogen"])
    return table.assign(cases=np.random.default_rng(0).poisson(50, len(table)))


class Shell:
    """What the manual types that is no command of epiloop."""

    def line(self, words):
        if words[:2] == ["git", "clone"]:
            epiloop.synthetic_hub(words[-1].rpartition("/")[2])
        else:
            assert words[:4] == ["python3", "-m", "venv", ".venv"], f"Nothing runs {words}."

    def script(self, text):
        text = text.replace("srun ", "").replace("ib0", "lo")
        text = text.replace("dask scheduler", "dask scheduler --port 0")
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        job = subprocess.Popen(
            ["bash", "-ec", text], env=os.environ | {"PATH": path}, start_new_session=True
        )
        try:
            assert job.wait(timeout=900) == 0
        finally:
            os.killpg(job.pid, signal.SIGKILL)  # as SLURM does when the script ends


@pytest.fixture(scope="module")
def downloads(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("downloads")
    for file in (path for path in (shared / "data").rglob("*") if path.is_file()):
        link = folder / file.relative_to(shared / "data")
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(file)
    owid = pd.read_csv(folder / "public/owid/owid-covid-data.zip", dtype=str)
    owid[owid["iso_code"].isin(COUNTRIES)].to_csv(
        folder / "public/owid/owid-covid-data.csv", index=False
    )
    return folder


@pytest.fixture(scope="module")
def reduced(downloads):
    check, named = Settings.__post_init__, load._named

    def shorten(settings):
        check(settings)
        for name in ("restarts",) if settings.method == "map" else SHORT:
            object.__setattr__(settings, name, SHORT[name])

    def fewer(name):
        return named(name).select(COUNTRIES if name == "nations-2020" else None)

    def look(serving):
        with serving, urlopen(serving.address) as page:
            assert b"<html" in page.read()

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EPILOOP_DATA", str(downloads))
        patch.setattr(Serving, "open", lambda serving: None)
        patch.setattr(Serving, "wait", look)
        patch.setattr(Settings, "__post_init__", shorten)
        patch.setattr(load, "_named", fewer)
        yield


@pytest.fixture(scope="module")
def demo_run(reduced, tmp_path_factory):
    return epiloop.demo(out=tmp_path_factory.mktemp("demo")).fit.folder


@pytest.fixture
def readers_files(example_page, shared, request, tmp_path, monkeypatch):
    """Go to a folder with the files that the page takes its reader to have."""
    monkeypatch.chdir(tmp_path)
    code = "".join(block.text for block in example_page.blocks)
    shutil.copytree(ROOT / "docs" / "towns", tmp_path, dirs_exist_ok=True)
    for file in PUBLIC_FILES:
        (tmp_path / Path(file).name).symlink_to(shared / "data" / file)
    for week in (41, 42):
        weekly_reports(week).to_csv(f"week-{week}.csv", index=False)
    if "runs/demo" in code and "epiloop demo" not in code:
        shutil.copytree(request.getfixturevalue("demo_run"), "runs/demo")
    if "FluSight-forecast-hub" in code and "git clone" not in code:
        epiloop.synthetic_hub("FluSight-forecast-hub")
        (tmp_path / "ilinet.csv").symlink_to(shared / "data/hubs/history/ilinet.csv.gz")


def test_the_examples_run(example_page, reduced, readers_files, cli):
    precision = jax.config.jax_enable_x64
    try:
        example_page.follow(cli, Shell())
    finally:
        jax.config.update("jax_enable_x64", precision)  # a page may switch it on for good
    code = "".join(block.text for block in example_page.blocks if not block.title)
    for file in (block.title for block in example_page.blocks):
        if file not in code:
            assert SHOWN[file](file) is not None
