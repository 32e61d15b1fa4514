"""Runs each notebook afresh, and with it the assertions of what it claims."""

import ast
import json
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

FOLDER = Path(__file__).parent.parent / "notebooks"


@pytest.fixture
def like_a_new_kernel(monkeypatch):
    """A real kernel would spend several seconds a notebook on imports."""
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(plt, "show", lambda: None)
    plt.close("all")
    x64 = jax.config.jax_enable_x64
    with plt.rc_context():
        yield
    jax.config.update("jax_enable_x64", x64)


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted(FOLDER.glob("*.ipynb")), ids=lambda f: f.stem)
def test_its_claims_hold_and_it_draws_the_saved_figures(file, like_a_new_kernel):
    names, num_claims = {}, 0
    for number, cell in enumerate(json.loads(file.read_bytes())["cells"]):
        if cell["cell_type"] == "code":
            code = ast.parse("".join(cell["source"]))
            num_claims += sum(isinstance(node, ast.Assert) for node in ast.walk(code))
            exec(compile(code, f"{file.name}, cell {number}", "exec"), names)
            saved = sum("image/png" in out.get("data", ()) for out in cell["outputs"])
            assert len(plt.get_fignums()) == saved, f"Cell {number}: run `make notebooks`."
            plt.close("all")
    assert num_claims, "A notebook must assert what it claims."
