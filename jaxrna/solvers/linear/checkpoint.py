"""The checkpoint of a linear solve: has it gained, is it right, and how far to go next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import leaves, rounding, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.linear.system import System
from jaxrna.solvers.loop import accuracy, units
from jaxrna.solvers.loop.accuracy import Estimate, Precision
from jaxrna.solvers.loop.driver import Ending, Shown, first_status
from jaxrna.solvers.loop.legs import Ends, Point
from jaxrna.solvers.loop.progress import LEG_FALL, Progress
from jaxrna.solvers.solution import Status

_MARGIN = 0.9  # An iteration's own residual differs from the true one by rounding.


class Target(NamedTuple):
    """How far the next leg is to go, in a norm of the residual with `weights`."""

    weights: PyTree
    norm: Array
    aim: Array

    @classmethod
    def blank(cls, system: System) -> "Target":
        """A stand-in, until the first checkpoint."""
        one = jnp.ones_like(system.tolerance)
        weights = system.row_weights
        return cls(
            jax.tree.map(lambda _: one, system.b) if weights is None else weights, one, one
        )

    def norm_of(self, residual: PyTree) -> Array:
        """The same norm, of another residual."""
        weighted = units.weighted(self.weights, residual)
        return jnp.sqrt(tree.inner(weighted, weighted))


class LinearRecord(NamedTuple):
    """What only the checkpoints carry. Progress is counted in legs."""

    best: Shown
    progress: Progress
    num_legs: Array
    last: Point | None = None  # These three are None if an `rtol` decides.
    levels: Array | None = None  # The residual norm of each leaf at the last progress.
    estimate: Estimate | None = None

    @classmethod
    def start(cls, system: System) -> "LinearRecord":
        """Knows nothing yet."""
        x, dtype = system.start(), system.tolerance.dtype
        best, zero = Shown(x, jnp.full((), jnp.inf, dtype)), jnp.zeros((), jnp.int32)
        if system.row_weights is None:
            return cls(best, Progress.start(dtype), zero)
        last, levels = Point(x, tree.zeros(x)), jnp.full(leaves.count(x), jnp.inf, dtype)
        return cls(best, Progress.start(dtype), zero, last, levels, Estimate.start(x))

    @property
    def idle_legs(self) -> Array:
        """How many legs have ended since the last progress."""
        return self.num_legs - 1 - self.progress.step


class _LinearLeg(NamedTuple):
    """The end of a leg, as its checkpoint has measured it."""

    now: Point
    weights: PyTree  # Those of the next `Target`.
    norm: Array  # Of the residual, with these weights.
    level: Array  # The norm by which progress is counted.
    before: Progress  # In that norm.
    ends: Ends | None = None  # None if an `rtol` decides.


def finish(record: LinearRecord, status: Array) -> Ending:
    """The best point."""
    return Ending(record.best, status)


def review(
    system: System,
    record: LinearRecord,
    x: PyTree,
    residual: PyTree,
    *,
    met_aim: Array | bool,
    gives_up: Array | bool = False,
    patience: int | None = None,
) -> tuple[LinearRecord, Array, Target]:
    """Judges the end of a leg. Returns the record, the status, and the next target.

    Args:
        system: The system.
        record: The record so far.
        x: Where the leg has ended.
        residual: Ax - b there.
        met_aim: Whether the iteration's own residual has reached the leg's aim. If the true
            one has not gained, rounding has halted the run.
        gives_up: Whether the iteration can get no further.
        patience: If given, so many legs in a row with no progress end the run.
    """
    shown, is_first = Point(x, residual).shown(), record.num_legs == 0
    size, met_aim = shown.residual_norm, jnp.asarray(met_aim)
    leg = _measured(system, record, Point(x, residual), size)

    record, has_halted = _has_gained(record, leg, met_aim, patience)
    passes, has_halted = size <= system.tolerance, has_halted | gives_up
    aim = jnp.clip(_MARGIN * system.tolerance / size, tree.eps(x), 0.5) * leg.norm
    if leg.ends is not None:
        record, is_right, has_halted = _is_right(system, record, leg, met_aim, has_halted)
        passes, aim = (
            passes | is_right,
            jnp.maximum(aim, _next_aim(record, leg, has_halted)),
        )

    is_best = is_first | passes | (size < record.best.residual_norm)
    record = record._replace(best=optax.tree.where(is_best, shown, record.best))
    status = first_status(
        (is_first & ~jnp.isfinite(size), Status.NON_FINITE),
        (passes, Status.CONVERGED),
        (has_halted, Status.STALLED),
    )
    return record, status, Target(leg.weights, leg.norm, aim)


def _measured(system: System, record: LinearRecord, now: Point, size: Array) -> _LinearLeg:
    """With no `rtol`, each leaf is measured against its present size."""
    if system.row_weights is None:
        weights = jax.tree.map(lambda _: tree.reciprocal_or_one(size), now.residual)
        return _LinearLeg(now, weights, jnp.ones_like(size), size, record.progress)
    assert record.last is not None and record.levels is not None
    now = Point(now.x, units.weighted(system.row_weights, now.residual))
    ends = Ends.between(record.last, now)
    sizes = jnp.maximum(ends.sizes, ends.residuals)
    factors = tree.reciprocal(jnp.where(sizes > 0, sizes, tree.one_if_zero(sizes.max())))
    weights = units.weighted(leaves.by_entry(factors, now.x), system.row_weights)
    norm = leaves.total(factors * ends.residuals)
    last_level = leaves.total(jnp.where(sizes > 0, factors * record.levels, 0))
    before = Progress.at(last_level, record.progress.step)
    return _LinearLeg(now, weights, norm, norm, before, ends)


def _has_gained(
    record: LinearRecord, leg: _LinearLeg, met_aim: Array, patience: int | None
) -> tuple[LinearRecord, Array]:
    """The record, and whether the run has halted."""
    progress = leg.before.after(leg.level, record.num_legs)
    record = record._replace(progress=progress, num_legs=record.num_legs + 1)
    has_waited = patience is not None and record.idle_legs >= patience
    return record, ((record.idle_legs > 0) & met_aim) | has_waited


def _is_right(
    system: System, record: LinearRecord, leg: _LinearLeg, met_aim: Array, has_halted: Array
) -> tuple[LinearRecord, Array, Array]:
    """The record, whether x is right, and whether the run has halted, now also at the least
    residual that is worth aiming at."""
    assert (
        record.estimate is not None and record.levels is not None and leg.ends is not None
    )
    now, ends = leg.now, leg.ends
    precision = Precision.of(now.x, accuracy.FOR_SYSTEMS, has_halted)
    estimate = accuracy.after_map_leg(record.estimate, ends, precision, met_aim)
    is_at_floor = leg.norm <= _goal(estimate, precision)[1]
    has_halted |= is_at_floor & (estimate.num_legs >= accuracy.LEGS_TO_CONFIRM)
    is_right = accuracy.is_fixed_point(estimate, now, ends, precision, has_halted)
    is_right |= has_halted & accuracy.is_noise(ends, precision)

    levels = jnp.where(record.idle_legs == 0, ends.residuals, record.levels)
    # A leaf that the run has yet to reach must get a leg in its own units, once it has.
    levels = jnp.where((ends.sizes == 0) & (ends.residuals == 0), jnp.inf, levels)
    record = record._replace(last=now, levels=levels, estimate=estimate)
    return record, is_right.all() & ~_hides_b(system, ends, precision), has_halted


def _next_aim(record: LinearRecord, leg: _LinearLeg, has_halted: Array) -> Array:
    """The first leg goes almost all the way, and the last gives a ratio near the end."""
    assert record.estimate is not None
    precision = Precision.of(leg.now.x, accuracy.FOR_SYSTEMS, has_halted)
    goal, floor = _goal(record.estimate, precision)
    aim = jnp.minimum(LEG_FALL * record.progress.level, goal / LEG_FALL)
    return jnp.maximum(aim, jnp.minimum(_MARGIN * floor, leg.norm / 2))


def _hides_b(system: System, ends: Ends, precision: Precision) -> Array:
    """Whether x is so large that its rounding hides b, in every leaf that has a b.

    With no solution, x runs off along the null space until any residual looks like noise.
    The judge cannot tell, since J is singular.
    """
    sources = leaves.norms(units.weighted(system.row_weights, system.b))[0]
    noise = precision.unit_roundoff * ends.sizes
    share = accuracy.correction_limits(system.b).tolerable
    return (sources > 0).any() & (noise >= share * sources).all()


def _goal(estimate: Estimate, precision: Precision) -> tuple[Array, Array]:
    """The relative residual that would pass, and the least that is worth aiming at.

    To chase rounding would send a singular system far along its null space. So a leg goes
    near it only if the condition number makes that necessary.
    """
    eps, limits = 2 * precision.unit_roundoff.max(), precision.tolerances
    needed = limits.error.min() / jnp.maximum(estimate.ratios.max(), 1)
    floor = jnp.clip(needed, eps, rounding.PRODUCT * eps)
    return jnp.minimum(limits.residual.min(), needed), floor
