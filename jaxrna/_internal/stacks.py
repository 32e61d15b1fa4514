"""Stacks: pytrees whose leaves hold one row for each past point, on axis 0."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike, DTypeLike

from jaxrna._internal import axes, platforms, tree
from jaxrna._internal.tree import PyTree

_MAX_UNROLLED_ROWS = 32


def _map_stacks(function: Callable[..., Any], stack: PyTree, *rest: PyTree) -> PyTree:
    """Maps `function(minor, rows, ...)`, saying which leaves are too small to matter.

    A matrix product runs faster than a sum of multiples, but takes XLA ten times longer
    to compile for each further leaf.
    """
    total = sum(rows.size for rows in jax.tree.leaves(stack))

    def apply(rows: Array, *others: Array) -> Any:
        minor = rows.size < min(tree.LARGE * len(rows), total / tree.MANY_LEAVES)
        return function(minor, rows, *others)

    return jax.tree.map(apply, stack, *rest)


def get_row(stack: PyTree, index: ArrayLike) -> PyTree:
    """One row of a stack."""

    def read(rows: Array) -> Array:
        return lax.dynamic_index_in_dim(rows, index, 0, False, allow_negative_indices=False)

    return jax.tree.map(read, stack)


@jax.jit
def _set_row(index: Array, rows: Array, new: Array) -> Array:
    return lax.dynamic_update_index_in_dim(
        rows, new.astype(rows.dtype), index, 0, allow_negative_indices=False
    )


def set_row(stack: PyTree, index: ArrayLike, row: PyTree) -> PyTree:
    """Overwrites one row of a stack, which XLA does in place."""

    def write() -> PyTree:
        return jax.tree.map(functools.partial(_set_row, index), stack, row)

    reshaped = _map_stacks(lambda minor, rows: rows.ndim > 2 and not minor, stack)
    if not any(jax.tree.leaves(reshaped)):
        return write()
    # On a CPU, XLA would fuse the write with the reshape that a matrix product needs, and
    # copy the whole stack several times. A branch that it cannot see through stops that.
    return platforms.choose(
        cpu=lambda: lax.cond(lax.optimization_barrier(True), write, lambda: stack),
        accelerator=write,
    )


def _contract(a: Array, b: Array, ndim: int) -> Array:
    """Sums conj(a) * b over the last `ndim` axes of both."""
    a = tree.widen(a)
    summed = tuple(range(a.ndim - ndim, a.ndim)), tuple(range(b.ndim - ndim, b.ndim))
    sharding = jax.typeof(b).sharding
    # Explicit mesh axes need to be told that a sum over shards is replicated.
    replicated = NamedSharding(sharding.mesh, PartitionSpec())
    return lax.dot_general(
        a.conj(),
        b.astype(a.dtype),
        (summed, ((), ())),
        precision=lax.Precision.HIGHEST,
        out_sharding=replicated if any(sharding.spec) else None,
    )


@functools.partial(jax.jit, static_argnums=0)
def _row_inners(minor: bool, rows: Array, v: Array) -> Array:
    if minor:
        terms = tree.widen(rows).conj() * v.astype(tree.widen(rows).dtype)[None]
        return terms.real.sum(range(1, rows.ndim))
    return _contract(rows, v, v.ndim).real


def row_inners(stack: PyTree, v: PyTree, rows: int) -> Array:
    """The real inner product of `v` with each row of a stack."""
    parts = _map_stacks(_row_inners, stack, v)
    return tree.gathered(parts, tree.real_dtype(stack), (rows,)).sum(0)


def cross_inners(
    a: PyTree, b: PyTree, function: Callable[[PyTree], PyTree], rows: int
) -> Array:
    """The real inner product of each row of `a` with `function` of each row of `b`."""

    # Row by row, since all the images would be a copy of the stack. On a CPU this is also
    # several times faster than one product of two such flat matrices.
    def column(_: None, v: PyTree) -> tuple[None, Array]:
        return None, row_inners(a, function(v), rows)

    def columns(unroll: bool) -> Array:
        return lax.scan(column, None, b, length=rows, unroll=unroll)[1].T

    def in_one_product() -> Array:
        images = lax.scan(lambda _, v: (None, function(v)), None, b, rows, unroll=True)[1]
        parts = jax.tree.map(lambda x, y: _contract(x, y, x.ndim - 1).real, a, images)
        return tree.gathered(parts, tree.real_dtype(a), (rows, rows)).sum(0)

    def on_accelerator() -> Array:
        # There a loop cuts the graph. Only a single, small problem can afford the copy.
        is_small = tree.dimension(b) <= rows * platforms.LAUNCH_BOUND
        return lax.cond(is_small & axes.is_alone(b), in_one_product, lambda: columns(True))

    if rows > _MAX_UNROLLED_ROWS:
        return columns(False)
    return platforms.choose(cpu=lambda: columns(False), accelerator=on_accelerator)


def gram(stack: PyTree, dtype: DTypeLike) -> Array:
    """The inner products between the rows of a stack; their real parts if `dtype` is."""
    cast = jnp.asarray if jnp.issubdtype(dtype, jnp.complexfloating) else jnp.real
    parts = jax.tree.map(lambda a: cast(_contract(a, a, a.ndim - 1)), stack)
    return tree.gathered(parts, dtype).sum(0)


@functools.partial(jax.jit, static_argnums=0)
def _weighted_sum(minor: bool, rows: Array, weights: Array, used: Array | None) -> Array:
    rows = tree.widen(rows)
    w = weights.astype(rows.dtype)
    if minor:
        return (lax.expand_dims(w, range(1, rows.ndim)) * rows).sum(0)
    if len(w) > _MAX_UNROLLED_ROWS or rows.size < tree.LARGE * len(w):
        return jnp.tensordot(w, rows, 1, precision="highest")
    # Unlike a matrix product, this fuses with whatever is added to it. In place of an
    # unused row it reads a used one again, which comes from the cache.
    index = np.arange(len(w), dtype="int32")
    sources = index if used is None else jnp.where(used, index, used.argmax())
    terms = (w[i] * get_row(rows, sources[i]) for i in range(len(w)))
    return functools.reduce(jnp.add, terms)


def weighted_sum(weights: Array, stack: PyTree, used: Array | None = None) -> PyTree:
    """Combines the rows of a stack. Half precision comes back as float32.

    Rows that are not marked as `used` must have no weight.
    """
    return _map_stacks(functools.partial(_weighted_sum, weights=weights, used=used), stack)


def offset(weights: Array, stack: PyTree, origin: PyTree) -> PyTree:
    """How far the combination of rows lies from `origin`, if the weights sum to 1.

    Subtracting first keeps large weights from magnifying the rounding in the rows.
    """
    shifted = jax.tree.map(
        lambda rows, x: tree.widen(rows) - tree.widen(x)[None], stack, origin
    )
    return weighted_sum(weights, shifted)
