"""How often a success at default settings is wrong, on hard draws and on ordinary ones."""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import jaxrna
from benchmarks.problems import known, ordinary
from benchmarks.problems.known import Draw
from benchmarks.problems.ordinary import Fit
from benchmarks.report import geometric_mean, print_table

# The relative error from which a success is wrong. A quartic minimum may have 30 times it.
LIMITS = {32: 2e-2, 64: 2e-4}
_MAX_STEPS = 4000
FRESH_SEED = 50_000


class Family(NamedTuple):
    """A kind of problem, and how it is solved."""

    function: Callable[[Array, Draw], Array]
    draw: Callable[[np.random.Generator], Draw]
    halves: str | None = None  # Those in different units are "apart" or in "one array".
    method: optax.GradientTransformation | None = None


class Outcome(NamedTuple):
    """An entry for each draw."""

    right: np.ndarray
    wrong: np.ndarray
    num_evals: np.ndarray


FAMILIES = {
    "minimum": Family(known.bowl, known.draw_bowl),
    "minimum, a leaf at zero": Family(known.bowl, known.draw_bowl_with_zeros, "apart"),
    "minimum, mixed units": Family(known.bowl, known.draw_bowl, "apart"),
    "minimum, units in one array": Family(known.bowl, known.draw_bowl, "one array"),
    "no minimum": Family(known.slope, known.draw_slope),
    "map of 6": Family(known.step, known.draw_map),
    "map of 30": Family(known.step, functools.partial(known.draw_map, size=30)),
    "map, mixed units": Family(known.step, known.draw_two_maps, "apart"),
    "the same, plain steps": Family(
        known.step, known.draw_two_maps, "apart", optax.sgd(1.0)
    ),
    "map, units in one array": Family(known.step, known.draw_two_maps, "one array"),
    "6 equations": Family(known.equations, known.draw_equations),
    "30 equations": Family(
        known.equations, functools.partial(known.draw_equations, size=30)
    ),
    "equations, mixed units": Family(
        known.equations, functools.partial(known.draw_equations, decades=8)
    ),
    "one equation with no root": Family(known.inconsistent, known.draw_inconsistent),
}


def _solve(family: Family, p: Draw) -> tuple[Array, Array, Array]:
    """Whether the solver reports success, its relative error, and its evaluations."""

    units = jnp.repeat(jnp.array([1, p.unit]), 3) if family.halves else 1

    def split(x: Array) -> Any:
        return tuple(jnp.split(x * units, 2)) if family.halves == "apart" else x * units

    def join(x: Any) -> Array:
        return (jnp.append(*x) if family.halves == "apart" else x) / units

    def function(x: Any) -> Any:
        output = family.function(join(x), p)
        return split(output) if is_map else output

    is_map = family.function is known.step
    if family.function in (known.equations, known.inconsistent):
        found = jaxrna.root(function, p.x0, max_steps=_MAX_STEPS)
    else:
        solver = jaxrna.fixed_point if is_map else jaxrna.minimize
        found = solver(function, split(p.x0), method=family.method, max_steps=_MAX_STEPS)
    size = jnp.linalg.norm(p.answer)
    error = jnp.linalg.norm(join(found.x) - p.answer) / jnp.where(size == 0, 1, size)
    is_quartic = (family.function is known.bowl) & (p.shape == known.QUARTIC)
    return found.success, jnp.where(is_quartic, error / 30, error), found.num_evals


def _minimized(objective: Callable[[Array, Fit], Array], p: Fit) -> jaxrna.Solution:
    return jaxrna.minimize(objective, p.x0, args=(p,))


def _by_normal_equations(p: Fit) -> jaxrna.Solution:
    return jaxrna.solve_linear(p.table, p.response, x0=p.x0)


def _with_a_solve_inside(x: Array, p: Fit) -> Array:
    return ordinary.held_out_error(x, p, lambda a, b: jaxrna.solve_linear(a, b).x)


def _fits(objective: Callable[..., Array], draw: Callable[..., Fit], **shape: int) -> Any:
    return functools.partial(_minimized, objective), functools.partial(draw, **shape)


_LARGE = {"rows": 2000, "columns": 200}
ORDINARY = {
    "regression": _fits(ordinary.squares, ordinary.draw_regression),
    "logistic regression": _fits(ordinary.log_loss, ordinary.draw_logistic),
    "normal equations": (_by_normal_equations, ordinary.draw_normal_equations),
    "a tall peak": _fits(ordinary.peak, ordinary.draw_peak),
    "a ridge weight": _fits(ordinary.held_out_error, ordinary.draw_ridge),
    "the same, by solve_linear": _fits(_with_a_solve_inside, ordinary.draw_ridge),
    "regression of 200": _fits(ordinary.squares, ordinary.draw_regression, **_LARGE),
    "normal equations of 200": (
        _by_normal_equations,
        functools.partial(ordinary.draw_normal_equations, **_LARGE),
    ),
}


def _fit(name: str, p: Fit) -> tuple[Array, Array, Array]:
    found = ORDINARY[name][0](p)
    error = jnp.linalg.norm(found.x - p.answer) / jnp.linalg.norm(p.answer)
    return found.success, error, found.num_evals


def outcome(name: str, bits: int, count: int = 300, first_seed: int = 0) -> Outcome:
    if name in ORDINARY:
        draw, solve = ORDINARY[name][1], functools.partial(_fit, name)
    else:
        draw, solve = FAMILIES[name].draw, functools.partial(_solve, FAMILIES[name])
    seeds = range(first_seed, first_seed + count)
    draws = [draw(np.random.default_rng(seed)) for seed in seeds]
    with jax.enable_x64(bits == 64):
        found = lax.map(solve, jax.tree.map(lambda *leaves: np.stack(leaves), *draws))
    success, error, num_evals = map(np.asarray, found)
    right = success & (error < LIMITS[bits])
    return Outcome(right, success & ~right, num_evals)


def main() -> None:
    """The environment variable SEED is the first seed. Seeds below 10,000 are tuned on."""
    first_seed = int(os.environ.get("SEED") or FRESH_SEED)

    def counts(name: str, bits: int, count: int) -> list[Any]:
        right, wrong, num_evals = outcome(name, bits, count, first_seed)
        mean = geometric_mean(num_evals[right]) if right.any() else None
        return [*(int(flags.sum()) for flags in (right, wrong, ~right & ~wrong)), mean]

    columns = "wrong", "failed", "evaluations"
    header = ["problem", "float64: right", *columns, "float32: right", *columns]
    for kind, names, count in ("ordinary", ORDINARY, 100), ("hard", FAMILIES, 300):
        rows = [
            [name, *counts(name, 64, count), *counts(name, 32, count)] for name in names
        ]
        print_table(
            f"Successes on {count} {kind} draws, from seed {first_seed}", header, rows
        )
