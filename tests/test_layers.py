"""Imports point down the layers, and importing the package has no side effects."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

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
SOLVER_LAYERS = [
    "__init__",
    "solution",
    "coordinates",
    "loop",
    "linear",
    "derivatives",
    "solve_linear",
    "fixed_point",
    "root",
    "minimize",
    "primal_dual",
]
ROOT = Path(jaxrna.__file__).parent


def imported_layers(file, package):
    """The children of a package from which a file imports."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for path in (f"{prefix}{alias.name}.__init__" for alias in node.names):
                if path.startswith(f"{package}."):
                    yield path.removeprefix(f"{package}.").partition(".")[0]


@pytest.mark.parametrize(
    ("package", "layers"), [("jaxrna", LAYERS), ("jaxrna.solvers", SOLVER_LAYERS)]
)
def test_imports_point_down(package, layers):
    root = ROOT.parent.joinpath(*package.split("."))
    for file in root.rglob("*.py"):
        own = layers.index(file.relative_to(root).parts[0].removesuffix(".py"))
        assert set(imported_layers(file, package)) <= set(layers[: own + 1]), file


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
