"""Minimising with bounds, ℓ1 or a preconditioner, and the derivatives of that."""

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
from jaxrna.solvers.descent import Objective
from jaxrna.solvers.loop.solver import Measurement, Residual, Solver, Step, method_step
from jaxrna.solvers.solution import Solution
from jaxrna.transforms import layouts, rna
from jaxrna.transforms.constraints import Box, Constraints

Evaluate = Callable[[PyTree], Measurement]

_clip = jax.jit(Box.clip)


def clipped(x: PyTree, constraints: Constraints | None) -> PyTree:
    """The nearest point within the bounds."""
    return x if constraints is None else _clip(constraints.box, x)


def nan_if_invalid(constraints: Constraints, residual: PyTree) -> PyTree:
    """The residual, or NaN for traced settings that make no sense."""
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


def solver(
    smooth: Objective,
    method: optax.GradientTransformationExtraArgs,
    x0: PyTree,
    constraints: Constraints,
) -> Solver:
    """Minimises the sum of a smooth objective and the penalty, in the box.

    The residual is the shortest subgradient. `rna` gets the smooth part and the
    constraints, if they reach it. Any other method gets the subgradient, and its step is
    clipped so that no unknown passes a bound or changes its sign.
    """
    is_native = rna.takes_constraints(method, x0)

    def measure(x: PyTree, _: Any) -> Measurement:
        found = smooth.evaluate(x)
        return Measurement(
            residual=nan_if_invalid(
                constraints, constraints.subgradient(x, found.residual)
            ),
            value=found.value + constraints.penalty(x).astype(found.value.dtype),
            aux=found.aux,
            details=found.carried() if is_native else None,
        )

    def native_step(x: PyTree, state: Any, found: Measurement, _: Array) -> Step:
        box, found = constraints.box, found.details
        extra = smooth.extra_args(found) | {"bounds": box, "l1": constraints.weight}
        return method_step(method, x, state, found.residual, box.step, **extra)

    def clipped_step(x: PyTree, state: Any, found: Measurement, _: Array) -> Step:
        face = constraints.face(x, found.residual)

        def value_fn(trial: PyTree) -> Array:
            # On the face's edge, the slope is the one that the step arrived with.
            trial = face.clip(trial)
            signs = jax.tree.map(
                lambda x, g: jnp.sign(jnp.where(x == 0, -g, x)), x, found.residual
            )
            value = smooth.value_fn(trial)
            if constraints.weight is None:
                return value
            slopes = jax.tree.map(jnp.multiply, signs, constraints.weight)
            return value + tree.inner(slopes, trial).astype(value.dtype)

        extra = smooth.extra_args(found) | {"value_fn": value_fn}
        return method_step(method, x, state, found.residual, face.step, **extra)

    step = native_step if is_native else clipped_step
    return Solver(Residual.GRADIENT, lambda: Step(x0, method.init(x0)), step, measure)


def differentiable_minimum(
    solution: Solution,
    evaluate: Evaluate,
    constraints: Constraints,
    differentiable: Callable[[Solution, Evaluate], Solution],
) -> Solution:
    """Gives the solution its derivatives, with the active set held fixed."""
    reduced = jax.tree_util.Partial(_on_active_set, evaluate, constraints, solution.x)
    found = dataclasses.replace(solution, aux=(solution.x, solution.aux))
    found = differentiable(found, reduced)
    return dataclasses.replace(found, x=found.aux[0], aux=found.aux[1])


def _on_active_set(
    evaluate: Evaluate, constraints: Constraints, solution: PyTree, z: PyTree
) -> Measurement:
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
    return Measurement(
        jax.tree.map(residual, z, free, solution, found.residual, weight),
        found.value + constraints.penalty(x).astype(found.value.dtype),
        (x, found.aux),
    )
