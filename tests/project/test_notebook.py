"""The example notebook runs in a Jupyter kernel, and shows its results there."""

import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[2] / "docs" / "tutorial" / "first-reduction.ipynb"


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def test_the_notebook_is_stored_without_outputs():
    assert outputs_of(nbformat.read(NOTEBOOK, as_version=4)) == []


def test_the_notebook_runs(tmp_path, monkeypatch):
    # The kernel then chooses its own backend, which puts figures in the notebook.
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    NotebookClient(notebook, startup_timeout=300).execute(cwd=str(tmp_path))

    outputs = outputs_of(notebook)
    shown = [output.data for output in outputs if "data" in output]
    assert sum("image/png" in data for data in shown) == 2
    assert sum("text/latex" in data for data in shown) == 2
    assert any("2.45895" in data.get("text/html", "") for data in shown)
    printed = "".join(output.get("text", "") for output in outputs)
    assert "Warning" not in printed
    assert float(re.search(r"largest error is ([\d.]+)%", printed)[1]) < 5
