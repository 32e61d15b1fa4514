"""The success tests that the loop applies to a pair."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import stopping
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.old_loop import accuracy, error_estimate
from jaxrna.solvers.old_loop.success import (
    MapTest,
    Point,
    Step,
    SuccessTest,
    Verdict,
    rounding_error,
)
from jaxrna.solvers.primal_dual import balancing

_ROUNDING = (
    1  # A residual within this many rounding errors of the pair cannot fall further.
)
_FIRST_ROUNDING = 4  # At the start, which scaling the pair has rounded again.
_STALLED_ROUNDING = 200  # After a stall, since a long computation adds more.
# From nearby, the first residual is often this many times smaller than a half, and tightens
# the test so. A start whose residual is this many times larger is held to the same.
_FAR = 4
_VANISHED_DUAL = 400  # A y that is zero at the solution ends within this many, as a rule.


def spread(x: PyTree, size: Array) -> Array:
    """The norm of x, or less if its entries differ by less than their size."""
    return error_estimate.spread(Point(x, None, size, size, size))


def vanishing_size(x0: PyTree) -> Array:
    """The norm below which x counts as zero, where no relative error can be small."""
    return stopping.default_rtol(x0) ** 2.5 * jnp.minimum(tree.norm(x0), 1)


class Findings(NamedTuple):
    """What the balanced iteration tells of a pair."""

    weight: Array  # The last one that came of balancing.
    size: Array  # The pair's norm, scaled as the residual is.
    ends_round: Array  # Otherwise nothing has been measured at this pair.
    solved: Array


class BalancedTest(NamedTuple):
    """The user's tolerances. Without an `rtol`, the iteration's own finding passes too."""

    given: MapTest
    is_given: Array  # With no tolerance, a residual that is rounded to zero proves nothing.

    @classmethod
    def start(cls, limits: Limits, first: Point) -> "BalancedTest":
        """The test for a run from `first`."""
        rtol = 0.0 if limits.rtol is None else limits.rtol
        given = MapTest.start(limits._replace(rtol=rtol), _scaled(first))
        return cls(given, (given.tolerance > 0) | (limits.rtol is not None))

    @property
    def tolerance(self) -> Array:
        """A first point with a residual norm within this is a solution."""
        return self.given.tolerance

    def final_tolerance(self, best: Point) -> Array:
        """The same, at the end."""
        return self.given.tolerance

    def after(self, step: Step, best: Point) -> tuple["BalancedTest", Verdict]:
        """Judges a step, given the best point before it."""
        point = step.point
        verdict = self.given.after(step._replace(point=_scaled(point)), _scaled(best))[1]
        solved = point.aux.solved & jnp.isfinite(point.norm)
        converged = solved | (verdict.converged & self.is_given)
        flags = verdict.keep | solved, converged, verdict.hopeless & self.is_given
        return self, Verdict(*(flag & point.aux.ends_round for flag in flags))


def _scaled(point: Point) -> Point:
    return point._replace(size=point.aux.size)


class FixedStepsTest(NamedTuple):
    """The default test of a map, which the residual must also pass against each half.

    Steps that are not balanced can make one half of the scaled pair far larger than the
    other. A residual that is small beside that one says nothing of the other.
    """

    whole: SuccessTest
    tolerance: Array
    atol: Array
    first_norm: Array
    max_dual_size: Array  # Since the start, which need be no output of the prox.
    vanishing_size: Array

    @classmethod
    def start(cls, limits: Limits, first: Point) -> "FixedStepsTest":
        """The test for a run from `first`."""
        whole, atol = (
            accuracy.for_map(limits)(first),
            tree.as_real(limits.atol, first.norm.dtype),
        )
        vanishing = vanishing_size(first.x[0]).astype(atol.dtype)
        test = cls(whole, atol, atol, first.norm, jnp.zeros_like(atol), vanishing)
        sizes = balancing.norms(first.x)
        # The dual start is zero by default, which does not say that it will stay so.
        passes = test._suits_halves(first, sizes, _FIRST_ROUNDING) & (sizes[1] > 0)
        return test._replace(tolerance=jnp.where(passes, whole.tolerance, atol))

    def final_tolerance(self, best: Point) -> Array:
        """The largest residual norm of a point that may replace one that passed."""
        return self.whole.final_tolerance(best)

    def after(self, step: Step, best: Point) -> tuple["FixedStepsTest", Verdict]:
        """Judges a step, given the best point before it."""
        whole, verdict = self.whole.after(step, best)
        point = step.point._replace(
            norm=jnp.where(verdict.keep, step.point.norm, best.norm)
        )
        rounding = jnp.where(step.stalled, _STALLED_ROUNDING, _ROUNDING)
        sizes = balancing.norms(point.x, tree.one_if_zero(jnp.stack([point.size] * 2)))
        passes = self._suits_halves(point, sizes, rounding)
        passes |= (point.norm <= self.atol) & (self.atol > 0)
        most = jnp.maximum(self.max_dual_size, tree.finite_or_zero(sizes[1]))
        test = self._replace(whole=whole, max_dual_size=most)
        return test, verdict._replace(converged=verdict.converged & passes)

    def _suits_halves(self, point: Point, sizes: Array, rounding: Array | int) -> Array:
        rtol, error = stopping.default_rtol(point.x), rounding_error(point)
        x_size, y_size = sizes
        is_noise = point.norm <= error * jnp.asarray(rounding, error.dtype)

        def suits(scale: Array, size: Array) -> Array:
            scale = jnp.where(self.first_norm > _FAR * scale, scale / _FAR, scale)
            is_small = jnp.maximum(point.norm, error) <= rtol * scale
            return is_small | (is_noise & (error <= rtol**0.75 * size)) | (size == 0)

        y_vanished = (
            is_noise
            & (y_size <= _VANISHED_DUAL * error)
            & (jnp.maximum(y_size, error) <= rtol**0.75 * self.max_dual_size)
        )
        x_suits = suits(spread(point.x[0], x_size), x_size) | (
            x_size <= self.vanishing_size
        )
        return x_suits & (
            suits(y_size, y_size) | y_vanished | (point.size <= self.vanishing_size)
        )


def for_fixed_steps(limits: Limits) -> Callable[[Point], SuccessTest]:
    """The test of a scaled pair."""
    test = FixedStepsTest if limits.rtol is None else MapTest
    return functools.partial(test.start, limits)
