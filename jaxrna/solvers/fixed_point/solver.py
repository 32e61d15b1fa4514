"""The solver for a map: a method, and how often it extrapolates."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.packing import unpacked
from jaxrna._internal.tree import PyTree
from jaxrna.solvers import constrained
from jaxrna.solvers.fixed_point.extrapolation import Anderson
from jaxrna.solvers.fixed_point.given_method import GivenMethod
from jaxrna.solvers.loop import joining, reporting, rounds
from jaxrna.solvers.loop.solver import Measurement, Solver, Step
from jaxrna.solvers.solution import Solution
from jaxrna.transforms.constraints import Constraints

Evaluate = Callable[[PyTree], Measurement]
"""Gives x - g(x) as the residual. If it gives g(x) as the details, rounds take that."""

# Up to this size, twice the memory saves more in steps than it adds to each.
_MAX_SMALL_PROBLEM = 100_000
_MEMORY_IN_ROUNDS = 5
# Rounds take half as many evaluations again. That pays only if the history is costly to
# read, and the map costs less than about 20 stencils.
_MIN_SIZE_FOR_ROUNDS = 2048
_MAX_COST_FOR_ROUNDS = 40
_FUSED = 0.25  # What an elementwise operation costs, where a stencil costs about 2.


def for_map(
    evaluate: Evaluate,
    x0: PyTree,
    *,
    stride: int | None,
    each_step: bool = False,
    method: optax.GradientTransformation | None = None,
    bounds: Constraints | None = None,
    has_objective: bool = False,
    is_short: bool = False,
    keeps_signs: bool = True,
) -> Solver:
    """Finds a fixed point.

    Args:
        evaluate: Measures a point.
        x0: The start.
        stride: The steps from one extrapolation to the next, or None to choose by cost.
        each_step: Whether the loop must see every point of a round.
        method: The user's own method.
        bounds: They hold for the start, and for each image that `evaluate` finds.
        has_objective: Whether `evaluate` gives a value, which a trial must not raise.
        is_short: Whether the run has too few steps to fill a long memory.
        keeps_signs: Whether an entry that has never changed sign is kept off zero.
    """
    if stride is None and (method is not None or not _is_large_and_cheap(evaluate, x0)):
        stride = 1
    in_rounds = stride != 1
    box = None if bounds is None else bounds.box
    join = joining.joiner(x0) if method is None and box is None else lambda x: x
    if method is None:
        memory = _MEMORY_IN_ROUNDS if in_rounds else _memory_size(x0, is_short)
        chosen = Anderson(join(x0), box, memory, has_objective, stride, keeps_signs)
    else:
        chosen = GivenMethod(x0, box, method, has_objective, stride)

    def call(x: PyTree, _: Any) -> Measurement:
        found = evaluate(unpacked(x))
        residual = join(found.residual)
        image = (
            optax.tree.sub(x, residual) if found.details is None else join(found.details)
        )
        if bounds is not None:
            residual = constrained.nan_if_invalid(bounds, residual)
        return found._replace(residual=residual, details=image)

    def measure(x: PyTree, state: Any, found: Measurement) -> Measurement:
        return chosen.inspect(x, state, found._replace(details=None))

    def advance(k: Array, x: PyTree, momentum: Any, image: PyTree, state: Any) -> Any:
        return chosen.advance(k, x, momentum, image.details, state)

    solver = rounds.solver(
        rounds.Rounds(call, measure, chosen.extrapolate, advance),
        first=Step(chosen.x0, chosen.init()),
        each_step=each_step and in_rounds,
    )
    if bounds is not None:
        return solver._replace(finish=lambda *end: _onto_bounds(evaluate, bounds, *end))
    return joining.showing_apart(solver)


def _memory_size(x0: PyTree, is_short: bool) -> int:
    return 20 if 10 < tree.dimension(x0) <= _MAX_SMALL_PROBLEM and not is_short else 10


def _is_large_and_cheap(evaluate: Evaluate, x0: PyTree) -> bool:
    if tree.dimension(x0) < _MIN_SIZE_FOR_ROUNDS:
        return False
    cost = rounds.relative_cost(lambda x: evaluate(x).residual, x0, _FUSED)
    return cost <= _MAX_COST_FOR_ROUNDS


def _onto_bounds(
    evaluate: Evaluate, bounds: Constraints, solution: Solution, tolerance: Array
) -> Solution:
    """Puts on its bound each unknown that the map puts there, if that point passes."""
    x = jax.tree.map(
        lambda x, y, lower, upper: jnp.where((y == lower) | (y == upper), y, x),
        *(solution.x, evaluate(solution.x).details, *bounds.box),
    )
    found = evaluate(x)
    norm, value = tree.norm(found.residual), jax.tree.map(tree.widen, found.value)
    x, value, aux, norm = optax.tree.where(
        solution.success & (norm <= tolerance),
        (x, value, found.aux, norm),
        (solution.x, solution.value, solution.aux, solution.residual_norm),
    )
    solution = dataclasses.replace(solution, x=x, value=value, aux=aux, residual_norm=norm)
    return reporting.with_evals(solution, after=2)
