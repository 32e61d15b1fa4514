"""When the pair counts as a solution."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrna._internal import tree
from jaxrna.solvers.loop import accuracy, stopping
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.loop.success import MapTest, Point, Step, SuccessTest, Verdict
from jaxrna.solvers.primal_dual.balancing import Motion
from jaxrna.solvers.primal_dual.splitting import Pair

_ROUNDING = 4  # A move of up to this many epsilons of the pair may be all rounding.


def is_at_rest(
    pair: Pair,
    motion: Motion,
    plain_speed: Array,
    weight: Array,
    num_steps: Array,
    length: int,
) -> Array:
    """Whether running as long again, at the speed of the last round, would change little.

    x is compared with its spread, so that a constant added to it does not loosen the test.

    Args:
        pair: Where the round ended.
        motion: What it did.
        plain_speed: How far a plain step moves (x, y / weight), which extrapolation hides.
        weight: The weight during the round.
        num_steps: The steps so far.
        length: Those of the round.
    """
    rtol, dtype = stopping.default_rtol(pair), motion.sizes.dtype
    units = jnp.stack([jnp.ones_like(weight), weight]).astype(dtype)
    (x_length, y_length), (x_size, y_size) = motion.lengths / units, motion.sizes / units
    spread = accuracy.spread(Point(pair[0], None, x_size, x_size, x_size))
    share = length * jnp.minimum(rtol, rtol**0.75 / num_steps.astype(dtype))
    noise = _ROUNDING * tree.eps(pair) * (x_size + y_size)
    limit = share * jnp.maximum(spread, y_size) + noise
    return (
        (x_length <= share * spread + noise) & (y_length <= limit) & (plain_speed <= limit)
    )


class Findings(NamedTuple):
    """What the balanced iteration tells of a pair."""

    weight: Array
    size: Array  # The pair's norm, scaled as the residual is.
    ends_round: Array  # Otherwise nothing has been measured at this pair.
    solved: Array


class BalancedTest(NamedTuple):
    """The user's tolerances. Without an `rtol`, the iteration's own finding passes too."""

    given: MapTest
    trusts_findings: Array

    @classmethod
    def start(cls, limits: Limits, first: Point) -> "BalancedTest":
        """The test for a run from `first`."""
        rtol = 0.0 if limits.rtol is None else limits.rtol
        given = MapTest.start(limits._replace(rtol=rtol), _scaled(first))
        return cls(given, jnp.asarray(limits.rtol is None))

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
        solved = self.trusts_findings & point.aux.solved & jnp.isfinite(point.norm)
        flags = verdict.keep | solved, verdict.converged | solved, verdict.hopeless
        return self, Verdict(*(flag & point.aux.ends_round for flag in flags))


def _scaled(point: Point) -> Point:
    return point._replace(size=point.aux.size)


def for_fixed_steps(limits: Limits) -> Callable[[Point], SuccessTest]:
    """The test of a scaled pair."""
    return accuracy.for_map(limits)
