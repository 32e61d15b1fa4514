"""The proxes of norms and distances."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal.tree import PyTree
from jaxrna.prox.groups import Axis, nan_if_varying, static_axis, within
from jaxrna.prox.leafwise import Prox, from_rule, nonnegative


def _identity(v: Array, _: Array) -> Array:
    return v


def zero() -> Prox:
    """The prox of $f(x) = 0$."""
    return from_rule(_identity, 1.0)


def _shrink_towards(v: Array, t: Array, center: ArrayLike, axis: Axis = ()) -> Array:
    """Moves each group of entries along `axis` by t towards `center`, but not past it."""
    reaches, move = within(v - center, t, axis)
    return nan_if_varying(t, jnp.where(reaches, center, v - move), axis)


def _shrink(v: Array, t: Array, axis: Axis = ()) -> Array:
    return _shrink_towards(v, t, 0, axis)


def l1(weight: PyTree, center: PyTree = 0.0) -> Prox:
    r"""The prox of $f(x) = \sum_i w_i |x_i - c_i|$: soft thresholding.

    Examples:
        >>> print(jaxrna.prox.l1(2.0)(jnp.array([-3.0, 0.5]), 0.5))
        [-2.  0.]
    """
    return from_rule(_shrink_towards, weight, center)


def l21(weight: PyTree, axis: int | tuple[int, ...]) -> Prox:
    r"""The prox of $f(x) = \sum_G w_G \|x_G\|_2$, over the groups $G$ along `axis`.

    On an image's gradient this is its total variation. Arrays of steps or weights must be
    constant within each group, or the result is NaN.
    """
    return from_rule(_shrink, weight, axis=static_axis(axis))


def pull(v: Array, t: Array, center: Array) -> Array:
    """(v + t * center) / (1 + t), measured from the nearer end, which keeps its digits."""
    near = t < 1
    share = jnp.where(near, -t, 1) / (1 + t)
    return jnp.where(near, v, center) + share * (v - center)


def squared_l2(weight: PyTree = 1.0, center: PyTree = 0.0) -> Prox:
    r"""The prox of $f(x) = \frac12 \sum_i w_i |x_i - c_i|^2$."""
    return from_rule(pull, weight, center)


def _huber(v: Array, t: Array, delta: Array) -> Array:
    # The quadratic part moves v by t / (1 + t) of itself, and no part by over t * delta.
    unbounded = ((t == jnp.inf) | (delta == jnp.inf)) & (t > 0) & (delta > 0)
    finite_t, finite_delta = (jnp.where(x == jnp.inf, 1, x) for x in (t, delta))
    limit = jnp.where(unbounded, jnp.inf, finite_t * finite_delta)
    pulled = v / (1 + t)
    quadratic, move = within(v - pulled, limit)
    return jnp.where(quadratic, pulled, v - move)


def huber(delta: PyTree, weight: PyTree = 1.0) -> Prox:
    r"""The prox of the Huber loss, as optax defines it.

    $$f(x) = \sum_i w_i \begin{cases} |x_i|^2 / 2 & |x_i| \le \delta \\
    \delta (|x_i| - \delta / 2) & \text{otherwise} \end{cases}$$
    """
    return from_rule(_huber, weight, nonnegative(delta=delta))


def _shrink_conjugate(v: Array, step: Array, weight: Array, axis: Axis = ()) -> Array:
    return nan_if_varying(step, within(v, weight, axis)[1], axis)


def _shrink_towards_conjugate(v: Array, step: Array, weight: Array, center: Array) -> Array:
    return within(v - step * center, weight)[1]


def _pull_conjugate(v: Array, step: Array, weight: Array, center: Array) -> Array:
    finite = jnp.where(weight == jnp.inf, 1, weight)
    share = jnp.where(weight == jnp.inf, 1, finite / (finite + step))
    return share * (v - step * center)


# Moreau's identity subtracts two terms that can be far larger than their difference. These
# closed forms keep those digits, and take fewer operations.
CONJUGATE_RULES: dict[Callable[..., Array], Callable[..., Array]] = {
    _shrink: _shrink_conjugate,
    _shrink_towards: _shrink_towards_conjugate,
    pull: _pull_conjugate,
}
