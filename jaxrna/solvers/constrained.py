"""Bounds, ℓ1 and a preconditioner as changes to a `Problem`, and to its derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import implicit, reporting
from jaxrna.solvers.loop.problem import Evaluation, Problem
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.solution import Solution
from jaxrna.transforms import layouts, nesting, rna
from jaxrna.transforms.constraints import Box, Constraints

Evaluate = Callable[[PyTree], Evaluation]

_clip = jax.jit(Box.clip)


def clipped(x: PyTree, constraints: Constraints | None) -> PyTree:
    """The nearest point within the bounds."""
    return x if constraints is None else _clip(constraints.box, x)


def _nan_if_invalid(constraints: Constraints, residual: PyTree) -> PyTree:
    return tree.combine((jnp.where(constraints.is_valid(), 1, jnp.nan), residual))


def preconditioned(
    method: optax.GradientTransformationExtraArgs, precondition: Linear, x0: PyTree
) -> optax.GradientTransformationExtraArgs:
    """Gives `rna` the preconditioner itself, and any other method its output."""
    holds_rna, adapted = rna.is_within(method, x0), layouts.in_any_layout(precondition, x0)

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> Any:
        if holds_rna:  # It compares slopes with values, so it needs the true gradient.
            return method.update(updates, state, params, preconditioner=adapted, **extra)
        return method.update(precondition(updates), state, params, **extra)

    return optax.GradientTransformationExtraArgs(method.init, update)


def minimum_problem(smooth: Problem, constraints: Constraints) -> Problem:
    """Minimising the sum of a smooth problem's objective and the penalty, in the box.

    The residual is the shortest subgradient. `rna` gets the smooth part and the
    constraints, if they reach it. Any other method gets the subgradient, and its step is
    clipped so that no unknown passes a bound or changes its sign.
    """
    method = nesting.wrap(smooth.method)
    is_native = rna.takes_constraints(method, smooth.start)

    def evaluate(x: PyTree) -> Evaluation:
        found = smooth.evaluate(x)
        subgradient = constraints.subgradient(x, found.residual)
        return Evaluation(
            residual=_nan_if_invalid(constraints, subgradient),
            value=found.value + constraints.penalty(x).astype(found.value.dtype),
            aux=found.aux,
            details=found._replace(aux=None) if is_native else None,
        )

    if is_native:

        def update(
            updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
        ) -> Any:
            del updates  # The method takes the smooth gradient, and not the subgradient.
            settings = {"bounds": constraints.box, "l1": constraints.weight}
            return method.update(
                extra_args["grad"], state, params, **extra_args, **settings
            )

        return smooth._replace(
            method=optax.GradientTransformationExtraArgs(method.init, update),
            evaluate=evaluate,
            extra_args=lambda x, found, left: smooth.extra_args(x, found.details, left),
            move=lambda x, updates, _: constraints.box.step(x, updates),
        )

    def extra_args(x: PyTree, found: Evaluation, left: Array) -> dict[str, Any]:
        face, offered = (
            constraints.face(x, found.residual),
            smooth.extra_args(x, found, left),
        )

        def value_fn(trial: PyTree) -> Array:
            # On the face's edge, the slope is the one that the step arrived with.
            trial = face.clip(trial)
            signs = jax.tree.map(
                lambda x, g: jnp.sign(jnp.where(x == 0, -g, x)), x, found.residual
            )
            value = offered["value_fn"](trial)
            if constraints.weight is None:
                return value
            slopes = jax.tree.map(jnp.multiply, signs, constraints.weight)
            return value + tree.inner(slopes, trial).astype(value.dtype)

        return {**offered, "value_fn": value_fn}

    def move(x: PyTree, updates: PyTree, found: Evaluation) -> PyTree:
        return constraints.face(x, found.residual).step(x, updates)

    return smooth._replace(evaluate=evaluate, extra_args=extra_args, move=move)


def differentiable_minimum(
    solution: Solution, evaluate: Evaluate, constraints: Constraints, limits: Limits
) -> Solution:
    """Gives the solution its derivatives, with the active set held fixed."""
    reduced = jax.tree_util.Partial(_on_active_set, evaluate, constraints, solution.x)
    found = dataclasses.replace(solution, aux=(solution.x, solution.aux))
    found = implicit.differentiable(found, reduced, implicit.HESSIAN_INVERSE, limits)
    return dataclasses.replace(found, x=found.aux[0], aux=found.aux[1])


def _on_active_set(
    evaluate: Evaluate, constraints: Constraints, solution: PyTree, z: PyTree
) -> Evaluation:
    """The smooth problem in the free unknowns of z. Its aux begins with the whole point."""
    solution = lax.stop_gradient(solution)
    weight = tree.zeros(solution) if constraints.weight is None else constraints.weight
    gradient = lax.stop_gradient(evaluate(solution).residual)

    def is_free(x: Array, lower: Array, upper: Array, w: Array) -> Array:
        return (lower < x) & (x < upper) & ((x != 0) | (w == 0))

    def pin(
        z: Array, free: Array, x: Array, g: Array, w: Array, lower: Any, upper: Any
    ) -> Any:
        # Of two bounds that meet at x, the one that x presses on would carry it along.
        on_lower = (x == lower) & (g + jnp.where(x < 0, -w, w) >= 0)
        on_upper = (x == upper) & (g + jnp.where(x > 0, w, -w) <= 0)
        return jnp.where(free, z, jnp.where(on_lower, lower, jnp.where(on_upper, upper, x)))

    def residual(z: Array, free: Array, x: Array, g: Array, w: Array) -> Array:
        return jnp.where(free, g + w * jnp.sign(x), z - x)

    free = jax.tree.map(is_free, solution, *constraints.box, weight)
    x = jax.tree.map(pin, z, free, solution, gradient, weight, *constraints.box)
    found = evaluate(x)
    return Evaluation(
        jax.tree.map(residual, z, free, solution, found.residual, weight),
        found.value + constraints.penalty(x).astype(found.value.dtype),
        (x, found.aux),
    )


def fixed_point_problem(
    problem: Problem, image: Callable[[PyTree], PyTree], constraints: Constraints
) -> Problem:
    """Keeps the iterates in the box, for a map whose `image` is clipped to it."""
    box = constraints.box

    def evaluate(x: PyTree) -> Evaluation:
        found = problem.evaluate(x)
        return found._replace(residual=_nan_if_invalid(constraints, found.residual))

    def finish(solution: Solution, tolerance: Array) -> Solution:
        """Puts on its bound each unknown that the map puts there, if that point passes."""
        x = jax.tree.map(
            lambda x, y, lower, upper: jnp.where((y == lower) | (y == upper), y, x),
            *(solution.x, image(solution.x), *box),
        )
        found = evaluate(x)
        norm = tree.norm(found.residual)
        x, aux, norm = optax.tree.where(
            solution.success & (norm <= tolerance),
            (x, found.aux, norm),
            (solution.x, solution.aux, solution.residual_norm),
        )
        solution = dataclasses.replace(solution, x=x, aux=aux, residual_norm=norm)
        return reporting.with_evals(solution, after=2)

    return problem._replace(
        evaluate=evaluate,
        move=lambda x, updates, _: box.step(x, updates),
        finish=finish,
    )
