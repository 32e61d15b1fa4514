"""Norms of groups of entries, and projections onto their balls."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrna._internal import tree

Axis = int | tuple[int, ...] | None

_MAX_UNROLLED_AXIS = 8  # Unrolling a longer reduction costs more to compile than it saves.


def static_axis(axis: Axis) -> tuple[Axis]:
    """`axis` in a hashable form, as the last argument of a rule."""
    return (axis if axis is None or isinstance(axis, int) else tuple(axis),)


def _over_groups(op: Any, x: Array, axis: Axis) -> Array:
    """Reduces along `axis`. A short one is unrolled, which is ten times faster on a CPU."""
    if isinstance(axis, int) and 0 < x.shape[axis] <= _MAX_UNROLLED_AXIS:
        return functools.reduce(op, jnp.split(x, x.shape[axis], axis))
    return op.reduce(x, axis, keepdims=True, initial=0)


def _lengths(v: Array, axis: Axis) -> Array:
    """The norm of each group of entries along `axis`, with a finite derivative at 0."""
    if axis == () and not jnp.iscomplexobj(v):
        return abs(v)
    peak = _over_groups(jnp.maximum, abs(lax.stop_gradient(v)), axis)
    factor = tree.reciprocal_or_one(peak)  # So that no square overflows or underflows.
    squares = _over_groups(jnp.add, (v * factor * (v * factor).conj()).real, axis)
    return jnp.where(peak == 0, 0, jnp.sqrt(jnp.where(peak == 0, 1, squares)) / factor)


def nan_if_varying(t: Array, x: Array, axis: Axis) -> Array:
    """`x`, or NaN in each group along which `t` varies: no closed form holds there."""
    if t.size == 1 or axis == ():
        return x
    t = jnp.broadcast_to(t, x.shape)
    return jnp.where(t.max(axis, keepdims=True) == t.min(axis, keepdims=True), x, jnp.nan)


def within(v: Array, radius: Array, axis: Axis = ()) -> tuple[Array, Array]:
    """Which groups along `axis` are shorter than `radius`, and v projected on that ball."""
    length = _lengths(v, axis)
    inside = length < radius
    finite = jnp.where(inside, 0, radius)
    if axis == () and not jnp.iscomplexobj(v):
        return inside, jnp.where(inside, v, finite * jnp.sign(v))
    factor = jnp.where(inside, 1, finite / jnp.where(length == 0, 1, length))
    return inside, nan_if_varying(radius, v * factor, axis)
