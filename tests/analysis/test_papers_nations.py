import pandas as pd
import pytest


@pytest.mark.slow
def test_the_headline_figures_at_the_published_estimates(shared, tmp_path, command):
    status, text = command("reproduce", "nations", "--out", tmp_path)
    assert status == 0
    assert "92 countries" in text
    headline = pd.read_csv(tmp_path / "headline.csv", index_col="statistic")
    reference = {
        "true_cases": 452.46e6,
        "true_deaths": 2.658e6,
        "case_ratio": 7.15,
        "death_ratio": 1.93,
        "ifr": 0.00665,
        "no_fatigue_case_change": -0.448,
    }
    assert headline["epiloop"][list(reference)].to_dict() == pytest.approx(reference, rel=3e-3)
    assert len(list(tmp_path.glob("figure-*.png"))) == 17


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["natoins"], "nations"), (["nations", "--focal", "Peru"], "takes no --focal")],
)
def test_bad_usage_exits_2(tmp_path, command, arguments, message):
    status, text = command("reproduce", *arguments, "--out", tmp_path)
    assert (status, message in text) == (2, True)
