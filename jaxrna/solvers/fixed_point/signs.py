"""Keeping an unknown off a bound, or off zero, unless the map itself puts it there.

In a multiplicative update such as EM's, zero is a fixed point of each weight, and a trial
that reaches it never returns. So an entry that has had one sign in the start and in every
image is treated as bounded by zero.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import stopping
from jaxrna.transforms.constraints import Box

_SHARE_LEFT = 0.1  # Of the distance from the image to the bound.
# A rate of growth is steady if it changes by less than this share of itself, plus this many
# times the relative change in x, which moves the small rate of a weight in EM. Rounding
# errors in the tail of a Markov chain are not steady.
_STEADY, _SENSITIVITY = 0.1, 100


def start(x: PyTree) -> PyTree:
    """The sign of each entry. Complex ones have none."""
    return jax.tree.map(
        lambda x: int(jnp.isrealobj(x)) * jnp.sign(x.real).astype("int8"), x
    )


def _has_sign(signs: Array, x: Array) -> Array:
    return signs.astype(x.real.dtype) * x.real > 0


def after(signs: PyTree, image: PyTree) -> PyTree:
    """Zeroes the signs that this image does not share."""
    return jax.tree.map(lambda s, y: jnp.where(_has_sign(s, y), s, 0), signs, image)


def limit(trial: PyTree, image: PyTree, signs: PyTree, box: Box | None) -> PyTree:
    """The trial, moved to most of the way from a plain step to any bound that it nears."""

    def off_zero(x: Array, y: Array, signs: Array) -> Array:
        nearest = _SHARE_LEFT * y
        return jnp.where(_has_sign(signs, y) & _has_sign(signs, nearest - x), nearest, x)

    def off_bounds(x: Array, y: Array, *bounds: Array) -> Array:
        lower, upper = (b + _SHARE_LEFT * tree.finite_or_zero(y - b) for b in bounds)
        return jnp.where(jnp.isnan(x), y, jnp.clip(x, lower, upper))

    trial = jax.tree.map(off_zero, trial, image, signs)
    return trial if box is None else jax.tree.map(off_bounds, trial, image, *box)


def any_grows(
    signs: PyTree, now: tuple[PyTree, PyTree], last: tuple[PyTree, PyTree]
) -> Array:
    """Whether an entry grows by a steady factor, at two points with their residuals.

    However small it is, it will not stay so.
    """
    least_rate = stopping.default_rtol(now[0]) ** 0.5

    def grows(signs: Array, x: Array, r: Array, last_x: Array, last_r: Array) -> Array:
        rate, last_rate = -(r / x).real, -(last_r / last_x).real
        moved = abs(x - last_x).max(initial=0) / abs(x).max(initial=0)
        # Written so that it holds at the start, where the last rate is NaN.
        is_steady = ~(abs(rate - last_rate) > _STEADY * rate + _SENSITIVITY * moved)
        return ((signs != 0) & (rate > least_rate) & is_steady).any()

    return tree.gathered(jax.tree.map(grows, signs, *now, *last), bool).any()
