import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real inputs and reference results, with EPILOOP_DATA pointing into it."""
    if not SHARED.is_dir():
        reason = "needs the reference data in ../shared"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EPILOOP_DATA", str(SHARED / "data"))
        yield SHARED
