"""Imported cases and sites reporting stay with the counts that they are about."""

import numpy as np
import pandas as pd
import pytest

SITES = "percent_hospitals_reporting"


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda x: pd.concat([x, x[:9]]), {}),
        (lambda x: x.drop(columns="region"), {"regions": ["Aldmoor"]}),
        (lambda x: x.assign(imported=x["imported"].replace(2, "<5")), {}),
        (lambda x: x.eval("local = cases - 2").drop(columns=["cases", "deaths"]), {}),
        (lambda x: pd.concat([x.assign(cases=2, imported=1), x.assign(imported=0)]), {}),
        (lambda x: pd.concat([x.assign(cases=2, imported="ja"), x.assign(imported="nein")]), {}),
        (lambda x: pd.concat([x.assign(sex=sex, imported=1) for sex in "mf"]), {}),
        (
            lambda x: x.assign(cases=x["cases"].rolling(7).sum(), imported=14)[6:],
            {"period": "week"},
        ),
    ],
    ids=["repeats", "placeless", "suppressed", "epiestim", "marks", "words", "strata", "rolling"],
)
def test_imports_are_counted_once(wave, read, change, options):
    panel = read(change(wave().assign(imported=2)), **options)
    np.testing.assert_array_equal(panel.series["imported_cases"], 2)


def test_imports_beside_running_totals_are_not_taken_for_new_ones(wave, read, caplog):
    table = wave().assign(imported=2)
    table[["cases", "deaths", "imported"]] = table[["cases", "deaths", "imported"]].cumsum()
    assert "imported_cases" not in read(table, counts="cumulative").series
    assert "imported cases are not used" in caplog.text


def test_a_later_file_says_nothing_of_an_earlier_ones_counts(wave, unsmoothed):
    table = wave().assign(imported=1, **{SITES: [90] * 50 + [45] * 6})
    series = unsmoothed(wave()[:53].assign(imported=2), table).series.isel(region=0)
    np.testing.assert_array_equal(series["imported_cases"][-4:], [2, 1, 1, 1])
    np.testing.assert_array_equal(series["cases_completeness"][-4:], [np.nan, 0.5, 0.5, 0.5])


def test_the_usual_sites_are_those_known_by_then(wave, read):
    table = wave().assign(**{SITES: [45] * 30 + [90] * 26})
    assert (read(table, until=table["date"][25]).series["cases_completeness"] == 1).all()


def test_a_later_files_weekly_totals_carry_on_daily_counts(wave, unsmoothed):
    table = wave().drop(columns="deaths")
    totals = table.assign(total_cases=table["cases"].cumsum()).drop(columns="cases")[6::7]
    assert unsmoothed(table[:21], totals).series["cases"].sum() == pytest.approx(
        table["cases"].sum()
    )
