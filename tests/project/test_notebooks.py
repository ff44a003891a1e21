import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from tests import ROOT
from tests.conftest import USERS_FLAGS

NOTEBOOKS = ROOT / "notebooks"
RUNS_LONG = "6_from_data_to_a_decision.ipynb"  # its training takes minutes without XLA's optimisation


@pytest.mark.parametrize("name", sorted(path.name for path in NOTEBOOKS.glob("*.ipynb")))
@pytest.mark.slow
def test_the_notebook_runs_cleanly_and_draws(name, tmp_path, monkeypatch):
    monkeypatch.setenv("JUPYTER_PATH", str(Path(sys.prefix) / "share/jupyter"))  # this Python's kernel first
    monkeypatch.delenv("MPLBACKEND", raising=False)
    if name == RUNS_LONG:
        monkeypatch.setenv("XLA_FLAGS", USERS_FLAGS)
    notebook = nbformat.read(NOTEBOOKS / name, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("ConvergenceWarning" in output.get("text", "") for output in outputs)
