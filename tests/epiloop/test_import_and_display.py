import subprocess
import sys

import pytest
import typer

import epiloop
from epiloop.cli.display import PlainLines, progress_display
from epiloop.cli.options import split_names


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def test_help_loads_no_numerical_library():
    code = """
import sys, runpy
sys.argv = ["epiloop", "fit", "--help"]
try:
    runpy.run_module("epiloop", run_name="__main__")
finally:
    assert not {"jax", "numpy", "pandas", "matplotlib"} & set(sys.modules)
"""
    assert "--sigma-scale" in python(code).stdout


def test_importing_changes_no_global_setting():
    code = """
import os, logging, jax
os.environ.clear()  # of what earlier tests' imports have set
state = lambda: (dict(os.environ), dict(jax.config.values), list(logging.root.handlers))
before = state()
from epiloop import *
environment, settings, handlers = state()
print(environment == before[0], before[1].items() <= settings.items(), handlers == before[2])
"""
    assert python(code).stdout.split() == ["True"] * 3


def test_public_names_stay_functions_once_everything_is_imported():
    modules = [name for name in epiloop.__all__ if not callable(getattr(epiloop, name))]
    assert modules == ["models", "validate"]
    with pytest.raises(AttributeError):
        _ = epiloop.fitt


def test_a_log_gets_few_lines_and_the_time_left(capsys):
    now = [0.0]
    show = PlainLines(lambda: now[0])
    for step in range(51):
        now[0] = float(step)
        show("Sampling", step, 50)
    assert capsys.readouterr().err.splitlines() == [
        "Sampling: 0%",
        "Sampling: 40%, about 30 s left",
        "Sampling: 80%, about 10 s left",
        "Sampling: 100% in 50 s",
    ]


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress_display() as show:
        show("[bold]Sampling", 1, 2)
    shown = capsys.readouterr().err
    assert "[bold]Sampling" in shown
    assert "━" in shown


def test_ctrl_c_says_how_to_go_on(capsys):
    with pytest.raises(typer.Exit) as stopped, progress_display("Run it again."):
        raise KeyboardInterrupt
    assert stopped.value.exit_code == 130
    assert capsys.readouterr().err == "Stopped. Run it again.\n"


def test_a_region_with_a_comma_goes_in_quotes():
    assert split_names('Peru, "Korea, South",') == ["Peru", "Korea, South"]
