"""The checkpoint of a linear solve: has it gained, is it right, and how far to go next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import leaves, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.linear.system import System
from jaxrna.solvers.loop import accuracy, units
from jaxrna.solvers.loop.accuracy import Estimate, Precision
from jaxrna.solvers.loop.driver import Ending, Shown, first_status
from jaxrna.solvers.loop.legs import Ends, Point
from jaxrna.solvers.loop.progress import LEG_FALL, Progress
from jaxrna.solvers.solution import Status

_MARGIN = 0.9  # An iteration's own residual differs from the true one by rounding.
_NOISE = 32  # In epsilons of x: the rounding in a dense product, with a margin.
_MAX_ROUNDING = 0.01  # Of b. In half precision, the error that is allowed takes its place.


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


class Record(NamedTuple):
    """What only the checkpoints carry. Progress is counted in legs."""

    best: Shown
    progress: Progress
    num_legs: Array
    last: Point | None = None  # These three are None if an `rtol` decides.
    levels: Array | None = None  # The residual norm of each leaf at the last progress.
    estimate: Estimate | None = None

    @classmethod
    def start(cls, system: System) -> "Record":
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


def finish(record: Record, status: Array) -> Ending:
    """The best point."""
    return Ending(record.best, status)


def review(
    system: System,
    record: Record,
    x: PyTree,
    residual: PyTree,
    *,
    met_aim: Array | bool,
    gives_up: Array | bool = False,
    patience: int | None = None,
) -> tuple[Record, Array, Target]:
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
    size, progress, comparison = shown.residual_norm, record.progress, None
    if system.row_weights is None:
        weights = jax.tree.map(lambda _: tree.reciprocal_or_one(size), residual)
        level, norm = size, jnp.ones_like(size)
    else:  # Each leaf is measured against its present size.
        assert record.last is not None and record.levels is not None
        now = Point(x, units.weighted(system.row_weights, residual))
        ends = Ends.between(record.last, now)
        sizes = jnp.maximum(ends.sizes, ends.residuals)
        factors = tree.reciprocal(
            jnp.where(sizes > 0, sizes, tree.one_if_zero(sizes.max()))
        )
        weights = units.weighted(leaves.by_entry(factors, x), system.row_weights)
        level = norm = leaves.total(factors * ends.residuals)
        last_level = leaves.total(jnp.where(sizes > 0, factors * record.levels, 0))
        progress, comparison = Progress.at(last_level, progress.step), (now, ends)

    # Has it gained?
    progress = progress.after(level, record.num_legs)
    record = record._replace(progress=progress, num_legs=record.num_legs + 1)
    has_halted = ((record.idle_legs > 0) & met_aim) | gives_up
    if patience is not None:
        has_halted |= record.idle_legs >= patience

    # Is it right, and how far must the next leg go?
    passes = size <= system.tolerance
    aim = jnp.clip(_MARGIN * system.tolerance / size, tree.eps(x), 0.5) * norm
    if comparison is not None:
        record, is_right, has_halted, needed = _judged(
            system, record, *comparison, norm, jnp.asarray(met_aim), has_halted
        )
        passes, aim = passes | is_right, jnp.maximum(aim, needed)

    is_best = is_first | passes | (size < record.best.residual_norm)
    record = record._replace(best=optax.tree.where(is_best, shown, record.best))
    status = first_status(
        (is_first & ~jnp.isfinite(size), Status.NON_FINITE),
        (passes, Status.CONVERGED),
        (has_halted, Status.STALLED),
    )
    return record, status, Target(weights, norm, aim)


def _judged(
    system: System,
    record: Record,
    now: Point,
    ends: Ends,
    norm: Array,
    met_aim: Array,
    has_halted: Array,
) -> tuple[Record, Array, Array, Array]:
    """The test of accuracy. Returns the record, whether x is right, whether the run has
    halted, and the relative norm at which the next leg should aim."""
    assert record.estimate is not None and record.levels is not None
    precision = Precision.of(now.x, accuracy.FOR_SYSTEMS, has_halted)
    estimate = accuracy.after_map_leg(record.estimate, ends, precision, met_aim)
    goal, floor = _goal(estimate, precision)
    has_halted |= (norm <= floor) & (estimate.num_legs >= accuracy.LEGS_TO_CONFIRM)

    is_right = accuracy.is_fixed_point(estimate, now, ends, precision, has_halted)
    is_right |= has_halted & accuracy.is_noise(ends, precision)

    # The first leg goes almost all the way, and the last gives a ratio from near the end.
    aim = jnp.minimum(LEG_FALL * record.progress.level, goal / LEG_FALL)
    aim = jnp.maximum(aim, jnp.minimum(_MARGIN * floor, norm / 2))
    levels = jnp.where(record.idle_legs == 0, ends.residuals, record.levels)
    # A leaf that the run has yet to reach must get a leg in its own units, once it has.
    levels = jnp.where((ends.sizes == 0) & (ends.residuals == 0), jnp.inf, levels)
    record = record._replace(last=now, levels=levels, estimate=estimate)
    return record, is_right.all() & ~_hides_b(system, ends, precision), has_halted, aim


def _hides_b(system: System, ends: Ends, precision: Precision) -> Array:
    """Whether x is so large that b is lost in its rounding, in every leaf that has a b.

    With no solution, x runs off along the null space until any residual looks like noise.
    """
    sources = leaves.norms(units.weighted(system.row_weights, system.b))[0]
    rounding = precision.unit_roundoff * ends.sizes
    share = jnp.maximum(_MAX_ROUNDING, precision.tolerances.error_when_halted)
    return (sources > 0).any() & (rounding >= share * sources).all()


def _goal(estimate: Estimate, precision: Precision) -> tuple[Array, Array]:
    """The relative residual that would pass, and the least that is worth aiming at.

    To chase rounding would send a singular system far along its null space. So a leg goes
    near it only if the condition number makes that necessary.
    """
    eps, limits = 2 * precision.unit_roundoff.max(), precision.tolerances
    needed = limits.error.min() / jnp.maximum(estimate.ratios.max(), 1)
    return jnp.minimum(limits.residual.min(), needed), jnp.clip(needed, eps, _NOISE * eps)
