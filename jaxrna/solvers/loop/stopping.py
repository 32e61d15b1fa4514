"""When a solve has succeeded, and when more steps are of no use."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import checks, tree
from jaxrna._internal.tree import PyTree

MAX_STEPS = 10_000
_MOST_STEPS = 2**30  # Steps are counted in int32.
_MAX_NON_FINITE = 50
_MAX_FROZEN = 20
_PATIENCE = 100


class Limits(NamedTuple):
    """The user's stopping rule."""

    rtol: ArrayLike | None = None
    atol: ArrayLike = 0.0
    max_steps: ArrayLike = MAX_STEPS


def limits(rtol: ArrayLike | None, atol: ArrayLike, max_steps: int) -> Limits:
    """Checks the user's stopping rule."""
    checks.require_nonnegative(rtol=rtol, atol=atol, max_steps=max_steps)
    if isinstance(max_steps, int | float):
        max_steps = int(min(max_steps, _MOST_STEPS))
    return Limits(rtol, atol, max_steps)


def default_rtol(x: PyTree) -> float:
    """About half the digits of the coarsest leaf."""
    eps = tree.eps(x)
    return 1e-8 if eps < 1e-10 else 1e-4 if eps < 1e-5 else eps**0.5


def tolerance(rule: Limits, reference: Array, x: PyTree) -> Array:
    """The largest residual norm that passes."""
    rtol = default_rtol(x) if rule.rtol is None else rule.rtol
    atol, rtol = (tree.as_real(t, reference.dtype) for t in (rule.atol, rtol))
    return atol + rtol * reference


class Watch(NamedTuple):
    """Counts the signs that a run is getting nowhere.

    A long wait is not enough, since momentum methods wander for thousands of steps and
    then converge. Only steps at the level of rounding count.
    """

    norm_mark: Array  # The residual norm and the value at the last clear progress.
    value_mark: Array
    patience: Array  # Steps at the level of rounding left until the run has stalled.
    num_frozen: Array  # Steps lost in rounding since the last gain of any size.
    num_non_finite: Array  # In a row.

    @classmethod
    def start(cls, norm: Array, value: Array) -> "Watch":
        """A clean record."""
        zero = jnp.zeros((), jnp.int32)
        return cls(norm, value, zero + _PATIENCE, zero, zero)

    def after(
        self,
        step: Array,
        norm: Array,
        value: Array,
        *,
        gained: Array,
        movement: Array,
        quiet: Array,
        eps: float,
    ) -> "Watch":
        """The record after one more step.

        Args:
            step: Its number.
            norm: The residual norm that it reached.
            value: The objective there, or NaN.
            gained: Whether either is the best so far.
            movement: Its length over the norm of the point.
            quiet: Whether the residual is down to rounding.
            eps: The machine epsilon.
        """
        blur = 4 * eps * abs(self.value_mark)
        fell, sank = norm < 0.9 * self.norm_mark, value < self.value_mark - blur
        quiet |= (movement <= 4 * eps) | (abs(value - self.value_mark) <= blur)
        frozen = self.num_frozen + (movement <= eps).astype(jnp.int32)
        return Watch(
            norm_mark=jnp.where(fell, norm, self.norm_mark),
            value_mark=jnp.where(sank, value, self.value_mark),
            patience=jnp.where(
                fell | sank, _PATIENCE + step, self.patience - quiet.astype(jnp.int32)
            ),
            num_frozen=jnp.where(gained, 0, frozen),
            num_non_finite=jnp.where(jnp.isfinite(norm), 0, self.num_non_finite + 1),
        )

    @property
    def stalled(self) -> Array:
        """Whether rounding has stopped all progress."""
        return (self.patience <= 0) | (self.num_frozen >= _MAX_FROZEN)

    @property
    def lost(self) -> Array:
        """Whether the method has failed to get back to finite values."""
        return self.num_non_finite >= _MAX_NON_FINITE
