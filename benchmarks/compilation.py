"""The time to trace and compile a solve."""

import json
import subprocess
import sys
import tempfile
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


_FIRST_CALL = """
import json, sys, time
import jax, jax.numpy as jnp, jaxrna

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
x0, start = jnp.ones(50), time.perf_counter()
assert jaxrna.{call}.success
seconds = time.perf_counter() - start
counts = (events.count(f"/jax/compilation_cache/cache_{{k}}") for k in ("misses", "hits"))
print(json.dumps([seconds, *counts]))
"""
CALLS = {
    "minimize": "minimize(lambda x: jnp.sum(jnp.cosh(x - 2)), x0)",
    "fixed_point": "fixed_point(lambda x: jnp.cos(x[::-1]), x0)",
    "root": "root(lambda x: x**3 - 8, x0)",
}


def first_call(name: str, folder: Any) -> tuple[float, int, int]:
    """In a new process: its seconds, and the programs that it compiles and loads."""
    command = [sys.executable, "-c", _FIRST_CALL.format(call=CALLS[name]), str(folder)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def with_a_cache() -> None:
    rows = []
    for name in CALLS:
        with tempfile.TemporaryDirectory() as folder:
            (cold, *_), (warm, compiled, _) = (first_call(name, folder) for _ in range(2))
        rows.append([name, cold, warm, compiled])
    header = ["solver", "first process", "second process", "programs that it compiles"]
    print_table("Seconds for the first call, with JAX's persistent cache", header, rows)
