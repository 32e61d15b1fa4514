"""Keeping a step in a box, so that `params + updates` is in it after rounding too."""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.transforms.constraints import Box


def descending(face: Box, point: PyTree, step: PyTree, gradient: PyTree) -> PyTree:
    """`point + step` clipped to `face`, with the step halved until that leads downhill."""

    def target(share: Array) -> PyTree:
        return face.clip(tree.combine((1, point), (share, step)))

    def slope(share: Array) -> Array:
        return tree.inner(gradient, optax.tree.sub(target(share), point))

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] / 2, slope(carry[0] / 2)

    first = slope(jnp.ones((), tree.real_dtype(point)))
    share, _ = lax.while_loop(
        lambda carry: (carry[1] > 0) & (carry[0] > tree.eps(first)),
        halve,
        (jnp.ones_like(first), first),
    )
    return target(share)


def updates_to(box: Box, target: PyTree, params: PyTree) -> PyTree:
    """`target - params`, shortened by a rounding error if the sum would leave the box."""

    def update(target: Array, x: Array, lower: Array, upper: Array) -> Array:
        step = target - x
        ulp = float(jnp.finfo(step.dtype).eps) * abs(step)
        return step + jnp.where(x + step > upper, -ulp, jnp.where(x + step < lower, ulp, 0))

    return jax.tree.map(update, target, params, *box)


def contains(box: Box, x: PyTree) -> Array:
    """Whether `x` is in the box."""
    inside = jax.tree.map(lambda x, lo, hi: ((lo <= x) & (x <= hi)).all(), x, *box)
    return jnp.array(jax.tree.leaves(inside), bool).all()
