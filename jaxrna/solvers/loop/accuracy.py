"""The test for when no `rtol` is given: whether the answer is right, in every leaf.

A residual that has fallen far proves little after a steep or distant start. So the error
in each leaf is estimated: its residual, times the largest recent ratio of a step's length
to the change that it made in that residual. The error must be small beside the leaf's own
size. The tolerances are powers of the default `rtol`, which suits them to each precision.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import axes, leaves, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import stopping
from jaxrna.solvers.loop.points import Move, Point
from jaxrna.solvers.loop.solver import Measurement

T = TypeVar("T")

# A method moves along its slowest direction only about once in this many steps. So the
# ratios of as many are kept, and a result must last as long.
_RECENT_STEPS = 10
# Fewer will do once the gradient has fallen so far. A fall by 1e-4 can hide the flat
# direction of a log-cosh fit.
_STEPS_TO_CONFIRM, _DEEP_FALL = 4, 1e-8
# These count rounding errors of x. So many may always be noise; so many once the steps gain
# nothing; and so many after a stall, since a long computation adds more.
NOISE = 4
_NOISE_WHEN_IDLE = 32
_NOISE_WHEN_STALLED = 200
# Within so many, the steps of a slow map change its residual by less than rounding does.
_NEAR_NOISE = 4000
_CLEAR_FALL = 0.9  # That of a small leaf, far from its answer, in one step.
# A minimum at zero, as of x⁴, is measured against this share of the size that x has had.
_NEAR_ZERO = 0.01
# Near rounding, steps are too short to show all of a slow map: on a lasso in float32 the
# error is 3 times the estimate.
_MARGIN = 5


class Evidence(NamedTuple):
    """What the steps have told of each leaf."""

    ratios: Array  # A row for each recent step, which is zero where it told nothing.
    final_ratio: Array  # The largest since the residual came near its rounding error.
    least_norms: Array
    largest_sizes: Array  # Of the points that were best.
    spread: Array  # Of the best point. For a map, of the last.
    num_steps: Array
    num_idle: Array  # Steps since the last gain.
    num_settled: Array  # Steps for which the best point has been accurate.


class Observation(NamedTuple):
    """A new point, and what the rest of the stopping rule has found."""

    x: PyTree
    found: Measurement
    point: Point
    move: Move
    is_best: Array
    stalled: Array
    span: tuple[Array, Array]  # The steps taken before this move, and after it.


def start(first: Point) -> Evidence:
    """Knows nothing yet."""
    zero, none = jnp.zeros((), jnp.int32), jnp.zeros_like(first.norms)
    ratios = lax.broadcast(none, (_RECENT_STEPS,))
    return Evidence(ratios, none, first.norms, first.sizes, first.size, zero, zero, zero)


def is_rounding(x: PyTree, found: Measurement, point: Point) -> Array:
    """Whether the residual of a map is all rounding, so that its start is the answer."""
    passes = (point.norms <= NOISE * tree.eps(x) / 2 * point.sizes).all()
    # A veto that answers for whole leaves is too costly to compile for the start as well.
    return passes & (found.is_auxiliary is None and ~_is_vetoed(found, False))


def _is_vetoed(found: Measurement, stalled: Array | bool) -> Array:
    answers = jnp.atleast_1d(False if found.veto is None else found.veto())
    return jnp.where(stalled, answers[-1], answers[0])


def leaf_gained(evidence: Evidence, point: Point, eps: float) -> Array | bool:
    """Whether a leaf's residual has reached a new low that the whole norm could hide.

    A slow, small leaf does so long after a large one has reached its rounding.
    """
    if len(point.norms) == 1 or point.gain is not None:
        return False
    clear = point.norms > _NOISE_WHEN_IDLE * eps / 2 * point.sizes
    return (clear & (point.norms < evidence.least_norms)).any()


def judge(
    evidence: Evidence, new: Observation, first: Point, best: Point
) -> tuple[Evidence, Array]:
    """Takes in a step. Says whether a map's new point is right, or the best minimum."""
    point, eps = new.point, tree.eps(new.x)
    gained = new.is_best | leaf_gained(evidence, point, eps)
    evidence = _with_ratios(evidence, new)._replace(
        least_norms=jnp.where(
            (point.norms < evidence.least_norms) | (evidence.least_norms == 0),
            tree.finite_or_zero(point.norms),
            evidence.least_norms,
        ),
        largest_sizes=jnp.fmax(evidence.largest_sizes, jnp.where(gained, point.sizes, 0)),
        num_steps=evidence.num_steps + 1,
        num_idle=_num_idle(evidence, point, gained, eps),
    )
    if point.gain is None:
        return evidence, _is_fixed_point(evidence, new, first)
    return _is_minimum(evidence, new, first, optax.tree.where(new.is_best, point, best))


