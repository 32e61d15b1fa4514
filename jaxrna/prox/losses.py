"""The proxes of losses on labels and counts."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrna._internal import checks, tree
from jaxrna._internal.tree import PyTree
from jaxrna.prox.leafwise import Prox, from_rule, nan_unless, nonnegative, real_point
from jaxrna.prox.penalties import pull

_NEWTON_STEPS = 8  # Enough for the logistic prox to reach rounding in float64.


def _signs(labels: PyTree) -> PyTree:
    checks.require_signs(labels=labels)
    return nan_unless(lambda x: abs(x) == 1, labels)


def _hinge(v: Array, t: Array, labels: Array) -> Array:
    margin = labels * real_point("hinge", v)
    return labels * jnp.maximum(margin, jnp.minimum(margin + t, 1))


def hinge(labels: PyTree, weight: PyTree = 1.0) -> Prox:
    r"""The prox of $f(x) = \sum_i w_i \max(0, 1 - l_i x_i)$, for labels of -1 and 1."""
    return from_rule(_hinge, weight, _signs(labels))


def _logistic(v: Array, t: Array, labels: Array) -> Array:
    """Solves u = m + t * sigmoid(-u) for the margin u."""
    margin = labels * real_point("logistic", v)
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
    r"""The prox of $f(x) = \sum_i w_i \log(1 + e^{-l_i x_i})$, for labels of -1 and 1.

    The loss has no minimum, so the weight must be finite.
    """
    checks.require_finite(weight=weight)
    return from_rule(_logistic, nan_unless(jnp.isfinite, weight), _signs(labels))


def _poisson(v: Array, t: Array, counts: Array) -> Array:
    """The root x ≥ 0 of x - v + t (1 - counts / x), as that of a x² - 2 h x - c."""
    a = 1 / (1 + t)
    rest = pull(jnp.zeros_like(t), t, jnp.ones_like(t))  # 1 - a, without cancellation.
    h, c = (a * real_point("poisson", v) - rest) / 2, rest * counts
    scale = tree.one_if_zero(lax.stop_gradient(abs(h) + jnp.sqrt(a * c)))
    square = (h / scale) ** 2 + (a / scale) * (c / scale)
    total = abs(h) + scale * jnp.sqrt(jnp.where(square == 0, 1, square))
    # Of the two forms of the root, this takes the one that subtracts nothing.
    return jnp.where(h > 0, total, c) / jnp.where(h > 0, a, total)


def poisson(counts: PyTree, weight: PyTree = 1.0) -> Prox:
    r"""The prox of $f(x) = \sum_i w_i (x_i - n_i \log x_i)$ on $x \ge 0$.

    That is the negative log-likelihood of the counts $n$ under the rates $x$.
    """
    return from_rule(_poisson, weight, nonnegative(counts=counts))
