"""The checkpoint of a minimisation: has it gained, is it right, and what comes next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import leaves, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import accuracy
from jaxrna.solvers.loop.accuracy import NOISE, NOISE_WHEN_HALTED, Estimate, Precision
from jaxrna.solvers.loop.driver import Verdict, first_status
from jaxrna.solvers.loop.legs import Ends, Leg, Point
from jaxrna.solvers.loop.progress import Progress
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.minimize import restarts
from jaxrna.solvers.solution import Status

# Checkpoints in a row that must find the point right. On a plateau, as in a fit of sums of
# exponentials, the gradient falls tenfold once or twice and then rises again.
_PASSES = 3


class State(NamedTuple):
    """What the steps carry."""

    method: Any
    leg: Leg
    # A point passes by the user's tolerance only if its value is below this.
    ceiling: Array
    lowest: Array  # A point meets the leg's target only if its value is below this.
    is_level: PyTree = None  # With bounds: where the slope is 0 on one, at the leg's best.


class Start(NamedTuple):
    """The norms of x and of the gradient at the start, and the value."""

    size: Array
    norm: Array
    value: Array


class Record(NamedTuple):
    """What only the checkpoints carry."""

    best: Point
    ends: Ends  # Of the last leg that lowered it.
    first: Start
    progress: Progress
    estimate: Estimate
    num_passes: Array
    restarted_at: Array  # The value of the best point at the last restart.


def start(point: Point, method: Any) -> tuple[State, Record]:
    """The state and the record before the start, given a blank point."""
    zero, value = jnp.zeros((), tree.real_dtype(point.x)), tree.widen(point.value)
    none = jnp.zeros(leaves.count(point.x), zero.dtype)
    return State(method, Leg.first(point), value, value), Record(
        best=point,
        ends=Ends(none, none, none, none),
        first=Start(zero, zero, value),
        progress=Progress.start(zero.dtype),
        estimate=Estimate.start(point.x),
        num_passes=jnp.zeros((), jnp.int32),
        restarted_at=value + jnp.inf,
    )


def is_lower(value: Array, norm: Array, other: Array, other_norm: Array) -> Array:
    """Whether a point is better than another: by its value or, at a tie, by its norm."""
    noise = _rounding(other)
    value, other = tree.widen(value), tree.widen(other)
    return (value < other - noise) | ((value <= other + noise) & (norm < other_norm))


def _rounding(value: Array) -> Array:
    return NOISE * tree.eps(value) * abs(tree.widen(value))


def checkpoint(
    x0: PyTree,
    limits: Limits,
    is_default: bool,
    x: PyTree,
    state: State,
    record: Record,
    num_steps: Array,
) -> Verdict:
    """Compares the best point of the leg that has ended with that of the whole run."""
    leg, now, is_first = state.leg, state.leg.best, num_steps == 0
    ends, last_norm = Ends.between(record.best, now), leaves.total(record.ends.residuals)
    leg_norm, leg_value = now.shown(leaves.total(ends.residuals))[1:3]
    first = Start(leaves.total(ends.sizes), leg_norm, leg_value)
    first = optax.tree.where(is_first, first, record.first)
    tolerance = limits.tolerance(first.norm)
    # A flat spot above the start is no minimum.
    ceiling = first.value + tree.eps(x) ** 0.5 * abs(first.value)
    is_within = (leg_norm <= tolerance) & (leg_value <= ceiling) & leg.has_point

    # Has it gained?
    is_better = is_lower(now.value, leg_norm, record.best.value, last_norm) & leg.has_point
    is_better, is_within = tree.once(is_better | is_first | is_within, is_within)
    at_rest = record.ends._replace(moves=jnp.zeros_like(ends.moves))
    best, best_ends = optax.tree.where(is_better, (now, ends), (record.best, at_rest))
    norm, value = leaves.total(best_ends.residuals), tree.widen(best.value)
    has_dropped = value < tree.widen(record.best.value) - _rounding(record.best.value)
    has_fallen = is_better & (norm <= leg.target)
    progress = record.progress.after(norm, num_steps, has_dropped)
    has_fallen, has_halted = tree.once(
        has_fallen, progress.has_halted(num_steps) | (norm == 0)
    )

    # Is it right?
    estimate, num_passes, passes = record.estimate, record.num_passes, is_within
    runs_off = jnp.zeros((), bool)
    if limits.rtol is None:
        precision = Precision.of(x, accuracy.FOR_MINIMA, has_halted)
        estimate = accuracy.after_descent_leg(
            estimate, ends, precision, has_fallen, is_better
        )
        scales = accuracy.scales(best, best_ends.sizes)
        is_close, is_near, is_still = accuracy.is_minimum(
            estimate, best_ends, scales, precision, value
        )
        # A long move that has not lowered the gradient shows a flat direction.
        is_good = (is_close & (has_fallen | is_still)).all()
        is_good &= _is_flat(best, first, precision)
        num_passes = jnp.where(is_good, num_passes + 1, 0)
        runs_off = _runs_off(first, record.ends, best_ends, is_still.all(), tree.eps(x))
        is_right = ((num_passes >= _PASSES) & is_still.all()) | (has_halted & is_near.all())
        passes |= is_right & ~runs_off

    # What comes next? A user's method stalls only at rounding: momentum wanders for long.
    is_at_rounding = abs(leg_value - value) <= _rounding(best.value)
    noise = limits.noise(NOISE_WHEN_HALTED * tree.eps(x), norm)
    is_at_rounding |= leg_norm <= noise * first.norm
    has_stalled = progress.has_stalled(num_steps)
    may_restart = value < record.restarted_at
    goes_back = may_restart & ~passes & restarts.rests_above(state.method, best.value)
    origin, looks_inside = best.x, jnp.zeros((), bool)
    if state.is_level is not None:
        origin, looks_inside = restarts.inside(
            best.x, x0, state.is_level, passes & may_restart
        )
    is_due, passes = tree.once(goes_back | looks_inside, passes)
    is_stuck = (has_stalled & (is_at_rounding | is_default)) | (runs_off & has_halted)
    status = first_status(
        (is_first & ~jnp.isfinite(leg_norm), Status.NON_FINITE),
        (passes & ~looks_inside, Status.CONVERGED),
        (~jnp.isfinite(tree.max_abs(x)) & ~is_due, Status.NON_FINITE),
        (has_stalled & ~leg.has_point, Status.NON_FINITE),
        (is_stuck & ~is_due, Status.STALLED),
    )

    leg = leg.following(progress, tolerance, num_steps)
    # From a start at the answer, only the first trial moves far enough to give a ratio.
    leg = leg._replace(deadline=jnp.where(looks_inside | is_first, num_steps, leg.deadline))
    inner, lowest = restarts.restarted(state.method, is_due), value + _rounding(best.value)
    state = State(inner, leg, ceiling, lowest, state.is_level)
    restarted_at = jnp.where(is_due, value, record.restarted_at)
    record = Record(best, best_ends, first, progress, estimate, num_passes, restarted_at)
    return Verdict(optax.tree.where(is_due, origin, x), state, record, status)


def _is_flat(point: Point, first: Start, precision: Precision) -> Array:
    """Whether the relative gradient is small, or the value has vanished."""
    value = tree.widen(point.value)
    gain = tree.inner(*jax.tree.map(abs, (point.x, point.residual)))
    has_vanished = abs(value) <= tree.eps(point.x) ** 2 * jnp.minimum(abs(first.value), 1)
    return (
        has_vanished
        | (gain == 0)
        | accuracy.is_flat(gain, value, precision.tolerances).any()
    )


def _runs_off(first: Start, last: Ends, now: Ends, is_still: Array, eps: float) -> Array:
    """Whether x is on its way to infinity, where a gradient underflows.

    Then x moves outwards although the gradient has vanished, or has outgrown its start by
    all its digits.
    """
    size = leaves.total(now.sizes)
    has_vanished = leaves.total(last.residuals) < eps**2 * jnp.minimum(first.norm, 1)
    is_outwards = ~is_still & (size > leaves.total(last.sizes))
    return (has_vanished & is_outwards) | (eps / 2 * size > jnp.maximum(first.size, 1))
