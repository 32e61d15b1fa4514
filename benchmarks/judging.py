"""What the judge adds to a default solve, and what nested solves take to compile."""

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array

import jaxrna
from benchmarks.problems import ordinary
from benchmarks.report import print_table, race

Case = tuple[Callable[..., jaxrna.Solution], tuple[Any, ...]]


def _fit(rows: int, columns: int) -> Case:
    rng = np.random.default_rng(0)
    table = rng.normal(size=(rows, columns)) * np.geomspace(1, 30, columns)
    logits = table @ (rng.normal(size=columns) / np.linalg.norm(table[0]))
    p = ordinary.Fit(
        table, 1.0 * (logits > rng.logistic(size=rows)), np.zeros(columns), 0.0
    )
    return lambda p: jaxrna.minimize(ordinary.log_loss, p.x0, args=(p,)), (p,)


def _layer(size: int) -> Case:
    rng = np.random.default_rng(0)
    data = rng.normal(size=(size, size)) / size**0.5, 0.3 * rng.normal(size=size)
    return lambda w, b: jaxrna.fixed_point(lambda z: jnp.tanh(w @ z + b), 0 * b), data


def _around(u: Array) -> Array:
    v = jnp.pad(u, 1)
    return (v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2]) / 4


def _grid(is_linear: bool) -> Case:
    def solve(b: Array) -> jaxrna.Solution:
        if is_linear:
            return jaxrna.solve_linear(lambda u: u - _around(u), b)
        return jaxrna.fixed_point(lambda u: _around(u) + 2e-5 * (jnp.exp(u) + b), 0 * b)

    return solve, (np.random.default_rng(0).uniform(size=(128, 128)),)


CASES = {
    "logistic fit, 1,000 × 8": functools.partial(_fit, 1000, 8),
    "logistic fit, 5,000 × 60": functools.partial(_fit, 5000, 60),
    "logistic fit, 5,000 × 500": functools.partial(_fit, 5000, 500),
    "dense map of 32": functools.partial(_layer, 32),
    "dense map of 1,000": functools.partial(_layer, 1000),
    "map on 128²": functools.partial(_grid, False),
    "Poisson on 128²": functools.partial(_grid, True),
}


def _compiled(function: Callable[..., Any], *args: Any) -> tuple[Callable[[], Any], float]:
    """The call, and the processor time that it took to trace and compile from nothing."""
    jax.clear_caches()
    start = time.process_time()
    call = jax.jit(lambda *args: function(*args)).lower(*args).compile()
    return functools.partial(call, *args), time.process_time() - start


def _row(case: Case) -> list[Any]:
    solve, args = case[0], jax.tree.map(jnp.asarray, case[1])
    bare = mock.patch("jaxrna.solvers.newton.judge.judged", lambda found, *_: found)
    calls, compile_times = {}, []
    for name, setting in ("bare", bare), ("judged", contextlib.nullcontext()):
        with setting:
            calls[name], seconds = _compiled(solve, *args)
        compile_times.append(seconds)
    (loop, without), (found, judged) = race(calls, rounds=30).values()
    counts = int(loop.num_evals), int(found.num_evals), bool(found.success)
    return [*counts, 1e3 * without, judged / without, *compile_times]


def costs() -> None:
    rows = []
    for bits in 64, 32:
        with jax.enable_x64(bits == 64):
            rows += [[name, bits, *_row(build())] for name, build in CASES.items()]
    header = ["problem", "bits", "evaluations", "judged", "success", "ms", "judged over it"]
    print_table("The cost of the judge", [*header, "to compile, s", "judged"], rows)


def _respond(output: Array, price: Array) -> Array:
    return jnp.sqrt(price / jnp.linspace(0.5, 1.5, 100) + 0.3 * jnp.roll(output, 1))


def _our_market(demand: Array, rtol: float | None = None) -> Array:
    def excess(price: Array) -> Array:
        found = jaxrna.fixed_point(_respond, jnp.ones(100), args=(price,), rtol=rtol)
        return found.x.mean() - demand / price

    return jaxrna.root(excess, 1.0).x


def _their_market(demand: Array) -> Array:
    def excess(price: Array, demand: Array) -> Array:
        inner = optimistix.FixedPointIteration(1e-10, 1e-10)
        found = optimistix.fixed_point(_respond, inner, jnp.ones(100), price)
        return found.value.mean() - demand / price

    return optimistix.root_find(excess, optimistix.Newton(1e-8, 1e-8), 1.0, demand).value


def nested() -> None:
    """The gradient of a root around a fixed point of 100 unknowns."""
    markets = {
        "optimistix": _their_market,
        "jaxrna": _our_market,
        "jaxrna, an inner rtol": functools.partial(_our_market, rtol=1e-10),
    }
    _compiled(jax.grad(jnp.sin), 1.0)  # So that none pays for starting XLA.
    runs = {name: _compiled(jax.grad(f), jnp.asarray(2.0)) for name, f in markets.items()}
    peer = runs["optimistix"][1]
    rows = [[name, float(call()), t, t / peer] for name, (call, t) in runs.items()]
    header = ["solver", "gradient", "processor seconds to compile", "over optimistix's"]
    print_table("A market around a fixed point", header, rows)
