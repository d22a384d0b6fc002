import copy
import json
import shutil

import numpy as np
import pandas as pd
import pytest

import epiloop
from epiloop.analysis.hubs.categories import read_categories
from epiloop.analysis.hubs.targets import disease_of
from epiloop.analysis.hubs.tasks import Target, read_rounds
from epiloop.analysis.hubs.validity import faults
from epiloop.analysis.synthetic.hub import PEOPLE, REPORTED

DATE, TARGET = "2023-12-23", "wk inc flu hosp"


def submit(hub, **options):
    return epiloop.submit(hub, "a-b", **{"reference_date": DATE} | options)


def medians(sent, target=TARGET):
    rows = sent.table.query("target == @target and output_type_id == 0.5")
    return rows.pivot(index="horizon", columns="location", values="value")


@pytest.fixture(scope="module")
def sent(original):
    return submit(original)


def test_the_newest_week_is_completed(sent):
    row = sent.trends.set_index("location").loc["All"]
    assert row["reported"] / row["final"] == pytest.approx(REPORTED[0], abs=0.03)
    assert row["final_lower"] < row["final"] == medians(sent).at[-1, "All"] < row["final_upper"]
    assert row["direction"] == "rising"
    growth = row["growth_rate"]  # influenza's periods are 1.2 and 2 days
    assert row["reproduction_number"] == pytest.approx((1 + 1.2 * growth) * (1 + 2 * growth), 1e-3)


def test_samples_are_paths_whose_places_add_up_to_the_total(sent):
    rows = sent.table.query("output_type == 'sample'")
    assert (rows.groupby("output_type_id")["location"].nunique() == 1).all()
    rows = rows.assign(draw=rows["output_type_id"].astype(int) % 100)
    wide = rows.pivot(index=["horizon", "draw"], columns="location", values="value")
    np.testing.assert_array_equal(wide["All"], wide[list(PEOPLE)].sum(axis=1))
    assert wide["01"][2].corr(wide["01"][3], method="spearman") > 0.3


def test_the_peak_is_where_earlier_years_had_it(sent):
    weeks = sent.table.query("target == 'peak week inc flu hosp' and location == 'All'")
    assert weeks["value"][weeks["output_type_id"].between("2023-12-30", "2024-02-10")].sum() > 0.8
    size = sent.table.query("target == 'peak inc flu hosp' and output_type_id == 0.5")
    assert (size.set_index("location")["value"] >= medians(sent).max()).all()


def test_categories_have_flusights_edges():
    changes = np.array([9, 10, 29, 30, 169, 170, -30, -170, 9, 10])
    people = np.array([1e7] * 8 + [1e5] * 2)
    found = read_categories(None).classify(changes, people, 0)
    assert found.tolist() == [2, 2, 2, 3, 3, 4, 1, 0, 2, 4]


@pytest.mark.parametrize(
    ("name", "title", "disease"),
    [
        ("wk_inc_flu_hosp", "", "influenza"),
        ("inc hosp", "sars-cov-2 admissions", "covid-19"),
        ("wk inc rsv hosp", "like those of influenza", "rsv"),
        ("inc hosp", "covid or flu admissions", None),
    ],
)
def test_the_disease_is_the_one_that_a_target_names(name, title, disease):
    assert disease_of(Target(name, {}, f"{name} {title}", True, "week")) == disease


def test_a_poisoned_future_changes_nothing(hub):
    past = hub.data.query("as_of == as_of.max()").rename(columns={"target_end_date": "date"})
    history = past[["location", "date"]].assign(value=past["observation"] / 7.3)
    clean = submit(hub.saved(), history=history)
    later = hub.data["as_of"] > DATE
    hub.data.loc[later, "observation"] *= 50
    # A version that bears the date of its newest week came out after the round of that date.
    dated_early = hub.data.query("as_of == '2023-12-27'").assign(as_of=DATE)
    hub.data = pd.concat([hub.data, dated_early])
    history.loc[history["date"] >= DATE, "value"] *= 50
    poisoned = submit(hub.saved(), history=history)
    pd.testing.assert_frame_equal(clean.table, poisoned.table)
    assert not medians(clean).equals(medians(submit(hub.path)))


