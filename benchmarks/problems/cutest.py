"""The unconstrained and the bounded problems of CUTEst, from the package sif2jax.

Only the problems whose name has an even CRC-32 are loaded. The others are kept as a
check on the defaults, so nothing may be tuned on them.
"""

import functools
import importlib
import importlib.util
import sys
import zlib
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.problems.objectives import Problem

MAX_UNKNOWNS = 10_000


def _family(name: str) -> tuple[Any, ...]:
    """Imports one family without the packages above it, which take minutes to load."""
    for package in ("sif2jax", "sif2jax.cutest"):
        if package not in sys.modules:
            spec = importlib.util.find_spec(package)
            if spec is None:
                raise ModuleNotFoundError("CUTEst needs `pip install sif2jax==0.0.8`.")
            sys.modules[package] = importlib.util.module_from_spec(spec)
    return getattr(importlib.import_module(f"sif2jax.cutest._{name}"), f"{name}_problems")


def _flattened(source: Any) -> Problem:
    """The problem on one vector of unknowns, with its start inside its bounds."""

    def flat(tree: Any) -> np.ndarray:
        return np.asarray(ravel_pytree(tree)[0], float)

    x0, args = flat(source.y0), source.args
    unravel = ravel_pytree(jax.tree.map(lambda y: 1.0 * y, source.y0))[1]
    bounds = getattr(source, "bounds", None)
    if bounds is not None:
        bounds = flat(bounds[0]), flat(bounds[1])
        x0 = np.clip(x0, *bounds)
    return Problem(lambda x: source.objective(unravel(x), args), x0, bounds=bounds)


@functools.cache
def _load(family: str) -> dict[str, Problem]:
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError("Switch on jax_enable_x64 first: CUTEst's data needs float64.")
    ours = (p for p in _family(family) if zlib.crc32(p.name.encode()) % 2 == 0)
    return {p.name: _flattened(p) for p in ours if p.num_variables() <= MAX_UNKNOWNS}


def unconstrained() -> dict[str, Problem]:
    """Our half of the unconstrained problems, by name."""
    return _load("unconstrained_minimisation")


def bounded() -> dict[str, Problem]:
    """Our half of the problems with bounds, by name."""
    return _load("bounded_minimisation")
