"""Success tests for a given tolerance: `residual_norm <= atol + rtol * reference`.

A test is a pytree that the loop carries. It also says which point is the best so far.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import stopping
from jaxrna.solvers.loop.stopping import Limits

_MAX_GROWTH = 8  # The rounding in x - g(x) may always grow this much from that at x0.
_MAX_ROUNDING = 10  # Or up to this many times the default tolerance.


class Point(NamedTuple):
    """An evaluated point."""

    x: PyTree
    aux: Any
    norm: Array  # Of the residual. NaN if the point or its value is not finite.
    size: Array  # The norm of x.
    value: Array  # NaN if there is no objective.
    residual: PyTree = None  # Not kept for the best point.


class Step(NamedTuple):
    """The step to a new point."""

    point: Point
    last_residual: PyTree
    length: Array
    stalled: Array  # Whether it is the last, since rounding has stopped all progress.


class Verdict(NamedTuple):
    """What a test makes of a step."""

    keep: Array  # Whether the new point replaces the best one.
    converged: Array  # Whether the best point, after that, is a solution.
    hopeless: ArrayLike = False  # Whether no later point could pass.


class SuccessTest(Protocol):
    """What the driver needs of a success test."""

    @property
    def tolerance(self) -> Array:
        """A first point with a residual norm within this is a solution."""
        ...

    def final_tolerance(self, best: Point) -> Array:
        """The same, for a point that a solver puts in the place of one that passed."""
        ...

    def after(self, step: Step, best: Point) -> tuple["SuccessTest", Verdict]:
        """Judges a step, given the best point before it."""
        ...


class ResidualTest(NamedTuple):
    """The tolerance alone. The best point has the least residual."""

    tolerance: Array

    def final_tolerance(self, best: Point) -> Array:
        return self.tolerance

    def after(self, step: Step, best: Point) -> tuple["ResidualTest", Verdict]:
        norm = step.point.norm
        return self, Verdict(norm < best.norm, norm <= self.tolerance)


class GradientTest(NamedTuple):
    """The tolerance, for a gradient. The best point has the least value."""

    tolerance: Array
    max_value: Array  # A flat spot above the start is no minimum.

    @classmethod
    def start(cls, limits: Limits, first: Point) -> "GradientTest":
        """The test for a run from `first`."""
        max_value = with_slack(first.value, first.x)
        return cls(stopping.tolerance(limits, first.norm, first.x), max_value)

    def final_tolerance(self, best: Point) -> Array:
        return self.tolerance

    def after(self, step: Step, best: Point) -> tuple["GradientTest", Verdict]:
        point = step.point
        converged = (point.norm <= self.tolerance) & (point.value <= self.max_value)
        better = _precedes((point.value, point.norm), (best.value, best.norm))
        return self, Verdict(converged | better, converged)


class MapTest(NamedTuple):
    """The tolerance, for x - g(x). The best point has the least residual.

    That difference is rounded as coarsely as x is. So far from the start it can vanish
    where there is no fixed point, as for g(x) = x + 1.
    """

    tolerance: Array
    max_rounding_error: Array

    @classmethod
    def start(cls, limits: Limits, first: Point) -> "MapTest":
        """The test for a run from `first`."""
        tolerance = stopping.tolerance(limits, first.norm, first.x)
        allowed = jnp.maximum(
            _MAX_GROWTH * rounding_error(first),
            _MAX_ROUNDING * stopping.default_rtol(first.x) * first.norm,
        )
        return cls(tolerance, jnp.maximum(tolerance, allowed))

    def is_too_far(self, point: Point) -> Array:
        """Whether rounding at this point could hide a residual that matters."""
        return rounding_error(point) > self.max_rounding_error

    def final_tolerance(self, best: Point) -> Array:
        return self.tolerance

    def after(self, step: Step, best: Point) -> tuple["MapTest", Verdict]:
        def rank(point: Point) -> tuple[Array, Array]:
            hidden = jnp.where(self.is_too_far(point), rounding_error(point), 0)
            return jnp.maximum(point.norm, hidden), point.norm

        small, too_far = step.point.norm <= self.tolerance, self.is_too_far(step.point)
        converged = small & ~too_far
        better = _precedes(rank(step.point), rank(best))
        return self, Verdict(converged | better, converged, hopeless=small & too_far)


def rounding_error(point: Point) -> Array:
    """The most that rounding may have moved the point."""
    return tree.eps(point.x) / 2 * point.size


def with_slack(value: Array, x: PyTree) -> Array:
    """The highest value that is not clearly above `value`, in the precision of `x`."""
    return value + tree.eps(x) ** 0.5 * abs(value)


def _precedes(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
    """Whether `a` is finite and lower, with ties settled by the second entries."""
    return jnp.isfinite(a[1]) & ((a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1])))
