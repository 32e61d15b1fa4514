"""Success tests for when no `rtol` is given: they ask whether the answer is right.

A residual that has fallen far proves little after a steep or distant start. So these tests
also estimate the error in x, and compare it with the spread of x. Their tolerances are
powers of the default `rtol`, which suits them to each precision.

No relative test can pass where x or the value tends to zero. There the reference is the
start, but at most 1, so that a distant start does not loosen it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna.solvers.loop import stopping
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.old_loop.error_estimate import ErrorEstimate, spread
from jaxrna.solvers.old_loop.success import (
    GradientTest,
    MapTest,
    Point,
    Step,
    SuccessTest,
    Verdict,
    rounding_error,
    with_slack,
)

# A method may take several short steps before it finds a flat direction, so a small error
# must last this many. Fewer will do once the gradient has fallen by the default tolerance.
_STEPS_TO_SETTLE = 10
_STEPS_TO_CONFIRM = 4
# These count rounding errors of x, or of the value. So much may always be noise; so much
# once the steps gain nothing; and so much after a stall, as a long computation adds more.
_NOISE = 4
_NOISE_WHEN_IDLE = 32
_NOISE_WHEN_STALLED = 200
_NEAR_ZERO = 0.01  # Within this share of the start's norm, x is measured against that.
_NEAR_UNDERFLOW = 1000  # Times the smallest normal number.
_STILL_FALLING = 0.01  # A first-order gain of this share of the whole descent is no noise.


def for_gradient(limits: Limits) -> Callable[[Point], SuccessTest]:
    """The test of `minimize`."""
    test = MinimumTest if limits.rtol is None else GradientTest
    return functools.partial(test.start, limits)


def for_map(limits: Limits) -> Callable[[Point], SuccessTest]:
    """The test of `fixed_point`."""
    test = FixedPointTest if limits.rtol is None else MapTest
    return functools.partial(test.start, limits)


class FixedPointTest(NamedTuple):
    """Whether x is a fixed point."""

    tolerance: Array
    absolute: MapTest
    estimate: ErrorEstimate
    first_norm: Array
    unit: Array  # The reference for a solution of zero.
    scale: Array  # The spread of the best point.
    num_steps: Array
    num_idle: Array  # Steps since the best point.

    @classmethod
    def start(cls, limits: Limits, first: Point) -> "FixedPointTest":
        """The test for a run from `first`."""
        absolute = MapTest.start(limits._replace(rtol=0.0), first)
        zero = jnp.zeros((), jnp.int32)
        return cls(
            tolerance=jnp.maximum(absolute.tolerance, _NOISE * rounding_error(first)),
            absolute=absolute,
            estimate=ErrorEstimate.start(first),
            first_norm=first.norm,
            unit=jnp.minimum(first.size, 1),
            scale=spread(first),
            num_steps=zero,
            num_idle=zero,
        )

    def final_tolerance(self, best: Point) -> Array:
        noise = _NOISE * rounding_error(best)
        return jnp.maximum(self.absolute.tolerance, 2 * best.norm + noise)

    def after(self, step: Step, best: Point) -> tuple["FixedPointTest", Verdict]:
        verdict = self.absolute.after(step, best)[1]
        test = self._replace(
            estimate=self.estimate.after(step, best, _NOISE * rounding_error(step.point)),
            scale=jnp.where(verdict.keep, spread(step.point), self.scale),
            num_steps=self.num_steps + 1,
            num_idle=jnp.where(verdict.keep, 0, self.num_idle + 1),
        )
        passes = test._passes(_better(verdict.keep, step.point, best), step.stalled)
        return test, verdict._replace(converged=verdict.converged | passes)

    def _passes(self, best: Point, stalled: Array) -> Array:
        rtol, error = stopping.default_rtol(best.x), self.estimate.of(best)
        allowed = rtol**0.75 * self.scale
        # From a warm start the residual cannot fall far. More steps must pass instead.
        is_warm = (self.first_norm <= allowed) & (self.num_steps >= _STEPS_TO_SETTLE)
        reference = jnp.where(is_warm, self.scale, jnp.minimum(self.first_norm, self.scale))
        accurate = (error <= allowed) & ((best.norm <= rtol * reference) | stalled)
        # A slow run gains less than a rounding error a step, so it gets longer to show it.
        is_idle = self.num_idle >= jnp.maximum(_STEPS_TO_SETTLE, self.num_steps // 4)
        noise = jnp.where(is_idle, _NOISE_WHEN_IDLE, _NOISE)
        noise = jnp.where(stalled, _NOISE_WHEN_STALLED, noise).astype(error.dtype)
        at_rounding = best.norm <= noise * rounding_error(best)
        reach = best.size + error
        is_zero = (reach <= rtol**2.5 * self.unit) | (stalled & (reach <= rtol * self.unit))
        return (accurate | at_rounding | is_zero) & ~self.absolute.is_too_far(best)


class MinimumTest(NamedTuple):
    """Whether x is a minimum."""

    absolute: GradientTest
    estimate: ErrorEstimate
    first_norm: Array
    first_size: Array
    first_value: Array
    least_value: Array
    gain: Array  # These two are of the best point. See `_first_order_gain`.
    scale: Array
    num_settled: Array

    @classmethod
    def start(cls, limits: Limits, first: Point) -> "MinimumTest":
        """The test for a run from `first`."""
        return cls(
            absolute=GradientTest.start(limits._replace(rtol=0.0), first),
            estimate=ErrorEstimate.start(first),
            first_norm=first.norm,
            first_size=first.size,
            first_value=first.value,
            least_value=first.value,
            gain=_first_order_gain(first),
            scale=spread(first),
            num_settled=jnp.zeros((), jnp.int32),
        )

    @property
    def tolerance(self) -> Array:
        return self.absolute.tolerance

    def final_tolerance(self, best: Point) -> Array:
        fallen = stopping.default_rtol(best.x) * self.first_norm
        return jnp.maximum(self.tolerance, 2 * best.norm + fallen)

    def after(self, step: Step, best: Point) -> tuple["MinimumTest", Verdict]:
        point = step.point
        within_atol = self.absolute.after(step, best)[1].converged
        within_atol &= (self.tolerance > 0) | ~self._is_above_best(point)
        ran_off = within_atol & _underflowed(step, best)
        keep = within_atol | self._prefers(point, best)
        test = self._replace(
            estimate=self.estimate.after(step, best),
            least_value=jnp.where(
                keep, jnp.fmin(point.value, self.least_value), self.least_value
            ),
            gain=jnp.where(keep, _first_order_gain(point), self.gain),
            scale=jnp.where(keep, spread(point), self.scale),
        )
        test, passes = test._judge(
            _better(keep, point, best), jnp.where(keep, step.length, 0), step.stalled
        )
        return test, Verdict(keep, (within_atol | passes) & ~ran_off, hopeless=ran_off)

    def _is_above_best(self, point: Point) -> Array:
        """A gradient of zero at such a point tells of a plateau, and not of a minimum."""
        return point.value > with_slack(self.least_value, point.x)

    def _prefers(self, point: Point, best: Point) -> Array:
        """Whether the value is lower or, where values tie to rounding, the gradient is."""
        excess = point.value - self.least_value
        noise = _NOISE * tree.eps(point.value) * abs(self.least_value)
        ties = (excess <= noise) & (point.norm < best.norm)
        return jnp.isfinite(point.norm) & ((excess < -noise) | ties)

    def _judge(
        self, best: Point, moved: Array, stalled: Array
    ) -> tuple["MinimumTest", Array]:
        """Whether the best point, which has just `moved` so far, has settled."""
        rtol, error = stopping.default_rtol(best.x), self.estimate.of(best)
        near_zero = _NEAR_ZERO * jnp.minimum(self.first_size, 1)
        scale = self.scale + jnp.maximum(near_zero - best.size, 0)
        gain, value = self.gain.astype(best.value.dtype), abs(best.value)
        flat = gain <= rtol**0.75 * value
        # If the least value is zero, a tiny change in x could gain all that is left.
        is_zero = value <= tree.eps(best.x) ** 2 * jnp.minimum(abs(self.first_value), 1)
        nearly_zero = is_zero | (value <= rtol**0.5 * gain)
        fell = flat & (best.norm <= rtol * self.first_norm)

        loose, noise = rtol**0.5 * scale, rounding_error(best)
        allowed = jnp.where(is_zero, loose, rtol**0.75 * scale)
        small = jnp.maximum(error, moved) <= allowed + 2 * _NOISE * noise
        num_settled = jnp.where(small & (flat | nearly_zero), self.num_settled + 1, 0)
        passes = (num_settled >= jnp.where(fell, _STEPS_TO_CONFIRM, _STEPS_TO_SETTLE)) | (
            stalled & (error <= loose + _NOISE_WHEN_STALLED * noise)
        )
        return self._replace(num_settled=num_settled), passes & ~self._is_unbounded(best)

    def _is_unbounded(self, best: Point) -> Array:
        """Whether the value still falls, so far out that any error would seem small."""
        is_far = rounding_error(best) > jnp.maximum(self.first_size, 1)
        share = _STILL_FALLING * self.first_value - _STILL_FALLING * best.value
        return is_far & (self.gain.astype(share.dtype) > share)


def _better(keep: Array, point: Point, best: Point) -> Point:
    """The measures of the point that is kept. Its `x` tells only the precision."""
    norm, size, value = optax.tree.where(
        keep, (point.norm, point.size, point.value), (best.norm, best.size, best.value)
    )
    return best._replace(norm=norm, size=size, value=value)


def _first_order_gain(point: Point) -> Array:
    """Σ|gᵢxᵢ|: what changing each unknown by its own size could gain, to first order."""
    return tree.inner(jax.tree.map(abs, point.x), jax.tree.map(abs, point.residual))


def _underflowed(step: Step, best: Point) -> Array:
    """Whether the gradient only underflowed on the way to infinity, as that of exp(-x)."""
    tiny = float(jnp.finfo(best.norm.dtype).tiny)
    is_long = step.length > stopping.default_rtol(best.x) ** 0.75 * best.size
    return (best.norm < _NEAR_UNDERFLOW * tiny) & is_long & (step.point.size > best.size)
