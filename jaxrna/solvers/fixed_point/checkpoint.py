"""The checkpoint of a map: has it gained, is it right, and what comes next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import control, leaves, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.fixed_point.anderson import Anderson
from jaxrna.solvers.fixed_point.method import MapMethod, Restart, Review
from jaxrna.solvers.loop import accuracy
from jaxrna.solvers.loop.accuracy import Estimate, Precision
from jaxrna.solvers.loop.driver import Shown, Verdict, first_status
from jaxrna.solvers.loop.legs import Ends, First, Leg, Point
from jaxrna.solvers.loop.progress import Gain, Progress
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.loop.units import Units
from jaxrna.solvers.solution import Status


class MapState(NamedTuple):
    """What the steps carry."""

    method: Any
    leg: Leg
    peak: Array  # The largest finite residual norm so far.
    weights: PyTree | None  # Those of `MapRecord.units`, for each entry.


class MapRecord(NamedTuple):
    """What only the checkpoints carry."""

    last: Point  # The best point of the last leg.
    best: Shown  # That of the whole run.
    first: First
    progress: Progress
    overall: Progress  # The last tenfold fall of `best`, across all restarts.
    highest: Array  # The highest norm at which a leg of this iteration has ended.
    estimate: Estimate
    units: Units | None


class _MapLeg(NamedTuple):
    """The leg that has ended, as its checkpoint has measured it."""

    ends: Ends
    point: Shown  # Its best.
    first: First
    tolerance: Array
    may_leap: Array | bool  # Whether its steps were other than plain.
    num_steps: Array


class _MapAnswer(NamedTuple):
    """Whether the point is right, and if not, whether more steps can help."""

    passes: Array
    is_too_far: Array
    is_at_rounding: Array
    has_stalled: Array
    will_move: Array
    estimate: Estimate
    units: Units | None


def start(point: Point, method: Any) -> tuple[MapState, MapRecord]:
    """The state and the record before the start, given a blank point."""
    x0, zero = point.x, jnp.zeros((), tree.real_dtype(point.x))
    units = Units.start(x0)
    weights = units and leaves.by_entry(units.weights, x0)
    return MapState(method, Leg.first(point), zero, weights), MapRecord(
        last=Point(x0, point.residual),
        best=point.shown(zero),
        first=First(zero, zero),
        progress=Progress.start(zero.dtype),
        overall=Progress.start(zero.dtype),
        highest=zero,
        estimate=Estimate.start(x0),
        units=units,
    )


def checkpoint(
    method: MapMethod,
    limits: Limits,
    x: PyTree,
    state: MapState,
    record: MapRecord,
    num_steps: Array,
) -> Verdict:
    """Judges the best point of the leg that has ended."""
    now, is_first = state.leg.best, num_steps == 0
    ends = Ends.between(record.last, now)
    point = now.shown(leaves.total(ends.residuals))
    first = First(leaves.total(ends.sizes), point.residual_norm)
    first = optax.tree.where(is_first, first, record.first)
    may_leap = method.extrapolates(state.method)
    leg = _MapLeg(ends, point, first, limits.tolerance(first.norm), may_leap, num_steps)

    gain = _has_gained(leg, state, record)
    answer = _is_right(method, limits, leg, gain, state, record)

    is_lower = answer.passes | (point.residual_norm < record.best.residual_norm)
    best = optax.tree.where(is_first | (is_lower & ~answer.is_too_far), point, record.best)
    has_fallen = best.residual_norm < record.overall.target
    overall = Progress.at(best.residual_norm, num_steps)
    record = record._replace(
        last=Point(now.x, now.residual),
        best=best,
        first=first,
        overall=optax.tree.where(has_fallen, overall, record.overall),
        estimate=answer.estimate,
    )
    return _what_comes_next(method, leg, gain, answer, x, state, record)


def _has_gained(leg: _MapLeg, state: MapState, record: MapRecord) -> Gain:
    """Under plain steps the residual may grow for long before it falls, so that counts."""
    norm = jnp.where(state.leg.has_point, _weighted_norm(record.units, leg.ends), jnp.nan)
    is_higher = (norm > record.highest) & jnp.logical_not(leg.may_leap)
    progress = record.progress.after(norm, leg.num_steps, is_higher)
    return Gain.of(progress, norm <= state.leg.target, progress.has_halted(leg.num_steps))


def _is_right(
    method: MapMethod,
    limits: Limits,
    leg: _MapLeg,
    gain: Gain,
    state: MapState,
    record: MapRecord,
) -> _MapAnswer:
    now, ends, has_halted = state.leg.best, leg.ends, gain.has_halted
    precision = Precision.of(now.x, accuracy.FOR_MAPS, has_halted)
    precision = precision._replace(mixing=method.mixing(state.method))
    estimate, is_right, units = record.estimate, jnp.zeros((), bool), record.units
    if limits.rtol is None or units is not None:
        estimate = accuracy.after_map_leg(estimate, ends, precision, gain.has_fallen)
        is_right = accuracy.is_fixed_point(estimate, now, ends, precision, has_halted)
    if units is not None:
        is_noise = has_halted & accuracy.is_noise(ends, precision)
        units = units.after(
            ends, is_right, is_noise, accuracy.is_negligible(ends, precision)
        )
        is_right |= units.is_noise
    is_at_rounding = accuracy.is_at_rounding(ends, leg.first.norm, precision, limits)
    is_at_rounding = (is_right | is_at_rounding).all()
    has_stalled = is_at_rounding & gain.progress.has_stalled(leg.num_steps)

    def hides(residual: Array) -> Array:
        size, eps = leaves.total(ends.sizes), tree.eps(now.x)
        return accuracy.is_too_far(size, leg.first.size, residual, leg.tolerance, eps)

    def is_moving() -> Array:
        return jnp.asarray(method.will_move(state.method, record.last, now, ends))

    def hides_errors() -> Array:
        has_vanished = accuracy.is_zero(estimate, ends, precision, has_halted)
        return (accuracy.hides_entries(now, ends, precision) & ~has_vanished).any()

    # A residual of exactly 0 needs no ratio, unless x has grown enough to round it away.
    norm = leg.point.residual_norm
    is_exact = (norm == 0) & ~hides(tree.eps(now.x) ** 0.5 * leg.first.norm)
    is_accurate = (is_right.all() | is_exact) & (limits.rtol is None)
    goes_on = will_move = control.only_if(is_accurate | has_stalled, is_moving, now.x)
    if limits.rtol is None:
        goes_on |= control.only_if(is_accurate & ~has_halted, hides_errors, now.x)
    passes = state.leg.has_point & ((norm <= leg.tolerance) | (is_accurate & ~goes_on))
    is_too_far = hides(_known_residual(leg, state))
    flags = passes, is_too_far, is_at_rounding, has_stalled & ~goes_on, will_move
    return _MapAnswer(*tree.once(*flags), estimate=estimate, units=units)


def _known_residual(leg: _MapLeg, state: MapState) -> Array:
    """A residual that the run has really had, and that rounding must not come to hide.

    That is the largest so far, unless a leap to a huge x may have made it. The first is no
    guide for several leaves, since it may be that of a small leaf alone.
    """
    has_one_leaf = state.weights is None
    return jnp.where(leg.may_leap & has_one_leaf, leg.first.norm, state.peak)


def _what_comes_next(
    method: MapMethod,
    leg: _MapLeg,
    gain: Gain,
    answer: _MapAnswer,
    x: PyTree,
    state: MapState,
    record: MapRecord,
) -> Verdict:
    units, origin, is_reweighted = answer.units, record.best.x, jnp.zeros((), bool)
    if units is not None and record.units is not None:
        is_reweighted = (units.weights != record.units.weights).any()
        origin = optax.tree.where(is_reweighted, record.last.x, origin)
    has_come_to_rest = answer.passes | answer.is_at_rounding
    review = Review(
        best=origin,
        progress=gain.progress,
        last_fall=record.overall.step,
        num_steps=leg.num_steps,
        has_point=state.leg.has_point,
        has_fallen=gain.has_fallen,
        is_reweighted=is_reweighted,
        is_at_rounding=answer.is_at_rounding & ~answer.is_too_far,
        will_move=answer.will_move,
        is_too_far=answer.is_too_far & has_come_to_rest & leg.may_leap,
    )
    restart = method.restart(x, state.method, review)

    norm = _weighted_norm(units, leg.ends)
    reweighted = Progress.at(norm, leg.num_steps)
    progress = optax.tree.where(is_reweighted, reweighted, gain.progress)
    afresh = Progress.start(norm.dtype)._replace(step=leg.num_steps)
    progress = optax.tree.where(restart.is_new_iteration, afresh, progress)
    highest = jnp.where(restart.is_new_iteration, 0, jnp.fmax(record.highest, norm))
    state = MapState(
        method=restart.state,
        leg=state.leg.following(progress.target, leg.tolerance, leg.num_steps),
        peak=state.peak,
        weights=units and leaves.by_entry(units.weights, x),
    )
    record = record._replace(progress=progress, highest=highest, units=units)
    return Verdict(restart.x, state, record, _status(leg, answer, review, restart))


def _status(leg: _MapLeg, answer: _MapAnswer, review: Review, restart: Restart) -> Array:
    may_end = jnp.logical_not(restart.is_new_iteration)
    stays_non_finite = ~review.has_point & review.progress.has_stalled(leg.num_steps)
    return first_status(
        ((leg.num_steps == 0) & ~jnp.isfinite(leg.point.residual_norm), Status.NON_FINITE),
        (answer.passes & ~answer.is_too_far, Status.CONVERGED),
        (restart.is_non_finite | (stays_non_finite & may_end), Status.NON_FINITE),
        (
            ((answer.has_stalled | answer.passes) & may_end) | restart.gives_up,
            Status.STALLED,
        ),
    )


def unmixed(
    method: Anderson, state: MapState, record: MapRecord
) -> tuple[Array, MapState, MapRecord]:
    """Takes out the mixing after a checkpoint, for a caller to multiply its residual by."""
    factor = method.mixing(state.method)
    state = state._replace(
        method=method.unmixed(state.method), leg=state.leg.rescaled(factor)
    )
    record = record._replace(
        last=record.last._replace(residual=tree.combine((factor, record.last.residual))),
        best=record.best._replace(residual_norm=factor * record.best.residual_norm),
        progress=record.progress.rescaled(factor),
        overall=record.overall.rescaled(factor),
        highest=factor * record.highest,
        estimate=record.estimate.rescaled(factor),
    )
    return factor, state, record


def undone(
    method: Anderson, state: MapState, record: MapRecord, num_steps: Array, is_due: Array
) -> Verdict:
    """In place of a checkpoint, forgets the leg and goes back to where the last ended."""
    state = state._replace(
        method=method.forgetting(state.method, is_due),
        leg=state.leg.following(record.progress.target, state.leg.tolerance, num_steps),
    )
    return Verdict(record.last.x, state, record, first_status())


def _weighted_norm(units: Units | None, ends: Ends) -> Array:
    return leaves.total(ends.residuals * (1 if units is None else units.weights))
