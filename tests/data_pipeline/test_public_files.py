"""Whole files as their publishers released them."""

import numpy as np
import pandas as pd
import pytest

from epiloop.data_pipeline.load import load
from epiloop.data_pipeline.places import country_by_code, country_by_name
from epiloop.data_pipeline.preparing import smoothing
from epiloop.data_pipeline.preparing.prepare import prepare

JUNE = "data/covidglobal/Initial Submission (20200803) Version/Pre-Print (20200624) Version/Data"


@pytest.fixture(scope="module")
def public(shared):
    return shared / "data/public"


def assert_kept_or_explained(panel, column, finals):
    """The days add up to each final total, or the difference or the absence is listed."""
    sums = panel.series[column].sum("date").to_series()
    listed = panel.changes[panel.changes["column"] == column]
    opening = listed[listed["reason"].str.contains("assigned to no day")].set_index("region")
    sums = sums.add(opening["before"] - opening["after"], fill_value=0)
    kept = finals.index.intersection(panel.regions)
    assert len(kept) > 180
    assert sums[kept].to_dict() == finals[kept].to_dict()
    left_out = panel.changes.loc[panel.changes["reason"].str.contains("left out"), "region"]
    assert set(finals.index.difference(kept)) <= set(left_out)
    assert not (panel.series[column] < 0).any()


def test_owid_with_mortality_gives_more_than_the_paper_had(public):
    files = [public / "owid/owid-covid-data.zip", public / "wmd/world_mortality.csv"]
    panel = prepare(files, until="2020-12-22")
    usable = panel.series["tests"].notnull().any("date") & (
        panel.reported_total("cases")[:, -1] >= 1000
    )
    assert usable.sum() >= 100
    assert usable.sel(region="ARG")
    assert panel.constants.loc[usable.values, "excess_deaths"].notna().sum() >= 60
    published = load("nations-2020")
    ours, theirs = panel.series["cases"].sel(region=published.regions), published.series["cases"]
    assert (abs(ours - theirs).sum("date") / theirs.sum("date")).median() < 0.001


@pytest.mark.slow
def test_owid_keeps_final_totals(public):
    table = pd.read_csv(public / "owid/owid-covid-data.zip")
    keys = [
        country_by_code(c) or n for c, n in zip(table["iso_code"], table["location"], strict=True)
    ]
    panel = prepare(public / "owid/owid-covid-data.zip", smooth="none")
    for column in ("cases", "deaths"):
        assert_kept_or_explained(
            panel, column, table[f"total_{column}"].groupby(keys).last().dropna()
        )
    assert (
        panel.series["vaccinations"].sel(region="ISR").sum()
        == table.query("iso_code == 'ISR'")["people_vaccinated"].max()
    )


@pytest.mark.slow
def test_who_keeps_final_totals(public):
    path = public / "who/WHO-COVID-19-global-data.csv"
    table = pd.read_csv(path, keep_default_na=False, skipinitialspace=True)
    finals = table.groupby("Country").last().rename(index=lambda n: country_by_name(n) or n)
    panel = prepare([path, *sorted((public / "country").iterdir())], smooth="none")
    for column in ("cases", "deaths"):
        assert_kept_or_explained(panel, column, finals[f"Cumulative_{column}"])
    germany = panel.constants.loc["DEU"]
    assert (germany["beds_per_thousand"], germany["population"]) == (8, 83_783_945)
    assert germany["age_effect_source"] == "population_by_age_group_unwpp2017.csv"


@pytest.mark.slow
def test_johns_hopkins_keeps_final_totals_and_takes_the_other_files(public):
    others = [
        "oxcgrt",
        "owid/excess_mortality.csv",
        "owid/vaccinations.csv",
        "owid/covid-testing-all-observations.csv",
    ]
    panel = prepare([public / name for name in ("jhu", *others)], smooth="none")
    for column, word in (("cases", "confirmed"), ("deaths", "deaths")):
        table = pd.read_csv(public / f"jhu/time_series_covid19_{word}_global.csv")
        province, country = table["Province/State"], table["Country/Region"]
        summed = country.isin(["Australia", "Canada", "China"]) & ~province.isin(
            ["Hong Kong", "Macau"]
        )
        names = country.where(province.isna() | summed, province)
        finals = table.iloc[:, -1].groupby(names.map(lambda n: country_by_name(n) or n)).sum()
        assert_kept_or_explained(panel, column, finals.drop("Channel Islands"))
    assert panel.series["stringency"].sel(region="USA", date="2020-04-15") == 72.69
    assert panel.series["tests"].notnull().any("date").sum() > 80
    assert panel.constants["excess_deaths"].notna().sum() > 100


def test_the_papers_smoother_on_the_authors_unprocessed_files(shared):
    raw = prepare(shared / JUNE, smooth="none", min_cases=1000)
    smoothed = prepare(shared / JUNE, smooth="paper")
    for column in ("cases", "deaths"):
        assert smoothed.series[column].sum("date").equals(raw.series[column].sum("date"))
    large = raw.series["deaths"].sum("date").values > 1000

    def cycles(panel):
        return np.array(
            [smoothing.weekly_cycle(row).std() for row in panel.series["deaths"].values[large]]
        )

    ratios = cycles(smoothed) / cycles(raw)
    assert ratios.max() < 1
    assert np.median(ratios) < 0.5
