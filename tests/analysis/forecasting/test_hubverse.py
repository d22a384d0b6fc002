import numpy as np
import pandas as pd
import pytest
import xarray as xr

from epiloop.analysis.forecasting.hubverse import Hub, hubverse_table
from epiloop.analysis.hubs.files import read_forecasts, read_locations, read_truth
from epiloop.data_pipeline.errors import InputError

DATES = pd.date_range("2020-12-10", "2021-01-05")
THURSDAY, SATURDAY = pd.Timestamp("2020-12-17"), pd.Timestamp("2020-12-19")


def cases(daily):
    coords = {"region": ["A"], "date": DATES}
    return xr.Dataset({"cases": (("draw", "region", "date"), daily)}, coords)


def weeks(table):
    ends = table["target_end_date"].dt.strftime("%m-%d")
    return table.groupby(["horizon", ends])["value"].agg(set).to_dict()


def test_quantiles_are_those_of_weekly_sums():
    daily = np.zeros((70, 1, len(DATES)))
    daily[np.arange(70), 0, 10 + np.arange(70) % 7] = 100  # each draw peaks on one day, 20 to 26
    table = hubverse_table(cases(daily), SATURDAY)
    assert set(table["reference_date"]) == {SATURDAY}
    assert weeks(table) == {(1, "12-26"): {100}, (2, "01-02"): {0}}
    with pytest.raises(InputError, match="2021-01-09"):
        hubverse_table(cases(daily), pd.Timestamp("2021-01-02"))


def test_the_current_week_is_what_was_reported_plus_the_days_to_come():
    run = cases(np.ones((5, 1, len(DATES))))
    known = 100 * run.isel(draw=0).sel(date=slice(None, THURSDAY))
    assert weeks(hubverse_table(run, THURSDAY, known))[0, "12-19"] == {502}


@pytest.mark.parametrize(
    ("reference", "expected"),
    [
        ("2020-12-26", [(0, "12-26"), (1, "01-02")]),
        ("2020-12-20", [(0, "12-20"), (1, "12-27"), (2, "01-03")]),
    ],
)
def test_a_reference_date_numbers_the_weeks_and_sets_their_last_day(reference, expected):
    hub = Hub(pd.Timestamp(reference), {"A": "01"}, {"cases": "case incidence"})
    table = hubverse_table(cases(np.ones((5, 1, len(DATES)))), SATURDAY, hub=hub)
    assert weeks(table) == {week: {7} for week in expected}
    assert set(table["location"] + table["target"]) == {"01case incidence"}


HUB_FILES = {
    "european": "forecast_date,target,target_end_date,location,type,quantile,value\n"
    "2021-03-08,1 wk ahead inc death,2021-03-13,Isle 1,quantile,0.5,3\n"
    "2021-03-08,1 wk ahead cum death,2021-03-13,Isle 1,quantile,0.5,90\n"
    "2021-03-08,1 wk ahead inc death,2021-03-13,Isle 1,point,NA,4\n",
    "hubverse": "reference_date,target,horizon,target_end_date,location,output_type,"
    "output_type_id,value\n"
    "2021-03-13,wk inc death,-1,2021-03-06,Isle 1,quantile,0.5,2\n"
    "2021-03-13,wk inc death,0,2021-03-13,Isle 1,quantile,0.5,3\n"
    "2021-03-13,wk inc death,0,2021-03-13,Elsewhere,quantile,0.5,8\n"
    "2021-03-13,wk rate change,0,2021-03-13,Isle 1,pmf,stable,0.2\n",
}


@pytest.mark.parametrize("kind", HUB_FILES)
def test_each_hubs_layout_gives_the_same_forecast(kind, toy_world, tmp_path):
    (file := tmp_path / "team.csv").write_text(HUB_FILES[kind])
    week = pd.Timestamp("2021-03-13")
    assert read_forecasts(file, toy_world[0].panel).to_dict("records") == [
        {"forecast": "team", "first_week": week, "series": "deaths", "region": "Isle 1"}
        | {"target_end_date": week, "quantile": 0.5, "value": 3}
    ]


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (
            read_forecasts,
            HUB_FILES["european"].replace(",3\n", ",many\n"),
            "line 2.*value",
        ),
        (read_forecasts, HUB_FILES["european"].replace("cum", "inc"), "line 3, gives another"),
        (read_forecasts, HUB_FILES["european"].replace("Isle", "Cape"), "none of the data's"),
        (read_truth, "region,target,value\nIsle 1,cases,1\n", "no column target_end_date"),
        (read_locations, "name,location\nIsle 1,01\nIsle 1,02\n", "more than one location"),
    ],
)
def test_bad_hub_files_are_refused(reader, text, message, toy_world, tmp_path):
    (file := tmp_path / "hub.csv").write_text(text)
    with pytest.raises(InputError, match=f"hub.csv.*{message}"):
        reader(file, toy_world[0].panel)
