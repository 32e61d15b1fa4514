"""Keeping an unknown off zero, or off a bound, unless the map itself puts it there.

In a multiplicative update such as EM's, zero is a fixed point of each weight, and a trial
that reaches it never returns. So an entry keeps its sign for as long as every image does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import control, leaves, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.legs import Ends, Point
from jaxrna.transforms.constraints import Box

_SHARE_LEFT = 0.1  # 1 - τ, in the fraction-to-the-boundary rule.
# Zero does not hold an entry that the map multiplies by more, as x → 2x + 1 does near 0.
_MAX_GROWTH = 10
_NEAR_UNDERFLOW = 0.9  # Below this power of the least float, no trial shrinks an entry.
# A leaf in which the map has changed more signs than this holds no weights. On a picture,
# each pixel that crosses zero would else hold back all the others.
_MAX_CHANGES = 16
# A weight of EM that grows by less in a step is at the edge of the support, and stays tiny.
_LEAST_GROWTH = 1e-4
# A rate of growth is steady if it changes by less than this share of itself, plus this many
# times the relative change in x, which moves the small rate of a weight in EM. Rounding
# errors in the tail of a Markov chain are not steady.
_STEADY, _SENSITIVITY = 0.1, 100


class Guard(NamedTuple):
    """What the map has not yet done, and no trial may do in its place."""

    signs: PyTree  # The sign that each entry has kept, or 0 if it is free.
    is_unclipped: Array | None  # With bounds: whether no entry has been moved onto one.
    is_active: Array  # False once a checkpoint has found that it holds nothing back.
    negligible: Array  # So much in every entry is within the rounding of their total.


def start(x: PyTree, box: Box | None) -> Guard:
    """The sign of each entry. Complex ones have none."""
    signs = jax.tree.map(
        lambda x: int(jnp.isrealobj(x)) * jnp.sign(x.real).astype("int8"), x
    )
    yes, zero = jnp.ones((), bool), jnp.zeros((), tree.real_dtype(x))
    return Guard(signs, None if box is None else yes, yes, zero)


def _signed(signs: Array, x: Array) -> Array:
    x = tree.widen(x.real)
    return signs.astype(x.dtype) * x


def _near_underflow(x: Array) -> float:
    return float(jnp.finfo(x.dtype).tiny) ** _NEAR_UNDERFLOW


def _any(flags: PyTree) -> Array:
    return tree.gathered(jax.tree.map(jnp.any, flags), bool).any()


def guarded(
    guard: Guard, box: Box | None, trial: PyTree, x: PyTree, image: PyTree, rounding: Array
) -> tuple[Guard, PyTree]:
    """The guard after the map has taken x to its image, and the trial that it allows."""
    guard = guard._replace(negligible=rounding / max(tree.dimension(x), 1))

    def applied() -> tuple[Guard, PyTree]:
        new = _after(guard, box, x, image)
        return new, fraction_to_boundary(new, box, trial, x, image)

    return control.skipping(~guard.is_active, applied, (guard, trial), x)


def _after(guard: Guard, box: Box | None, x: PyTree, image: PyTree) -> Guard:
    """Frees the entries that the map has moved to zero or beyond, unless by underflow."""

    def kept(signs: Array, x: Array, y: Array) -> Array:
        x, y = _signed(signs, x), _signed(signs, y)
        return jnp.where((y < 0) | ((y == 0) & (x > _near_underflow(x))), 0, signs)

    def is_clipped(x: Array, y: Array, lower: Array, upper: Array) -> Array:
        return ((y <= lower) | (y >= upper)) & (y != x)

    signs = jax.tree.map(kept, guard.signs, x, image)
    if box is None or guard.is_unclipped is None:
        return guard._replace(signs=signs)
    has_clipped = _any(jax.tree.map(is_clipped, x, image, *box))
    return guard._replace(signs=signs, is_unclipped=guard.is_unclipped & ~has_clipped)


def released(guard: Guard, x0: PyTree) -> Guard:
    """Frees whole leaves, if many of their entries have changed the signs that they had."""

    def counted() -> Guard:
        changes = jax.tree.map(jnp.not_equal, guard.signs, start(x0, None).signs)
        held = jax.tree.map(lambda signs: signs != 0, guard.signs)
        num_changes, num_held = leaves.sums(changes, held)
        is_free = num_changes > _MAX_CHANGES
        frees = leaves.by_entry(is_free, changes)
        signs = jax.tree.map(lambda s, frees: jnp.where(frees, 0, s), guard.signs, frees)
        is_active = _any((~is_free & (num_held > 0), guard.is_unclipped))
        return guard._replace(signs=signs, is_active=is_active)

    return control.skipping(~guard.is_active, counted, guard, x0)


def fraction_to_boundary(
    guard: Guard, box: Box | None, trial: PyTree, x: PyTree, image: PyTree
) -> PyTree:
    """image + t (trial - image), for the largest t ≤ 1 that leaves each guarded entry
    (1 - τ) of the distance to its bound that x or the image has, whichever is nearer.

    With one t for all entries the result is an affine combination of iterates, and so
    conserves what the map conserves. A map that has been clipped conserves nothing. An
    entry that falls short by a negligible amount is raised by itself, or each
    dying weight would hold back every step.
    """

    def floor(signs: Array, x: Array, y: Array) -> Array:
        room = jnp.minimum(_signed(signs, x), _signed(signs, y))
        floor = jnp.maximum(_SHARE_LEFT * room, jnp.minimum(room, _near_underflow(room)))
        return jnp.where(room >= tree.widen(abs(y)) / _MAX_GROWTH, floor, -jnp.inf)

    def raised(z: Array, signs: Array, x: Array, y: Array) -> Array:
        least = floor(signs, x, y)
        return jnp.where(
            _signed(signs, z) < least, _signed(signs, least).astype(z.dtype), z
        )

    def fraction(z: Array, y: Array, allowed: Array) -> Array:
        z, y, allowed = (tree.widen(v.real) for v in (z, y, allowed))
        is_cut = abs(allowed - z) > guard.negligible.astype(z.dtype)
        return jnp.where(is_cut, (allowed - y) / (z - y), 1).min(initial=1)

    allowed = jax.tree.map(raised, trial, guard.signs, x, image)
    if box is not None:
        allowed = optax.tree.where(
            guard.is_unclipped, within(box, allowed, x, image), allowed
        )
    fractions = jax.tree.map(fraction, trial, image, allowed)
    t = jnp.fmax(tree.gathered(fractions, tree.real_dtype(x)).min(), 0)
    return jax.tree.map(
        raised, tree.combine((t, trial), (1 - t, image)), guard.signs, x, image
    )


def within(box: Box | None, trial: PyTree, x: PyTree, image: PyTree) -> PyTree:
    """The trial, with each entry kept off its bounds by the same rule. A NaN becomes x."""

    def clip(z: Array, x: Array, y: Array, *bounds: Array) -> Array:
        def nearest(bound: Array, side: int) -> Array:
            room = jnp.minimum(side * (x - bound), side * (y - bound))
            return bound + side * _SHARE_LEFT * tree.finite_or_zero(jnp.maximum(room, 0))

        if bounds:
            z = jnp.clip(z, *map(nearest, bounds, (1, -1)))
        return jnp.where(jnp.isnan(z), x, z)

    return jax.tree.map(clip, trial, x, image, *(box or ()))


def any_grows(guard: Guard, last: Point, now: Point, ends: Ends) -> Array:
    """Whether an entry grows by a steady factor. Such an entry will not stay small."""
    moved = ends.moves.max() / ends.sizes.max()

    def grows(signs: Array, x: Array, r: Array, last_x: Array, last_r: Array) -> Array:
        rate, last_rate = (tree.widen(-(r / x).real), tree.widen(-(last_r / last_x).real))
        slack = _STEADY * rate + _SENSITIVITY * moved.astype(rate.dtype)
        # Written so that it holds at the start, where the last rate is 0 or NaN.
        is_steady = ~(abs(rate - last_rate) > slack) | (last_r == 0)
        return (signs != 0) & (rate > _LEAST_GROWTH) & is_steady

    return _any(
        jax.tree.map(grows, guard.signs, now.x, now.residual, last.x, last.residual)
    )
