"""Proximal operators, for `primal_dual`.

The prox of f is the function `prox(v, step)` that returns the x minimising
`f(x) + ‖x - v‖² / (2 * step)`. Any such function will do; those here are also pytrees,
so new weights or data in them compile nothing.

They act on every leaf of `v`. The step and each setting may be a number, an array that
broadcasts against the leaves, or a pytree like `v`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrna._internal import checks, tree
from jaxrna._internal.tree import PyTree

__all__ = [
    "Prox",
    "box",
    "conjugate",
    "hinge",
    "huber",
    "l1",
    "l21",
    "logistic",
    "squared_l2",
    "zero",
]

Prox = Callable[[PyTree, PyTree], PyTree]
"""`prox(v, step)`."""

_NEWTON_STEPS = 8
_SHORT_AXIS = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Leafwise:
    """The prox of `weight` times a function, from its rule for one array."""

    rule: Callable[..., Array] = dataclasses.field(metadata={"static": True})
    weight: PyTree
    settings: tuple[PyTree, ...] = ()
    axis: Any = dataclasses.field(default=(), metadata={"static": True})

    def __call__(self, v: PyTree, step: PyTree) -> PyTree:
        def apply(x: Array, step: Any, weight: Any, *settings: Any) -> Array:
            wide = tree.widen(x)
            t = tree.as_real(step, wide.real.dtype) * tree.as_real(weight, wide.real.dtype)
            settings = tuple(
                jnp.asarray(s, wide.dtype if jnp.iscomplexobj(s) else t.dtype)
                for s in settings
            )
            with jax.numpy_dtype_promotion("standard"):  # Real factors of complex leaves.
                return self.rule(wide, t, *settings, *self.axis).astype(x.dtype)

        v = tree.as_inexact(v)
        others = (tree.spread(s, v) for s in (step, self.weight, *self.settings))
        return jax.tree.map(apply, v, *others)


def _prox(
    rule: Callable[..., Array], weight: PyTree, *settings: PyTree, axis: Any = ()
) -> Prox:
    checks.require_nonnegative(weight=weight)
    weight, *arrays = tree.as_inexact((weight, *settings))
    return _Leafwise(rule, weight, tuple(arrays), axis)


def _identity(v: Array, _: Array) -> Array:
    return v


def zero() -> Prox:
    """The prox of f(x) = 0."""
    return _prox(_identity, 1.0)


def _over_groups(op: Any, x: Array, axis: int | tuple[int, ...]) -> Array:
    """Reduces along `axis`. A short one is unrolled, which is ten times faster on a CPU."""
    if isinstance(axis, int) and 0 < x.shape[axis] <= _SHORT_AXIS:
        return functools.reduce(op, jnp.split(x, x.shape[axis], axis))
    return op.reduce(x, axis, keepdims=True)


def _shrink(v: Array, t: Array, axis: int | tuple[int, ...] = ()) -> Array:
    """Shortens by t each group of entries along `axis`."""
    if axis == ():
        return jnp.where(abs(v) >= t, v - t * jnp.sign(v), 0)
    peak = tree.one_if_zero(_over_groups(jnp.maximum, abs(lax.stop_gradient(v)), axis))
    squares = _over_groups(jnp.add, (v / peak * (v / peak).conj()).real, axis)
    norm = peak * jnp.sqrt(jnp.where(squares > 0, squares, 1))
    return jnp.where((squares > 0) & (norm > t), v * (1 - t / norm), 0)


def l1(weight: PyTree) -> Prox:
    """The prox of `weight * sum(|x|)`: soft thresholding.

    Examples:
        >>> print(jaxrna.prox.l1(2.0)(jnp.array([-3.0, 0.5]), 0.5))
        [-2.  0.]
    """
    return _prox(_shrink, weight)


def l21(weight: PyTree, axis: int | tuple[int, ...]) -> Prox:
    """The prox of `weight` times the sum of the Euclidean norms along `axis`.

    An array of steps must be constant along that axis.
    """
    return _prox(_shrink, weight, axis=(axis if isinstance(axis, int) else tuple(axis),))


def _pull(v: Array, t: Array, center: Array) -> Array:
    return (v + t * center) / (1 + t)


def squared_l2(weight: PyTree = 1.0, center: PyTree = 0.0) -> Prox:
    """The prox of `weight / 2 * ‖x - center‖²`."""
    return _prox(_pull, weight, center)


def _clip(v: Array, _: Array, lower: Array, upper: Array) -> Array:
    return jnp.clip(v, lower, upper)


def box(lower: PyTree, upper: PyTree) -> Prox:
    """The projection onto `lower <= x <= upper`. Either end may be infinite."""
    checks.require_ordered(lower=lower, upper=upper)
    return _prox(_clip, 1.0, lower, upper)


def _huber(v: Array, t: Array, delta: Array) -> Array:
    return jnp.where(abs(v) <= delta * (1 + t), v / (1 + t), v - t * delta * jnp.sign(v))


def huber(delta: PyTree, weight: PyTree = 1.0) -> Prox:
    """The prox of `weight` times the summed Huber loss.

    That is x²/2 up to |x| = `delta`, and `delta * (|x| - delta/2)` beyond, as in optax.
    """
    checks.require_nonnegative(delta=delta)
    return _prox(_huber, weight, delta)


def _hinge(v: Array, t: Array, labels: Array) -> Array:
    margin = labels * v
    return labels * jnp.where(margin >= 1, margin, jnp.minimum(margin + t, 1))


def hinge(labels: PyTree, weight: PyTree = 1.0) -> Prox:
    """The prox of `weight * sum(max(0, 1 - labels * x))`, for labels of -1 and 1."""
    checks.require_signs(labels=labels)
    return _prox(_hinge, weight, labels)


def _logistic(v: Array, t: Array, labels: Array) -> Array:
    """Solves u = m + t * sigmoid(-u) for the margin u."""
    margin = labels * v
    # By symmetry the root can be taken as positive, where the sigmoid is near exp(-u).
    flip = margin + t / 2 < 0
    m = jnp.where(flip, -margin - t, margin)

    def newton(u: Array, m: Array, t: Array) -> Array:
        s = jax.nn.sigmoid(-u)
        return u - (u - m - t * s) / (1 + t * s * (1 - s))

    # With exp(-u) itself the root is m + W(t exp(-m)), for Lambert's W: a close start.
    log_t = jnp.log(t)
    a = log_t - m
    near = log_t - jnp.log(jnp.maximum(a, 1))
    start = jnp.maximum(
        jnp.where(a > 1, near, m + jax.nn.softplus(jnp.minimum(a, 1)) / 2), 0
    )
    u, *frozen = lax.stop_gradient((start, m, t))
    u = lax.fori_loop(0, _NEWTON_STEPS - 2, lambda _, u: newton(u, *frozen), u, unroll=True)
    u = newton(newton(u, m, t), m, t)  # Steps from the root carry its derivatives.
    # Flipping rounded the margin away if t is far larger, so one step is taken unflipped.
    return labels * newton(jnp.where(flip, -u, u), margin, t)


def logistic(labels: PyTree, weight: PyTree = 1.0) -> Prox:
    """The prox of `weight * sum(log(1 + exp(-labels * x)))`, for labels of -1 and 1."""
    checks.require_signs(labels=labels)
    return _prox(_logistic, weight, labels)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Conjugate:
    prox: Prox

    def __call__(self, v: PyTree, step: PyTree) -> PyTree:
        v = tree.as_inexact(v)
        inverse = jax.tree.map(lambda s: 1 / s, step)
        inner = self.prox(tree.multiply(inverse, v), inverse)
        inner = checks.cast_like("The prox's output", inner, "its input", v)
        return tree.combine((1, v), (-1, tree.multiply(step, inner)))


def conjugate(prox: Prox) -> Prox:
    """The prox of the convex conjugate, by Moreau's identity.

    `primal_dual` takes the prox of f itself. Use this if you know only that of f*.
    """
    if isinstance(prox, _Conjugate):
        return prox.prox
    is_leaf = jax.tree_util.all_leaves([prox])
    return _Conjugate(jax.tree_util.Partial(prox) if is_leaf else prox)
