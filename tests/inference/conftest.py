import importlib
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def lines():
    """The module straight_lines, under a name by which worker processes can import it too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parent)
        yield importlib.import_module("straight_lines")
