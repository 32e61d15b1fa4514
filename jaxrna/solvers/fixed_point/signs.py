"""Keeping an unknown off a bound, or off zero, unless the map itself puts it there.

In a multiplicative update such as EM's, zero is a fixed point of each weight, and a trial
that reaches it never returns. So an entry that has had one sign in the start and in every
image is treated as bounded by zero.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import stopping
from jaxrna.transforms.constraints import Box

_SHARE_LEFT = 0.1  # Of the distance to the bound.
_NEAR_UNDERFLOW = 0.9  # Below this power of the least float, no trial shrinks an entry.
# Zero does not trap an entry whose image is this many times its size, so a trial may cross.
# Otherwise x → 2x + 1 would never get from 1 to -1.
_MAX_GROWTH = 10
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


def limit(
    trial: PyTree, x: PyTree, image: PyTree, signs: PyTree, box: Box | None
) -> PyTree:
    """The fraction-to-the-boundary rule: image + t·(trial - image), for the largest t ≤ 1.

    Each entry keeps a tenth of the distance to its bound that x or its image has, whichever
    is nearer. With one t for all entries the result is an affine combination of iterates,
    and so conserves what the map conserves. `signs` is None if zero bounds nothing.
    """
    if signs is None and box is None:
        return trial

    def off_zero(side: int, x: Array, y: Array, signs: Array) -> Array:
        is_bounded = _has_sign(signs, y) & (signs == side)
        is_bounded &= _has_sign(signs, x - y / _MAX_GROWTH)
        room = jnp.minimum(abs(x), abs(y))
        may_underflow = room < float(jnp.finfo(y.dtype).tiny) ** _NEAR_UNDERFLOW
        nearest = jnp.where(may_underflow, room, _SHARE_LEFT * room)
        return side * jnp.where(is_bounded, nearest, -jnp.inf)

    def off_bound(side: int, x: Array, y: Array, bound: Array) -> Array:
        room = tree.finite_or_zero(jnp.minimum(abs(x - bound), abs(y - bound)))
        return bound + side * _SHARE_LEFT * room

    def ends(side: int, bound: PyTree) -> PyTree:
        found = [
            jax.tree.map(functools.partial(rule, side), x, image, given)
            for rule, given in ((off_zero, signs), (off_bound, bound))
            if given is not None
        ]
        tighter = jnp.maximum if side == 1 else jnp.minimum
        return jax.tree.map(lambda *ends: functools.reduce(tighter, ends), *found)

    def fraction(z: Array, y: Array, lower: Array, upper: Array) -> Array:
        z, y, lower, upper = (tree.widen(v.real) for v in (z, y, lower, upper))
        end = jnp.clip(z, lower, upper)
        # An entry that the map has put on its bound stays there, and holds no other back.
        # Nor does one that is out by less than its leaf's rounding, as a dying weight is.
        rounding = tree.eps(y) * abs(y).max(initial=0)
        is_cut = jnp.isfinite(z) & (abs(end - z) > rounding) & (end != y)
        return jnp.where(is_cut, (end - y) / jnp.where(is_cut, z - y, 1), 1).min(initial=1)

    def shortened(z: Array, y: Array, lower: Array, upper: Array) -> Array:
        z = jnp.where(t < 1, tree.combine((1 - t, y), (t, z)), z)
        if box is not None:
            z = jnp.where(jnp.isnan(z), y, z)
        return z if jnp.iscomplexobj(z) else jnp.clip(z, lower, upper).astype(z.dtype)

    lower, upper = (None, None) if box is None else box
    parts = trial, image, ends(1, lower), ends(-1, upper)
    t = tree.gathered(jax.tree.map(fraction, *parts), tree.real_dtype(x)).min()
    return jax.tree.map(shortened, *parts)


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
