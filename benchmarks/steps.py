"""The cost of one step in time and memory, on a function that costs almost nothing."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optax
from jax import Array, lax

import jaxrna
from benchmarks.report import plot_table, print_table, race

MEMORY = 10
READING = "reading the history"
Loop = Callable[[Array, Array], Any]


def _gradient(x: Any, curvatures: Any) -> Any:
    return jax.tree.map(lambda x, c: c * x - 1, x, curvatures)


def _optax_loop(optimizer: Any, curvatures: Array, steps: Array) -> Array:
    def step(_: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        x, state = carry
        updates, state = optimizer.update(_gradient(x, curvatures), state, x)
        return optax.apply_updates(x, updates), state

    x = optax.tree.zeros_like(curvatures)
    return lax.fori_loop(0, steps, step, (x, optimizer.init(x)))[0]


def _jaxopt_loop(curvatures: Array, steps: Array) -> Array:
    solver = jaxopt.AndersonAcceleration(lambda x, c: x - _gradient(x, c), MEMORY)
    x = jnp.zeros_like(curvatures)
    start = jaxopt.OptStep(x, solver.init_state(x, curvatures))
    return lax.fori_loop(0, steps, lambda _, s: solver.update(*s, curvatures), start)[0]


def _reading_loop(curvatures: Array, steps: Array) -> Array:
    rows = lax.optimization_barrier(jnp.outer(jnp.arange(2.0 * MEMORY), curvatures))

    def step(_: Array, x: Array) -> Array:
        return sum(jnp.sin(x[i]) * rows[i] for i in range(2 * MEMORY))

    return lax.fori_loop(0, steps, step, curvatures)


def _solver_loop(curvatures: Array, steps: Array) -> Array:
    def step(x: Array) -> Array:
        return x - _gradient(x, curvatures)

    return jaxrna.fixed_point(step, 0 * curvatures, stride=1, rtol=0, max_steps=steps).x


LOOPS: dict[str, Loop] = {
    READING: _reading_loop,
    "anderson": functools.partial(_optax_loop, jaxrna.anderson(MEMORY)),
    "fixed_point": _solver_loop,
    "jaxopt": _jaxopt_loop,
    "rna": functools.partial(_optax_loop, jaxrna.rna(MEMORY)),
    "rna, rescale": functools.partial(_optax_loop, jaxrna.rna(MEMORY, rescale=True)),
    "optax L-BFGS": functools.partial(
        _optax_loop, optax.lbfgs(1.0, MEMORY, linesearch=None)
    ),
}


def measure(size: int) -> dict[str, tuple[float, float]]:
    """Seconds a step, without the set-up, and memory in copies of the params."""
    curvatures = jnp.logspace(-4, 0, size, dtype="float32")
    # The extra steps must far outlast allocating the history, whose time is erratic.
    few, many = 12, 12 + max(60, min(300, 4 * 10**7 // size))
    programs = {k: jax.jit(f).lower(curvatures, few).compile() for k, f in LOOPS.items()}
    calls = {
        (name, steps): functools.partial(program, curvatures, steps)
        for name, program in programs.items()
        for steps in (few, many)
    }
    times = race(calls, rounds=7, patience=15.0)

    def copies(program: Any) -> float:
        usage = program.memory_analysis()
        return (usage.temp_size_in_bytes + usage.output_size_in_bytes) / curvatures.nbytes

    return {
        name: ((times[name, many][1] - times[name, few][1]) / (many - few), copies(program))
        for name, program in programs.items()
    }


def main(sizes: tuple[int, ...] = (10**2, 10**4, 10**6, 10**7)) -> None:
    with jax.enable_x64(False):
        costs = {f"{size:.0e}": measure(size) for size in sizes}
    rows = [
        [
            size,
            *(1e6 * seconds for seconds, _ in cost.values()),
            cost["anderson"][0] / cost["jaxopt"][0],
            cost["rna, rescale"][0] / cost["optax L-BFGS"][0],
        ]
        for size, cost in costs.items()
    ]
    header = ["size", *LOOPS, "anderson / jaxopt", "rescale / L-BFGS"]
    print_table("Microseconds a step, float32, memory 10", header, rows)
    plot_table("steps", "microseconds a step", header[:-2], rows)
    rows = [
        [size, *(copies for _, copies in cost.values())] for size, cost in costs.items()
    ]
    print_table("Compiled memory, in copies of the params", ["size", *LOOPS], rows[-2:])


def _default_loop(curvatures: Any, steps: Array) -> Any:
    def step(x: Any) -> Any:
        return optax.tree.sub(x, _gradient(x, curvatures))

    found = jaxrna.fixed_point(step, optax.tree.zeros_like(curvatures), max_steps=steps)
    return found.x, found.num_steps


def overhead(size: int = 200, steps: int = 300) -> None:
    """What the solver adds to its method, with every default, where that shows most."""
    bare = functools.partial(_optax_loop, jaxrna.anderson(20, attracting=True))
    curvatures, rows = np.logspace(-4, 0, size, dtype="float32"), []
    for num_leaves in (1, 2):
        with jax.enable_x64(False):
            parts, first_calls = jax.device_put(np.split(curvatures, num_leaves)), []
            for _ in range(3):
                jax.clear_caches()
                start = time.perf_counter()
                solver = jax.jit(_default_loop).lower(parts, steps).compile()
                first_calls.append(time.perf_counter() - start)
            assert solver(parts, steps)[1] == steps, "The solve ended early."
            loops = {"bare": jax.jit(bare), "solver": solver}
            calls = {k: functools.partial(f, parts, steps) for k, f in loops.items()}
            times = [1e6 * seconds / steps for _, seconds in race(calls, 100).values()]
        rows.append([num_leaves, *times, times[1] / times[0], min(first_calls)])
    header = ["leaves", "anderson, µs", "fixed_point, µs", "ratio", "first call, s"]
    print_table(f"A default step on {size} unknowns, float32", header, rows)
