"""The time to trace and compile a solve."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import optax
from jax import Array

import jaxrna
from benchmarks import peers
from benchmarks.problems.objectives import Problem
from benchmarks.report import plot_table, print_table


def _network(layers: list[tuple[Array, Array]], inputs: Array) -> Array:
    for weights, bias in layers:
        inputs = jnp.tanh(inputs @ weights + bias)
    return jnp.sum(inputs**2)


def _seconds(solve: Callable[[Problem], Any], p: Problem) -> float:
    jax.clear_caches()
    start = time.perf_counter()
    jax.jit(lambda x0, args: solve(p._replace(x0=x0, args=args))).lower(
        p.x0, p.args
    ).compile()
    return time.perf_counter() - start


SOLVES = {
    "minimize": lambda p: jaxrna.minimize(p.fun, p.x0, args=p.args),
    "optax.lbfgs, bare loop": peers.optax_lbfgs,
    "optax.lbfgs in minimize": lambda p: jaxrna.minimize(
        p.fun, p.x0, args=p.args, method=optax.lbfgs()
    ),
}


MAP_SOLVES = {
    "fixed_point": lambda p: jaxrna.fixed_point(p.fun, p.x0),
    "jaxopt": lambda p: jaxopt.AndersonAcceleration(p.fun).run(p.x0),
}


def main(depths: tuple[int, ...] = (100,)) -> None:
    data = (jnp.ones((32, 16)),)
    one = Problem(lambda w, a: _network([(w, 0.0)], a), jnp.ones((16, 16)), data)
    rows = [["1", *(min(_seconds(f, one) for _ in range(3)) for f in SOLVES.values())]]
    for depth in depths:
        deep = Problem(_network, [(jnp.ones((16, 16)), jnp.ones(16))] * depth, data)
        rows.append([2 * depth, *(_seconds(f, deep) for f in SOLVES.values())])
    print_table("Seconds to trace and compile", ["leaves", *SOLVES], rows)
    plot_table("compilation", "seconds, by the number of leaves", ["leaves", *SOLVES], rows)
    small = Problem(lambda x: jnp.cos(x[::-1]), jnp.ones(50))
    row = [min(_seconds(f, small) for _ in range(3)) for f in MAP_SOLVES.values()]
    print_table("The same, on a small map", list(MAP_SOLVES), [row])
