"""The two reasons for which `minimize` starts again from its best point."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.transforms.rna.states import RescaledRNAState, RNAState

# A run is at rest once this many accepted values differ by at most this share of their
# height above the lowest point. In a curved valley they fall faster, and the rise pays.
_VALUES_AT_REST, _SHARE_AT_REST = 5, 1e-3
# Of the way back to the start. The value must change by more than noise.
_SHARE_INSIDE = 0.01


def restarted(state: Any, is_due: Array) -> Any:
    """The state of `rna` with an empty window. Another method goes on as it is."""
    return (
        state.restarted(is_due) if isinstance(state, RNAState | RescaledRNAState) else state
    )


def rests_above(state: Any, least: Array) -> Array:
    """Whether `rna` has come to rest in a well above the lowest point.

    It accepts steps that rise, and going back when they have not paid is the watchdog
    technique of Chamberlain, Powell, Lemaréchal and Pedersen (1982).
    """
    if not isinstance(state, RNAState | RescaledRNAState):
        return jnp.zeros((), bool)
    base = state if isinstance(state, RNAState) else state.base
    eps, least = tree.eps((least, base.objective)), least.astype(base.objective.dtype)
    height = base.objective - least
    is_at_rest = abs(base.excesses[-_VALUES_AT_REST:]).max() < _SHARE_AT_REST * height
    # Less than this may be noise, as in the residuals of a polynomial fit.
    return is_at_rest & (height > eps**0.5 * abs(least))


def inside(x: PyTree, x0: PyTree, is_level: PyTree, wanted: Array) -> tuple[PyTree, Array]:
    """A point just inside the bounds that have a slope of 0, and whether there is one.

    Such a bound may be a maximum, as zero is for a variance that is written as a square.
    """

    def moved(x: Array, x0: Array, is_level: Array) -> Array:
        return jnp.where(is_level & wanted, x + _SHARE_INSIDE * (x0 - x), x)

    point = jax.tree.map(moved, x, x0, is_level)
    differs = jax.tree.map(lambda a, b: (a != b).any(), point, x)
    return point, tree.gathered(differs, bool).any()
