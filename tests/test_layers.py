"""Imports point down the layers, and importing the package has no side effects."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxrna

LAYERS = [
    "_internal",
    "spectral",
    "extrapolation",
    "transforms",
    "prox",
    "solvers",
    "sweeps",
    "analysis",
    "plot",
    "__init__",
]
ROOT = Path(jaxrna.__file__).parent


def imported_layers(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            paths = (f"{prefix}{alias.name}.__init__".split(".") for alias in node.names)
            yield from (path[1] for path in paths if path[0] == "jaxrna")


def test_imports_point_down():
    for file in ROOT.rglob("*.py"):
        own = LAYERS.index(file.relative_to(ROOT).parts[0].removesuffix(".py"))
        assert set(imported_layers(file)) <= set(LAYERS[: own + 1]), file


def test_importing_changes_no_setting_and_starts_no_backend():
    code = """
import sys, jax, optax
before = dict(jax.config.values)
import jaxrna
assert jax.config.values == before
assert "matplotlib" not in sys.modules
jax.config.update("jax_num_cpu_devices", 2)  # Raises once a backend has started.
"""
    subprocess.run([sys.executable, "-c", code], check=True)
