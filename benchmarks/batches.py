"""Many small problems under one `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxrna
from benchmarks import peers
from benchmarks.problems import batches
from benchmarks.problems.objectives import Problem
from benchmarks.report import print_table, race


def _print(title: str, calls: dict[str, Any]) -> None:
    """The first call is the peer."""
    runs, rows = race(calls, rounds=7), []
    peer = next(iter(runs.values()))[1]
    for name, (found, seconds) in runs.items():
        if isinstance(found, list):
            found = jax.tree.map(lambda *x: np.stack(x), *found)
        counts = float(found.num_evals.mean()), int(found.num_evals.max())
        rows.append([name, int(found.success.sum()), *counts, seconds, peer / seconds])
    header = ["", "solved", "mean evaluations", "most", "seconds", "speed over the first"]
    print_table(title, header, rows)


def sinkhorn(title: str, step: Callable[..., Array], data: Array, rtol: float) -> None:
    def solve(matrix: Array) -> peers.Result:
        found = jaxrna.fixed_point(step, 0 * matrix[0], args=(matrix,), rtol=rtol)
        return peers.Result(found.x, found.num_evals, found.success)

    one, apart = jax.jit(solve), list(data)
    calls = {
        "a Python loop": lambda: [one(matrix) for matrix in apart],
        "vmap": functools.partial(jax.jit(jax.vmap(solve)), data),
    }
    _print(f"{len(data)} Sinkhorn problems of {data.shape[1]} points, {title}", calls)


def _minimum(p: Problem) -> peers.Result:
    found = jaxrna.minimize(p.fun, p.x0, args=p.args, rtol=p.rtol)
    return peers.Result(found.x, found.num_evals, found.success)


def logistic(number: int = 4096, rows: int = 64) -> None:
    solves = {
        "optax.lbfgs": lambda *data: peers.optax_lbfgs(batches.fit(*data)),
        "optax.lbfgs, memory 5": lambda *data: peers.optax_lbfgs(batches.fit(*data), 5),
        "minimize": lambda *data: _minimum(batches.fit(*data)),
    }
    data = batches.tables(number, rows)
    calls = {k: functools.partial(jax.jit(jax.vmap(f)), *data) for k, f in solves.items()}
    _print(f"{number:,} logistic fits of 8 unknowns to {rows} rows, in float32", calls)


def main() -> None:
    for points in 20, 200:
        kernels = jnp.exp(-batches.clouds(50, points))
        sinkhorn("by products, in float64", batches.sinkhorn_by_products, kernels, 1e-8)
    with jax.enable_x64(False):
        costs = batches.clouds(50, 256)
        sinkhorn("in logs, in float32", batches.sinkhorn_in_logs, costs, batches.RTOL)
        logistic()
