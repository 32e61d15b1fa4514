"""Weights for the leaves, so that one in large units does not hide the others.

A leaf is hidden if both its size and its residual are far below those of another. Its
weight then rises to close the smaller gap. The history holds weighted vectors, so each
change of weights clears it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrna._internal import leaves, tree
from jaxrna._internal.tree import PyTree

_MAX_GAP = 30  # Leaves in the same units differ by less, as a primal and a dual point do.
# A leaf such as 1 - sum(p) is all rounding, and would fill the history with noise. It is
# within this many epsilons of the largest, and still changes wholly after so many steps.
_NOISE = 200
_STEPS_TO_SETTLE = 10


class Units(NamedTuple):
    """The weight of each leaf. A power of two changes no digit."""

    weights: Array
    recent_norms: Array  # Of the residual, which in coupled leaves vanishes by turns.
    is_noise: Array
    num_steps: Array  # Since the weights changed.


def start(x: PyTree) -> Units | None:
    """Equal weights, or None for a single leaf."""
    if leaves.count(x) == 1:
        return None
    ones = jnp.ones(leaves.count(x), tree.real_dtype(x))
    return Units(ones, 0 * ones, ones < 0, jnp.zeros((), jnp.int32))


def weighted(units: Units | None, x: PyTree) -> PyTree:
    """Each leaf times its weight."""
    return x if units is None else leaves.multiply(units.weights, x)


def unweighted(units: Units | None, x: PyTree) -> PyTree:
    """Undoes `weighted`."""
    return x if units is None else leaves.multiply(1 / units.weights, x)


def balance(
    units: Units | None, x: PyTree, residual: PyTree, size: Array, norm: Array
) -> tuple[Units | None, Array]:
    """The weights after a step, and whether they have changed.

    Args:
        units: The weights so far.
        x: The new point, weighted.
        residual: Its residual, weighted.
        size: The norm of x.
        norm: The norm of the residual, or NaN if the point was rejected.
    """
    if units is None:
        return None, jnp.zeros((), bool)
    accepted, eps = jnp.isfinite(norm), tree.eps(x)
    both = leaves.norms(x, residual, scales=tree.one_if_zero(jnp.stack([size, norm])))
    sizes, norms = both / units.weights[None]

    def gap(levels: Array) -> Array:
        levels = units.weights * levels
        return levels.max() / levels

    recent = jnp.maximum(norms, units.recent_norms / 2)
    gaps = jnp.minimum(gap(jnp.maximum(sizes, norms)), gap(recent))
    is_hidden = (gaps > _MAX_GAP) & (recent > _NOISE * eps * sizes) & ~units.is_noise
    is_noise = (sizes < _NOISE * eps * sizes.max()) & (norms > sizes / 2)
    is_noise &= (units.weights > 1) & (units.num_steps >= _STEPS_TO_SETTLE)
    raised = jnp.ldexp(units.weights, jnp.frexp(tree.one_if_zero(gaps))[1] - 1)
    weights = jnp.where(is_noise, 1, jnp.where(is_hidden, raised, units.weights))
    changed = accepted & (is_hidden | is_noise).any() & jnp.isfinite(weights).all()
    return Units(
        weights=jnp.where(changed, weights, units.weights),
        recent_norms=jnp.where(accepted, recent, units.recent_norms),
        is_noise=units.is_noise | (changed & is_noise),
        num_steps=jnp.where(changed, 0, units.num_steps + 1),
    ), changed
