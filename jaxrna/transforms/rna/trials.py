"""What the values and slopes at the two ends of a step say: a line search's arithmetic."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import rounding

# A rejected step is cut to a share between these two. Past a jump in the value, the fit
# would cut it to nothing. Up a wall as steep as t²⁰⁰, it would cut almost nothing off.
_MIN_SHRINK = 0.1
_MAX_SHRINK = 0.5
# A line that is a parabola to within this share is cut to its minimum, however near. So
# a first step of length 1 costs one trial, even if the unknowns are of size 1e-12.
_PARABOLA_TOLERANCE = 0.01
# The cubic through a step across a kink, as of log cosh x, says little of the curvature at
# its end.
_MAX_CORRECTION = 10.0


class Line(NamedTuple):
    """The objective φ along a step: φ(0) at the accepted point, and φ(1) at the trial."""

    slope: Array  # φ'(0)
    curvature: Array  # φ'(1) - φ'(0)
    rise: Array  # φ(1) - φ(0)
    is_parabola: ArrayLike = False  # As far as values show.

    @classmethod
    def from_slopes(cls, slope: Array, curvature: Array) -> "Line":
        """The line whose rise is that of the trapezoid rule, as on a quadratic."""
        return cls(slope, curvature, slope + curvature / 2)

    def with_values(self, start: Array, end: Array, eps: float, reach: Array) -> "Line":
        """Takes the rise from two values, unless all that they add is rounding error.

        Args:
            start: φ(0).
            end: φ(1).
            eps: Their machine epsilon.
            reach: The longest step so far, as a multiple of this one.
        """
        rise = end - start
        misfit = abs(rise - self.rise)
        # Terms that cancel in a value, as in exp(x) - 1 - x, are about as large as it
        # varies over a long step.
        terms = abs(self.curvature) * reach**2
        # No function whose slope moves steadily from φ'(0) to φ'(1) has such values.
        is_noise = misfit > abs(self.curvature)
        is_noise &= abs(rise) < rounding.HIDDEN_TERMS * eps * terms
        is_noise |= misfit <= rounding.STEP * eps * abs(start)  # As for 1e4 + f(x).
        return self._replace(
            rise=jnp.where(is_noise, self.rise, rise),
            is_parabola=misfit < _PARABOLA_TOLERANCE * self.rise,
        )

    def shrink(self) -> Array:
        """The share of a rejected step to try next.

        It minimises the φ(0) + φ'(0) t + c tᵖ, with p ≥ 2, that matches φ(1) and φ'(1). A
        parabola would cut a step up a steep wall far too short.
        """
        excess = self.rise - self.slope
        growth = jnp.maximum(self.curvature, 2 * excess)  # p times the excess.
        share = (abs(self.slope) / growth) ** (excess / (growth - excess))
        # By rounding, reversing a far longer step can leave a trial on the uphill side.
        share = jnp.where(self.slope > 0, -share, share)
        trusted = (share > _MIN_SHRINK) | (self.is_parabola & (abs(share) > 0))
        return jnp.where(trusted, jnp.clip(share, -_MAX_SHRINK, _MAX_SHRINK), _MIN_SHRINK)

    def correction(self) -> Array:
        """φ''(1) over the mean of φ'', by the cubic through both values and slopes."""
        ratio = 4 - 6 * (self.rise - self.slope) / self.curvature
        return jnp.clip(ratio, 1 / _MAX_CORRECTION, _MAX_CORRECTION)
