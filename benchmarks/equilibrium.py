"""A training step of an equilibrium layer, z = tanh(Wz + b), under `vmap`."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array

import jaxrna
from benchmarks.report import print_table, race

SIZE, BATCH, RTOL, MAX_STEPS = 32, 32, 1e-3, 12

Solve = Callable[[Array, Array], Array]


def layer(z: Array, w: Array, b: Array) -> Array:
    return jnp.tanh(w @ z + b)


def _ours(w: Array, b: Array, **options: Any) -> Array:
    limits = {"rtol": RTOL, "max_steps": MAX_STEPS}
    return jaxrna.fixed_point(layer, 0 * b, args=(w, b), **limits, **options).x


def _by_jaxopt(w: Array, b: Array) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt

    solver = jaxopt.AndersonAcceleration(layer, maxiter=MAX_STEPS, tol=RTOL)
    return solver.run(0 * b, w, b).params


def _by_optimistix(w: Array, b: Array) -> Array:
    solver = optimistix.FixedPointIteration(RTOL, RTOL)
    options: dict[str, Any] = {"max_steps": MAX_STEPS, "throw": False}
    return optimistix.fixed_point(
        lambda z, args: layer(z, *args), solver, 0 * b, (w, b), **options
    ).value


SOLVERS: dict[str, Solve] = {
    "jaxopt Anderson": _by_jaxopt,
    "optimistix": _by_optimistix,
    "fixed_point": _ours,
    "fixed_point, adjoint_steps=12": functools.partial(_ours, adjoint_steps=12),
    "fixed_point, adjoint_steps=0": functools.partial(_ours, adjoint_steps=0),
}


def _gradient_at(z: Any, w: Any, b: Any) -> np.ndarray:
    """The implicit gradient at these points, by dense solves in float64."""
    z, w, b = (np.asarray(v, float) for v in (z, w, b))
    slopes = 1 - np.tanh(z @ w.T + b) ** 2
    adjoints = np.eye(SIZE) - w.T * slopes[:, None, :]
    return (slopes * np.linalg.solve(adjoints, 2 * z[..., None])[..., 0]).T @ z


def main(solvers: dict[str, Solve] = SOLVERS) -> None:
    rng = np.random.default_rng(0)
    with jax.enable_x64(False):
        w = jnp.asarray(rng.normal(size=(SIZE, SIZE)) / SIZE**0.5)
        b = jnp.asarray(0.3 * rng.normal(size=(BATCH, SIZE)))
        _by_jaxopt(w, b[0])  # So that no first call pays for an import.
        calls, first_calls = {}, {}
        for name, solve in solvers.items():
            forward = jax.vmap(solve, (None, 0))
            step = jax.jit(jax.grad(lambda w, b, f=forward: jnp.sum(f(w, b) ** 2)))
            start = time.perf_counter()
            jax.block_until_ready(step(w, b))
            first_calls[name] = time.perf_counter() - start
            calls[name, "step"] = functools.partial(step, w, b)
            calls[name, "forward"] = functools.partial(jax.jit(forward), w, b)
        found = race(calls, rounds=50)

    rows, peer = [], next(iter(solvers))
    for name, first in first_calls.items():
        (z, forward), (gradient, step) = found[name, "forward"], found[name, "step"]
        exact = _gradient_at(z, w, b)
        residual = np.linalg.norm(np.tanh(z @ w.T + b) - z) / np.linalg.norm(np.tanh(b))
        error = np.linalg.norm(gradient - exact) / np.linalg.norm(exact)
        times = 1e3 * forward, 1e3 * step, step / found[peer, "step"][1]
        firsts = first, first / first_calls[peer]
        rows.append([name, *times, *firsts, float(residual), float(error)])
    header = ["solver", "forward, ms", "step, ms", "over jaxopt's", "first call, s"]
    header += ["over jaxopt's", "residual", "error of the gradient"]
    title = f"An equilibrium layer: {SIZE} unknowns, a batch of {BATCH}, float32"
    print_table(title, header, rows)
