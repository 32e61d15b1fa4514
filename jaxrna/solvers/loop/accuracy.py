"""Success tests for when no `rtol` is given: they ask whether the answer is right.

A residual that has fallen far proves little after a steep or distant start. So these tests
also estimate the error in x, from how far x had to move to change the residual, and
compare it with the spread of x. No units enter, and no constant that is added to x.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import stopping
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.loop.success import (
    GradientTest,
    MapTest,
    Point,
    Step,
    SuccessTest,
    Verdict,
    rounding_error,
)

_DECAY = (
    0.9  # Of the amplification, at each step: a slow direction shows only now and then.
)
_STEPS_TO_SETTLE = 10  # A method may take this many short steps before it finds a long one.
_ROUNDING = 4  # A residual or an error within this many rounding errors of x is noise.
_STALLED_ROUNDING = 200  # And after a stall, since a long computation adds more.


def for_gradient(limits: Limits) -> Callable[[Point], SuccessTest]:
    """The test of `minimize`."""
    test = MinimumTest if limits.rtol is None else GradientTest
    return functools.partial(test.start, limits)


def for_map(limits: Limits) -> Callable[[Point], SuccessTest]:
    """The test of `fixed_point` and `primal_dual`."""
    test = FixedPointTest if limits.rtol is None else MapTest
    return functools.partial(test.start, limits)


def spread(point: Point) -> Array:
    """The norm of x, or less if a leaf's entries differ by less than their size."""

    def leaf_spread(leaf: Array) -> Array:
        parts = (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,)
        ranges = [tree.widen(part.max() - part.min()) for part in parts if leaf.size]
        return jnp.asarray(sum(ranges) * leaf.size**0.5 / 2)

    spreads = tree.gathered(jax.tree.map(leaf_spread, point.x), point.size.dtype)
    return jnp.minimum(spreads.sum(), point.size)


def _amplification(last: Array, step: Step, noise: Array) -> Array:
    """The largest recent ratio of a step's length to the change it made in the residual.

    It is a lower estimate of the norm of the inverse Jacobian.
    """
    change = optax.tree.sub(step.residual, step.last_residual)
    (norm,) = tree.norms(change, scales=tree.one_if_zero(step.point.norm)[None])
    ratio = step.length / jnp.maximum(norm, noise)
    return jnp.maximum(_DECAY * last, tree.finite_or_zero(ratio))


def _vanishing_size(first: Point) -> Array:
    """The norm below which x counts as zero, where no relative error can be small."""
    return stopping.default_rtol(first.x) ** 2.5 * jnp.minimum(first.size, 1)


class FixedPointTest(NamedTuple):
    """Whether x is a fixed point."""

    tolerance: Array
    given: MapTest  # Of `atol` alone.
    first_norm: Array
    vanishing_size: Array
    amplification: Array
    num_steps: Array

    @classmethod
    def start(cls, limits: Limits, first: Point) -> "FixedPointTest":
        """The test for a run from `first`."""
        given = MapTest.start(limits._replace(rtol=0.0), first)
        tolerance = jnp.maximum(given.tolerance, _ROUNDING * rounding_error(first))
        zero = jnp.zeros_like(first.norm)
        return cls(tolerance, given, first.norm, _vanishing_size(first), zero, zero)

    def final_tolerance(self, best: Point) -> Array:
        noise = _ROUNDING * rounding_error(best)
        return jnp.maximum(self.given.tolerance, 2 * best.norm + noise)

    def after(self, step: Step, best: Point) -> tuple["FixedPointTest", Verdict]:
        point, rtol = step.point, stopping.default_rtol(step.point.x)
        verdict = self.given.after(step, best)[1]
        noise = _ROUNDING * rounding_error(point)
        amplification = _amplification(self.amplification, step, noise)
        error, scale = amplification * point.norm, spread(point)
        fell = point.norm <= rtol * jnp.minimum(self.first_norm, scale)
        passes = (
            (fell & (error <= rtol**0.75 * scale))
            | ((error <= rtol * scale / 100) & (self.num_steps >= _STEPS_TO_SETTLE))
            | (point.norm <= noise)
            | (point.size + error <= self.vanishing_size)
        ) & ~self.given.is_too_far(point)
        best_passes = (
            step.stalled
            & (best.norm <= _STALLED_ROUNDING * rounding_error(best))
            & ~self.given.is_too_far(best)
        )
        keep = verdict.keep | passes
        test = self._replace(
            amplification=amplification,
            num_steps=self.num_steps + 1,
        )
        converged = verdict.converged | passes | best_passes
        return test, verdict._replace(keep=keep, converged=converged)


def _first_order_gain(x: PyTree, gradient: PyTree) -> Array:
    """Σ|gᵢxᵢ|: what changing each unknown by its own size could gain, to first order."""
    return tree.inner(*(jax.tree.map(abs, part) for part in (x, gradient)))


class MinimumTest(NamedTuple):
    """Whether x is a minimum."""

    tolerance: Array
    given: GradientTest  # Of `atol` alone.
    first_norm: Array
    vanishing_size: Array
    amplification: Array
    least_value: Array
    gain: Array  # These two are of the best point.
    scale: Array
    num_settled: Array

    @classmethod
    def start(cls, limits: Limits, first: Point) -> "MinimumTest":
        """The test for a run from `first`."""
        given = GradientTest.start(limits._replace(rtol=0.0), first)
        zero = jnp.zeros_like(first.norm)
        return cls(
            given.tolerance,
            given,
            first.norm,
            _vanishing_size(first),
            zero,
            first.value,
            first.norm * first.size,
            spread(first),
            zero,
        )

    def final_tolerance(self, best: Point) -> Array:
        fallen = stopping.default_rtol(best.x) * self.first_norm
        return jnp.maximum(self.tolerance, 2 * best.norm + fallen)

    def after(self, step: Step, best: Point) -> tuple["MinimumTest", Verdict]:
        point, rtol, eps = step.point, stopping.default_rtol(best.x), tree.eps(best.x)
        verdict = self.given.after(step, best)[1]
        amplification = _amplification(self.amplification, step, eps * point.norm)
        gain, scale = _first_order_gain(point.x, step.residual), spread(point)
        error = amplification * point.norm
        passes = (point.value <= self.given.max_value) & (
            (
                (point.norm <= rtol * self.first_norm)
                & (gain <= rtol**0.75 * abs(point.value))
                & (error <= rtol**0.5 * scale)
            )
            | (point.size + error <= self.vanishing_size)
        )
        keep = verdict.keep | passes
        gain, scale, norm, size, value = optax.tree.where(
            keep,
            (gain, scale, point.norm, point.size, point.value),
            (self.gain, self.scale, best.norm, best.size, best.value),
        )
        xtol = rtol**0.75 * scale + 4 * eps * size
        quiet = (amplification * norm <= xtol) & (
            (gain <= rtol**0.75 * abs(value)) | (abs(value) <= rtol**0.5 * gain)
        )
        settled = jnp.where(quiet, self.num_settled + 1, 0)
        best_passes = (settled >= _STEPS_TO_SETTLE) | (
            step.stalled & (amplification * norm <= rtol**0.5 * scale + 100 * eps * size)
        )
        test = self._replace(
            amplification=amplification,
            gain=gain,
            scale=scale,
            num_settled=settled,
        )
        return test, Verdict(keep, verdict.converged | passes | best_passes)
