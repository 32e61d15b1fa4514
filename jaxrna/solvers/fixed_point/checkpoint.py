"""The checkpoint of a map: has it gained, is it right, and what comes next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import axes, leaves, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.fixed_point.method import Method, Review
from jaxrna.solvers.loop import accuracy
from jaxrna.solvers.loop.accuracy import Estimate, Precision
from jaxrna.solvers.loop.driver import Shown, Verdict, first_status
from jaxrna.solvers.loop.legs import Ends, Leg, Point
from jaxrna.solvers.loop.progress import Progress
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.loop.units import Units
from jaxrna.solvers.solution import Status


class State(NamedTuple):
    """What the steps carry."""

    method: Any
    leg: Leg
    peak: Array  # The largest finite residual norm so far.
    weights: PyTree | None  # Those of `Record.units`, for each entry.


class Record(NamedTuple):
    """What only the checkpoints carry."""

    last: Point  # The best point of the last leg.
    best: Shown  # That of the whole run.
    first: Array  # The norms of x and of the residual at the start.
    progress: Progress
    overall: Progress  # The last tenfold fall of `best`, across all restarts.
    highest: Array  # The highest norm at which a leg of this iteration has ended.
    estimate: Estimate
    units: Units | None


def start(point: Point, method: Any) -> tuple[State, Record]:
    """The state and the record before the start, given a blank point."""
    x0, zero = point.x, jnp.zeros((), tree.real_dtype(point.x))
    units = Units.start(x0)
    weights = units and leaves.by_entry(units.weights, x0)
    return State(method, Leg.first(point), zero, weights), Record(
        last=Point(x0, point.residual),
        best=point.shown(zero),
        first=jnp.zeros(2, zero.dtype),
        progress=Progress.start(zero.dtype),
        overall=Progress.start(zero.dtype),
        highest=zero,
        estimate=Estimate.start(x0),
        units=units,
    )


def checkpoint(
    method: Method,
    limits: Limits,
    x: PyTree,
    state: State,
    record: Record,
    num_steps: Array,
) -> Verdict:
    """Judges the best point of the leg that has ended."""
    leg, now, is_first = state.leg, state.leg.best, num_steps == 0
    ends = Ends.between(record.last, now)
    shown, size = now.shown(leaves.total(ends.residuals)), leaves.total(ends.sizes)
    first = jnp.where(is_first, jnp.stack([size, shown.residual_norm]), record.first)
    tolerance = limits.tolerance(first[1])

    # Has it gained? Under plain steps, the residual may grow for long before it falls.
    norm, leaps = _weighted_norm(record.units, ends), method.extrapolates(state.method)
    norm = jnp.where(leg.has_point, norm, jnp.nan)
    is_higher = (norm > record.highest) & jnp.logical_not(leaps)
    has_fallen = norm <= leg.target
    progress = record.progress.after(norm, num_steps, is_higher)
    has_fallen, has_halted = tree.once(has_fallen, progress.has_halted(num_steps))

    # Is it right?
    precision = Precision.of(now.x, accuracy.FOR_MAPS, has_halted)
    precision = precision._replace(mixing=method.mixing(state.method))
    estimate, is_right, units = record.estimate, jnp.zeros((), bool), record.units
    if limits.rtol is None or units is not None:
        estimate = accuracy.after_map_leg(estimate, ends, precision, has_fallen)
        is_right = accuracy.is_fixed_point(estimate, now, ends, precision, has_halted)
    if units is not None:
        is_still_noise = units.is_noise & accuracy.is_negligible(ends, precision)
        is_noise = has_halted & accuracy.is_noise(ends, precision)
        units = units._replace(is_noise=is_still_noise).after(ends, is_right, is_noise)
        is_right |= units.is_noise
    is_at_rounding = accuracy.is_at_rounding(ends, first[1], precision, limits)
    is_at_rounding = (is_right | is_at_rounding).all()
    has_stalled = is_at_rounding & progress.has_stalled(num_steps)
    # A residual of exactly 0 needs no ratio, unless x has grown enough to round it away.
    eps, is_exact = tree.eps(x), shown.residual_norm == 0
    is_exact &= ~accuracy.is_too_far(size, first[0], eps**0.5 * first[1], tolerance, eps)
    is_accurate = (is_right.all() | is_exact) & (limits.rtol is None)

    def is_moving() -> Array:
        return jnp.asarray(method.will_move(state.method, record.last, now, ends))

    def hides_errors() -> Array:
        has_vanished = accuracy.is_zero(estimate, ends, precision, has_halted)
        return (accuracy.hides_entries(now, ends, precision) & ~has_vanished).any()

    goes_on = will_move = axes.only_if(is_accurate | has_stalled, is_moving, now.x)
    if limits.rtol is None:
        goes_on |= axes.only_if(is_accurate & ~has_halted, hides_errors, now.x)
    # Extrapolation can leap to a huge x, where plain steps raise the residual first.
    # With leaves in other units, the first residual may be that of a small leaf alone.
    reference = jnp.where(leaps & (units is None), first[1], state.peak)
    is_too_far = accuracy.is_too_far(size, first[0], reference, tolerance, eps)
    passes = (shown.residual_norm <= tolerance) | (is_accurate & ~goes_on)
    passes &= leg.has_point
    passes, is_too_far, is_at_rounding, has_stalled, will_move = tree.once(
        passes, is_too_far, is_at_rounding, has_stalled & ~goes_on, will_move
    )
    is_lower = shown.residual_norm < record.best.residual_norm
    best = optax.tree.where(
        is_first | ((passes | is_lower) & ~is_too_far), shown, record.best
    )
    overall = optax.tree.where(
        best.residual_norm < record.overall.target,
        Progress.at(best.residual_norm, num_steps),
        record.overall,
    )

    # What comes next?
    is_reweighted = jnp.zeros((), bool)
    if units is not None and record.units is not None:
        is_reweighted = (units.weights != record.units.weights).any()
        origin = optax.tree.where(is_reweighted, now.x, best.x)
    else:
        origin = best.x
    review = Review(
        best=origin,
        progress=progress,
        last_fall=overall.step,
        num_steps=num_steps,
        has_point=leg.has_point,
        has_fallen=has_fallen,
        is_reweighted=is_reweighted,
        is_at_rounding=is_at_rounding & ~is_too_far,
        is_repelled=will_move,
        is_astray=is_too_far & (passes | is_at_rounding) & leaps,
    )
    restart = method.restart(x, state.method, review)
    is_lost = ~leg.has_point & progress.has_stalled(num_steps)
    may_end = jnp.logical_not(restart.is_new_iteration)
    status = first_status(
        (is_first & ~jnp.isfinite(shown.residual_norm), Status.NON_FINITE),
        (passes & ~is_too_far, Status.CONVERGED),
        (restart.has_broken_down, Status.NON_FINITE),
        (is_lost & may_end, Status.NON_FINITE),
        ((has_stalled | passes) & may_end, Status.STALLED),
        (restart.gives_up, Status.STALLED),
    )

    norm = _weighted_norm(units, ends)
    progress = optax.tree.where(is_reweighted, Progress.at(norm, num_steps), progress)
    afresh = Progress.start(norm.dtype)._replace(step=num_steps)
    progress = optax.tree.where(restart.is_new_iteration, afresh, progress)
    highest = jnp.where(restart.is_new_iteration, 0, jnp.fmax(record.highest, norm))
    weights = units and leaves.by_entry(units.weights, x)
    state = State(
        restart.state, leg.following(progress, tolerance, num_steps), state.peak, weights
    )
    record = Record(
        Point(now.x, now.residual), best, first, progress, overall, highest, estimate, units
    )
    return Verdict(restart.x, state, record, status)


def rescaled(factor: Array, state: State, record: Record) -> tuple[State, Record]:
    """The same after a checkpoint, for residuals that will be `factor` times as large."""
    estimate, target = record.estimate, record.progress.target
    return state._replace(leg=state.leg._replace(target=factor * target)), record._replace(
        last=record.last._replace(residual=tree.combine((factor, record.last.residual))),
        best=record.best._replace(residual_norm=factor * record.best.residual_norm),
        progress=record.progress.rescaled(factor),
        overall=record.overall.rescaled(factor),
        highest=factor * record.highest,
        estimate=estimate._replace(ratios=estimate.ratios / factor),
    )


def _weighted_norm(units: Units | None, ends: Ends) -> Array:
    return leaves.total(ends.residuals * (1 if units is None else units.weights))
