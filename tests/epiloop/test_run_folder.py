import errno
import json
import os
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from filelock import FileLock
from scipy import stats

import epiloop
from epiloop import InputError, _storage
from epiloop.analysis.run_folder import Choices, FittedData, Manifest
from epiloop.data_pipeline.files import read_csv
from epiloop.models.choices.recipe import warn_left_out

FILES = {"run.json", "posterior.nc", "summary.csv", "parameters.out", "report.html"}


def contents(folder):
    return {p: p.read_bytes() for p in folder.rglob("[!.]*") if p.is_file()}


def same_draws(folder, run):
    xr.testing.assert_equal(
        epiloop.open_run(folder).posterior.draws.drop_vars(["chain", "draw"]),
        run.posterior.draws.drop_vars(["chain", "draw"], errors="ignore"),
    )


def test_a_run_opens_as_it_was_saved(run, toy):
    assert {path.name for path in run.folder.iterdir()} >= FILES
    opened = epiloop.open_run(run.folder)
    pd.testing.assert_frame_equal(opened.summary(), run.summary())
    assert opened.panel.digest() == opened.manifest["data"]["hash"]
    assert opened.settings == run.settings
    manifest = json.loads((run.folder / "run.json").read_text(encoding="utf-8"))
    assert (manifest["format"], manifest["model"]) == (1, toy.model)
    assert manifest.keys() == Manifest.__annotations__.keys()
    assert manifest["settings"].keys() == Choices.__annotations__.keys()
    assert manifest["data"].keys() == FittedData.__annotations__.keys() - {"time_unit"}


def test_held_values_are_constants_and_not_draws(run, tmp_path):
    draws = run.posterior.draws.drop_vars("mean_detected")
    held = replace(run.posterior, draws=draws, held={"mean_detected": 0.25})
    _storage.write_groups(tmp_path / "a.nc", _storage.to_groups(held, run.panel, run.day_zero))
    groups = _storage.read_groups(tmp_path / "a.nc", _storage.ARVIZ_GROUPS + _storage.OWN_GROUPS)
    assert groups["constant_data"]["mean_detected"] == 0.25
    posterior, panel, _ = _storage.from_groups(groups)
    assert posterior.held == held.held
    assert panel.digest() == run.panel.digest()


def test_odd_names_stay_text_in_the_summary(run, toy):
    assert "'=1+1" in set(pd.read_csv(run.folder / "summary.csv")["region"])
    assert set(read_csv(run.folder / "summary.csv")["region"].dropna()) == set(toy.names)


def test_opening_never_imports_the_model(run, toy, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, "users_model")
        opened = epiloop.open_run(run.folder)
        assert len(opened.summary()) > 12
        with pytest.raises(InputError, match="Pass it again"):
            opened.forecast("2020-08-01")
        assert "users_model" not in sys.modules
    assert opened.forecast(model=toy.model)["cases"].shape == (40, 3, 140)
    with pytest.raises(InputError, match="is another"):
        opened.forecast(model="seirb")


def test_the_same_command_again_keeps_the_draws(cli, toy, copy):
    before = (copy / "posterior.nc").read_bytes()
    (copy / "summary.csv").unlink()
    result = cli(*toy.arguments(copy))
    assert result.status == 0
    assert "finished already" in result.err
    assert "NOT CONVERGED" in result.out
    assert (copy / "posterior.nc").read_bytes() == before
    assert (copy / "summary.csv").exists()


def test_more_draws_extend_a_fit(cli, toy, run, copy):
    assert cli(*toy.arguments(copy, draws=30)).status == 0
    longer = epiloop.open_run(copy)
    assert longer.settings.draws == longer.posterior.draws.sizes["draw"] == 30
    np.testing.assert_array_equal(
        longer.posterior.draws["detected"][:, :20], run.posterior.draws["detected"]
    )
    assert cli("compare", run.folder, copy).status == 0


def test_more_minutes_extend_a_fit_that_is_sound_except_for_a_region(toy, copy, monkeypatch):
    asked, saved = [], epiloop.open_run(copy).posterior
    verdict = replace(epiloop.open_run(copy).diagnostics, status="sound except")
    monkeypatch.setattr("epiloop._result.diagnose", lambda _: verdict)
    monkeypatch.setattr(
        "epiloop._running.infer", lambda *_, persistent, **__: asked.append(persistent) or saved
    )
    for minutes in (None, 90, 90):
        toy.fit(out=copy, draws=None, max_minutes=minutes)
    assert asked == [True]


