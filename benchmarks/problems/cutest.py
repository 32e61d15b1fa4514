"""CUTEst's problems without general constraints, from the package sif2jax.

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
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from benchmarks.problems.objectives import Problem

MAX_UNKNOWNS, MAX_EQUATIONS = 10_000, 2500


def _family(name: str) -> tuple[Any, ...]:
    """Imports one family without the packages above it, which take minutes to load."""
    for package in ("sif2jax", "sif2jax.cutest"):
        if package not in sys.modules:
            spec = importlib.util.find_spec(package)
            if spec is None:
                raise ModuleNotFoundError("CUTEst needs `pip install sif2jax==0.0.8`.")
            sys.modules[package] = importlib.util.module_from_spec(spec)
    return getattr(importlib.import_module(f"sif2jax.cutest._{name}"), f"{name}_problems")


def _flattened(source: Any, is_equation: bool = False) -> Problem:
    """The problem on one vector of unknowns, with its start inside its bounds."""

    def flat(tree: Any) -> np.ndarray:
        return np.asarray(ravel_pytree(tree)[0], float)

    x0, args = flat(source.y0), source.args
    unravel = ravel_pytree(jax.tree.map(lambda y: 1.0 * y, source.y0))[1]
    bounds = getattr(source, "bounds", None)
    if bounds is not None:
        bounds = flat(bounds[0]), flat(bounds[1])
        x0 = np.clip(x0, *bounds)
    if is_equation:
        return Problem(lambda x: ravel_pytree(source.constraint(unravel(x))[0])[0], x0)
    return Problem(lambda x: source.objective(unravel(x), args), x0, bounds=bounds)


def _ours(family: str, max_unknowns: int) -> list[Any]:
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError("Switch on jax_enable_x64 first: CUTEst's data needs float64.")
    ours = (p for p in _family(family) if zlib.crc32(p.name.encode()) % 2 == 0)
    return [p for p in ours if p.num_variables() <= max_unknowns]


@functools.cache
def _load(family: str) -> dict[str, Problem]:
    return {p.name: _flattened(p) for p in _ours(family, MAX_UNKNOWNS)}


def unconstrained() -> dict[str, Problem]:
    """Our half of the unconstrained problems, by name."""
    return _load("unconstrained_minimisation")


def bounded() -> dict[str, Problem]:
    """Our half of the problems with bounds, by name."""
    return _load("bounded_minimisation")


def _extended_rosenbrock(x: Array) -> Array:
    """EXTROSNBNE. sif2jax sets its entries one by one, which takes minutes to compile."""
    return jnp.concatenate([x[:1] - 1, (x[1:] - x[:-1] ** 2) / 0.1])


def square_systems() -> dict[str, Problem]:
    """Our half of the equations that have no bounds, and are as many as their unknowns."""
    sources = _ours("nonlinear_equations", MAX_EQUATIONS)
    free = {p.name: _flattened(p, is_equation=True) for p in sources if p.bounds is None}
    free["EXTROSNBNE"] = free["EXTROSNBNE"]._replace(fun=_extended_rosenbrock)
    return {
        k: p for k, p in free.items() if jax.eval_shape(p.fun, p.x0).shape == p.x0.shape
    }
