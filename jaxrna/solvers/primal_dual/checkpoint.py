"""The checkpoint of a saddle-point problem: has it gained, and is it right.

It asks for an accurate x. Multipliers need not be unique, so y is left to `optimality`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import control, leaves, rounding, tree
from jaxrna.solvers.loop import accuracy
from jaxrna.solvers.loop.accuracy import Estimate, Precision
from jaxrna.solvers.loop.driver import Shown, first_status
from jaxrna.solvers.loop.legs import Ends, First, Point
from jaxrna.solvers.loop.progress import Gain, Progress
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.primal_dual.splitting import Pair
from jaxrna.solvers.solution import Status

# Of the residual. On a face of a linear program, x drifts under a constant residual, and
# the endless ratio of that leg says nothing of the error at the vertex.
_LEAST_CHANGE = 0.01


class SaddleRecord(NamedTuple):
    """What only the checkpoints carry."""

    last: Point  # A scaled pair, with its residual unless an `rtol` decides.
    last_norm: Array
    best: Shown
    first: First  # Of the scaled pair.
    peak: Array  # The largest residual norm.
    progress: Progress
    estimate: Estimate | None

    @classmethod
    def start(cls, limits: Limits, z: Pair, blank: Shown) -> "SaddleRecord":
        """Knows nothing yet."""
        zero = jnp.zeros((), tree.real_dtype(z))
        last, estimate = Point(z, None), None
        if limits.rtol is None:
            last = Point(z, (tree.zeros(z[0]), None))
            estimate = Estimate.start(z[0], zero.dtype)
        first, progress = First(zero, zero), Progress.start(zero.dtype)
        return cls(last, zero, blank, first, zero, progress, estimate)


class Findings(NamedTuple):
    """What a checkpoint has found."""

    record: SaddleRecord
    status: Array
    residual_norm: Array
    halves: tuple[Ends, Ends]  # Of x and of y, in the scaled coordinates.
    has_tested: Array  # Whether it has asked if the pair is a saddle point.


class _SaddleLeg(NamedTuple):
    """The leg that has ended, as its checkpoint has measured it."""

    primal: Ends
    both: Ends
    size: Array
    norm: Array
    num_steps: Array


def review(
    limits: Limits,
    record: SaddleRecord,
    now: Point,
    shown: Callable[[Array], Shown],
    is_saddle: Callable[[Array], Array],
    num_steps: Array,
) -> Findings:
    """Judges a point.

    Args:
        limits: The user's tolerances.
        record: The record so far.
        now: The scaled pair, and its residual.
        shown: Gives the point to return, with this residual norm.
        is_saddle: Tests the conditions of optimality, given whether the run has stalled.
        num_steps: The steps so far.
    """
    dtype, eps, is_first = record.peak.dtype, tree.eps(now.x), num_steps == 0
    before = record.last.residual or (None, None)
    primal, dual = (
        Ends.between(Point(z, r if old is None else old), Point(new, r), dtype)
        for z, old, new, r in zip(record.last.x, before, now.x, now.residual, strict=True)
    )
    both = Ends(*map(jnp.concatenate, zip(primal, dual, strict=True)))
    size, norm = leaves.total(both.sizes), leaves.total(both.residuals)
    norm = jnp.where(jnp.isfinite(norm + size), norm, jnp.nan)
    leg = _SaddleLeg(primal, both, size, norm, num_steps)
    first = optax.tree.where(is_first, First(size, norm), record.first)
    tolerance, peak = limits.tolerance(first.norm), jnp.fmax(record.peak, norm)

    gain, has_stalled = _has_gained(limits, leg, record.progress, first, eps)
    passes, estimate, is_accurate = norm <= tolerance, record.estimate, jnp.zeros((), bool)
    last = Point(now.x, None)
    if estimate is not None:
        estimate, is_accurate = _is_right(leg, gain, now, estimate, record.last_norm)
        passes |= is_accurate & control.if_any(
            is_accurate, lambda: is_saddle(has_stalled), is_accurate, reads=now.x
        )
        last = Point(now.x, (now.residual[0], None))
    is_too_far = accuracy.is_too_far(size, first.size, peak, tolerance, eps)

    is_best = is_first | ((passes | (norm < record.best.residual_norm)) & ~is_too_far)
    best = optax.tree.where(is_best, shown(norm), record.best)
    has_waited = gain.progress.has_stalled(num_steps)
    status = first_status(
        (passes & ~is_too_far, Status.CONVERGED),
        (jnp.isnan(norm) & (is_first | has_waited), Status.NON_FINITE),
        (has_stalled | (passes & is_too_far), Status.STALLED),
    )
    record = SaddleRecord(last, norm, best, first, peak, gain.progress, estimate)
    return Findings(record, status, norm, (primal, dual), is_accurate)


def _has_gained(
    limits: Limits, leg: _SaddleLeg, old: Progress, first: First, eps: float
) -> tuple[Gain, Array]:
    """Also whether the run has stalled. Under a tiny residual, a long move of x counts."""
    norm, num_steps = leg.norm, leg.num_steps
    least_move = limits.noise(eps**0.5, norm) * leaves.total(leg.primal.sizes)
    has_travelled = leaves.total(leg.primal.moves) > least_move
    noise = limits.noise(rounding.COMPUTATION * eps / 2, norm)
    is_tiny = norm <= noise * jnp.maximum(leg.size, first.norm)
    progress = old.after(norm, num_steps, has_travelled & is_tiny)
    gain = Gain(progress, norm <= old.target, progress.has_halted(num_steps))
    return gain, progress.has_stalled(num_steps) & is_tiny


def _is_right(
    leg: _SaddleLeg, gain: Gain, now: Point, estimate: Estimate, last_norm: Array
) -> tuple[Estimate, Array]:
    """The new estimate, and whether x is accurate by it."""
    x, primal, has_halted = Point(now.x[0], now.residual[0]), leg.primal, gain.has_halted
    precision = Precision.of(x.x, accuracy.FOR_SYSTEMS, has_halted)
    # The residual of y moves x too, as from a start where that of x is zero.
    coupled = accuracy.COUPLING * abs(leg.norm - last_norm) * primal.sizes / leg.size
    least = jnp.fmax(coupled, _LEAST_CHANGE * primal.residuals)
    driven = primal._replace(changes=jnp.fmax(primal.changes, least))
    estimate = accuracy.after_map_leg(estimate, driven, precision, gain.has_fallen)
    is_right = accuracy.is_fixed_point(estimate, x, primal, precision, has_halted)
    coarsest = precision._replace(unit_roundoff=tree.eps(now.x) / 2)
    is_right |= has_halted & accuracy.is_noise(leg.both, coarsest)[: len(is_right)]
    # A leaf may rest on a kink, or its step may be too short. Only `optimality` can tell.
    is_right |= primal.residuals == 0
    return estimate, is_right.all() & jnp.isfinite(leg.norm) & (leg.num_steps > 0)
