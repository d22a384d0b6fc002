"""The README and the manual, as far as they can be checked in a moment."""

import pkgutil
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import epiloop
from epiloop.analysis.forecasting.scenarios import apply
from epiloop.analysis.forecasting.scenarios_toml import from_toml
from epiloop.analysis.synthetic.demo import demo_world
from epiloop.cli import app
from epiloop.models.nations import MODEL
from epiloop.models.problems.problem import Problem

ROOT = Path(__file__).parents[2]


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_and_scripts_are_there(any_page):
    for link in re.findall(r"\]\((?!http)([^)\s]+)\)", any_page.text):
        file, _, anchor = link.partition("#")
        target = any_page.path.parent / file if file else any_page.path
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
    for script in re.findall(r"\b(?:benchmarks|tests)/[\w/]+\.py", any_page.text):
        assert (ROOT / script).exists()


def test_every_command_parses(any_page):
    lines = (line for block in any_page.blocks if block.language == "sh" for line in block.lines)
    for _, *words in (line for line in lines if line[:1] == ["epiloop"]):
        command = typer.main.get_command(app)
        while hasattr(command, "commands"):
            command, words = command.commands[words[0]], words[1:]
        assert command.make_context(command.name, words).args == []


def test_the_reference_has_every_public_name(manual):
    listed = re.findall(r"^::: (\S+)", manual["api.md"].text, re.M)
    assert all(pkgutil.resolve_name(path) for path in listed)
    assert set(epiloop.__all__) <= {path.split(".")[1] for path in listed}


def test_the_citation_has_the_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_replaced_sector_removes_the_response(manual):
    model = manual["nations.md"].follow(cli=None)["MODEL"]
    run = epiloop.simulate("demo", demo_world().parameters, model=model)
    np.testing.assert_allclose(run["contacts"], 1)


def test_the_scenario_file_changes_only_the_regions_that_it_names(manual, shared):
    panel = epiloop.load("nations-2020", regions=["Germany", "UK", "Peru"])
    problem = Problem(MODEL, panel, until=pd.Timestamp("2021-06-30"))
    (file,) = (block for block in manual["scenarios.md"].blocks if block.title)
    doubled = apply(from_toml(file.text), problem).schedule["test_multiplier"].factor.max(0)
    assert dict(zip(panel.regions, doubled, strict=True)) == {"DEU": 2, "GBR": 2, "PER": 1}
