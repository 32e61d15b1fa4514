"""Telling when more steps are of no use."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

_MAX_NON_FINITE = 50  # Enough halvings to bring any step back into the function's domain.
_MAX_LOST_STEPS = 20  # Steps too short to change the point. A method may yet lengthen them.
# Momentum wanders for thousands of steps and then converges, so a long wait is no stall.
# This many steps at the level of rounding are one, with as many more as the run had taken.
_PATIENCE = 100
_CLEAR_FALL = 0.5  # Noise sets small records all the time, so progress is a fall to this.
_ROUNDING = 4  # A change of up to this many epsilons may be all rounding.
# Extrapolation can magnify rounding errors into longer steps, as in `primal_dual`. They
# then show only in the residual, which is within this many epsilons of the first one.
_RESIDUAL_NOISE = 100


class StallDetector(NamedTuple):
    """Counts the signs that a run is getting nowhere."""

    step: Array
    least: Array  # These two hold a residual norm and a value, which may be NaN.
    at_progress: Array
    patience: Array  # How many more steps at the level of rounding make a stall.
    num_lost_steps: Array  # Since the last gain of any size.
    num_non_finite: Array  # In a row.

    @classmethod
    def start(cls, levels: Array) -> "StallDetector":
        """A clean record, from the first residual norm and value."""
        zero = jnp.zeros((), jnp.int32)
        return cls(zero, levels, levels, zero + _PATIENCE, zero, zero)

    def after(
        self,
        step: Array,
        levels: Array,
        movement: Array,
        first_norm: Array,
        eps: float,
        leaf_gained: ArrayLike = False,
    ) -> "StallDetector":
        """The record after one more step.

        Args:
            step: Its number, which a round raises by its length.
            levels: The residual norm and the value that it reached, or NaN.
            movement: Its length over the norm of the point.
            first_norm: The residual norm at the start.
            eps: The machine epsilon.
            leaf_gained: Whether a leaf has made progress that the whole norm may hide.
        """
        (norm, value), (last_norm, last_value) = levels, self.at_progress
        value_error = _ROUNDING * eps * abs(last_value)
        falls = levels < jnp.stack([_CLEAR_FALL * last_norm, last_value - value_error])
        gained = (levels < self.least).any() | leaf_gained
        is_level = abs(value - last_value) <= value_error
        is_noise = norm <= _RESIDUAL_NOISE * eps * first_norm.astype(norm.dtype)
        at_rounding = is_level | (is_noise & ~gained) | (movement <= _ROUNDING * eps)
        is_lost = (movement <= eps).astype(jnp.int32)
        return StallDetector(
            step=step,
            least=jnp.fmin(self.least, levels),
            at_progress=jnp.where(falls, levels, self.at_progress),
            patience=jnp.where(
                falls.any() | leaf_gained,
                _PATIENCE + step,
                self.patience - jnp.where(at_rounding, step - self.step, 0),
            ),
            num_lost_steps=jnp.where(gained, 0, self.num_lost_steps + is_lost),
            num_non_finite=jnp.where(jnp.isfinite(norm), 0, self.num_non_finite + 1),
        )

    @property
    def stalled(self) -> Array:
        """Whether rounding has stopped all progress."""
        return (self.patience <= 0) | (self.num_lost_steps >= _MAX_LOST_STEPS)

    @property
    def stays_non_finite(self) -> Array:
        """Whether the method has failed to get back to finite values."""
        return self.num_non_finite >= _MAX_NON_FINITE
