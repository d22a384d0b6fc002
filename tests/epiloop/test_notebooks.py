"""Run every notebook at a small size, offline. They share a kernel, and so their compilations."""

from pathlib import Path

import nbformat
import pytest
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
SMALL = 'size = {"chains": 2, "draws": 8, "warmup": 6, "restarts": 0}'


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    manager = AsyncKernelManager()
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("EPILOOP_DATA", raising=False)
        patch.delenv("MPLBACKEND", raising=False)
        run_sync(manager.start_kernel)(cwd=str(tmp_path_factory.mktemp("notebooks")))
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, kernel, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    (size,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    size.source = SMALL
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    client = NotebookClient(notebook, km=kernel, timeout=1200)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
        nbformat.write(notebook, tmp_path / path.name)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert not [output for output in outputs if output.output_type == "error"]
    assert any({"image/png", "text/html"} & set(output.get("data", ())) for output in outputs)
