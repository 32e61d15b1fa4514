"""Sweeps and batches: against a loop, at scale, and over a wrong guess of μ."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxrna
from benchmarks import peers
from benchmarks.problems import objectives
from benchmarks.problems.objectives import Problem, logistic_loss
from benchmarks.report import available, print_table, race


def _accelerated(
    x0: Array, args: Any, step: Array, regularization: Array, momentum: Array
) -> jaxrna.Solution:
    inner = optax.sgd(step, momentum, nesterov=True)
    method = jaxrna.accelerate(inner, regularization=regularization)
    return jaxrna.minimize(logistic_loss, x0, args=args, method=method, max_steps=200)


def _shared(p: Problem) -> tuple[Any, ...]:
    return p.x0, p.args, jnp.asarray(1 / p.smoothness)


def _grid(rows: int, columns: int) -> dict[str, np.ndarray]:
    return {
        "regularization": np.logspace(-10, -2, rows),
        "momentum": np.linspace(0, 0.95, columns),
    }


def against_a_loop(p: Problem) -> None:
    """The loop calls one compiled solve for each point. A direct sweep pays a trace."""

    def swept(grid: dict[str, Any], args: tuple[Any, ...]) -> Any:
        return jaxrna.sweep(_accelerated, grid, args=args).results

    args, one, rows = _shared(p), jax.jit(_accelerated), []
    for side in (2, 4, 8):
        grid = _grid(side, side)
        calls = {
            "loop": lambda g=grid: [one(*args, *v) for v in itertools.product(*g.values())],
            "sweep": functools.partial(swept, grid, args),
            "sweep under jit": functools.partial(jax.jit(swept), grid, args),
        }
        loop, *others = (seconds for _, seconds in race(calls, patience=10).values())
        rows.append([f"{side * side} points", loop, *others, *(loop / t for t in others)])
    header = ["grid", "loop", "sweep", "sweep under jit", "gain", "gain under jit"]
    print_table("Seconds for a sweep of settings on Madelon", header, rows)


def many_points(p: Problem, batch_size: int = 500) -> None:
    args, rows = _shared(p), []
    for side in (10, 50, 100):
        options = {"grid": _grid(side, 100), "args": args, "batch_size": batch_size}
        run = functools.partial(jaxrna.sweep, _accelerated, **options)
        seconds = race({"": run}, rounds=1)[""][1]
        rows.append([100 * side, seconds, 1e3 * seconds / (100 * side), _peak_megabytes()])
    header = ["points", "seconds", "ms a point", "peak MB of the process so far"]
    print_table(f"Sweeps on Sonar, in batches of {batch_size}", header, rows)


def _peak_megabytes() -> float:
    import resource  # Which Windows lacks.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def wrong_mu(name: str, p: Problem) -> None:
    methods = {
        "Nesterov": peers.nesterov,
        "online_rna(Nesterov)": lambda p: jaxrna.online_rna(peers.nesterov(p)),
        "adaptive_nesterov": lambda p: jaxrna.adaptive_nesterov(
            p.smoothness, p.strong_convexity
        ),
        "accelerate(Nesterov)": lambda p: jaxrna.accelerate(peers.nesterov(p)),
    }

    def run(args: Any, method: str, factor: Array) -> Array:
        guess = methods[method](p._replace(strong_convexity=factor * p.strong_convexity))
        options = {"method": guess, "rtol": p.rtol, "max_steps": 20_000}
        found = jaxrna.minimize(p.fun, p.x0, args=args, **options)
        return jnp.where(found.success, found.num_evals, 0)

    grid = {"method": list(methods), "factor": np.logspace(-2, 2, 5)}
    counts = jaxrna.sweep(run, grid, args=(p.args,), static=["method"]).results.tolist()
    rows = [[k, *(n or None for n in row)] for k, row in zip(methods, counts, strict=True)]
    header = ["method", *(f"{factor:g} μ" for factor in grid["factor"])]
    print_table(f"Evaluations on {name} with a wrong guess of μ", header, rows)


def batch_of_problems(p: Problem, size: int = 256) -> None:
    """Each problem fits a bootstrap sample of the data, with its own penalty."""
    a, y, mu = p.args
    weights = jnp.asarray(np.random.default_rng(0).poisson(size=(size, len(y))), float)

    def loss(x: Array, w: Array, mu: Array) -> Array:
        return jnp.mean(w * jax.nn.softplus(-y * (a @ x))) + mu / 2 * x @ x

    def ours(*args: Array) -> Any:
        return jaxrna.minimize(loss, p.x0, args=args, rtol=p.rtol)

    def theirs(*args: Array) -> Any:
        return peers.optax_lbfgs(p._replace(fun=loss, args=args))

    batch = weights, mu * jnp.logspace(-1, 1, size)
    solves = {"jaxrna": ours, "optax.lbfgs": theirs}
    runs = race(
        {k: functools.partial(jax.jit(jax.vmap(f)), *batch) for k, f in solves.items()}
    )
    rows = [
        [k, int(r.success.sum()), float(r.num_evals.mean()), int(r.num_evals.max()), t]
        for k, (r, t) in runs.items()
    ]
    header = ["method", "solved", "mean evaluations", "most", "seconds"]
    print_table(f"{size} problems on Sonar under one vmap", header, rows)


def main() -> None:
    problems = {name: objectives.CONVEX[name] for name in ("sonar-1e4", "madelon")}
    for name, problem in available(problems):
        p = problem.on_device()
        if name == "madelon":
            against_a_loop(p)
        else:
            many_points(p)
            batch_of_problems(p)
            wrong_mu(name, p)
