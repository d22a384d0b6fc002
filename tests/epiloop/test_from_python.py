"""The twins take a `Fit` and give tables, with the numbers that their commands write."""

import shlex
from urllib.error import URLError
from urllib.request import urlopen

import pandas as pd
import pytest

import epiloop
from epiloop.data_pipeline.files import read_csv

UNTIL = "2020-08-15"


def test_a_forecast_of_a_fit_is_the_commands_and_writes_nothing(
    cli, toy, run, tmp_path, monkeypatch, caplog
):
    monkeypatch.chdir(tmp_path)
    calm = epiloop.Intervention(multiply={"caution": 2}, start="2020-07-20")
    results = epiloop.forecast(run, UNTIL, epiloop.Scenario("calm", (calm,)), draws=8)
    assert list(tmp_path.iterdir()) == []
    assert "NOT CONVERGED" in caplog.text
    (tmp_path / "calm.toml").write_text("[[change]]\nfrom = 2020-07-20\nmultiply = {caution = 2}")
    words = ["--model", toy.model, "--until", UNTIL, "--scenario", "calm.toml", "--draws", 8]
    assert cli("forecast", run.folder, *words, "--out", "ahead").status == 0
    numbers = ["scenario", "variable", "lower", "median", "upper"]
    written = read_csv(tmp_path / "ahead" / "outcomes.csv")[numbers]
    pd.testing.assert_frame_equal(results.tables["outcomes"][numbers], written, check_dtype=False)
    assert (tmp_path / "ahead" / "notes.txt").read_text("utf-8").splitlines() == results.notes


def test_the_simulator_serves_in_the_background_until_it_is_closed(toy, run):
    with epiloop.explore(run, until=UNTIL, regions=toy.names[2:], browser=False) as simulator:
        with urlopen(f"{simulator.address}scenario") as answer:
            line = next(x for x in answer.read().decode().splitlines() if "epiloop forecast" in x)
        assert shlex.split(line)[3:6] == [str(run.folder), "--regions", f'"{toy.names[2]}"']
    with pytest.raises(URLError):
        urlopen(simulator.address)


def test_a_check_takes_a_fit_and_a_dataframe(toy, run):
    survey = pd.DataFrame({"region": toy.names[1:2], "kind": "seroprevalence", "value": 0.05})
    survey = survey.assign(start="2020-06-01", end="2020-06-15", sample_size=4000)
    results = epiloop.validate.evidence(run, survey)
    assert results.tables["evidence"]["region"].tolist() == toy.names[1:2]
    assert any("NOT CONVERGED" in note for note in results.notes)


def test_a_table_that_the_model_lacks_is_refused(run):
    with pytest.raises(epiloop.InputError, match="no random walk"):
        run.trends()
    with pytest.raises(epiloop.InputError, match="DataFrame is not a fit"):
        epiloop.forecast(pd.DataFrame(), UNTIL)
