#!/usr/bin/env bash
# Runs the README's first example outside the checkout, in two fresh environments: from a
# wheel, and from a git URL. The first has the lowest dependencies that pyproject.toml allows
# and that have wheels for the interpreter, which PYTHON names.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$root/.venv/bin/python" -m build --wheel --outdir . "$root" >/dev/null
awk '/^```python/ {inside = 1; next} inside && /^```/ {exit} inside' "$root/README.md" >example.py

"${PYTHON:-python3}" -m venv wheel
"$root/.venv/bin/uv" pip install --python wheel/bin/python --resolution lowest-direct \
    --only-binary :all: --requirements "$root/pyproject.toml" --extra plot jaxrna-*.whl
wheel/bin/python example.py
MPLBACKEND=Agg wheel/bin/python -c '
import jax.numpy as jnp, jaxrna
jaxrna.plot.convergence(jaxrna.fixed_point(jnp.cos, 1.0, trace=True, progress=True))
jaxrna.plot.heatmap(jaxrna.sweep(lambda a, b: a * b, {"a": [1, 2], "b": [3, 4]}))
jaxrna.plot.numerical_range(jnp.eye(2, k=1)).figure.savefig("range.png")'

"${PYTHON:-python3}" -m venv git
git/bin/pip install --quiet "git+file://$root"
git/bin/python example.py