def _num_idle(evidence: Evidence, point: Point, gained: Array, eps: float) -> Array:
    left = 0
    if point.gain is None and len(point.norms) > 1:
        # When the whole residual is rounding, a leaf that is noise still sets a small
        # record now and then. A slow leaf sets one at every step.
        is_small = (point.norms >= _CLEAR_FALL * evidence.least_norms).all()
        is_small &= point.norm <= NOISE * eps / 2 * point.size
        left = jnp.where(is_small, jnp.maximum(evidence.num_idle - 1, 0), 0)
    return jnp.where(gained, left, evidence.num_idle + 1)


def _with_ratios(evidence: Evidence, new: Observation) -> Evidence:
    point, (_, lengths, changes) = new.point, new.move
    rounding, is_map = tree.eps(new.x) / 2 * point.sizes, point.gain is None
    if not is_map:  # A leaf may be far from its minimum, with steps too short to move it.
        lengths = jnp.maximum(lengths, rounding)
    ratio, noise = lengths / changes, NOISE * rounding if is_map else 0
    usable = (ratio > 0) & (changes > noise)
    shifted = jnp.concatenate([evidence.ratios[1:], ratio[None]])
    evidence = evidence._replace(ratios=jnp.where(usable, shifted, evidence.ratios))
    if not is_map:
        return evidence
    # On a slow map the last steps are noise, which would push the true ratios out.
    is_final = point.norms <= _NEAR_NOISE * rounding
    final = jnp.where(is_final, lengths / jnp.maximum(changes, noise), 0)
    return evidence._replace(final_ratio=jnp.fmax(evidence.final_ratio, final))


def _errors(evidence: Evidence, norms: Array) -> Array:
    """The distance of each leaf from the solution: infinite until a step has told of it."""
    ratios = evidence.ratios.max(0)
    errors = jnp.where(ratios > 0, jnp.maximum(ratios, evidence.final_ratio), jnp.inf)
    return jnp.where(norms == 0, 0, errors * norms)


