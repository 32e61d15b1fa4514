r"""Is the answer right? A small residual proves little, so this estimates the error.

In each leaf, with Δ the change across a whole leg, and r the residual,

    error ≈ (‖Δx‖ / ‖Δr‖) · max(‖r‖, the rounding in r) ≤ tolerance · scale.

The ratio is a secant estimate of the norm of the inverse Jacobian, and the largest of the
last legs is taken. The scale is the norm of the leaf, or the spread of the entries if that
is less, so that adding a constant to x does not loosen the test.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxrna._internal import control, leaves, rounding, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.legs import Ends, Point
from jaxrna.solvers.loop.progress import LEG_FALL
from jaxrna.solvers.loop.stopping import Limits


class Tolerances(NamedTuple):
    """Each is a share of the scale of a leaf."""

    residual: Array
    error: Array
    error_when_halted: Array  # Once rounding keeps the run from doing better.


# By the largest machine epsilon that they suit: float64, float32 and half precision.
FOR_MAPS = {1e-10: (1e-8, 1e-7, 2e-5), 1e-5: (1e-5, 3e-4, 2e-3), 1.0: (2e-2, 5e-2, 1e-1)}
FOR_MINIMA = {1e-10: (1e-8, 1e-6, 1e-4), 1e-5: (1e-4, 1e-3, 1e-2), 1.0: (1e-1, 1e-1, 3e-1)}
# Linear systems and saddle points, which have no saturating steps to mislead the ratio.
FOR_SYSTEMS = FOR_MAPS | {1e-5: (1e-4, 1e-3, 2e-3)}

# Newton's correction, once it is no more than rounding, and once it is small enough. The
# latter is a quarter of the error that the docs promise.
_FOR_CORRECTIONS = {1e-10: (1e-8, 5e-5), 1e-5: (1e-5, 5e-3), 1.0: (1e-2, 1e-1)}

_LEGS_KEPT = 3  # One leg may miss the slowest direction.
# If a leaf has moved by less than this share of another, each beside its own size, then the
# change in its gradient may be the other's doing.
_MIN_SHARE = 0.01
# Far out, x + 1 rounds to x, which is no fixed point. So the rounding in x may be at most
# this share of an earlier residual, or so many times that at the start.
_MAX_ROUNDING, _MAX_ROUNDING_GROWTH = 0.01, 20
COUPLING = 1e-3  # Of the largest relative change in a residual, this counts for every leaf.
LEGS_TO_CONFIRM = 2  # After the start.
# Of its leaf. A smaller residual in an entry passes, or the tail of a Markov chain
# would keep a run going until rounding halts it.
_LEAST_ENTRY = 1e-13
# A minimum at zero, as of x⁴, is held to this share of the size it has had.
NEAR_ZERO = 0.01


class CorrectionLimits(NamedTuple):
    """Each is a share of the size of a leaf."""

    tiny: float
    small: float

    @property
    def tolerable(self) -> float:
        """Half the promised error, where a stricter test would cost too much."""
        return 2 * self.small


def correction_limits(x: PyTree) -> CorrectionLimits:
    """Those for the coarsest leaf, whose noise may reach all."""
    return CorrectionLimits(*_row(_FOR_CORRECTIONS, tree.eps(x)))


def small_residual(x: PyTree) -> float:
    """The relative residual at which a linear system in these unknowns counts as solved."""
    return _row(FOR_SYSTEMS, tree.eps(x))[0]


def _row(table: dict[float, tuple[float, ...]], eps: float) -> tuple[float, ...]:
    return next(row for limit, row in table.items() if eps < limit)


class Precision(NamedTuple):
    """The rounding and the tolerances of each leaf."""

    unit_roundoff: Array
    tolerances: Tolerances
    mixing: Array | float = 1.0  # A steep map magnifies the rounding in x by one over this.

    @classmethod
    def of(
        cls, x: PyTree, table: dict[float, tuple[float, ...]], has_halted: Array
    ) -> "Precision":
        """Each leaf's own. A halted run gets the coarsest, whose noise may reach all."""

        def row(eps: float) -> tuple[float, ...]:
            return eps / 2, *_row(table, eps)

        own = np.array([*map(row, leaves.eps(x))], tree.real_dtype(x)).T
        coarsest = np.broadcast_to(own.max(1, keepdims=True), own.shape)
        rows = own if (own == coarsest).all() else jnp.where(has_halted, coarsest, own)
        return cls(rows[0], Tolerances(*rows[1:]))


