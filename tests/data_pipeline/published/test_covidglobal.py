import numpy as np
import pandas as pd
import pytest

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.load import load
from epiloop.data_pipeline.published import covidglobal
from epiloop.data_pipeline.vensim.settings import write_out


@pytest.fixture(scope="module")
def nations(shared):
    return load("nations-2020")


def test_the_91_countries_are_those_of_the_published_estimates(nations):
    values = covidglobal.read_out(nations.published)
    assert len(values) == 2029
    assert values["Sensitivity to Weather", None] == 2.64031
    assert {s for name, s in values if name == "alpR"} == set(nations.constants["vensim_name"])
    assert [(nations.series[c] < 0).sum() for c in ("cases", "deaths")] == [26, 66]
    assert nations.dates[-1] == pd.Timestamp("2020-12-17")


def test_constants_and_weather_are_as_vensim_resolved_them(nations):
    folder, names = nations.published.parent, nations.constants["vensim_name"]
    resolved = (
        covidglobal.read_results(folder / "Constants_20201220.csv").set_index("country").loc[names]
    )
    for ours, theirs in (
        ("age_effect", "Demographic Impact on Fatality Relative to China"),
        ("population", "Initial Population"),
        ("liver", "Liver Disease Rate"),
    ):
        np.testing.assert_allclose(nations.constants[ours], resolved[theirs], rtol=1e-5)
    assert nations.constants["excess_deaths"].ge(50).sum() == 22
    series = covidglobal.read_results(folder / "DataInputsOverTimeInterpolate_20201220.csv")
    weather = series.pivot(index="country", columns="day", values="CRW").loc[names]
    days = covidglobal.DAY_ZERO + pd.to_timedelta(weather.columns, unit="D")
    np.testing.assert_allclose(nations.weather_on(days), weather, rtol=1e-5)


def test_weather_beyond_its_range(nations):
    weather = nations.weather_on(
        covidglobal.DAY_ZERO + pd.to_timedelta([0, 1, 367, 732, 1097], unit="D")
    )
    assert (weather[:, 0] == weather[:, 1]).all()
    assert (weather[:, 3:] == weather[:, [2]]).all()


def test_the_older_layout(shared):
    panel = load(shared / "data/covidglobal/Data", regions=["UK", "Argentina"])
    assert panel.regions == ["GBR", "ARG"]
    assert (panel.dates[-1] - panel.day_zero).days == 383


def test_an_incomplete_folder_is_named(tmp_path):
    (tmp_path / "FlowData.csv").write_text("Time,,1\n")
    with pytest.raises(InputError, match=r"lacks FormattedData\*\.csv"):
        load(tmp_path)


def test_out_files_round_trip(tmp_path):
    names = [None, "UK", "a] = 3 <= [b", "=1+1", " x, y ", "50%25\nof", "../up", "東京\u2028"]
    rows = [("Min Contact Fraction", n, -np.inf, 0.1 + i / 3, 9) for i, n in enumerate(names)]
    write_out(tmp_path / "p.out", rows)
    assert covidglobal.read_out(tmp_path / "p.out") == {(n, s): value for n, s, _, value, _ in rows}


@pytest.mark.parametrize("line", ["0 <= x = big <= 1", "0 <= x = nan <= 1", "x", "0<=y=2<=3"])
def test_a_bad_out_line_is_located(save, line):
    with pytest.raises(InputError, match="line 3"):
        covidglobal.read_out(save(f":COMSYS done\r\n0 <= y = 1 <= 3\r\n{line}\r\n", "p.out"))


@pytest.mark.parametrize(
    "text",
    [
        "country,day,Susceptible,Mu[Death]\nUK,30,9,0.1\nUK,31,8,\n",
        'Time,30,31\nSusceptible[UK],9,8\n"Mu[UK,Death]",0.1,:NA:\nInputAve[RFI],1\n',
        "Time,30,31\nSusceptible[UK],9,8\nMu[UK,Death],0.1\n",
        "Time\t30\t31\r\nSusceptible[UK]\t9\t8\r\nMu[UK,Death]\t0.1\t\r\n",
    ],
)
def test_results_long_or_wide(save, text):
    right = pd.DataFrame(
        {"country": "UK", "day": [30, 31], "Susceptible": [9, 8], "Mu[Death]": [0.1, None]}
    )
    pd.testing.assert_frame_equal(covidglobal.read_results(save(text)), right, check_dtype=False)