def test_more_minutes_carry_on_a_best_fit_that_time_cut_short(toy, tmp_path, caplog):
    options = {"method": "map", "restarts": 30, "draws": None}
    toy.fit(out=tmp_path / "cut", max_minutes=1e-9, **options)
    assert "Time ran out in the search" in caplog.text
    assert "--restarts 30 searches less than the default of 60" in caplog.text
    longer, whole = toy.fit(out=tmp_path / "cut", **options), toy.fit(out=tmp_path / "a", **options)
    xr.testing.assert_equal(longer.posterior.best, whole.posterior.best)
    assert np.load(tmp_path / "cut" / "checkpoint" / "peaks.npz")["finished"]


@pytest.mark.slow
def test_more_draws_extend_an_approximation(toy, tmp_path):
    first, longer = (toy.fit(out=tmp_path, method="svi", draws=x) for x in (20, 30))
    assert longer.posterior.draws.sizes["draw"] == 30
    xr.testing.assert_equal(longer.posterior.draws.isel(draw=slice(20)), first.posterior.draws)
    assert "--shared sample" not in " ".join(longer.findings.lines())


def test_compare_fails_runs_that_differ(cli, run, copy):
    draws = run.posterior.draws
    moved = replace(run.posterior, draws=draws.assign(detected=draws["detected"] + 1))
    groups = _storage.to_groups(moved, run.panel, run.day_zero)
    _storage.write_groups(copy / "posterior.nc", groups)
    result = cli("compare", run.folder, copy)
    assert (result.status, "DISAGREE" in result.out) == (1, True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (["--seed", 3], "seed is 0 there and 3 here"),
        (["--set", "duration=6"], 'set is not given there and {"duration": 6.0} here'),
        (["--until", "2020-06-30"], "the data end on 2020-07-18 there and 2020-06-30 here"),
        (["--regions", "=1+1"], "only the data there have the regions"),
        (["--smooth", "week"], "the data"),
        (["--draws", 10], "would lose some"),
    ],
)
def test_another_fit_is_refused_and_nothing_is_lost(cli, toy, copy, change, message):
    before = contents(copy)
    result = cli(*toy.arguments(copy), *change)
    assert result.status == 2
    assert message in result.err
    assert contents(copy) == before


def test_a_folder_in_use_is_refused(toy, copy):
    before = contents(copy)
    with FileLock(copy / ".lock"), pytest.raises(InputError, match="Another fit is writing"):
        toy.fit(out=copy, draws=30)
    assert contents(copy) == before


def test_ctrl_c_loses_nothing(toy, run, tmp_path):
    def interrupt(stage, done, total):
        if stage.startswith("Warm") and done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        toy.fit(out=tmp_path, progress=interrupt)
    with pytest.raises(InputError, match="no result yet"):
        epiloop.open_run(tmp_path)
    toy.fit(out=tmp_path)
    same_draws(tmp_path, run)


@pytest.mark.slow
def test_a_killed_command_resumes(cli, toy, run, tmp_path):
    command = [sys.executable, "-m", "epiloop", *toy.arguments(tmp_path)]
    with subprocess.Popen(command, cwd=toy.home, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("Warm"))
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert "Resuming" in cli(*toy.arguments(tmp_path)).err
    same_draws(tmp_path, run)


def test_a_full_disk_keeps_the_last_result(cli, toy, run, copy, monkeypatch):
    def full(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        result = cli(*toy.arguments(copy, draws=30))
    assert (result.status, "the disk is full" in result.err) == (2, True)
    same_draws(copy, run)
    assert not list(copy.glob(".*.nc"))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_quota_met_by_a_large_group_leaves_the_draws(toy, run, copy):
    limit = 1000 + max(path.stat().st_size for path in copy.rglob("*") if path.is_file())
    code = (
        "import resource, signal, sys; from epiloop.cli import main;"
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN);"
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit})); main(sys.argv[1:])"
    )
    words = [*toy.arguments(copy), "--log-likelihood", "--posterior-predictive"]
    done = subprocess.run(
        [sys.executable, "-c", code, *words], cwd=toy.home, capture_output=True, text=True
    )
    assert done.returncode == 2
    assert "could not be added" in done.stderr
    assert "Traceback" not in done.stderr
    same_draws(copy, run)


