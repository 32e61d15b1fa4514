"""Imports point down the map of the code, and importing the package has no side effects."""

import ast
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import jaxrna

ROOT = Path(jaxrna.__file__).parent.parent
MAP = (ROOT / "docs/contributing.md").read_text(encoding="utf-8").partition("\n## ")[0]
ROWS = re.findall(r"^\| `([\w/]+?)(?:/|\.py)` \|", MAP, re.M)
LAYERS = [f"jaxrna.{row.replace('/', '.')}." for row in ROWS]


def layer(module):
    """The row of a module, or -1 for the package itself, which lies above them all."""
    rows = [k for k, prefix in enumerate(LAYERS) if f"{module}.".startswith(prefix)]
    assert rows or module in ("jaxrna.__init__", "jaxrna.solvers.__init__"), module
    return rows[0] if rows else -1


def imports(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import."
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (prefix + alias.name for alias in node.names)
            yield from (name for name in names if name.partition(".")[0] == "jaxrna")


def test_imports_point_down():
    for file in (ROOT / "jaxrna").rglob("*.py"):
        own = layer(".".join(file.relative_to(ROOT).with_suffix("").parts))
        assert all(layer(name) >= own for name in imports(file)), file


def test_no_two_classes_share_a_name():
    modules = (ast.parse(f.read_text("utf-8")) for f in (ROOT / "jaxrna").rglob("*.py"))
    nodes = (node for module in modules for node in ast.walk(module))
    names = Counter(n.name.lstrip("_") for n in nodes if isinstance(n, ast.ClassDef))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []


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
