"""What the values and slopes at the two ends of a step say: a line search's arithmetic."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

_ARMIJO = 1e-4  # A trial must gain this share of what the slope promises.
_MIN_SHRINK = 0.1  # Interpolation is not trusted further, unless the line is a parabola.
_MAX_SHRINK = 0.5  # So that rejections cannot go on for long.
_PARABOLA_TOLERANCE = 0.01
_VALUE_ROUNDING = 8  # Values within this many rounding errors count as equal.
_MIN_CURVATURE = 1e3  # In rounding errors of the value, to read a third derivative from it.
_MAX_CORRECTION = 10.0  # A cubic through a cliff says little of the curvature at its end.


class Line(NamedTuple):
    """The objective φ along a step: φ(0) at the accepted point, and φ(1) at the trial."""

    slope: Array  # φ'(0)
    curvature: Array  # φ'(1) - φ'(0)
    difference: Array | None  # φ(1) - φ(0), if there are values.
    rounding_error: Array  # Of a value.
    max_noise: ArrayLike = 0.0  # The most it may be, if large terms cancel in the value.

    @property
    def trapezoid(self) -> Array:
        """φ(1) - φ(0) from the slopes, which is exact on a quadratic."""
        return self.slope + self.curvature / 2

    @property
    def rise(self) -> Array:
        """φ(1) - φ(0). Near a minimum the values agree to rounding, and the slopes tell."""
        if self.difference is None:
            return self.trapezoid
        size = abs(self.difference)
        below_rounding = size <= _VALUE_ROUNDING * self.rounding_error
        # No function whose slope moves steadily from φ'(0) to φ'(1) has such values.
        implausible = abs(self.difference - self.trapezoid) > abs(self.curvature)
        is_noise = below_rounding | (implausible & (size < self.max_noise))
        return jnp.where(is_noise, self.trapezoid, self.difference)

    def descends(self, allowance: Array) -> Array:
        """Armijo's test, against a value that is `allowance` above φ(0)."""
        return self.rise <= allowance + _ARMIJO * self.slope

    def shrink(self, fit_power: bool) -> Array:
        """The share of a rejected step to try next.

        It minimises φ(0) + φ'(0) t + c tᵖ through φ(1), with p = 2. With `fit_power`, p is
        raised to match φ'(1) too, so that a step up a steep wall is not cut far too short.
        """
        excess = self.rise - self.slope
        share = -self.slope / (2 * excess)
        if fit_power:
            power = jnp.maximum(self.curvature / excess, 2)
            share = jnp.where(share > 0, (2 * share / power) ** (1 / (power - 1)), share)
        least = jnp.full_like(share, _MIN_SHRINK)
        if self.difference is not None:
            error = abs(self.difference - self.trapezoid)
            # By rounding, reversing a far longer step can leave a trial on the uphill side.
            is_parabola = error < _PARABOLA_TOLERANCE * self.trapezoid
            least = jnp.where(is_parabola & (share != 0), -_MAX_SHRINK, least)
        share = jnp.clip(share, least, _MAX_SHRINK)
        return jnp.where(jnp.isfinite(share + excess), share, _MIN_SHRINK)

    def correction(self) -> Array:
        """φ''(1) over the mean of φ'', by the cubic through both values and slopes."""
        ratio = 4 - 6 * (self.rise - self.slope) / self.curvature
        ratio = jnp.clip(ratio, 1 / _MAX_CORRECTION, _MAX_CORRECTION)
        return jnp.where(self.curvature > _MIN_CURVATURE * self.rounding_error, ratio, 1)
