"""Minimising with bounds, ℓ1 or a preconditioner."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.legs import Point
from jaxrna.solvers.loop.method import Method, Update, by_optax
from jaxrna.solvers.minimize.descent import DescentSample, Objective
from jaxrna.transforms import layouts, rna
from jaxrna.transforms.constraints import Box, Constraints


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


def descent(
    smooth: Objective,
    method: optax.GradientTransformationExtraArgs,
    x0: PyTree,
    constraints: Constraints,
) -> Method:
    """Minimises the sum of a smooth objective and the penalty, in the box.

    The residual is the shortest subgradient. `rna` gets the smooth part and the
    constraints, if they reach it. Any other method gets the subgradient, and its step is
    clipped so that no unknown passes a bound or changes its sign.
    """
    is_native = rna.takes_constraints(method, x0)

    def evaluate(x: PyTree, _: Any) -> DescentSample:
        point = smooth.evaluate(x)
        residual = constraints.nan_if_invalid(constraints.subgradient(x, point.residual))
        value = point.value + constraints.penalty(x).astype(point.value.dtype)
        return DescentSample(Point(x, residual, value, point.aux), point)

    def native_update(x: PyTree, sample: DescentSample, state: Any) -> Update:
        assert sample.smooth is not None
        box, extra = constraints.box, smooth.extra_args(sample.smooth)
        extra |= {"bounds": box, "l1": constraints.weight}
        return by_optax(method, x, sample.smooth.residual, state, box.step, **extra)

    def clipped_update(x: PyTree, sample: DescentSample, state: Any) -> Update:
        found = sample.point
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
        return by_optax(method, x, found.residual, state, face.step, **extra)

    update = native_update if is_native else clipped_update
    return Method(lambda: method.init(x0), evaluate, update)


def level_on_bounds(box: Box, smooth: Point) -> PyTree:
    """Which unknowns lie on a bound, with a slope of exactly 0."""
    return jax.tree.map(
        lambda x, g, lower, upper: (g == 0) & ((x == lower) | (x == upper)),
        *(smooth.x, smooth.residual, *box),
    )
