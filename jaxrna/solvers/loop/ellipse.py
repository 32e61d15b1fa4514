"""Chebyshev steps for a map, on an ellipse that adapts to its rounds, after Manteuffel.

The eigenvalues of the map's Jacobian are taken to lie in the ellipse with centre 0 and
semi-axes 1 and `width`. Width 1 is plain iteration. A thin ellipse is up to 1 / width times
faster, if it holds the eigenvalues, and diverges if it does not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import rounds
from jaxrna.spectral import polynomials
from jaxrna.transforms import anderson
from jaxrna.transforms.anderson import Proposal

# Rounds take half as many evaluations again. That pays only if the history is costly to
# read, and the map costs less than about 20 stencils.
_MIN_SIZE, _MAX_COST = 2048, 40
_FUSED = 0.25  # What an elementwise operation costs, where a stencil costs about 2.

# A round takes this over the width in steps, to reach its polynomial's full rate.
_SPAN = 3
_SHORTEST, _LONGEST = 10, 400
# A round that leaves this share of the residual calls for a thinner ellipse. If the next
# would be long, it must leave more: on a grid of 128², the extrapolation soon catches up.
_SLOW, _LONG, _VERY_SLOW = 0.5, 60, 0.85
_RISE = 1.2  # A round that multiplies the residual by more has missed some eigenvalues.


class Widths(NamedTuple):
    """The width, and the record of the last one that failed."""

    width: Array
    failed_width: Array
    wait: Array  # Rounds until that may be tried again, as a nonlinear map may then allow.
    next_wait: Array


class Schedule(NamedTuple):
    """The ellipse, and the round that follows the last extrapolation."""

    ellipse: Widths
    width: Array  # That of this round, whose steps may have to be plain.
    num_cheap: Array

    @classmethod
    def start(cls, dtype: DTypeLike) -> "Schedule":
        """The unit circle, and no round yet."""
        zero, one = jnp.zeros((), jnp.int32), jnp.ones((), dtype)
        return cls(Widths(one, 0 * one, zero, zero + _SHORTEST), one, zero)

    def after(
        self,
        old: Any,
        new: Proposal,
        stride: int | None,
        in_rounds: ArrayLike = True,
        may_leap: ArrayLike = True,
    ) -> tuple["Schedule", Any]:
        """The round that follows an extrapolation, and the state of `anderson` for it.

        Args:
            old: The state of `anderson` before the extrapolation.
            new: Its proposal.
            stride: The length of a round, or None to fit it to the ellipse.
            in_rounds: Whether to take any cheap steps. None follow a plain step's NaN.
            may_leap: Whether they may be other than plain.
        """
        window, guard = new.state.window, new.state.guard
        norms = old.window.residual_norm, window.residual_norm
        rounding = tree.eps(window.point) * new.judged.point_norm
        ellipse = _adapted(self.ellipse, guard.num_failures == 0, norms, rounding, stride)
        is_round = in_rounds & window.started & (guard.damping == 1)
        is_chebyshev = is_round & may_leap & (ellipse.width < 1)
        length = jnp.where(is_round, stride or _round_length(ellipse.width), 1)
        width = jnp.where(is_chebyshev, ellipse.width, 1)
        schedule = Schedule(ellipse, width, jnp.int32(length - 1))
        return schedule, anderson.put_on_trial(new.state, is_chebyshev)

    def restarted(self, is_due: Array) -> "Schedule":
        """With no cheap steps to come, if a restart `is_due`."""
        return self._replace(num_cheap=jnp.where(is_due, 0, self.num_cheap))


def pays(residual: Callable[[PyTree], PyTree], x: PyTree) -> bool:
    """Whether a map is so large and so cheap that rounds save time."""
    is_large = tree.dimension(x) >= _MIN_SIZE
    return is_large and rounds.relative_cost(residual, x, _FUSED) <= _MAX_COST


def _adapted(
    ellipse: Widths,
    accepted: Array,
    norms: tuple[Array, Array],
    rounding: Array,
    stride: int | None,
) -> Widths:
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
    return Widths(
        width=jnp.where(did_harm, wider, jnp.where(may_thin, thinner, width)),
        failed_width=jnp.where(failed, width, ellipse.failed_width),
        wait=jnp.where(failed, ellipse.next_wait, ellipse.wait - 1),
        next_wait=jnp.where(failed, 2 * ellipse.next_wait, ellipse.next_wait),
    )


def _round_length(width: Array) -> Array:
    """An odd number of steps, so that those after the extrapolation make whole pairs."""
    return 2 * (jnp.maximum(_SPAN / width, _SHORTEST).astype(jnp.int32) // 2) + 1


def weight(k: Array, width: Array) -> Array:
    """The w of step k, which is y⁺ = y⁻ + w (g(y) - y⁻). Step 1 is a plain one."""
    lower = jnp.zeros_like(width)  # The eigenvalues of x - g(x) lie between 0 and 2.
    return polynomials.coefficients(k - 1, lower, lower + 2, width)[0]


def step(k: Array, image: PyTree, last: PyTree, width: Array) -> PyTree:
    """Step k, from the image of the newest point and the point before that one."""
    return tree.combine((1, image), (weight(k, width) - 1, optax.tree.sub(image, last)))
