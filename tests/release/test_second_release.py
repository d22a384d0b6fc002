"""What users stored with the second release opens whole, and its work can be carried on."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epiloop
from epiloop import _storage
from epiloop._points import problem_at
from epiloop.inference.checkpoint import Checkpoint
from epiloop.models import burden

HOME, SIZES = Path("../format3"), {"chains": 2, "warmup": 20, "draws": 10, "restarts": 0}
OWN = {"model": "pinned_model:MODEL", **SIZES}
TRACKER = {"model": "tracker", "disease": "influenza", "weeks": 4, "chains": 2}
BURDEN = {"model": "burden", "evidence": HOME / "surveys.csv", **SIZES}


@pytest.mark.parametrize("run", ["burden", "burden-vaccinated", "tracker"])
def test_a_run_opens_whole(stored, run):
    fit, old = epiloop.open_run(HOME / run), pd.read_csv(HOME / run / "summary.csv")
    numbers = ["best", "mean", "sd", "lower", "median", "upper", "r_hat", "ess_bulk", "ess_tail"]
    np.testing.assert_allclose(fit.summary()[numbers], old[numbers], rtol=1e-9)
    manifest = json.loads((HOME / run / "run.json").read_text())
    assert fit.diagnostics.status == manifest["diagnostics"]["status"]


def test_a_run_has_one_verdict_whatever_was_stored(stored):
    path = HOME / "tracker" / "run.json"
    manifest = json.loads(path.read_text())
    manifest["findings"].append(
        {"region": "Brisca", "level": "warning", "kind": "implausible", "reason": "has too many."}
    )
    path.write_text(json.dumps(manifest))
    fit = epiloop.open_run(path.parent)
    *_, warning, verdict, _ = fit.findings.lines()
    assert verdict == fit.diagnostics.verdict != manifest["diagnostics"]["verdict"]
    assert warning == "Warning: Brisca has too many."
    assert fit.diagnostics.converged and "sound" not in verdict


@pytest.mark.slow
@pytest.mark.parametrize(("run", "options"), [("burden", BURDEN), ("tracker", TRACKER)])
def test_a_finished_fit_is_extended(stored, run, options):
    before = epiloop.open_run(HOME / run).posterior.draws
    count = before.sizes["draw"]
    after = epiloop.fit("prepared", out=HOME / run, **options | {"draws": count + 4}).posterior
    assert after.draws.sizes["draw"] == count + 4
    xr.testing.assert_allclose(after.draws.isel(draw=slice(count)), before, rtol=1e-12)


def test_draws_that_were_dropped_as_warm_up_do_not_come_back(stored):
    path = HOME / "tracker" / "posterior.nc"
    groups = _storage.read_groups(path, _storage.ARVIZ_GROUPS + _storage.OWN_GROUPS)
    for name in ("posterior", "sample_stats"):
        groups[name] = groups[name].isel(draw=slice(33, None))
    _storage.write_groups(path, groups)
    kept = groups["posterior"].drop_vars("draw")
    for draws in (kept.sizes["draw"] + 2, kept.sizes["draw"] + 4):
        fit = epiloop.fit("prepared", out=path.parent, **TRACKER, draws=draws)
        first = fit.posterior.draws.isel(draw=slice(kept.sizes["draw"])).drop_vars("draw")
        xr.testing.assert_allclose(first, kept, rtol=1e-12)
        assert fit.diagnostics.to_dict()["dropped_draws"] == 33


@pytest.mark.parametrize(
    ("run", "options"),
    [
        ("own-model-dream", OWN | {"method": "demc"}),
        pytest.param("own-model-numpyro", OWN | {"sampler": "numpyro"}, marks=pytest.mark.slow),
        pytest.param(
            "nations",
            SIZES | {"shared": "published", "regions": ["Brisca"]},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_stopped_fit_resumes_and_keeps_its_draws(stored, run, options):
    kept = np.load(HOME / run / "checkpoint" / "sweeps-0000020.npz")["totals.true_cases"]
    cases = epiloop.fit("prepared", out=HOME / run, **options).posterior.draws["true_cases"]
    np.testing.assert_array_equal(cases[:, : len(kept)], kept.swapaxes(0, 1))
    assert cases.sizes["draw"] == 10 and np.isfinite(cases).all()


def test_a_fit_stopped_in_warm_up_resumes(stored):
    stages = []
    fit = epiloop.fit(
        "prepared", out=HOME / "own-model-warming-up", progress=lambda *x: stages.append(x), **OWN
    )
    assert min(done for stage, done, _ in stages if stage == "Warming up") > 10
    assert np.isfinite(fit.posterior.draws["true_cases"]).all()


def test_chains_of_format_2_keep_their_peaks(stored):
    path = HOME / "burden" / "checkpoint" / "chains.npz"
    new, added = dict(np.load(path)), ("mixture.", "slowest", "shear.offset", "shear.room")
    old = {name: x for name, x in new.items() if not name.startswith(added)}
    old |= {f"modes.{name}": new[f"mixture.{name}"][:, :4] for name in ("centre", "scale")}
    np.savez(path, **old | {"format": 2, "modes.number": np.full(2, 2)})
    read = Checkpoint(path.parent).load("chains")
    assert (read["kernel.geometry.mixture.number"] == 2).all()
    np.testing.assert_array_equal(
        read["kernel.geometry.mixture.centre"][:, :4], old["modes.centre"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("run", ["burden", "burden-vaccinated"])
def test_a_burden_run_forecasts_as_it_did(stored, run):
    fit, table = epiloop.open_run(HOME / run), pd.read_csv(HOME / "burden-forecasts.csv")
    names = ["true_cases", "true_deaths", "share_infected", "vaccinated"]
    for scenario, old in table[table["run"] == run].groupby("scenario"):
        new = fit.forecast(until=old["date"].max(), scenario=scenario, draws=3, variables=names)
        new = new.sel(date=old["date"].unique().tolist()).to_dataframe(["draw", "region", "date"])
        columns = [*names, "cases", "deaths"]
        np.testing.assert_allclose(new[columns], old[columns], rtol=1e-7)
    assert len(new) == 24


def test_a_tracker_run_forecasts_with_the_equations_that_it_was_fitted_with(stored):
    """The file has what commit c45fd29 gave for this call."""
    old = pd.read_csv(HOME / "tracker-forecast.csv", parse_dates=["date"])
    old = old.set_index(["region", "date"])
    new = epiloop.open_run(HOME / "tracker").forecast("2020-07-13", draws=8, seed=0)
    new = new[list(old)].mean("draw").to_dataframe(["region", "date"])
    np.testing.assert_allclose(new.loc[old.index], old, rtol=1e-8)


def test_the_parameters_of_a_burden_run_keep_their_equations(stored):
    fit, file = epiloop.open_run(HOME / "burden"), HOME / "burden" / "parameters.out"
    problem, point = problem_at(fit.panel, file, model="burden")
    assert problem.model.parameters == fit.problem().model.parameters
    np.testing.assert_allclose(point["fatality"], fit.posterior.best["fatality"])


def test_every_name_of_the_first_burden_can_still_be_set():
    first = burden.build(edition=1)
    for row in (*first.parameters, *first.constants):
        assert burden.MODEL.quantity(row.name).name == row.name
