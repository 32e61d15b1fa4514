"""The first gain, from a finite difference of F."""

import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxrna._internal import control, rounding, tree
from jaxrna._internal.tree import PyTree
from jaxrna.transforms.constraints import Box

# A start at 0 tells nothing of the units of x. So a move that changes nothing is made
# longer by this factor, and one that leaves the domain on both sides shorter.
_STRETCH, _MAX_MOVES = 1000, 12
# In units of ‖x0‖. Where a large system levels off, as tanh does, its slope at the start
# may ask for a step beyond the first. The secant across the second then has a say too.
_FAR_STEP, _LONG_MOVE = 10, 2


def first_gain(
    residual_at: Callable[[PyTree], PyTree], x0: PyTree, box: Box | None
) -> tuple[Array, Array]:
    """sign(ΔxᵀΔr) ‖Δx‖ / ‖Δr‖ for a short move along r, and the evaluations it took.

    The difference is central, since the square of a tiny concentration, times a huge rate,
    can outweigh the slope even across so short a move. If the first step would go far, a
    long move follows, and the smaller gain is taken, with the sign of the short move.
    """
    first, eps = residual_at(x0), tree.eps(x0)
    size, norm = tree.one_if_zero(tree.norm(x0)), tree.norm(first)
    stretch = rounding.within_precision(_STRETCH, x0)
    direction = tree.combine((tree.reciprocal_or_one(norm), first))

    def end_at(length: Array) -> tuple[PyTree, PyTree]:
        x = tree.combine((1, x0), (length, direction))
        x = x if box is None else box.clip(x)
        residual = residual_at(x)
        is_finite = jnp.isfinite(tree.max_abs(residual))
        return optax.tree.where(is_finite, (x, residual), (x0, first))

    def secant(a: tuple[PyTree, PyTree], b: tuple[PyTree, PyTree]) -> tuple[Array, Array]:
        """The gain between two points, or 0 if it is not clear, and their distance."""
        dx, dr = optax.tree.sub(a, b)
        run, rise = tree.norms(dx, dr)
        along = tree.inner(tree.combine((tree.reciprocal_or_one(run), dx)), dr)
        gain = jnp.where(along < 0, -run, run) / rise
        is_clear = rise > rounding.clear_share(rounding.CLEAR_CHANGE, x0) * norm
        return jnp.where(is_clear, gain, 0), run

    def gain_across(length: Array) -> tuple[Array, Array]:
        ends = lax.map(end_at, length * np.array([1, -1], length.dtype))
        ahead, behind = (jax.tree.map(operator.itemgetter(i), ends) for i in (0, 1))
        gain, run = secant(ahead, behind)
        # At a turning point of F, only a one-sided difference shows a slope.
        return jnp.where(gain == 0, secant(behind, (x0, first))[0], gain), run

    def move(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A gain of 0 is not known yet, and a length of 0 ends the search."""
        count, length, known = search
        gain, run = gain_across(length)
        smaller = jnp.where(gain == 0, known, jnp.clip(known, -abs(gain), abs(gain)))
        length = jnp.select(
            [known != 0, gain == 0, abs(gain) * norm > _FAR_STEP * size],
            [0, length * jnp.where(run > 0, stretch, 1 / stretch), _LONG_MOVE * size],
            default=0,
        )
        return count + 1, length, jnp.where(known == 0, gain, smaller)

    def goes_on(search: tuple[Array, Array, Array]) -> Array:
        return (search[0] < _MAX_MOVES) & (search[1] > 0) & (norm > 0) & (norm < jnp.inf)

    start = jnp.int32(0), eps**0.5 * size, jnp.zeros_like(size)
    count, _, gain = control.while_loop(goes_on, move, start, reads=x0)
    blind = size * tree.reciprocal_or_one(norm)
    return tree.one_if_zero(jnp.where(gain == 0, blind, gain)), 1 + 2 * count
