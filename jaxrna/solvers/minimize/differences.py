"""Finite differences for `scipy_method`, and how far they can be trusted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxrna._internal import rounding

# A slope is as good as zero below this share of its change across the differences. That is
# some 30 times their truncation error, for a function that varies on a scale of 1.
_RESOLUTION = 1e-4


class Differences(NamedTuple):
    """Second-order differences of `fun`, which is never called outside the bounds."""

    fun: Callable[[np.ndarray], Any]
    lower: np.ndarray
    upper: np.ndarray

    def gradient(self, x: np.ndarray, value: Any) -> tuple[np.ndarray, bool]:
        """The gradient, and whether it is too small to tell from that of a minimum."""
        if not np.isfinite(value):
            return np.full_like(x, np.nan), False
        gradient, error, _ = self._measure(x, value, _eps(x, value) ** (1 / 3))
        is_level = self._is_held(x, gradient) | (abs(gradient) <= error)
        return gradient.astype(_coarser(x, value)), bool(is_level.all())

    def can_resolve(self, x: np.ndarray, value: Any, gradient: np.ndarray) -> bool:
        """Whether the steps suit the function at this minimum.

        They are too long for unknowns of size 1e-3, and then longer ones give another
        gradient. They are too short for 1e9 + x², where rounding hides even the slopes that
        lie well away from x.
        """
        eps, is_free = _eps(x, value), ~self._is_held(x, gradient)
        short, long = eps ** (1 / 3), eps ** (1 / 8)
        other, error, _ = self._measure(x, value, 4 * short)
        too_long = abs(other - gradient) > 2 * error

        slopes = self._measure(x, value, long)[2]
        noise = rounding.STEP * eps * abs(value) / np.maximum(abs(x), 1)
        matters = ~(slopes < noise / long)
        too_short = matters & (slopes < noise / short)
        is_blind = not matters.any() and (self.lower < self.upper).any()
        return not (is_blind or (is_free & (too_long | too_short)).any())

    def _is_held(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return np.where(gradient > 0, x <= self.lower, (x >= self.upper) & (gradient < 0))

    def _measure(self, x: np.ndarray, value: Any, share: float) -> tuple[np.ndarray, ...]:
        """The gradient, its error, and the steeper slope, by steps of this share of x."""

        def within_bounds(point: np.ndarray) -> Any:
            point = np.clip(point, self.lower, self.upper).astype(x.dtype)
            return value if np.array_equal(point, x) else self.fun(point)

        above, below = self.upper - x, x - self.lower
        length = np.minimum(share * np.maximum(abs(x), 1), np.maximum(above, below))
        step = np.where(above >= below, length, -length)
        # The second step goes the other way or, beside a bound, half as far.
        ratio = np.where(np.minimum(above, below) >= length, -1, 0.5)
        first, second = (
            np.reshape(scipy.optimize.approx_fprime(x, within_bounds, h), x.shape)
            for h in (step, ratio * step)
        )
        with np.errstate(all="ignore"):
            # Beside the edge of the domain, only one side is finite.
            first = np.where(np.isfinite(first), first, second)
            second = np.where(np.isfinite(second), second, first)
            rounding = _eps(x, value) * abs(value) / length
            return (
                (second - ratio * first) / (1 - ratio),
                _RESOLUTION * abs(first - second) + rounding,
                np.maximum(abs(first), abs(second)),
            )


def are_close(x: np.ndarray, other: np.ndarray, value: Any) -> bool:
    """Whether two points lie within one step of the differences."""
    share = _eps(x, value) ** (1 / 3)
    return np.allclose(x, other, rtol=share, atol=share)


def _coarser(x: np.ndarray, value: Any) -> np.dtype:
    return min(x.dtype, value.dtype, key=lambda dtype: dtype.itemsize)


def _eps(x: np.ndarray, value: Any) -> float:
    return float(np.finfo(_coarser(x, value)).eps)
