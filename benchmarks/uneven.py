"""Batches whose elements finish at very different times."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optax
import optimistix
from jax import Array

import jaxrna
from benchmarks import meter
from benchmarks.problems import objectives
from benchmarks.problems.objectives import Problem
from benchmarks.report import available, print_table, race

_GRID = {
    "regularization": np.logspace(-12, -1, 8),
    "momentum": np.array([0, 0.3, 0.6, 0.8, 0.9, 0.95, 0.98, 0.999]),
}
_MAX_STEPS = {"sonar-1e4": [10_000], "madelon": [2000, 40]}
_RTOL = 1e-8  # For the maps.


def against_a_loop(name: str, p: Problem) -> Iterator[list[Any]]:
    """The loop calls one compiled solve for each point. A direct sweep pays a trace."""

    def solve(args: Any, max_steps: Array, regularization: Array, momentum: Array) -> Array:
        inner = optax.sgd(1 / jnp.asarray(p.smoothness), momentum, nesterov=True)
        method = jaxrna.accelerate(inner, regularization=regularization)
        options = {"method": method, "rtol": p.rtol, "max_steps": max_steps}
        return jaxrna.minimize(p.fun, p.x0, args=args, **options).num_steps

    one = jax.jit(solve)

    def loop(*args: Any) -> list[Array]:
        return [one(*args, *point) for point in itertools.product(*_GRID.values())]

    def sweep(*args: Any) -> Array:
        return jaxrna.sweep(solve, _GRID, args=args).results

    ways = loop, sweep, jax.jit(sweep)
    jax.block_until_ready([way(p.args, jnp.int32(1)) for way in ways])  # To compile.
    for most in map(jnp.int32, _MAX_STEPS[name]):
        calls = {way: functools.partial(way, p.args, most) for way in ways}
        runs = race(calls, patience=4, compiled=False)
        steps, (looped, *swept) = runs[sweep][0], (seconds for _, seconds in runs.values())
        gains = (looped / seconds for seconds in swept)
        yield [name, int(np.median(steps)), int(steps.max()), looped, *swept, *gains]


def _diffusion(u: Array, source: Array, leak: Array) -> Array:
    """A Jacobi sweep on a ring, with a nonlinear leak. The less leaks, the slower it is."""
    mean = (jnp.roll(u, 1) + jnp.roll(u, -1)) / 2
    return (1 - leak) * mean + leak * (source - jnp.tanh(u) / 2)


def _ours(x0: Array, args: Any, tol: Array) -> tuple[Array, Array]:
    found = jaxrna.fixed_point(_diffusion, x0, args=args, rtol=0.0, atol=tol)
    return found.x, found.num_steps


def _jaxopt(ridge: float, x0: Array, args: Any, tol: Any) -> tuple[Array, Array]:
    solver = jaxopt.AndersonAcceleration(
        _diffusion, 10, maxiter=meter.CAP, tol=tol, ridge=ridge, implicit_diff=False
    )
    x, state = solver.run(x0, *args)
    return x, state.iter_num


def _optimistix(make: Any, x0: Array, args: Any, tol: Array) -> tuple[Array, Array]:
    solver = make(rtol=0.0, atol=tol, norm=optimistix.two_norm)
    found = optimistix.fixed_point(
        lambda u, args: _diffusion(u, *args),
        solver,
        x0,
        args,
        max_steps=20_000,
        throw=False,
    )
    return found.value, found.stats["num_steps"]


def batch_of_maps(size: int = 128, unknowns: int = 256) -> None:
    """Each solver runs under `vmap`, and is judged by the residual of its answer."""
    rng = np.random.default_rng(0)
    sources, leaks = rng.normal(size=(size, unknowns)), rng.uniform(0.001, 0.3, size)

    def judged(solve: Callable[..., Any], *args: Array) -> tuple[Array, Array]:
        x0 = jnp.zeros(unknowns)
        tol = _RTOL * jnp.linalg.norm(_diffusion(x0, *args))
        x, steps = solve(x0, args, tol)
        return jnp.linalg.norm(_diffusion(x, *args) - x) <= 2 * tol, steps

    solvers = {
        "jaxrna": _ours,
        "optimistix Newton": functools.partial(_optimistix, optimistix.Newton),
        "optimistix plain": functools.partial(_optimistix, optimistix.FixedPointIteration),
        "jaxopt Anderson, ridge 1e-14": functools.partial(_jaxopt, 1e-14),
        "jaxopt Anderson": functools.partial(_jaxopt, 1e-5),
    }
    batch = jnp.asarray(sources), jnp.asarray(leaks)
    calls = {}
    for name, solve in solvers.items():
        lowered = jax.jit(jax.vmap(functools.partial(judged, solve))).lower(*batch)
        calls[name] = functools.partial(lowered.compile(), *batch)
    rows = [
        [name, int(solved.sum()), int(np.median(steps)), int(steps.max()), seconds]
        for name, ((solved, steps), seconds) in race(calls, compiled=False).items()
    ]
    header = ["method", "solved", "median steps", "most", "seconds"]
    print_table(f"{size} maps of mixed difficulty under one vmap", header, rows)


def shared_factorisations(size: int = 128) -> None:
    """Batches for which chunks would repeat work that all elements share."""
    rng, rows = np.random.default_rng(0), []
    for name, n in (("solve", 300), ("cho_solve", 300), ("cho_solve", 1000)):
        root = rng.normal(size=(n, n))
        a = jnp.asarray(root @ root.T / n + np.eye(n))
        a = a if name == "solve" else jax.scipy.linalg.cho_factor(a)[0]

        def step(x: Array, a: Array, b: Array, name: str = name) -> Array:
            if name == "solve":
                return jnp.linalg.solve(a, b + 0.9 * jnp.tanh(x))
            return jax.scipy.linalg.cho_solve((a, False), b + 0.9 * jnp.tanh(x))

        def planned(a: Array, b: Array) -> Array:
            return jaxrna.fixed_point(step, 0 * b, args=(a, b)).x

        def whole(a: Array, b: Array) -> Array:
            def with_collective(x: Array) -> Array:  # That keeps a batch whole.
                return step(x, a, b) + 0 * jax.lax.pmax(x[0], "batch")

            return jaxrna.fixed_point(with_collective, 0 * b).x

        batch = a, jnp.asarray(rng.normal(size=(size, n)))
        solves = (jax.vmap(f, (None, 0), axis_name="batch") for f in (planned, whole))
        runs = race({f: functools.partial(jax.jit(f), *batch) for f in solves}, patience=3)
        rows.append([f"{name}, {n}²", *(seconds for _, seconds in runs.values())])
    header = ["map", "as planned", "left whole"]
    print_table(f"Seconds for {size} maps that share a matrix", header, rows)


def main() -> None:
    problems = available({name: objectives.CONVEX[name] for name in _MAX_STEPS})
    rows = [row for name, p in problems for row in against_a_loop(name, p.on_device())]
    header = ["problem", "median steps", "most", "loop", "sweep", "sweep under jit"]
    header += ["gain", "gain under jit"]
    print_table("Seconds for 64 settings, each run to its tolerance", header, rows)
    batch_of_maps()
