"""The numbers by which a point is judged, taken in one pass over it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import leaves, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.solver import Measurement


class Point(NamedTuple):
    """A measured point. The last three are None if an `rtol` decides on success."""

    norm: Array  # Of the residual. NaN if the point or its value is not finite.
    size: Array  # The norm of x.
    value: Any = None
    norms: Any = None  # These two hold the same for each leaf.
    sizes: Any = None
    gain: Any = None  # Σ|gᵢxᵢ|: the first-order gain from changing each xᵢ by its own size.


class Move(NamedTuple):
    """The step that led to a point."""

    movement: Array  # Its length, as a share of the norm of x.
    lengths: Any = None  # For each leaf, the norms of the changes in x and in the residual.
    changes: Any = None


def first(x: PyTree, found: Measurement, is_map: bool, by_leaf: bool) -> Point:
    """Measures the start."""
    scales = jnp.stack([tree.max_abs(found.residual), tree.max_abs(x)])
    norms, sizes = leaves.norms(found.residual, x, scales=scales, by_leaf=by_leaf)
    return _point(x, found, norms, sizes, is_map, by_leaf)


def after(
    before: tuple[PyTree, PyTree],
    x: PyTree,
    found: Measurement,
    scales: Array,
    is_map: bool,
    by_leaf: bool,
) -> tuple[Point, Move]:
    """Measures a step from a point and its residual. `scales` are roughly their norms."""
    residual, (norm, size) = found.residual, scales
    step, change = optax.tree.sub((x, residual), before)
    wanted = {"norms": (residual, norm), "sizes": (x, size)}
    if is_map:
        # An entry that is exactly at rest passes no rounding on to smaller ones, such as
        # a weight of 1e-20 that is growing.
        moving = jax.tree.map(lambda x, r: jnp.where(r == 0, 0, x), x, residual)
        wanted["moving"] = moving, size
    if by_leaf or not is_map:
        wanted["lengths"] = step, size
    if by_leaf:
        wanted["changes"] = change, norm
    trees, scales_ = zip(*wanted.values(), strict=True)
    rows = leaves.norms(*trees, scales=jnp.stack(scales_), by_leaf=by_leaf)
    got = dict(zip(wanted, rows, strict=True))

    point = _point(x, found, got["norms"], got["sizes"], is_map, by_leaf)
    if is_map:
        movement = point.norm / tree.one_if_zero(leaves.total(got["moving"]))
    else:
        movement = leaves.total(got["lengths"]) / tree.one_if_zero(point.size)
    return point, Move(movement, got.get("lengths"), got.get("changes"))


def _point(
    x: PyTree, found: Measurement, norms: Array, sizes: Array, is_map: bool, by_leaf: bool
) -> Point:
    norm, size, value = leaves.total(norms), leaves.total(sizes), found.value
    finite = jnp.isfinite(norm) & jnp.isfinite(size)
    if value is not None:
        value = tree.widen(value)
        finite &= jnp.isfinite(value)
    point = Point(jnp.where(finite, norm, jnp.nan), size, value)
    if not by_leaf:
        return point
    gain = None if is_map else tree.inner(*jax.tree.map(abs, (x, found.residual)))
    return point._replace(norms=norms, sizes=sizes, gain=gain)
