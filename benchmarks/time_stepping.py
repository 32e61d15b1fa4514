"""Implicit Euler steps of a reaction-diffusion equation in a `scan`, with the gradient."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array, lax

import jaxrna
from benchmarks.report import print_table, race

SIZE, NUM_STEPS, RTOL = 100, 200, 1e-8
REACTION = 0.02
# Plain iteration converges only while the time step keeps the diffusion below 0.25.
DIFFUSIONS = {"mild": 0.2, "stiff": 10.0}

Solve = Callable[[Array, tuple[Array, Array]], Array]


def implicit_euler(u: Array, args: tuple[Array, Array]) -> Array:
    """The fixed point of this map is the state after `before`."""
    before, (diffusion, reaction) = args
    padded = jnp.pad(u, 1)
    return before + diffusion * (padded[2:] - 2 * u + padded[:-2]) + reaction * (u - u**3)


def _ours(u: Array, args: Any) -> Array:
    return jaxrna.fixed_point(implicit_euler, u, args=(args,), rtol=0, atol=RTOL).x


def _by_optimistix(solver: Any, u: Array, args: Any) -> Array:
    options: dict[str, Any] = {"max_steps": 1000, "throw": False}
    return optimistix.fixed_point(implicit_euler, solver, u, args, **options).value


SOLVERS: dict[str, Solve] = {
    "optimistix plain": functools.partial(
        _by_optimistix, optimistix.FixedPointIteration(0, RTOL, optimistix.two_norm)
    ),
    "optimistix Newton": functools.partial(
        _by_optimistix, optimistix.Newton(0, RTOL, optimistix.two_norm)
    ),
    "fixed_point": _ours,
}


def energy(solve: Solve, rates: Array) -> Array:
    """The squared norm of the state at the end."""
    start = jnp.exp(-50 * (jnp.linspace(0, 1, SIZE) - 0.4) ** 2)
    end, _ = lax.scan(lambda u, _: (solve(u, (u, rates)), None), start, length=NUM_STEPS)
    return end @ end


def _unrolled_newton(u: Array, args: Any) -> Array:
    """The reference, whose gradient owes nothing to an implicit rule."""
    for _ in range(4):
        jacobian = jnp.eye(SIZE) - jax.jacfwd(implicit_euler)(u, args)
        u -= jnp.linalg.solve(lax.stop_gradient(jacobian), u - implicit_euler(u, args))
    return u


def main() -> None:
    cases = {name: jnp.array([d, REACTION]) for name, d in DIFFUSIONS.items()}
    reference = jax.jit(jax.grad(functools.partial(energy, _unrolled_newton)))
    exact = {case: reference(rates) for case, rates in cases.items()}
    calls, first_calls = {}, {}
    for name, solve in SOLVERS.items():
        gradient = jax.jit(jax.grad(functools.partial(energy, solve)))
        start = time.perf_counter()
        jax.block_until_ready(gradient(cases["mild"]))
        first_calls[name] = time.perf_counter() - start
        calls |= {(case, name): functools.partial(gradient, r) for case, r in cases.items()}
    del calls["stiff", "optimistix plain"]  # It overflows, and its gradient raises.

    rows = []
    for (case, name), (found, seconds) in sorted(race(calls, rounds=10).items()):
        error = float(np.linalg.norm(found - exact[case]) / np.linalg.norm(exact[case]))
        results = (1e3 * seconds, error) if error < 1e-3 else (None, None)
        rows.append([case, name, first_calls[name], *results])
    header = ["problem", "solver", "first call, s", "run, ms", "error of the gradient"]
    print_table(f"{NUM_STEPS} implicit steps on {SIZE} points, and back", header, rows)
