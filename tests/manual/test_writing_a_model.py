"""Run docs/writing-a-model.md at its full size, and check what it finds."""

import re
import sys

import pytest


@pytest.mark.slow
def test_a_model_from_outside_is_fitted_forecast_and_reported(
    manual, cli, tmp_path, monkeypatch, caplog
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = manual["writing-a-model.md"].follow(cli)
    del sys.modules["waning"]
    assert not re.search("weather|obesity|for tests|No tests", caplog.text)

    estimates = names["estimates"].set_index(["variable", "region"])
    for name in ("transmission_rate", "caution", "share_reported"):
        for region, truth in names["truth"][name].to_pandas().items():
            row = estimates.loc[name, region]
            assert abs(row["mean"] - truth) < 4 * row["sd"]
            # So the data found it, and not the prior. One survey is all that tells the share,
            # and it may be an outlier, so that tail is too heavy to judge by a standard deviation.
            low, high = names["fit"].posterior.draws[name].sel(region=region).quantile([0.16, 0.84])
            assert (high - low) / 2 < (0.25 if name == "share_reported" else 0.15) * truth
    assert (names["drifted"]["true_cases"] > names["true"]["true_cases"]).isel(date=-1).all()
    assert names["ahead"]["reported_cases"].sel(date="2021-09-30").min() > 0
    ebola = names["ebola"].summary().set_index("variable")
    for name, truth in {"transmission": 1.1, "caution": 0.002}.items():
        assert abs(ebola["mean"][name] - truth) < 4 * ebola["sd"][name] < truth / 4
    assert not names["ebola"].warnings
    assert list((tmp_path / "forecast").glob("*.csv"))
    assert "North" in (tmp_path / "run" / "report.html").read_text("utf-8")
