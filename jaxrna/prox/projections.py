"""Projections, which are the proxes of constraints."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import checks, operators, tree
from jaxrna._internal.tree import PyTree
from jaxrna.prox.groups import Axis, nan_if_varying, static_axis, within
from jaxrna.prox.leafwise import Prox, from_rule, nonnegative, real_point


def _clip(v: Array, _: Array, lower: Array, upper: Array) -> Array:
    v = real_point("box", v)
    clipped = jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))
    return jnp.where(lower <= upper, clipped, jnp.nan)


def box(lower: PyTree, upper: PyTree) -> Prox:
    r"""The projection onto $l \le x \le u$. The ends may be infinite, or equal."""
    checks.require_ordered(lower=lower, upper=upper)
    return from_rule(_clip, 1.0, lower, upper)


def _ball(v: Array, t: Array, radius: Array, center: Array, axis: Axis) -> Array:
    inside, offset = within(v - center, radius, axis)
    return nan_if_varying(t, jnp.where(inside, v, center + offset), axis)


def l2_ball(radius: PyTree, center: PyTree = 0.0, axis: Axis = None) -> Prox:
    r"""The projection onto $\|x - c\|_2 \le r$, for each leaf or each group along `axis`.

    An array of steps must be constant within each group, or the result is NaN.
    """
    return from_rule(_ball, 1.0, nonnegative(radius=radius), center, axis=static_axis(axis))


def _simplex(v: Array, t: Array, total: Array, axis: int | None) -> Array:
    """max(v - λt, 0), for the λ that gives the sum. It is found by sorting."""
    t = jnp.broadcast_to(t / t.max(), v.shape)
    if axis is None:
        return _simplex(v.ravel(), t.ravel(), total, 0).reshape(v.shape)
    levels = real_point("simplex", v) / t  # The λ at which each entry reaches 0.
    levels -= levels.max(axis, keepdims=True)  # So that `total` is not rounded away.
    order = jnp.argsort(levels, axis, descending=True)
    sizes, rates = (jnp.take_along_axis(x, order, axis) for x in (t * levels, t))
    threshold = ((sizes.cumsum(axis) - total) / rates.cumsum(axis)).max(axis, keepdims=True)
    return t * jnp.maximum(levels - threshold, 0)


def simplex(total: PyTree = 1.0, axis: int | None = None) -> Prox:
    r"""The projection onto $x \ge 0$, $\sum_i x_i = s$, for each leaf or along `axis`.

    Examples:
        >>> print(jaxrna.prox.simplex()(jnp.array([1.0, 0.5, -1.0]), 1.0))
        [0.75 0.25 0.  ]
    """
    checks.require_finite(total=total)
    return from_rule(_simplex, 1.0, nonnegative(total=total), axis=(axis,))


def _affine(v: Array, t: Array, matrix: Array, inverse: Array, target: Array) -> Array:
    excess = operators.as_function(matrix, "The matrix of prox.affine")(v) - target
    return nan_if_varying(t, v - tree.matmul(inverse, excess), 0)


def affine(matrix: ArrayLike, target: ArrayLike) -> Prox:
    r"""The projection onto $Mx = b$, which is $v - M^+ (Mv - b)$.

    The matrix is dense, and is factored once, here. Its rows may be redundant, but must
    not contradict each other. An array of steps must be constant, or the result is NaN.
    For a large or sparse matrix, make it a block of the operator, with `box(b, b)`.
    """
    matrix, target = checks.matrix("matrix", matrix, square=False), jnp.asarray(target)
    if target.shape not in ((), matrix.shape[:1]):
        raise ValueError(
            f"target must have one entry for each of the {len(matrix)} rows of matrix, got "
            f"shape {target.shape}."
        )
    with jax.numpy_dtype_promotion("standard"):
        # Otherwise a row in small units would be dropped as rounding.
        scales = tree.reciprocal_or_one(lax.stop_gradient(abs(matrix).max(1, initial=0)))
        matrix, target = scales[:, None] * matrix, scales * target
        inverse = jnp.linalg.pinv(matrix)
        miss = tree.norm(tree.matmul(matrix, tree.matmul(inverse, target)) - target)
        contradictory = miss > tree.eps(matrix) ** 0.5 * tree.norm(target)
    if checks.is_concrete(contradictory) and contradictory:
        raise ValueError(
            "matrix @ x = target has no solution: some rows contradict each other, or are "
            f"too nearly dependent for {matrix.dtype}."
        )
    return from_rule(
        _affine, 1.0, matrix, inverse, jnp.where(contradictory, jnp.nan, target)
    )