class Estimate(NamedTuple):
    """What the legs have told of each leaf."""

    ratios: Array  # A row for each recent leg, the newest first. Zero where none is known.
    largest_sizes: Array
    num_legs: Array

    @classmethod
    def start(cls, x: PyTree, dtype: DTypeLike | None = None) -> "Estimate":
        """Knows nothing yet."""
        none = jnp.zeros((_LEGS_KEPT, leaves.count(x)), dtype or tree.real_dtype(x))
        return cls(none, none[0], jnp.full((), -1, jnp.int32))

    def after(self, ratios: Array, is_clear: Array, sizes: Array) -> "Estimate":
        """Takes in a leg. Unless it `is_clear`, it can only raise the newest ratios."""
        ratios = jnp.where(jnp.isfinite(ratios) & (self.num_legs >= 0), ratios, 0)[None]
        pushed = jnp.concatenate([ratios, self.ratios[:-1]])
        raised = jnp.concatenate([jnp.maximum(ratios, self.ratios[:1]), self.ratios[1:]])
        return Estimate(
            jnp.where(jnp.atleast_2d(is_clear), pushed, raised),
            jnp.fmax(self.largest_sizes, sizes),
            self.num_legs + 1,
        )

    def rescaled(self, factor: Array) -> "Estimate":
        """The same, for residuals that will be `factor` times as large."""
        return self._replace(ratios=self.ratios / factor)

    @property
    def units(self) -> Array:
        """What a leaf that tends to zero is held to. A distant start must not loosen it."""
        return jnp.minimum(self.largest_sizes, 1)


def scales(point: Point, sizes: Array) -> Array:
    """The norm of each leaf, or the spread of x if that is less.

    One entry has no spread, nor have equal ones. Entries that rest at zero do not count,
    such as padding.
    """
    counts = jax.tree.map(lambda x, r: (x != 0) | (r != 0), point.x, point.residual)
    spread = leaves.spread(point.x, counts)
    return jnp.where(spread > 0, jnp.minimum(sizes, spread), sizes)


def after_map_leg(
    estimate: Estimate, ends: Ends, precision: Precision, has_fallen: Array
) -> Estimate:
    """Takes in a leg whose residual has the units of x, and is rounded as coarsely."""
    one_error = precision.unit_roundoff * ends.sizes
    # A leaf whose own residual hardly changes may have been moved by that of another.
    shares = tree.finite_or_zero(
        ends.changes / jnp.fmax(estimate.largest_sizes, ends.sizes)
    )
    least = jnp.maximum(
        rounding.FORMULA * one_error, COUPLING * jnp.minimum(shares.max(), 1) * ends.sizes
    )
    ratios = ends.moves / jnp.maximum(ends.changes, least)
    is_clear = has_fallen & (ends.changes > rounding.CLEAR_CHANGE * one_error)
    return estimate.after(ratios, is_clear, ends.sizes)


def is_fixed_point(
    estimate: Estimate, point: Point, ends: Ends, precision: Precision, has_halted: Array
) -> Array:
    """Which leaves are right, for a residual in the units of x."""
    passes = functools.partial(_are_within, estimate, ends, precision, has_halted)
    may_pass = passes(ends.sizes)  # No scale is larger, and the spread takes three passes.
    return control.skipping(
        ~may_pass.any(), lambda: passes(scales(point, ends.sizes)), may_pass, point.x
    )


def _are_within(
    estimate: Estimate, ends: Ends, precision: Precision, has_halted: Array, scales: Array
) -> Array:
    limits, one_error = precision.tolerances, precision.unit_roundoff * ends.sizes
    has_vanished = is_zero(estimate, ends, precision, has_halted)
    errors = _map_errors(estimate, ends, precision)
    # The residual of one leaf may drive the error of another.
    shares = jnp.where(
        has_vanished | is_noise(ends, precision), 0, ends.residuals / ends.sizes
    )
    driven = estimate.ratios.max(0) * tree.finite_or_zero(shares).max() * ends.sizes
    is_close = jnp.maximum(errors, driven) <= limits.error * scales
    is_close &= ends.residuals <= limits.residual * scales
    is_close &= (ends.moves * LEG_FALL <= limits.error * scales) | has_halted
    is_close &= estimate.num_legs >= LEGS_TO_CONFIRM
    noise = jnp.where(has_halted, _noise_when_halted(precision), rounding.FORMULA)
    is_rounding = ends.residuals <= noise * one_error
    is_rounding &= errors <= limits.error_when_halted * ends.sizes
    return is_close | is_rounding | has_vanished


def _noise_when_halted(precision: Precision) -> Array | float:
    return rounding.COMPUTATION + rounding.FORMULA / precision.mixing


def _map_errors(estimate: Estimate, ends: Ends, precision: Precision) -> Array:
    one_error = precision.unit_roundoff * ends.sizes
    return jnp.maximum(estimate.ratios.max(0), precision.mixing) * jnp.maximum(
        ends.residuals, one_error
    )


def is_zero(
    estimate: Estimate, ends: Ends, precision: Precision, has_halted: Array
) -> Array:
    """Which leaves of a map have vanished, beside the size that they have had."""
    share = precision.tolerances.residual
    reach = ends.sizes + _map_errors(estimate, ends, precision)
    allowed = share * estimate.units
    return reach <= jnp.where(has_halted, allowed, share * allowed)


def is_at_rounding(
    ends: Ends, first_norm: Array, precision: Precision, limits: Limits
) -> Array:
    """Which leaves of a map have a residual that more steps may be unable to lower."""
    noise = limits.noise(
        _noise_when_halted(precision) * precision.unit_roundoff, first_norm
    )
    return ends.residuals <= noise * jnp.maximum(ends.sizes, first_norm)


