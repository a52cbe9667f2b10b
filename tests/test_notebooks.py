"""The notebooks run, and their stored output is what they give."""

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def tables(notebook):
    """The words and numbers in each table. Their layout is pandas' business."""
    shown = [output.get("data", {}) for output in outputs(notebook)]
    return [sorted(data["text/plain"].split()) for data in shown if "text/html" in data]


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("notebooks/*.ipynb")))
@pytest.mark.slow
def test_a_notebook_gives_its_stored_output(name, monkeypatch):
    monkeypatch.setenv("TQDM_DISABLE", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    folder = ROOT / "notebooks"
    stored, fresh = (nbformat.read(folder / f"{name}.ipynb", 4) for _ in range(2))
    NotebookClient(fresh, resources={"metadata": {"path": folder}}).execute()
    assert not any("AGCMWarning" in output.get("text", "") for output in outputs(fresh))
    assert figures(fresh) == figures(stored) > 0
    assert tables(fresh) == tables(stored) != []