def test_the_season_comes_from_earlier_years_or_history_and_else_is_absent(hub, original):
    whole = pd.read_csv(original / "target-data/time-series.csv", dtype={"location": str})
    whole = whole.query("as_of == as_of.max()").rename(columns={"target_end_date": "date"})
    history = whole.query("date < '2023-07'").eval("value = observation / 1000")
    hub.data = hub.data.query("target_end_date >= '2023-10'")
    alone, taught = (submit(hub.saved(), reference_date=None, history=x) for x in (None, history))
    assert alone.reference_date == pd.Timestamp("2024-01-13")
    assert any("no earlier season" in note for note in alone.notes)
    assert any("peak inc flu hosp is skipped" in note for note in alone.notes)
    ahead = [medians(x).at[3, "All"] / medians(x).at[-1, "All"] for x in (alone, taught)]
    assert ahead[1] < 0.9 * ahead[0]  # earlier years turn down at this time


@pytest.mark.parametrize("growth", [0.025, -0.025])
def test_a_steady_trend_in_one_place_is_called(hub, growth):
    weeks = pd.date_range(end="2023-12-16", periods=10, freq="7D")
    counts = np.random.default_rng(0).poisson(2000 * np.exp(7 * growth * np.arange(-5, 5)))
    hub.data = pd.DataFrame({"location": "01", "date": weeks, "observation": counts})
    sent = submit(hub.saved())
    assert sent.trends["direction"].item() == ("rising" if growth > 0 else "falling")
    assert any("lacks All, 02" in note for note in sent.notes)
    assert any("no as_of" in note for note in sent.notes)


@pytest.mark.parametrize("how", ["holiday", "sites"])
def test_a_dip_with_a_known_cause_is_no_fall(hub, how):
    usual = medians(submit(hub.saved())).at[1, "All"]
    last = hub.data.eval("as_of == '2023-12-20' and target_end_date == '2023-12-16'")
    hub.data.loc[last, "observation"] = hub.data["observation"] * 6 // 10
    fooled = medians(submit(hub.saved())).at[1, "All"]
    if how == "sites":
        hub.data["percent_hospitals_reporting"] = np.where(last, 57, 95)
    sent = submit(hub.saved(), holidays="2023-12-14..2023-12-15" if how == "holiday" else None)
    assert fooled < 0.75 * usual
    assert medians(sent).at[1, "All"] == pytest.approx(usual, rel=0.2)
    assert any("week with a holiday" in note for note in sent.notes) == (how == "holiday")


@pytest.mark.parametrize("factor", [0, 20])
def test_one_places_faulty_report_moves_no_forecast_far(hub, sent, factor):
    last = hub.data.eval("as_of == '2023-12-20' and target_end_date == '2023-12-16'")
    change = (factor - 1) * hub.data["observation"][last & (hub.data["location"] == "03")].item()
    hub.data.loc[last & hub.data["location"].isin(["03", "All"]), "observation"] += change
    ratios = (medians(submit(hub.saved())) / medians(sent)).loc[0:]
    assert ratios.stack().between(0.5, 2).all()


def test_shares_other_outputs_and_age_groups_in_parquet(hub):
    task = hub.tasks[0]
    task["task_ids"]["target"]["optional"] = [name := "wk inc rsv prop ed visits"]
    task["task_ids"]["age_group"] = {"required": ["young", "old"], "optional": None}
    task["target_metadata"][0] |= {"target_keys": {"target": name}, "target_units": "proportion"}
    value = {"type": "double", "minimum": 0, "maximum": 1}
    task["output_type"] = {
        "quantile": {"output_type_id": {"required": [0.5, 0.1], "optional": [0.9]}, "value": value},
        "mean": {"output_type_id": {"required": None, "optional": ["NA"]}, "value": value},
        "cdf": {"output_type_id": {"required": None, "optional": [0.001, 0.5]}, "value": value},
    }
    people = hub.data["location"].map(PEOPLE).fillna(sum(PEOPLE.values()))
    shares = hub.data.assign(target=name, observation=hub.data["observation"] / people * 100)
    old = shares.assign(age_group="old", observation=shares["observation"] * 2)
    hub.data = pd.concat([shares.assign(age_group="young"), old])
    (hub.path / "hub-config/admin.json").write_text('{"file_format": ["parquet"]}')
    sent = submit(hub.saved(), out=hub.path)
    table = pd.read_parquet(sent.path(hub.path))
    middle = table.query("output_type == 'quantile' and output_type_id == 0.5 and horizon == 0")
    middle = middle.pivot(index="location", columns="age_group", values="value")
    np.testing.assert_allclose(middle["old"], 2 * middle["young"], rtol=1e-3)
    mean = np.average(middle["old"][list(PEOPLE)], weights=list(PEOPLE.values()))
    assert middle.at["All", "old"] == pytest.approx(mean, rel=0.05)
    assert set(table["output_type"]) == {"quantile", "mean", "cdf"}
    assert any("wk flu hosp rate change is skipped" in note for note in sent.notes)


