"""Keeping Anderson's method to the fixed point that plain iteration would reach.

The secant step aims at the nearest fixed point, even one that repels. It then points
against the plain step, and is refused. If plain steps turn out to lead to no fixed point,
the rule is abandoned, and the method starts again from the best point without it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.transforms.secants import SecantWindow

# On a rotation the secant step is at right angles to the plain one, and is allowed.
_AGAINST_COSINE = -0.01
# After this many refusals in a row, of steps this nearly opposite to the plain one, the
# way out is clear. Reversing the secant step then doubles the distance from the repeller.
# On a slow spiral the angle is smaller, and reversing would lead away from the answer.
_REFUSALS_BEFORE_REVERSING = 4
_OPPOSITE_COSINE = -0.9
_MAX_REFUSALS = 200  # Plain iteration may circle for ever, and never diverge.
# Plain iteration counts as diverging once its residual is this many times the first one,
# if the run has also been as many times below it. If it has not, the start may lie next to
# a repeller, and a rise is only the way out. It must then rise by most of the digits.
_DIVERGENCE = 100.0


class Attraction(NamedTuple):
    """The record of refused steps."""

    best_point: PyTree  # None inside a solver, which keeps its own and goes back to that.
    least_norm: Array  # These two are of the residual, and infinite before the first.
    first_norm: Array
    num_refusals: Array
    num_in_a_row: Array
    abandoned: Array


def start(params: PyTree, keeps_point: bool = True) -> Attraction:
    """A clean record."""
    dtype = tree.real_dtype(params)
    return Attraction(
        best_point=tree.zeros(params) if keeps_point else None,
        least_norm=jnp.full((), jnp.inf, dtype),
        first_norm=jnp.full((), jnp.inf, dtype),
        num_refusals=jnp.zeros((), jnp.int32),
        num_in_a_row=jnp.zeros((), jnp.int32),
        abandoned=jnp.zeros((), bool),
    )


def in_new_units(record: Attraction, wanted: Array) -> Attraction:
    """Forgets the norms if `wanted`, since they cannot be compared with the next."""
    least, first = (
        jnp.where(wanted, jnp.inf, n) for n in (record.least_norm, record.first_norm)
    )
    return record._replace(least_norm=least, first_norm=first)


def allow_or_refuse(
    record: Attraction,
    window: SecantWindow,
    step: PyTree,
    mixing: Array,
    left_domain: Array,
) -> tuple[Attraction, Array, Array]:
    """Judges a secant step from the window's point.

    Args:
        record: The record so far.
        window: It holds the last accepted point and its residual.
        step: The step on offer.
        mixing: The plain step is minus this times the residual.
        left_domain: Whether a plain step has just given a NaN.

    Returns:
        The new record; whether the step is refused; and whether to add its reverse to the
        plain step that replaces it.
    """
    norm, eps = window.residual_norm, float(jnp.finfo(mixing.dtype).eps)
    factor = tree.reciprocal_or_one(norm)
    plain = tree.combine((-jnp.sign(mixing) * factor, window.residual))
    scaled = tree.combine((factor, step))
    along, square = tree.inners((scaled, plain), (scaled, scaled))
    refused = (along < _AGAINST_COSINE * jnp.sqrt(square)) & ~record.abandoned
    in_a_row = jnp.where(refused, record.num_in_a_row + 1, 0)
    opposite = along < _OPPOSITE_COSINE * jnp.sqrt(square)

    first = jnp.where(jnp.isfinite(record.first_norm), record.first_norm, norm)
    limit = jnp.where(_DIVERGENCE * record.least_norm < first, _DIVERGENCE, eps**-0.75)
    num_refusals = record.num_refusals + refused.astype(jnp.int32)
    hopeless = (norm / limit > first) | left_domain | (num_refusals > _MAX_REFUSALS)
    best_point = record.best_point
    if best_point is not None:
        best_point = optax.tree.where(norm < record.least_norm, window.point, best_point)
    record = Attraction(
        best_point=best_point,
        least_norm=jnp.minimum(record.least_norm, norm),
        first_norm=first,
        num_refusals=num_refusals,
        num_in_a_row=in_a_row,
        abandoned=record.abandoned | (hopeless & (num_refusals > 0)),
    )
    return record, refused, opposite & (in_a_row > _REFUSALS_BEFORE_REVERSING)
