#!/usr/bin/env bash
# Runs the README's first example outside the checkout, in two fresh environments: from a
# wheel with the lowest dependencies that pyproject.toml allows, and from a git URL.
# PYTHON names the interpreter.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$root/.venv/bin/python" -m build --wheel --outdir . "$root" >/dev/null
awk '/^```python/ {inside = 1; next} inside && /^```/ {exit} inside' "$root/README.md" >example.py
unzip -p jaxrna-*.whl '*/METADATA' | sed -n "s/^Requires-Dist: \([a-z]*\)>=\([0-9.]*\).*/\1==\2/p" >lowest.txt

"${PYTHON:-python3}" -m venv wheel
wheel/bin/pip install --quiet --constraint lowest.txt "$(echo jaxrna-*.whl)[plot]"
wheel/bin/python example.py
MPLBACKEND=Agg wheel/bin/python -c '
import jax.numpy as jnp, jaxrna
jaxrna.plot.convergence(jaxrna.fixed_point(jnp.cos, 1.0, trace=True, progress=True))
jaxrna.plot.heatmap(jaxrna.sweep(lambda a, b: a * b, {"a": [1, 2], "b": [3, 4]}))
jaxrna.plot.numerical_range(jnp.eye(2, k=1)).figure.savefig("range.png")'

"${PYTHON:-python3}" -m venv git
git/bin/pip install --quiet "git+file://$root"
git/bin/python example.py
