"""Norms of groups of entries, and projections onto their balls."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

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


def _scaled_squares(v: Array, axis: Axis) -> tuple[Array, Array]:
    """The squared norm of each group times a factor, and that factor.

    It is a power of two that keeps the squares in range. Choosing it takes no division,
    so that it fuses with the rest.
    """
    peak = _over_groups(jnp.maximum, abs(lax.stop_gradient(v)), axis)
    limit, one = 2.0 ** (jnp.finfo(peak.dtype).maxexp * 5 // 16), jnp.ones_like(peak)
    factor = jnp.where(peak > limit, limit**-2, jnp.where(peak < 1 / limit, limit**2, one))
    return _over_groups(jnp.add, (v * factor * (v * factor).conj()).real, axis), factor


def nan_if_varying(t: Array, x: Array, axis: Axis) -> Array:
    """`x`, or NaN in each group along which `t` varies: no closed form holds there."""
    if t.size == 1 or axis == ():
        return x
    t = jnp.broadcast_to(t, x.shape)
    return jnp.where(t.max(axis, keepdims=True) == t.min(axis, keepdims=True), x, jnp.nan)


def within(v: Array, radius: Array, axis: Axis = ()) -> tuple[Array, Array]:
    """Which groups along `axis` are shorter than `radius`, and v projected on that ball."""
    if axis == () and not jnp.iscomplexobj(v):
        inside = abs(v) < radius
        return inside, jnp.where(inside, v, jnp.where(inside, 0, radius) * jnp.sign(v))
    squares, factor = _scaled_squares(v, axis)
    # The infinite radius and the zero length are kept out of the derivative.
    unbounded, vanishes = radius == jnp.inf, squares == 0
    ratio = jnp.where(unbounded, 0, radius) / jnp.sqrt(jnp.where(vanishes, 1, squares))
    ratio *= factor
    inside = (ratio > 1) | (vanishes & (radius > 0)) | (unbounded & (squares >= 0))
    return inside, nan_if_varying(radius, v * jnp.where(inside, 1, ratio), axis)
