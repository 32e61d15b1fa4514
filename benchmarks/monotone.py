"""EM and alternating least squares, with and without their objective, beside SQUAREM."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

import jaxrna
from benchmarks.peers import CAP, Result
from benchmarks.problems import monotone
from benchmarks.problems.objectives import Problem
from benchmarks.report import print_table, race

DRAWS = 20


def squarem(p: Problem, objective: Callable[..., Any], slack: float = 1.0) -> Result:
    """Varadhan and Roland's third scheme, with the default safeguards of their R package.

    A point may raise the objective by `slack`. The limit on the step starts at 1, and moves
    by factors of 4.
    """
    x0, unravel = ravel_pytree(p.x0)
    norm = jnp.linalg.norm

    def g(x: Array) -> Array:
        return ravel_pytree(p.fun(unravel(x), *p.args))[0]

    def cycle(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, x1, value, limit, count = carry
        x2 = g(x1)
        r, v = x1 - x, x2 - 2 * x1 + x
        alpha = jnp.clip(norm(r) / norm(v), 1, limit)
        leap = x + 2 * alpha * r + alpha**2 * v
        leaps = abs(alpha - 1) > 0.01
        trial = lax.cond(leaps, g, lambda x: x, leap)
        new_value = objective(unravel(trial), *p.args)
        holds = new_value <= value + slack
        x = jnp.where(holds, trial, x2)
        value = lax.cond(holds, lambda: new_value, lambda: objective(unravel(x2), *p.args))
        limit = jnp.where(~holds & (alpha == limit), jnp.maximum(limit / 4, 1), limit)
        limit = jnp.where(jnp.where(holds, alpha, 1) == limit, 4 * limit, limit)
        return x, g(x), value, limit, count + 2 + leaps

    first = x0, g(x0), objective(p.x0, *p.args), 1.0, 1
    tolerance = p.rtol * norm(first[1] - x0)
    x, image, *_, count = lax.while_loop(
        lambda c: (norm(c[1] - c[0]) > tolerance) & (c[4] < CAP), cycle, first
    )
    return Result(unravel(x), count, norm(image - x) <= tolerance)


def _ours(p: Problem, objective: Any, **options: Any) -> Result:
    options = {"objective": objective, "rtol": p.rtol, "max_steps": CAP} | options
    found = jaxrna.fixed_point(p.fun, p.x0, args=p.args, **options)
    return Result(found.x, found.num_evals, found.success)


SOLVERS = {
    "jaxrna, objective": _ours,
    "jaxrna": lambda p, _: _ours(p, None),
    "SQUAREM": squarem,
    "SQUAREM, monotone": functools.partial(squarem, slack=0.0),
    "plain": lambda p, _: _ours(p, None, method=optax.sgd(1.0)),
}


def _rows(name: str, draw: Callable[[int], monotone.Monotone]) -> list[list[Any]]:
    first, objective = draw(0)
    problems = [draw(seed).problem.on_device() for seed in range(DRAWS)]

    def on_each(solve: Any) -> Callable[[], list[Result]]:
        run = jax.jit(lambda x0, args: solve(first._replace(x0=x0, args=args), objective))
        return lambda: [run(p.x0, p.args) for p in problems]

    runs = race({k: on_each(solve) for k, solve in SOLVERS.items()}, 3, patience=0.5)
    values = {
        k: np.array(
            [objective(r.x, *p.args) for r, p in zip(results, problems, strict=True)]
        )
        for k, (results, _) in runs.items()
    }
    highest, rows = values["plain"] + 1e-6 * abs(values["plain"]), []
    for solver, (results, seconds) in runs.items():
        success = np.array([r.success for r in results])
        # A negative weight is no answer, although it can lower the objective.
        is_valid = [name != "mixture weights" or r.x.min() > -1e-6 for r in results]
        right = success & (values[solver] <= highest) & is_valid
        counts = np.where(right, [r.num_evals for r in results], CAP)
        wrong = int((success & ~right).sum())
        rows.append(
            [
                name,
                solver,
                int(right.sum()),
                wrong,
                int(np.median(counts)),
                1e3 * seconds / DRAWS,
            ]
        )
    return rows


def main() -> None:
    """A success is wrong if it is worse than where plain iteration gets."""
    rows = [row for entry in monotone.FAMILIES.items() for row in _rows(*entry)]
    header = ["problem", "solver", "right", "wrong", "median evaluations", "mean ms"]
    print_table(f"Monotone maps, {DRAWS} draws each", header, rows)
