"""The stopping rule: which point is the best so far, and whether the run is over.

A point passes if its residual norm is within the user's tolerance. With no `rtol`, it also
passes if `accuracy` finds that it is right. A run that rounding has halted ends as well.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import accuracy, points, stopping
from jaxrna.solvers.loop.accuracy import NOISE, Evidence
from jaxrna.solvers.loop.points import Move, Point
from jaxrna.solvers.loop.solver import Measurement, Residual
from jaxrna.solvers.loop.stalling import StallDetector
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.solution import Status

RUNNING = -1

# The gradient of exp(-x) underflows on the way to infinity, from within this many times
# the smallest normal number.
_NEAR_UNDERFLOW = 1000
# Far out, x + 1 rounds to x, which is no fixed point. So the rounding in x may be at most
# this many times that at the start, or this many default tolerances of the residual.
_MAX_ROUNDING = 10


class Best(NamedTuple):
    """The point to return."""

    x: PyTree
    aux: Any
    point: Point


class Record(NamedTuple):
    """What the rule remembers of a run."""

    tolerance: Array
    first: Point
    scales: Array  # The last finite norms of the residual and of x, which scale the next.
    largest_norm: Array  # A cascade of stages raises the residual on the way to a huge x.
    stalls: StallDetector
    evidence: Evidence | None  # None if an `rtol` decides.


class Verdict(NamedTuple):
    """What the rule makes of a new point."""

    point: Point
    is_best: Array
    status: Array


def start(
    kind: Residual, limits: Limits, x: PyTree, found: Measurement
) -> tuple[Record, Best, Array]:
    """Judges the first point. Returns the record, that point, and the status."""
    is_map, by_accuracy = kind is Residual.MAP, limits.rtol is None
    point = points.first(x, found, is_map, by_accuracy)
    given = limits._replace(rtol=0.0) if by_accuracy else limits
    tolerance = stopping.tolerance(given, point.norm, x)
    if by_accuracy and found.veto is not None:  # Even a residual of 0 may be vetoed.
        tolerance = jnp.where(tolerance > 0, tolerance, -1)
    passes = point.norm <= tolerance
    if by_accuracy and is_map:
        passes |= accuracy.is_rounding(x, found, point)
    # A map's first step is as long as its residual. A gradient tells no length.
    size = jnp.where(point.size > 0, point.size, point.norm if is_map else 1)
    record = Record(
        tolerance=tolerance,
        first=point,
        scales=tree.one_if_zero(jnp.stack([point.norm, size])),
        largest_norm=point.norm,
        stalls=StallDetector.start(_levels(point, is_map)),
        evidence=accuracy.start(point) if by_accuracy else None,
    )
    status = _first_status(
        (~jnp.isfinite(point.norm), Status.NON_FINITE), (passes, Status.CONVERGED)
    )
    return record, Best(x, found.aux, point), status


def judge(
    kind: Residual,
    record: Record,
    best: Best,
    before: tuple[PyTree, PyTree],
    x: PyTree,
    found: Measurement,
    num_steps: Array,
) -> tuple[Record, Verdict]:
    """Judges a new point, given the last one with its residual, and the best one."""
    is_map, evidence, eps = kind is Residual.MAP, record.evidence, tree.eps(x)
    # A norm far above its scale is clipped, which must not make it small enough to pass.
    floor = jnp.maximum(record.tolerance, eps**2 * record.scales[1] if is_map else 0)
    scales = record.scales.at[0].max(floor)
    point, move = points.after(before, x, found, scales, is_map, evidence is not None)
    levels = _levels(point, is_map)

    leaf_gained = False if evidence is None else accuracy.leaf_gained(evidence, point, eps)
    stalls = record.stalls.after(
        num_steps, levels, move.movement, record.first.norm, eps, leaf_gained
    )
    if found.gave_up is not None:
        stalls = stalls._replace(patience=jnp.where(found.gave_up, 0, stalls.patience))
    too_far = is_map and _is_too_far(record, point, x)
    if kind is Residual.GRADIENT:
        is_best, passes, hopeless = _rank_by_value(record, best.point, point, move, x)
    else:
        small = point.norm <= record.tolerance
        hopeless = small & too_far
        passes = small & ~hopeless
        is_best = (small | (point.norm < best.point.norm)) & ~hopeless
    if evidence is not None:
        span = record.stalls.step, num_steps
        new = accuracy.Observation(x, found, point, move, is_best, stalls.stalled, span)
        evidence, is_right = accuracy.judge(evidence, new, record.first, best.point)
        if is_map:  # It is the new point that is judged, since one norm may hide a leaf.
            is_right &= jnp.logical_not(too_far)
            is_best |= is_right
        else:  # Underflow hides the changes in the gradient of exp(-x²), far out.
            lost = jnp.minimum(_underflow(point), eps**2 * record.first.norm)
            is_right &= ~((best.point.norm > 0) & (best.point.norm < lost))
        passes |= is_right & ~hopeless

    status = _first_status(
        (passes, Status.CONVERGED),
        (jnp.isnan(point.size) | stalls.stays_non_finite, Status.NON_FINITE),
        (stalls.stalled | hopeless, Status.STALLED),
    )
    scales = jnp.stack([point.norm, point.size])
    return record._replace(
        scales=jnp.where(jnp.isfinite(point.norm) & (scales > 0), scales, record.scales),
        largest_norm=jnp.fmax(record.largest_norm, point.norm),
        stalls=stalls,
        evidence=evidence,
    ), Verdict(point, is_best, status)


def final_tolerance(kind: Residual, record: Record, best: Best) -> Array:
    """The largest residual norm of a point that may replace the one that passed."""
    if record.evidence is None:
        return record.tolerance
    slack = stopping.default_rtol(best.x) * record.first.norm
    if kind is Residual.MAP:
        slack = NOISE * tree.eps(best.x) / 2 * best.point.size
    return jnp.maximum(record.tolerance, 2 * best.point.norm + slack)


def _is_too_far(record: Record, point: Point, x: PyTree) -> Array:
    """Whether rounding at this point could hide a residual that matters."""
    error = tree.eps(x) / 2
    harmless = error * record.first.size, stopping.default_rtol(x) * record.largest_norm
    allowed = jnp.maximum(record.tolerance, _MAX_ROUNDING * jnp.maximum(*harmless))
    return error * point.size > allowed


def _rank_by_value(
    record: Record, best: Point, point: Point, move: Move, x: PyTree
) -> tuple[Array, Array, Array]:
    """Whether the point is the best; is within the tolerance; and ends all hope.

    The lower value is better or, at a tie, the lower norm.
    """
    least = record.stalls.least[1].astype(point.value.dtype)
    noise = 0 if record.evidence is None else NOISE * tree.eps(least) * abs(least)
    ties = (point.value <= least + noise) & (point.norm < best.norm)
    lower = (point.value < best.value - noise) | ties

    # A flat spot above the start is no minimum, nor is a plateau above the best point.
    by_zero = (record.tolerance == 0) & (record.evidence is not None)
    highest = jnp.where(by_zero, least, record.first.value)
    small = point.norm <= record.tolerance
    small &= point.value <= highest + tree.eps(x) ** 0.5 * abs(highest)

    # The gradient of 1 / (1 + x²) drops to zero sooner, when a square overflows.
    tiny = jnp.maximum(
        _underflow(best), tree.eps(x) ** 2 * jnp.minimum(record.first.norm, 1)
    )
    runs_off = (move.movement > stopping.default_rtol(x) ** 0.75) & (point.size > best.size)
    underflowed = small & runs_off & (best.norm < tiny) & (record.evidence is not None)
    return small | (lower & jnp.isfinite(point.norm)), small & ~underflowed, underflowed


def _underflow(point: Point) -> float:
    return _NEAR_UNDERFLOW * float(jnp.finfo(point.norm.dtype).tiny)


def _levels(point: Point, is_map: bool) -> Array:
    """The residual norm and the value, as the stall detector takes them."""
    dtype = tree.real_dtype((point.norm, None if is_map else point.value))
    norm = point.norm.astype(dtype)
    value = jnp.nan if is_map or point.value is None else point.value.astype(dtype)
    return jnp.stack([norm, jnp.where(jnp.isnan(norm), norm, value)])


def _first_status(*cases: tuple[Array, Status]) -> Array:
    """The first status whose condition holds."""
    status = jnp.asarray(RUNNING, jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code), status)
    return status
