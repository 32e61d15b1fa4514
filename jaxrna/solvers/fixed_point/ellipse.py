"""Chebyshev steps for a map, on an ellipse that is learned from how its rounds go.

The eigenvalues of the map's Jacobian are taken to lie in the ellipse with centre 0 and
semi-axes 1 and `width`. Width 1 is plain iteration. A thin ellipse is up to 1 / width times
faster, if it holds the eigenvalues, and diverges if it does not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxrna.spectral import polynomials

# A round takes this over the width in steps, to reach its polynomial's full rate.
_SPAN = 3
_SHORTEST, _LONGEST = 10, 400
# A round that leaves this share of the residual calls for a thinner ellipse. If the next
# would be long, it must leave more: on a grid of 128², the extrapolation soon catches up.
_SLOW, _LONG, _VERY_SLOW = 0.5, 60, 0.85
_RISE = 1.2  # A round that multiplies the residual by more has missed some eigenvalues.


class Ellipse(NamedTuple):
    """The width, and the record of the last one that failed."""

    width: Array
    failed_width: Array
    wait: Array  # Rounds until that may be tried again, as a nonlinear map may then allow.
    next_wait: Array


def start(dtype: DTypeLike) -> Ellipse:
    """The unit circle."""
    zero = jnp.zeros((), jnp.int32)
    return Ellipse(jnp.ones((), dtype), jnp.zeros((), dtype), zero, zero + _SHORTEST)


def after(
    ellipse: Ellipse,
    accepted: Array,
    norms: tuple[Array, Array],
    rounding: Array,
    stride: int | None,
) -> Ellipse:
    """The ellipse after a round, from the residual norms at its start and its end."""
    width, ratio = ellipse.width, norms[1] / norms[0]
    # Chebyshev steps magnify rounding errors, which in float32 can be all that is left.
    is_noise = (norms[1] * width < rounding) & (ratio > _VERY_SLOW)
    did_harm = ~accepted | (ratio > _RISE) | is_noise
    longest = _LONGEST if stride is None else max(stride, _SHORTEST)
    thinner, wider = jnp.maximum(width / 2, _SPAN / longest), jnp.minimum(2 * width, 1)
    is_slow = ratio > jnp.where(thinner < _SPAN / _LONG, _VERY_SLOW, _SLOW)
    may_thin = is_slow & ((thinner > ellipse.failed_width) | (ellipse.wait <= 0))
    failed = did_harm & (width < 1)
    return Ellipse(
        width=jnp.where(did_harm, wider, jnp.where(may_thin, thinner, width)),
        failed_width=jnp.where(failed, width, ellipse.failed_width),
        wait=jnp.where(failed, ellipse.next_wait, ellipse.wait - 1),
        next_wait=jnp.where(failed, 2 * ellipse.next_wait, ellipse.next_wait),
    )


def round_length(width: Array) -> Array:
    """An odd number of steps, so that those after the extrapolation make whole pairs."""
    return 2 * (jnp.maximum(_SPAN / width, _SHORTEST).astype(jnp.int32) // 2) + 1


def weight(k: Array, width: Array) -> Array:
    """The w of step k, which is y⁺ = y⁻ + w (g(y) - y⁻). Step 1 is a plain one."""
    lower = jnp.zeros_like(width)  # The eigenvalues of x - g(x) lie between 0 and 2.
    return polynomials.coefficients(k - 1, lower, lower + 2, width)[0]
