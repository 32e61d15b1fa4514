"""Weights for the leaves, so that one in large units does not hide the others.

This is diagonal equilibration, with one factor for each leaf. A leaf that is not yet right
is hidden if both its size and its residual lie far below those of another. Its weight then
rises to close the gap.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrna._internal import leaves, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.legs import Ends

_MAX_GAP = 100  # Leaves in the same units differ by less, as a primal and a dual point do.


class Units(NamedTuple):
    """The weight of each leaf. It is a power of two, which changes no digit."""

    weights: Array
    # Such a leaf gets no weight, since it would fill the history with noise.
    is_noise: Array

    @classmethod
    def start(cls, x: PyTree) -> "Units | None":
        """Equal weights, or None for a single leaf."""
        ones = jnp.ones(leaves.count(x), tree.real_dtype(x))
        return cls(ones, ones < 0) if len(ones) > 1 else None

    def after(
        self, ends: Ends, is_right: Array, is_noise: Array, is_negligible: Array
    ) -> "Units":
        """The weights for the next leg.

        Only a leaf that has had one counts as noise, and only while it `is_negligible`.
        """
        is_noise = (self.is_noise & is_negligible) | (
            is_noise & (self.weights > self.weights.min())
        )
        levels = self.weights * jnp.maximum(ends.sizes, ends.residuals)
        gaps = levels.max() / levels
        raised = jnp.ldexp(self.weights, jnp.frexp(gaps)[1] - 1)
        is_hidden = (gaps > _MAX_GAP) & jnp.isfinite(gaps * raised) & ~is_right
        is_hidden &= ends.moves <= 2 * jnp.maximum(ends.sizes, ends.residuals)
        weights = jnp.where(is_hidden, raised, self.weights)
        return Units(jnp.where(is_noise, self.weights.min(), weights), is_noise)


def weighted(weights: PyTree | None, x: PyTree) -> PyTree:
    """x times the weights, as `leaves.by_entry` gives them."""
    if weights is None:
        return x
    return jax.tree.map(lambda x, w: tree.combine((w, x)), x, weights)


def unweighted(weights: PyTree | None, x: PyTree) -> PyTree:
    """Undoes `weighted`."""
    return weighted(jax.tree.map(jnp.reciprocal, weights), x)
