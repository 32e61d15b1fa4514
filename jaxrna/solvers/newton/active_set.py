"""A minimum with bounds or an ℓ1 penalty, as a smooth equation for its derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates.output import Function, Output
from jaxrna.transforms.constraints import Constraints


def reduced(
    evaluate: Function, constraints: Constraints, solution: PyTree, z: PyTree
) -> Output:
    """The smooth problem in the free unknowns of z. Its aux begins with the whole point."""
    solution = lax.stop_gradient(solution)
    weight = tree.zeros(solution) if constraints.weight is None else constraints.weight
    gradient = lax.stop_gradient(evaluate(solution).vector)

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
    return Output(
        jax.tree.map(residual, z, free, solution, found.vector, weight),
        found.value + constraints.penalty(x).astype(found.value.dtype),
        (x, found.aux),
    )