def test_a_target_in_two_tasks_is_drawn_once(hub, sent):
    first, changes, *_ = hub.tasks
    second = copy.deepcopy(first)
    first["task_ids"]["location"]["optional"] = list(PEOPLE)
    second["task_ids"]["location"]["optional"] = ["All"]
    second["task_ids"]["horizon"]["optional"] = [0, 1]
    second["output_type"]["cdf"] = {
        "output_type_id": {"required": [2000, 500]},
        "value": {"type": "double"},
    }
    changes["task_ids"]["location"]["optional"] = ["Elsewhere"]
    hub.tasks.append(second)
    apart = submit(hub.saved())
    assert medians(apart)["All"].dropna().index.tolist() == [0, 1]
    np.testing.assert_allclose(medians(apart).loc[0:1], medians(sent).loc[0:1], rtol=0.1)
    assert len(apart.trends) == len(sent.trends)
    assert any("rate change is skipped: none of its locations" in x for x in apart.notes)
    assert "All is taken for all the other places together." in apart.notes


def test_the_command_writes_once(hub, cli, tmp_path):
    (hub.path / "auxiliary-data/locations.csv").write_text(
        "location,location_name,population\n1,<b>One,12000000\n"
    )
    words = "submit", hub.saved(), "--model-id", "a-b", "--out", tmp_path / "out"
    assert cli(*words).status == 0
    file = tmp_path / "out/model-output/a-b/2024-01-13-a-b.csv"
    assert file.read_text().splitlines()[1].startswith(f"2024-01-13,{TARGET},-1,01,2024-01-06,q")
    assert "&lt;b&gt;One" in (tmp_path / "out/runs/2024-01-13-a-b/report.html").read_text()
    file.write_text("mine")
    assert "--overwrite" in cli(*words).err and file.read_text() == "mine"
    assert cli(*words, "--overwrite").status == 0 and file.read_text() != "mine"


@pytest.mark.parametrize(
    ("spoil", "words", "message"),
    [
        (lambda hub: None, ["--reference-date", "2023-12-25"], "not a round"),
        (lambda hub: None, ["--model-id", "../b"], "like team-model"),
        (lambda hub: None, ["--holidays", "soon"], "holidays"),
        (
            lambda hub: hub.tasks[0]["task_ids"]["horizon"].update(optional=[0]),
            ["--reference-date", "2023-11-04", "--as-of", "2024-02-01"],
            "long after its weeks",
        ),
        (lambda hub: hub.tasks[0].pop("output_type"), [], "lacks 'output_type' in round 1"),
        (lambda hub: hub.config.update(rounds=3), [], "does not follow"),
        (lambda hub: hub.tasks.pop(0), [], "No target"),
        (
            lambda hub: hub.tasks[0]["task_ids"]["location"].update(required=["99"]),
            [],
            "n 99",
        ),
    ],
)
def test_what_cannot_be_submitted_is_refused(hub, cli, tmp_path, spoil, words, message):
    spoil(hub)
    hub.data = hub.data.tail(70)
    result = cli("submit", hub.saved(), "--model-id", "a-b", "--out", tmp_path / "out", *words)
    assert result.status == 2 and message in result.err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda x: x.drop(0), "ids other than"),
        (lambda x: x.assign(value=x["value"].mask(x.index == 0, 1e9)), "values that fall"),
        (lambda x: x.assign(value=x["value"] + 0.25), "not whole"),
        (lambda x: x.assign(value=x["value"] * 2), "add up to 1"),
        (lambda x: x.replace({"location": {"01": "1"}}), "no task allows"),
    ],
)
def test_the_check_finds_faults(sent, original, spoil, fault):
    assert fault in " ".join(faults(spoil(sent.table), read_rounds(original)[sent.reference_date]))


