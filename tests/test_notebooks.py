"""Runs each notebook afresh."""

from pathlib import Path

import nbclient
import nbformat
import pytest

FOLDER = Path(__file__).parent.parent / "notebooks"


def count_figures(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    return sum("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.parametrize("file", sorted(FOLDER.glob("*.ipynb")), ids=lambda f: f.stem)
def test_it_runs_and_draws_the_saved_figures(file, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(file, as_version=4)
    saved = count_figures(notebook)
    nbclient.execute(notebook, cwd=FOLDER, timeout=600)
    assert count_figures(notebook) == saved > 0