def _is_idle(evidence: Evidence, new: Observation) -> Array:
    """A slow run gains less than a rounding error a step, so it gets longer to show it."""
    wait = jnp.maximum(_RECENT_STEPS, evidence.num_steps // 4)
    return (evidence.num_idle >= wait) | new.stalled


def _is_noise(evidence: Evidence, point: Point, errors: Array, x: PyTree) -> Array:
    """Which leaves of an idle run are zero but for rounding, in them or in others."""
    reach = point.sizes + errors
    # Neither a distant start nor a leap may loosen the test.
    unit = jnp.minimum(evidence.largest_sizes, jnp.maximum(point.size, 1))
    vanished = reach <= stopping.default_rtol(x) * unit
    # A leaf that starts at its answer, zero, has no size but what other leaves pass on.
    rounding = _NOISE_WHEN_STALLED * tree.eps(x) * point.size
    return vanished | ((reach <= rounding) & (point.sizes <= 2 * NOISE * errors))


def _is_fixed_point(evidence: Evidence, new: Observation, first: Point) -> Array:
    point, rtol = new.point, stopping.default_rtol(new.x)
    norms, sizes, rounding = point.norms, point.sizes, tree.eps(new.x) / 2 * point.sizes
    errors, is_idle = _errors(evidence, norms), _is_idle(evidence, new)

    # A residual that rounding explains will do, unless the map is too slow for that.
    noise = jnp.where(is_idle, _NOISE_WHEN_IDLE, NOISE)
    noise = jnp.where(new.stalled, _NOISE_WHEN_STALLED, noise).astype(norms.dtype)
    hidden = evidence.final_ratio * jnp.maximum(norms, rounding)
    is_exact = (norms <= noise * rounding) & (hidden <= rtol**0.5 / _MARGIN * sizes)
    is_exact |= sizes + errors <= rtol**2.5 * jnp.minimum(evidence.largest_sizes, 1)
    is_exact |= is_idle & _is_noise(evidence, point, norms, new.x)

    is_auxiliary = new.found.is_auxiliary
    if is_auxiliary is not None:  # The veto tells a leaf on a kink from one that is stuck.
        is_exact |= is_auxiliary | (norms == 0)

    def passes(spread: Array) -> Array:
        scales = jnp.minimum(sizes, spread)
        # From a warm start the residual cannot fall far. More steps must pass instead.
        is_warm = first.norm <= rtol**0.75 * jnp.minimum(point.size, spread)
        is_warm &= evidence.num_steps >= _RECENT_STEPS
        is_warm |= is_auxiliary is not None  # Then the first residual may be all theirs.
        has_fallen = (norms <= rtol * scales) & (
            is_warm | (point.norm <= rtol * first.norm)
        )
        accurate = has_fallen & (errors <= rtol**0.75 * scales)
        return (accurate | is_exact).all()

    def passes_in_full() -> Array:
        spread = leaves.spread(new.x, new.found.counts)
        return passes(spread) & ~_is_vetoed(new.found, new.stalled)

    nearly = passes(point.size) & jnp.isfinite(point.norm)
    if is_auxiliary is not None:  # Such a veto costs several steps, and may hold for long.
        before, after = (steps // _RECENT_STEPS for steps in new.span)
        nearly &= (after > before) | new.stalled
    is_costly = new.found.veto is not None
    return nearly & _only_if(nearly, passes_in_full, nearly, new.x, is_costly)


def _is_minimum(
    evidence: Evidence, new: Observation, first: Point, best: Point
) -> tuple[Evidence, Array]:
    rtol, eps = stopping.default_rtol(new.x), tree.eps(new.x)
    errors, rounding = _errors(evidence, best.norms), eps / 2 * best.sizes
    spread = _only_if(
        new.is_best, lambda: leaves.spread(new.x, new.found.counts), evidence.spread, new.x
    )
    spread = jnp.where(new.is_best, spread, evidence.spread)
    near_zero = _NEAR_ZERO * jnp.minimum(evidence.largest_sizes, 1)
    scales = jnp.minimum(best.sizes, spread) + jnp.maximum(near_zero - best.sizes, 0)

    gain, value = best.gain.astype(best.value.dtype), abs(best.value)
    flat = gain <= rtol**0.75 * value
    # If the least value is zero, a tiny change in x could gain all that is left.
    is_zero = value <= eps**2 * jnp.minimum(abs(first.value), 1)
    cannot_gain = flat | is_zero | (value <= rtol**0.5 * gain)
    is_noise = _is_idle(evidence, new) & cannot_gain & (len(errors) > 1)
    is_noise &= _is_noise(evidence, best, errors, new.x)

    small = errors <= rtol**0.75 * scales + 2 * NOISE * rounding
    # A long step that has not raised the value shows a flat direction, as in log-cosh.
    is_level = new.point.value <= best.value + NOISE * tree.eps(value) * value
    small &= ~is_level | (new.move.lengths <= rtol**0.75 * jnp.maximum(scales, best.sizes))
    settled = jnp.where((small | is_noise).all() & cannot_gain, evidence.num_settled + 1, 0)
    has_fallen = flat & (best.norm <= _DEEP_FALL * first.norm)
    passes = settled >= jnp.where(has_fallen, _STEPS_TO_CONFIRM, _RECENT_STEPS)
    close = (errors <= rtol**0.5 * scales + _NOISE_WHEN_STALLED * rounding) | is_noise
    passes |= new.stalled & close.all()

    # Far out on -log x any error seems small, but the value could still fall.
    is_far = eps / 2 * best.size > jnp.maximum(first.size, 1)
    passes &= ~(is_far & (gain > rtol**0.5 * first.value - rtol**0.5 * best.value))
    return evidence._replace(spread=spread, num_settled=settled), passes


def _only_if(
    needed: Array, compute: Callable[[], T], otherwise: T, x: PyTree, costly: bool = False
) -> T:
    """`compute()`, which is skipped if not needed, and `costly` or reading a large `x`."""
    if tree.dimension(x) < tree.LARGE and not costly:
        return compute()
    names = axes.varying_in((x, otherwise))
    branches = (lambda: axes.vary(compute(), names), lambda: axes.vary(otherwise, names))
    return lax.cond(axes.max_over_batch(needed), *branches)