def test_draws_are_saved_before_anything_optional(toy, copy, monkeypatch):
    def too_large(*arguments):
        raise MemoryError

    monkeypatch.setattr("epiloop.analysis.estimates.pointwise.pointwise_log_likelihood", too_large)
    with pytest.raises(InputError, match="not enough memory"):
        toy.fit(out=copy, draws=30, log_likelihood=True)
    assert epiloop.open_run(copy).posterior.size == 60


def test_the_large_groups_come_on_request(toy, run, copy, monkeypatch):
    monkeypatch.setattr("epiloop.analysis.estimates.pointwise._BATCH_LANES", 39)
    assert not hasattr(run.idata, "log_likelihood")
    for _ in range(2):  # the second time they are there already
        toy.fit(out=copy, posterior_predictive=True, log_likelihood=True)
    data = epiloop.open_run(copy).idata
    assert data.posterior_predictive["cases"].shape == (2, 20, 3, 140)

    point = run.posterior.draws.isel(chain=1, draw=18, drop=True)
    mean = epiloop.simulate(run.panel, point, model=toy.model)["reported_cases"].values
    size = 1 / point["scatter"].values[:, None]
    wanted = stats.nbinom.logpmf(run.panel.series["cases"], size, size / (size + mean)).ravel()
    np.testing.assert_allclose(data.log_likelihood["cases"][1, 18], wanted, rtol=1e-5)
    thinned = run.to_arviz(log_likelihood=True, thin=6)
    np.testing.assert_allclose(thinned.log_likelihood["cases"][1, 3], wanted, rtol=1e-5)


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("run.json", '{"format": 2}', "format 2"),
        ("run.json", '{"format": 1, "mod', "damaged"),
        ("posterior.nc", "half a file", "Cannot read"),
    ],
)
def test_a_damaged_or_newer_run_is_explained(copy, file, content, message):
    (copy / file).write_text(content)
    with pytest.raises(InputError, match=message):
        epiloop.open_run(copy)


def test_a_region_that_cannot_be_fitted_is_named_and_recorded(toy, run, tmp_path, caplog):
    series = run.panel.series.where(run.panel.series["region"] != "=1+1")
    panel = replace(run.panel, series=series)
    epiloop.fit(panel, model=toy.model, method="map", init=run, out=tmp_path)
    assert "=1+1 is left out: no report" in caplog.text
    opened = epiloop.open_run(tmp_path)
    assert list(opened.left_out) == ["=1+1"]
    assert len(opened.panel.regions) == 2
    assert "This is a best fit" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_regions_left_out_for_one_reason_share_a_warning(caplog):
    warn_left_out({"A": "it has no tests", "B": "it is empty", "C": "it has no tests"})
    assert caplog.messages == [
        "Each of A, C is left out: it has no tests.",
        "B is left out: it is empty.",
    ]


@pytest.mark.slow
def test_the_other_arviz_opens_our_run_and_we_open_its(toy, run, tmp_path):
    other = os.environ.get("EPILOOP_OTHER_PYTHON")
    if not other:
        pytest.skip("set EPILOOP_OTHER_PYTHON to a Python with epiloop and the other ArviZ")
    code = f"""
import arviz, epiloop
assert arviz.__version__[0] != {arviz.__version__[0]!r}
run = epiloop.open_run({str(run.folder)!r})
assert len(arviz.summary(run.idata, var_names=["detected"])) == 3
assert arviz.from_netcdf(run.folder / "posterior.nc").posterior.sizes["draw"] == 20
epiloop.fit(run.panel, model={toy.model!r}, init=run, chains=2, draws=10, out={str(tmp_path)!r})
"""
    subprocess.run([other, "-c", code], cwd=toy.home, check=True)
    theirs = epiloop.open_run(tmp_path)
    assert theirs.panel.digest() == theirs.manifest["data"]["hash"] == run.panel.digest()
    assert len(arviz.summary(arviz.from_netcdf(tmp_path / "posterior.nc"))) > 12
