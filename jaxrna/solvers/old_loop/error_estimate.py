"""How far a point may be from the solution, and what to compare that distance with."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import tree
from jaxrna._internal.packing import unpacked
from jaxrna.solvers.old_loop.success import Point, Step

_RECENT_STEPS = 10  # A method moves along its slowest direction only now and then.
# A step tells of the Jacobian near a point if it changes the residual by at most this many
# times the residual there, or if it is within this many epsilons of x.
_MAX_CHANGE = 1000
_SHORTEST_STEPS = 100


class ErrorEstimate(NamedTuple):
    """Estimates the norm of the inverse Jacobian, from below.

    Each step gives a ratio of its length to the change that it made in the residual.
    """

    ratios: Array

    @classmethod
    def start(cls, first: Point) -> "ErrorEstimate":
        """Knows nothing yet."""
        return cls(jnp.zeros(_RECENT_STEPS, first.norm.dtype))

    def after(self, step: Step, best: Point, noise: ArrayLike = 0.0) -> "ErrorEstimate":
        """Takes in a step near the best point, if its change exceeds `noise`."""
        point = step.point
        nearest = jnp.minimum(point.norm, best.norm)
        difference = optax.tree.sub(point.residual, step.last_residual)
        (change,) = tree.norms(difference, scales=tree.one_if_zero(nearest)[None])
        is_short = step.length <= _SHORTEST_STEPS * tree.eps(point.x) * point.size
        ratio = step.length / change
        usable = (
            ((change <= _MAX_CHANGE * nearest) | is_short) & (ratio > 0) & (change > noise)
        )
        return ErrorEstimate(
            jnp.where(usable, jnp.append(self.ratios[1:], ratio), self.ratios)
        )

    def of(self, point: Point) -> Array:
        """The distance from the solution: infinite until some step has told of it."""
        largest = self.ratios.max()
        return jnp.where(largest > 0, largest * point.norm, jnp.inf)


def spread(point: Point) -> Array:
    """The norm of x, or less if a leaf's entries differ by less than their size.

    Adding a constant to x cannot raise it beyond the range of the entries.
    """

    def leaf_spread(leaf: Array) -> Array:
        parts = (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,)
        ranges = [tree.widen(part.max() - part.min()) for part in parts if leaf.size]
        return jnp.asarray(sum(ranges) * leaf.size**0.5 / 2)

    spreads = tree.gathered(jax.tree.map(leaf_spread, unpacked(point.x)), point.size.dtype)
    return jnp.minimum(spreads.sum(), point.size)
