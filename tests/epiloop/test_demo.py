import json
from functools import partial

import numpy as np
import pytest

import epiloop
from epiloop.analysis.synthetic.burden_world import burden_world
from epiloop.analysis.synthetic.demo import demo_world
from epiloop.data_pipeline.files import read_csv
from epiloop.models.nations import MODEL
from epiloop.models.problems.problem import Problem


def test_the_demo_world_follows_from_its_parameters():
    panel, parameters, truth = demo_world()
    assert "synthetic" in repr(epiloop.load("demo"))
    assert len(panel.regions) == 8
    assert not Problem(MODEL, panel).unusable()
    assert 0 < panel.constants["excess_deaths"].count() < 8
    run = epiloop.simulate("demo", parameters)
    np.testing.assert_allclose(run["true_deaths"][:, -1], truth["true_deaths"])
    expected = run["reported_cases"].sel(date=panel.dates).sum("date")
    np.testing.assert_allclose(panel.series["cases"].sum("date"), expected, rtol=0.3)


def test_the_numpyro_model_asks_for_float64():
    with pytest.raises(epiloop.InputError, match="x64"):
        epiloop.numpyro_model("nations", "demo")


def test_the_burden_world_is_believable_and_has_the_demos_regions_and_days():
    panel, old = epiloop.load("demo-burden"), demo_world().panel
    assert panel.synthetic
    assert (panel.regions, list(panel.dates)) == (old.regions, list(old.dates))
    truth = burden_world().truth
    assert truth["share_infected"].between(0.02, 0.35).all()
    reported = panel.series["deaths"].sum("date").to_pandas() / truth["true_deaths"]
    np.testing.assert_allclose(reported, truth["share_deaths_reported"], rtol=0.4)
    assert panel.evidence.groupby("kind")["region"].nunique().tolist() == [4, 3]


def test_the_demo_knows_two_models(cli, tmp_path):
    result = cli("demo", "--model", "seirb", "--out", tmp_path / "run")
    assert (result.status, list(tmp_path.iterdir())) == (2, [])
    assert "burden" in result.err


@pytest.mark.parametrize(
    ("flags", "begun", "fitted"),
    [
        ((), None, ("demo-burden", "burden", None)),
        (("--model", "nations"), None, ("demo", "nations", "estimate")),
        ((), "nations", ("demo", "nations", "estimate")),
    ],
)
def test_a_folder_of_the_nations_demo_goes_on_with_it(
    cli, tmp_path, monkeypatch, flags, begun, fitted
):
    def fit(data, *, model, shared, **options):
        raise epiloop.InputError(repr((data, model, shared)))

    monkeypatch.setattr(epiloop, "fit", fit)
    if begun:
        manifest = {"format": 1, "model": begun, "settings": {}, "data": {}}
        (tmp_path / "run.json").write_text(json.dumps(manifest))
    assert repr(fitted) in cli("demo", "--out", tmp_path, *flags).err


@pytest.mark.slow
def test_a_short_demo_prints_the_truth_and_owns_up(cli, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(epiloop, "fit", partial(epiloop.fit, chains=2, warmup=6, restarts=0))
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "runs" / "demo"
    result = cli("demo", "--draws", 8)
    assert result.status == 0
    assert f"{burden_world().truth.loc['Brisca', 'true_cases']:,.0f}" in result.out
    assert "NOT CONVERGED" in result.out
    assert "Synthetic data" in (folder / "report.html").read_text(encoding="utf-8")
    assert read_csv(folder / "summary.csv")["synthetic"].all()

    assert "other reports" not in caplog.text
    epiloop.simulate("demo", folder)  # the same regions and days, with other reports
    assert "other reports" in caplog.text
