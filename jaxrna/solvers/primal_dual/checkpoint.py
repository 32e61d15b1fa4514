"""The checkpoint of a saddle-point problem: has it gained, and is it right.

It asks for an accurate x. Multipliers need not be unique, so y is left to `optimality`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import axes, leaves, tree
from jaxrna.solvers.loop import accuracy
from jaxrna.solvers.loop.accuracy import Estimate, Precision
from jaxrna.solvers.loop.driver import Shown, first_status
from jaxrna.solvers.loop.legs import Ends, Point
from jaxrna.solvers.loop.progress import Progress
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.primal_dual.splitting import Pair
from jaxrna.solvers.solution import Status

# Of the residual. On a face of a linear program, x drifts under a constant residual, and
# the endless ratio of that leg says nothing of the error at the vertex.
_LEAST_CHANGE = 0.01


class Record(NamedTuple):
    """What only the checkpoints carry."""

    last: Point  # A scaled pair, with its residual unless an `rtol` decides.
    last_norm: Array
    best: Shown
    first: Array  # The norms of the scaled pair and of the residual at the start.
    peak: Array  # The largest residual norm.
    progress: Progress
    estimate: Estimate | None

    @classmethod
    def start(cls, limits: Limits, z: Pair, blank: Shown) -> "Record":
        """Knows nothing yet."""
        zero = jnp.zeros((), tree.real_dtype(z))
        last, estimate = Point(z, None), None
        if limits.rtol is None:
            last = Point(z, (tree.zeros(z[0]), None))
            estimate = Estimate.start(z[0], zero.dtype)
        first, progress = jnp.zeros(2, zero.dtype), Progress.start(zero.dtype)
        return cls(last, zero, blank, first, zero, progress, estimate)


class Review(NamedTuple):
    """What a checkpoint has found."""

    record: Record
    status: Array
    residual_norm: Array
    halves: tuple[Ends, Ends]  # Of x and of y, in the scaled coordinates.
    has_tested: Array  # Whether it has asked if the pair is a saddle point.


def review(
    limits: Limits,
    record: Record,
    now: Point,
    shown: Callable[[Array], Shown],
    is_saddle: Callable[[Array], Array],
    num_steps: Array,
) -> Review:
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
    ends = Ends(*map(jnp.concatenate, zip(primal, dual, strict=True)))
    size, norm = leaves.total(ends.sizes), leaves.total(ends.residuals)
    norm = jnp.where(jnp.isfinite(norm + size), norm, jnp.nan)
    first = jnp.where(is_first, jnp.stack([size, norm]), record.first)
    tolerance, peak = limits.tolerance(first[1]), jnp.fmax(record.peak, norm)

    # Has it gained? On a linear program x may travel far under a tiny residual.
    least_move = limits.noise(eps**0.5, norm) * leaves.total(primal.sizes)
    has_travelled = leaves.total(primal.moves) > least_move
    noise = limits.noise(accuracy.NOISE_WHEN_HALTED * eps / 2, norm)
    is_tiny = norm <= noise * jnp.maximum(size, first[1])
    progress = record.progress.after(norm, num_steps, has_travelled & is_tiny)
    has_halted = progress.has_halted(num_steps)
    has_stalled = progress.has_stalled(num_steps) & is_tiny

    # Is it right?
    passes, estimate, is_accurate = norm <= tolerance, record.estimate, jnp.zeros((), bool)
    last = Point(now.x, None)
    if estimate is not None:
        x = Point(now.x[0], now.residual[0])
        precision = Precision.of(x.x, accuracy.FOR_SYSTEMS, has_halted)
        has_fallen = norm <= record.progress.target
        # The residual of y moves x too, as from a start where that of x is zero.
        coupled = accuracy.COUPLING * abs(norm - record.last_norm) * primal.sizes / size
        least = jnp.fmax(coupled, _LEAST_CHANGE * primal.residuals)
        driven = primal._replace(changes=jnp.fmax(primal.changes, least))
        estimate = accuracy.after_map_leg(estimate, driven, precision, has_fallen)
        is_right = accuracy.is_fixed_point(estimate, x, primal, precision, has_halted)
        is_noise = accuracy.is_noise(ends, precision._replace(unit_roundoff=eps / 2))
        is_right |= has_halted & is_noise[: len(is_right)]
        # Only the conditions of optimality tell a leaf on a kink from one that is stuck.
        is_right |= primal.residuals == 0
        is_accurate = is_right.all() & jnp.isfinite(norm) & ~is_first
        names = axes.varying_in((now.x, is_accurate))
        passes |= is_accurate & lax.cond(
            axes.max_over_batch(is_accurate),
            lambda: axes.vary(is_saddle(has_stalled), names),
            lambda: axes.vary(is_accurate, names),
        )
        last = Point(now.x, (x.residual, None))
    is_too_far = accuracy.is_too_far(size, first[0], peak, tolerance, eps)

    is_best = is_first | ((passes | (norm < record.best.residual_norm)) & ~is_too_far)
    best = optax.tree.where(is_best, shown(norm), record.best)
    status = first_status(
        (passes & ~is_too_far, Status.CONVERGED),
        (jnp.isnan(norm) & (is_first | progress.has_stalled(num_steps)), Status.NON_FINITE),
        (has_stalled | (passes & is_too_far), Status.STALLED),
    )
    record = Record(last, norm, best, first, peak, progress, estimate)
    return Review(record, status, norm, (primal, dual), is_accurate)
