import re
from pathlib import Path

import pytest

from epiloop.data_pipeline.errors import InputError
from epiloop.models.tracker import tracker
from epiloop.models.tracker.diseases import DISEASES, find_disease

MANUAL = (Path(__file__).parents[3] / "docs" / "tracker.md").read_text("utf-8")
FILE = re.findall(r"```toml[^\n]*\n(.*?)```", MANUAL, re.S)[0]


@pytest.mark.parametrize("name", DISEASES)
def test_built_in_periods_and_delays_have_sources_and_survive_a_run_folder(name):
    disease = find_disease(name)
    timed = [x for key, x in disease.items() if key.endswith(("_period", "_delay"))]
    assert [bool(re.search("doi:|PMC", x["source"])) for x in timed] == [True] * 5
    assert find_disease(disease) == disease


def test_the_manuals_file_reaches_the_equations(tmp_path):
    (file := tmp_path / "mine.toml").write_text(FILE)
    assert tracker(file).quantity("latent_period").value == 1.5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("latent_period", "latent_perod", "latent_period"),
        ("value = 1.5", "value = -1", "outside its bounds"),
        ("value = 1.5", "value = nan", "outside its bounds"),
        ("value = 1.5", 'value = "long"', "must be a number"),
        ("death_delay", "# death_delay", "has no death_delay"),
        ("name =", "format = 2\nname =", "format"),
        ("name =", "name", "TOML"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, old, new, message):
    (file := tmp_path / "mine.toml").write_text(FILE.replace(old, new))
    with pytest.raises(InputError, match=f"mine.toml.*{message}"):
        tracker(file)


@pytest.mark.parametrize("options", [{"disease": "flue"}, {"weeks": 2}, {"weeks": 4.5}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        tracker(**options)
