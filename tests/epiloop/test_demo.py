import numpy as np
import pytest

import epiloop
from epiloop.analysis.demo import demo_world
from epiloop.data_pipeline.files import read_csv
from epiloop.models.nations import MODEL
from epiloop.models.problem import Problem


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


@pytest.mark.slow
def test_a_short_demo_prints_the_truth_and_owns_up(cli, tmp_path):
    result = cli("demo", "--out", tmp_path, "--draws", 8)
    assert result.status == 0
    assert f"{demo_world().truth.loc['Brisca', 'true_cases']:,.0f}" in result.out
    assert "NOT CONVERGED" in result.out
    assert "uncertainty is left out" in result.out
    assert "Synthetic data" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert read_csv(tmp_path / "summary.csv")["synthetic"].all()
