import time
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import xarray as xr

from epiloop import InputError
from epiloop.inference import checkpoint, workers
from epiloop.inference.diagnostics.verdict import diagnose
from epiloop.inference.run import infer
from epiloop.inference.settings import Settings

SETTINGS = Settings(draws=60, warmup=30, restarts=8, shared="estimate")


class KilledError(Exception):
    """Unlike Ctrl-C, this leaves the fit no chance to save."""


def stop_at(stage, count, error):
    def progress(name, done, total):
        if name == stage and done >= count:
            raise error

    return progress


@pytest.mark.parametrize(
    ("error", "settings"),
    [
        (KilledError, SETTINGS),
        (KeyboardInterrupt, SETTINGS),
        (KilledError, replace(SETTINGS, draws=6, warmup=8, shared="sample")),
    ],
)
def test_a_fit_stopped_in_every_stage_gives_the_draws_of_an_unbroken_one(
    lines, tmp_path, monkeypatch, error, settings
):
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_SAVES", 0.01)
    fit, stages = partial(infer, lines.problem(), settings), []
    stops = {
        "Searching for the peak": 1,
        "Warming up": settings.warmup // 2,
        "Sampling": settings.draws - 2,
    }
    for stage, count in stops.items():
        with pytest.raises(error):
            fit(checkpoint=tmp_path, progress=stop_at(stage, count, error))
    resumed = fit(checkpoint=tmp_path, progress=lambda stage, *_: stages.append(stage))
    xr.testing.assert_identical(resumed.draws, fit().draws)
    assert "Warming up" not in stages


def test_a_finished_fit_is_extended(lines, tmp_path):
    infer(lines.problem(), replace(SETTINGS, draws=10), checkpoint=tmp_path)
    longer = infer(lines.problem(), SETTINGS, checkpoint=tmp_path)
    xr.testing.assert_identical(longer.draws, infer(lines.problem(), SETTINGS).draws)


@pytest.mark.parametrize("method", ["nuts", "demc"])
def test_draws_do_not_depend_on_the_number_of_cores(lines, monkeypatch, method):
    settings, draws = Settings(method, draws=5, warmup=10, restarts=0, shared="estimate"), []
    for cores in (1, 3):
        monkeypatch.setattr(workers, "cores", lambda cores=cores: cores)
        draws.append(infer(lines.problem(15), settings).draws)
    xr.testing.assert_identical(*draws)


def test_a_time_limit_stops_a_fit_in_any_stage_and_never_changes_its_draws(
    lines, tmp_path, monkeypatch
):
    settings, clock = Settings(warmup=30, shared="published", max_minutes=1), [0.0]
    unbroken = infer(lines.problem(), settings)
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    for stage in ("Searching", "Warming", "Sampling"):

        def run_out(name, done, total, stage=stage):
            clock[0] += 100 * name.startswith(stage)

        cut = diagnose(infer(lines.problem(), settings, checkpoint=tmp_path, progress=run_out))
        assert cut.converged is False and ("warm-up" in cut.verdict) == (stage != "Sampling")
    resumed = infer(lines.problem(), settings, checkpoint=tmp_path)
    assert diagnose(resumed).converged
    xr.testing.assert_identical(resumed.draws, unbroken.draws)


def test_an_absurd_number_of_chains_is_refused():
    with pytest.raises(InputError, match="chains must be at most"):
        Settings(chains=1_000_000)


def test_a_damaged_or_newer_checkpoint_is_named(tmp_path):
    (tmp_path / "peaks.npz").write_bytes(b"not an archive")
    np.savez(tmp_path / "chains.npz", format=checkpoint.FORMAT + 1)
    with pytest.raises(InputError, match=r"peaks\.npz is damaged"):
        checkpoint.Checkpoint(tmp_path).load("peaks")
    with pytest.raises(InputError, match="newer epiloop"):
        checkpoint.Checkpoint(tmp_path).load("chains")