def is_too_far(
    size: Array, first_size: Array, residual: Array, tolerance: Array, eps: float
) -> Array:
    """Whether x has grown until its rounding could hide a residual that the run has had."""
    harmless = _MAX_ROUNDING * residual, _MAX_ROUNDING_GROWTH * eps / 2 * first_size
    return eps / 2 * size > jnp.maximum(tolerance, jnp.maximum(*harmless))


def is_negligible(ends: Ends, precision: Precision) -> Array:
    """Which leaves of a map are within the rounding that the largest may pass on."""
    passed_on = 2 * rounding.COMPUTATION * precision.unit_roundoff * ends.sizes.max()
    return jnp.maximum(ends.sizes, ends.residuals) <= passed_on


def is_noise(ends: Ends, precision: Precision) -> Array:
    """Which leaves of a halted map are only the rounding of others, as 1 - sum(p) is."""
    shaken = 2 * rounding.FORMULA * jnp.fmax(ends.residuals, ends.changes)
    return (ends.sizes <= shaken) & is_negligible(ends, precision)


def hides_entries(point: Point, ends: Ends, precision: Precision) -> Array:
    """Which leaves of a map have an entry that is wrong behind much larger ones.

    The residual of an entry is held to the entry's own size, or to the geometric mean of
    its leaf if that is more. Log-probabilities of -1e20 beside ones of -1 need this.
    """
    x, r = jax.tree.map(lambda v: abs(tree.widen(v)), (point.x, point.residual))
    logs = jax.tree.map(lambda x: jnp.log(jnp.where(x > 0, x, 1)), x)
    totals, counts = leaves.sums(logs, jax.tree.map(jnp.sign, x))
    share = precision.tolerances.error
    # In a leaf whose entries nearly all tend to zero, so does the geometric mean.
    floors = jnp.maximum(precision.unit_roundoff, _LEAST_ENTRY) * jnp.minimum(ends.sizes, 1)
    floors = jnp.maximum(share * jnp.exp(totals / jnp.maximum(counts, 1)), floors)
    excesses = jax.tree.map(
        lambda x, r, share, floor: r - jnp.maximum(share * x, floor),
        *(x, r, leaves.by_entry(jnp.asarray(share), x), leaves.by_entry(floors, x)),
    )
    return leaves.maxima(excesses)[0] > 0


def after_descent_leg(
    estimate: Estimate, ends: Ends, precision: Precision, has_fallen: Array, is_lower: Array
) -> Estimate:
    """Takes in a leg whose residual is a gradient.

    A leg that ends above the best point may have reached another well, so its ratios count
    only where none is known. A leaf that has not moved tells nothing of its curvature.
    """
    has_moved = ends.moves > rounding.FORMULA * precision.unit_roundoff * ends.sizes
    shares = tree.finite_or_zero(ends.moves / ends.sizes)
    is_first_sight = (estimate.ratios.max(0) == 0) & (shares >= _MIN_SHARE * shares.max())
    counts = has_moved & (is_lower | is_first_sight)
    ratios = jnp.where(counts, ends.moves / ends.changes, 0)
    return estimate.after(
        ratios, has_fallen & has_moved, jnp.where(is_lower, ends.sizes, 0)
    )


def is_minimum(
    estimate: Estimate, ends: Ends, scales: Array, precision: Precision, value: Array
) -> tuple[Array, Array, Array]:
    """Which leaves are right, for a gradient; which are if the run has halted; and which
    the last leg has left in place."""
    limits, one_error = precision.tolerances, precision.unit_roundoff * ends.sizes
    ratios = estimate.ratios.max(0)
    # With no ratio, a leaf may be far off, and the steps too short to move it.
    is_level = (ends.residuals == 0) | is_flat(ends.residuals * ends.sizes, value, limits)
    errors = jnp.where(ratios > 0, ratios * ends.residuals, jnp.where(is_level, 0, jnp.inf))
    scales += jnp.maximum(NEAR_ZERO * estimate.units - ends.sizes, 0)
    allowed = limits.error * scales + 2 * rounding.FORMULA * one_error
    # Entries that are nearly equal have little spread, so the norm sets a floor.
    floor = jnp.maximum(rounding.COMPUTATION * one_error, limits.residual * ends.sizes)
    is_near = errors <= limits.error_when_halted * scales + floor
    # A leaf that starts at its answer, zero, has no size but what other leaves pass on.
    is_near |= ends.sizes + errors <= 2 * rounding.COMPUTATION * one_error.max()
    return errors <= allowed, is_near, ends.moves <= allowed


def is_flat(gain: Array, value: Array, limits: Tolerances) -> Array:
    """Whether Dennis and Schnabel's relative gradient is small: `gain` over the value.

    `gain` is what changing each unknown by its own size would gain, to first order. If the
    least value is zero, that is never small. Then a tiny change could gain all the rest.
    """
    value = abs(value).astype(gain.dtype)
    is_small = (gain > 0) & (gain <= limits.error * value)
    return is_small | (value <= limits.error_when_halted * gain)