def test_a_backtest_scores_what_submit_sends_beside_the_hubs_models(hub, sent, original, cli):
    shutil.copy(original / "target-data/time-series.csv", hub.path / "target-data")
    sent.write(hub.path)
    other = sent.table.query("output_type == 'quantile' and location != 'All'")
    other = other.assign(location=other["location"].astype(int), value=other["value"] * 3)
    other = other.assign(reference_date="2023-12-30", horizon=other["horizon"] - 1)
    other.to_parquet(hub.path / "model-output/a-b/2023-12-30-a-b.parquet")
    words = "validate", "backtest", hub.path, "--out", (out := hub.path / "scores")
    assert cli(*words, "--dates", f"{DATE},2023-12-30", "--against", "a-b").status == 0
    table = pd.read_csv(out / "by-date.csv").set_index(["forecast", "date"])
    assert table.loc["a-b", "weeks"].tolist() == [24, 18]
    assert table.at[("a-b", DATE), "wis_ratio"] == pytest.approx(1)
    assert table.at[("a-b", "2023-12-30"), "wis_ratio"] < 0.5
    assert "no --weeks" in cli(*words, "--weeks", 5).err


def test_a_truth_that_names_no_target_is_not_taken_for_the_first_of_two(hub, cli):
    hub.tasks[0]["task_ids"]["age_group"] = {"required": ["young", "old"], "optional": None}
    truth = hub.data.query("as_of == as_of.max()").drop(columns=["target", "as_of"])
    truth.to_csv(path := hub.path / "truth.csv", index=False)
    data = hub.data.query("target_end_date > '2023-11'")
    hub.data = pd.concat([data.assign(age_group=age) for age in ("young", "old")])
    words = "--dates", DATE, "--truth", path, "--out", hub.path / "scores"
    assert "no column target" in cli("validate", "backtest", hub.saved(), *words).err


@pytest.mark.parametrize("folder", [".", "covid"])
def test_the_real_hubs_schemas_are_read(shared, tmp_path, folder):
    (tmp_path / "hub-config").mkdir()
    for name in ("tasks.json", "tasks-latest.json"):
        text = (shared / "data/hubs" / folder / name).read_text()
        (tmp_path / "hub-config/tasks.json").write_text(text)
        tasks = read_rounds(tmp_path)[pd.Timestamp("2025-01-18")].tasks
        assert len(tasks) == len(json.loads(text)["rounds"][0]["model_tasks"])


@pytest.mark.slow
def test_flusights_hardest_round_beside_its_real_submissions(shared, tmp_path):
    data = shared / "data/hubs"
    for name in ("hub-config/tasks.json", "auxiliary-data/locations.csv", "target-data/x"):
        (tmp_path / name).parent.mkdir()
    shutil.copyfile(data / "tasks.json", tmp_path / "hub-config/tasks.json")
    shutil.copyfile(data / "locations.csv", tmp_path / "auxiliary-data/locations.csv")
    shutil.copyfile(data / "vintages.csv.gz", tmp_path / "target-data/time-series.csv")
    history, theirs = data / "history/ilinet.csv.gz", sorted(data.glob("original/2025-01-18-*"))
    sent = submit(tmp_path, reference_date="2025-01-18", history=history)
    assert sent.summary()["locations"].tolist() == [53] * 5
    found = epiloop.validate.backtest(
        tmp_path, dates=["2025-01-18"], history=history, against=theirs
    )
    table = found.tables["backtest"].set_index("forecast")
    assert table["weeks"][["FluSight-ensemble", "UMass-trends_ensemble"]].tolist() == [208, 208]
    assert table.at["FluSight-ensemble", "wis_log_ratio"] < 1.2
