"""The checkpoint of a minimisation: has it gained, is it right, and what comes next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import leaves, rounding, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import accuracy
from jaxrna.solvers.loop.accuracy import Estimate, Precision
from jaxrna.solvers.loop.driver import Shown, Verdict, first_status
from jaxrna.solvers.loop.legs import Ends, First, Leg, Point
from jaxrna.solvers.loop.progress import Gain, Progress
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.minimize import restarts
from jaxrna.solvers.solution import Status

# Checkpoints in a row that must find the point right. In a fit that the judge cannot check,
# as of a black box, the gradient falls tenfold once or twice before the slow modes show.
_PASSES = 3


class DescentState(NamedTuple):
    """What the steps carry."""

    method: Any
    leg: Leg
    # A point passes by the user's tolerance only if its value is below this.
    ceiling: Array
    is_level: PyTree = None  # With bounds: where the slope is 0 on one, at the leg's best.


class DescentRecord(NamedTuple):
    """What only the checkpoints carry."""

    best: Point
    ends: Ends  # Of the last leg that lowered it.
    first: First
    progress: Progress
    estimate: Estimate
    num_passes: Array
    restarted_at: Array  # The value of the best point at the last restart.

    @property
    def norm(self) -> Array:
        """That of the gradient at the best point."""
        return leaves.total(self.ends.residuals)


class _DescentLeg(NamedTuple):
    """The leg that has ended, as its checkpoint has measured it."""

    ends: Ends
    point: Shown  # Its best.
    is_better: Array  # Whether that is now the best of the run.
    is_within: Array  # Whether it passes by the user's tolerance.
    num_steps: Array


def start(point: Point, method: Any) -> tuple[DescentState, DescentRecord]:
    """The state and the record before the start, given a blank point."""
    zero, value = jnp.zeros((), tree.real_dtype(point.x)), tree.widen(point.value)
    none = jnp.zeros(leaves.count(point.x), zero.dtype)
    leg = Leg.first(point)._replace(value_target=value)
    return DescentState(method, leg, value), DescentRecord(
        best=point,
        ends=Ends(none, none, none, none),
        first=First(zero, zero, value),
        progress=Progress.start(zero.dtype),
        estimate=Estimate.start(point.x),
        num_passes=jnp.zeros((), jnp.int32),
        restarted_at=value + jnp.inf,
    )


def is_lower(value: Array, norm: Array, other: Array, other_norm: Array) -> Array:
    """Whether a point is better than another: by its value or, at a tie, by its norm."""
    noise = _noise(other)
    value, other = tree.widen(value), tree.widen(other)
    return (value < other - noise) | ((value <= other + noise) & (norm < other_norm))


def _noise(value: Array) -> Array:
    return rounding.FORMULA * tree.eps(value) * abs(tree.widen(value))


def checkpoint(
    x0: PyTree,
    limits: Limits,
    is_default: bool,
    x: PyTree,
    state: DescentState,
    record: DescentRecord,
    num_steps: Array,
) -> Verdict:
    """Compares the best point of the leg that has ended with that of the whole run."""
    now, has_point, is_first = state.leg.best, state.leg.has_point, num_steps == 0
    ends = Ends.between(record.best, now)
    point = now.shown(leaves.total(ends.residuals))
    first = First(leaves.total(ends.sizes), point.residual_norm, point.value)
    first = optax.tree.where(is_first, first, record.first)
    # A flat spot above the start is no minimum.
    ceiling = first.value + tree.eps(x) ** 0.5 * abs(first.value)
    is_within = (point.residual_norm <= limits.tolerance(first.norm)) & (
        point.value <= ceiling
    )
    is_better = is_lower(now.value, point.residual_norm, record.best.value, record.norm)
    is_better = ((is_better | is_within) & has_point) | is_first
    is_better, is_within = tree.once(is_better, is_within & has_point)
    leg = _DescentLeg(ends, point, is_better, is_within, num_steps)
    at_rest = record.ends._replace(moves=jnp.zeros_like(ends.moves))
    best, ends = optax.tree.where(leg.is_better, (now, ends), (record.best, at_rest))
    new = record._replace(best=best, ends=ends, first=first)

    gain = _has_gained(leg, state, record, new)
    new, passes, diverges = new._replace(progress=gain.progress), leg.is_within, False
    if limits.rtol is None:
        new, is_right, diverges = _is_right(leg, gain, record, new)
        passes |= is_right & ~diverges
    # A user's method stalls only at rounding, since momentum wanders for long.
    may_stall = is_default | _is_at_rounding(limits, leg, new)
    gives_up = (may_stall & gain.progress.has_stalled(num_steps)) | (
        diverges & gain.has_halted
    )
    state = state._replace(ceiling=ceiling)
    return _what_comes_next(x0, limits, leg, passes, gives_up, x, state, new)


def _has_gained(
    leg: _DescentLeg, state: DescentState, old: DescentRecord, new: DescentRecord
) -> Gain:
    """A lower value counts, whatever the gradient has done."""
    value, last = tree.widen(new.best.value), old.best.value
    has_dropped = value < tree.widen(last) - _noise(last)
    progress = old.progress.after(new.norm, leg.num_steps, has_dropped)
    has_fallen = leg.is_better & (new.norm <= state.leg.target)
    return Gain.of(
        progress, has_fallen, progress.has_halted(leg.num_steps) | (new.norm == 0)
    )


def _is_right(
    leg: _DescentLeg, gain: Gain, old: DescentRecord, new: DescentRecord
) -> tuple[DescentRecord, Array, Array]:
    """The record, whether its best point is right, and whether the run diverges."""
    best, ends = new.best, new.ends
    precision = Precision.of(best.x, accuracy.FOR_MINIMA, gain.has_halted)
    estimate = accuracy.after_descent_leg(
        old.estimate, leg.ends, precision, gain.has_fallen, leg.is_better
    )
    is_close, is_near, is_still = accuracy.is_minimum(
        estimate, ends, accuracy.scales(best, ends.sizes), precision, tree.widen(best.value)
    )
    # A long move that has not lowered the gradient shows a flat direction.
    is_good = (is_close & (gain.has_fallen | is_still)).all()
    is_good &= _is_flat(best, new.first, precision)
    num_passes = jnp.where(is_good, old.num_passes + 1, 0)
    is_right = ((num_passes >= _PASSES) & is_still.all()) | (
        gain.has_halted & is_near.all()
    )
    diverges = _diverges(new.first, old.ends, ends, is_still.all(), tree.eps(best.x))
    return new._replace(estimate=estimate, num_passes=num_passes), is_right, diverges


def _what_comes_next(
    x0: PyTree,
    limits: Limits,
    leg: _DescentLeg,
    passes: Array,
    gives_up: Array,
    x: PyTree,
    state: DescentState,
    record: DescentRecord,
) -> Verdict:
    best, num_steps, is_first = record.best, leg.num_steps, leg.num_steps == 0
    value, origin, looks_inside = tree.widen(best.value), best.x, jnp.zeros((), bool)
    may_restart = value < record.restarted_at
    goes_back = may_restart & ~passes & restarts.rests_above(state.method, best.value)
    if state.is_level is not None:
        origin, looks_inside = restarts.inside(
            best.x, x0, state.is_level, passes & may_restart
        )
    is_due, passes = tree.once(goes_back | looks_inside, passes)
    status = first_status(
        (is_first & ~jnp.isfinite(leg.point.residual_norm), Status.NON_FINITE),
        (passes & ~looks_inside, Status.CONVERGED),
        (~jnp.isfinite(tree.max_abs(x)) & ~is_due, Status.NON_FINITE),
        (record.progress.has_stalled(num_steps) & ~state.leg.has_point, Status.NON_FINITE),
        (gives_up & ~is_due, Status.STALLED),
    )

    tolerance = limits.tolerance(record.first.norm)
    following = state.leg.following(record.progress.target, tolerance, num_steps)._replace(
        value_target=value + _noise(best.value)
    )
    # From a start at the answer, only the first trial moves far enough to give a ratio.
    deadline = jnp.where(looks_inside | is_first, num_steps, following.deadline)
    state = state._replace(
        method=restarts.restarted(state.method, is_due),
        leg=following._replace(deadline=deadline),
    )
    record = record._replace(restarted_at=jnp.where(is_due, value, record.restarted_at))
    return Verdict(optax.tree.where(is_due, origin, x), state, record, status)


def _is_at_rounding(limits: Limits, leg: _DescentLeg, record: DescentRecord) -> Array:
    """Whether the leg has ended level with the best point, or its gradient is noise."""
    value = record.best.value
    is_level = abs(leg.point.value - tree.widen(value)) <= _noise(value)
    noise = limits.noise(rounding.COMPUTATION * tree.eps(record.best.x), record.norm)
    return is_level | (leg.point.residual_norm <= noise * record.first.norm)


def _is_flat(point: Point, first: First, precision: Precision) -> Array:
    """Whether the relative gradient is small, or the value has vanished."""
    value = tree.widen(point.value)
    gain = tree.inner(*jax.tree.map(abs, (point.x, point.residual)))
    has_vanished = abs(value) <= tree.eps(point.x) ** 2 * jnp.minimum(abs(first.value), 1)
    return (
        has_vanished
        | (gain == 0)
        | accuracy.is_flat(gain, value, precision.tolerances).any()
    )


def _diverges(first: First, last: Ends, now: Ends, is_still: Array, eps: float) -> Array:
    """Whether x is on its way to infinity, where a gradient underflows.

    Then x moves outwards although the gradient has vanished, or has outgrown its start by
    all its digits.
    """
    size = leaves.total(now.sizes)
    has_vanished = leaves.total(last.residuals) < eps**2 * jnp.minimum(first.norm, 1)
    is_outwards = ~is_still & (size > leaves.total(last.sizes))
    return (has_vanished & is_outwards) | (eps / 2 * size > jnp.maximum(first.size, 1))
