import importlib
from pathlib import Path

import numpy as np
import pytest

from epiloop.analysis.parameter_files import read_parameters
from epiloop.cli import main
from epiloop.data_pipeline.load import load
from epiloop.models.nations import MODEL
from epiloop.models.problems.problem import Problem


@pytest.fixture(scope="session")
def toy():
    """The module toy_epidemic, which `--model toy_epidemic:MODEL` can also find."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parent)
        yield importlib.import_module("toy_epidemic")


@pytest.fixture(scope="session")
def toy_world(toy):
    return toy.world(8)


@pytest.fixture(scope="session")
def toy_draws(toy_world):
    """Forty draws about the truth, which differ in the transmission rate."""
    draws = toy_world[1].expand_dims(draw=40).copy(deep=True)
    draws["transmission_rate"] *= np.random.default_rng(0).uniform(0.9, 1.1, (40, 8))
    return draws


@pytest.fixture(scope="session")
def published_nations(shared):
    """The paper's problem in Vensim's reading, and the authors' estimates."""
    problem = Problem(MODEL, load("nations-2020"), vensim=True)
    return problem, read_parameters(problem.panel.published, problem)


@pytest.fixture
def command(capsys):
    """Run the command line, and return its exit status and all that it printed."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def made_up(toy):
    """The module made_up_fits."""
    return importlib.import_module("made_up_fits")
