"""Keeping a step in a box, so that `params + updates` is in it after rounding too."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxrna._internal import axes, tree
from jaxrna._internal.tree import PyTree
from jaxrna.transforms.constraints import Box


def descending(face: Box, point: PyTree, step: PyTree, gradient: PyTree) -> PyTree:
    """`point + step` clipped to `face`, with the step halved until that leads downhill."""

    def target(share: Array) -> PyTree:
        return face.clip(tree.combine((1, point), (share, step)))

    def slope(share: Array) -> Array:
        return tree.inner(gradient, optax.tree.sub(target(share), point))

    def is_too_long(share: Array, slope: Array) -> Array:
        return (slope > 0) & (share > tree.eps(slope))

    def in_turn(first: Array) -> Array:
        return lax.while_loop(
            lambda carry: is_too_long(*carry),
            lambda carry: (carry[0] / 2, slope(carry[0] / 2)),
            (jnp.ones_like(first), first),
        )[0]

    def at_once(first: Array) -> Array:
        def longest() -> Array:
            halvings = np.arange(1, jnp.finfo(first.dtype).nmant + 1)
            shares = jnp.asarray(0.5**halvings, first.dtype)
            # Without a barrier, XLA would find this branch cheap, and always run it.
            slopes = lax.optimization_barrier(jax.vmap(slope)(shares))
            return jnp.where(is_too_long(shares, slopes), 0, shares).max()

        return lax.cond(first > 0, longest, lambda: jnp.ones_like(first))

    first = slope(jnp.ones((), tree.real_dtype(point)))
    return target(axes.in_one_graph(first, usual=in_turn, uncut=at_once))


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
