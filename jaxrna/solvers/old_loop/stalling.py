"""Telling when more steps are of no use."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_MAX_NON_FINITE = 50  # Enough halvings to shorten any step to nothing.
_MAX_LOST_STEPS = 20  # Steps too short to change the point. A method may yet lengthen them.
_PATIENCE = 100  # The least number of steps at the level of rounding that make a stall.
_CLEAR_FALL = 0.9  # A residual norm must fall to this share to count as progress.
_ROUNDING = 4  # A change of up to this many epsilons may be all rounding.
_RESIDUAL_NOISE = 100  # So may a residual within this many epsilons of the first.


class Watch(NamedTuple):
    """Counts the signs that a run is getting nowhere.

    A long wait is not enough, since momentum methods wander for thousands of steps and
    then converge. Only steps at the level of rounding count.
    """

    first_norm: Array
    step: Array
    least_norm: Array
    least_value: Array  # All values are NaN if there is no objective.
    norm_at_progress: Array  # These two are from the last step that made clear progress.
    value_at_progress: Array
    patience: Array  # How many more steps at the level of rounding make a stall.
    num_lost_steps: Array  # Since the last gain of any size.
    num_non_finite: Array  # In a row.

    @classmethod
    def start(cls, norm: Array, value: Array) -> "Watch":
        """A clean record."""
        zero = jnp.zeros((), jnp.int32)
        return cls(norm, zero, norm, value, norm, value, zero + _PATIENCE, zero, zero)

    def after(
        self, step: Array, norm: Array, value: Array, movement: Array, eps: float
    ) -> "Watch":
        """The record after one more step.

        Args:
            step: Its number, which a method that takes several at once raises by as many.
            norm: The residual norm that it reached, or NaN.
            value: The objective there, or NaN.
            movement: Its length over the norm of the point.
            eps: The machine epsilon.
        """
        value_error = _ROUNDING * eps * abs(self.value_at_progress)
        residual_improved = norm < _CLEAR_FALL * self.norm_at_progress
        value_improved = value < self.value_at_progress - value_error
        at_rounding = (
            (norm <= _RESIDUAL_NOISE * eps * self.first_norm)
            | (movement <= _ROUNDING * eps)
            | (abs(value - self.value_at_progress) <= value_error)
        )
        lower = jnp.isfinite(norm) & (value < self.least_value)
        num_lost_steps = self.num_lost_steps + (movement <= eps).astype(jnp.int32)
        return Watch(
            first_norm=self.first_norm,
            step=step,
            least_norm=jnp.fmin(self.least_norm, norm),
            least_value=jnp.where(lower, value, self.least_value),
            norm_at_progress=jnp.where(residual_improved, norm, self.norm_at_progress),
            value_at_progress=jnp.where(value_improved, value, self.value_at_progress),
            patience=jnp.where(
                residual_improved | value_improved,
                _PATIENCE + step,  # A long run earns as long a wait.
                self.patience - jnp.where(at_rounding, step - self.step, 0),
            ),
            num_lost_steps=jnp.where(lower | (norm < self.least_norm), 0, num_lost_steps),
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
