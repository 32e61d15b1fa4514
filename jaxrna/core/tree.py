"""Linear algebra on pytrees, leaf by leaf.

This adds to `optax.tree` what the methods need: stacks of trees, norms that do not
overflow, and products that are exact about dtypes and shardings. A leaf keeps its
dtype, but is multiplied and summed in float32 or better.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike, DTypeLike

PyTree = Any


def as_inexact(tree: PyTree) -> PyTree:
    """Turns every leaf into a strongly typed float or complex array."""

    def convert(leaf: ArrayLike) -> Array:
        dtype = jnp.result_type(leaf)
        return jnp.asarray(leaf, dtype if jnp.issubdtype(dtype, jnp.inexact) else float)

    return jax.tree.map(convert, tree)


def _formats(tree: PyTree) -> list[Any]:
    dtypes = (jnp.result_type(leaf) for leaf in jax.tree.leaves(tree))
    inexact = (d if jnp.issubdtype(d, jnp.inexact) else float for d in dtypes)
    return [jnp.finfo(jnp.result_type(d)) for d in inexact] or [jnp.finfo("float32")]


def real_dtype(tree: PyTree) -> np.dtype:
    """The dtype of scalars and small matrices: the finest leaf's, at least float32."""
    return np.dtype(f"float{max(32, *(f.bits for f in _formats(tree)))}")


def eps(tree: PyTree) -> float:
    """The machine epsilon of the coarsest leaf."""
    return max(float(f.eps) for f in _formats(tree))


def as_real(number: ArrayLike, dtype: DTypeLike) -> Array:
    """Casts a setting, which `optax.inject_hyperparams` may have made complex."""
    return jnp.real(jnp.asarray(number)).astype(dtype)


def nonzero(x: Array) -> Array:
    """Replaces zeros and non-finite entries by 1, to make a safe divisor."""
    return jnp.where(jnp.isfinite(x) & (x != 0), x, 1)


def widen(leaf: ArrayLike) -> Array:
    """Casts half precision to float32."""
    leaf = jnp.asarray(leaf)
    return leaf.astype("float32") if leaf.dtype.itemsize < 4 else leaf


def zeros(tree: PyTree, rows: int | None = None) -> PyTree:
    """Zeros sharded like `tree`, or a stack of `rows` of them."""
    # A product takes its operand's sharding under jit; a constant would be replicated.
    blank = jax.tree.map(lambda x: x * 0, as_inexact(tree))
    if rows is None:
        return blank
    return jax.tree.map(lambda x: lax.broadcast(x, (rows,)), blank)


def combine(*terms: tuple[ArrayLike, PyTree]) -> PyTree:
    """Sums `weight * tree` over (weight, tree) terms, in the first tree's dtypes."""
    weights, trees = zip(*terms, strict=True)

    def leaf_sum(*leaves: Array) -> Array:
        dtype = widen(leaves[0]).dtype
        parts = [
            jnp.asarray(w, dtype) * jnp.asarray(x, dtype)
            for w, x in zip(weights, leaves, strict=True)
        ]
        return sum(parts[1:], parts[0]).astype(jnp.result_type(leaves[0]))

    return jax.tree.map(leaf_sum, *trees)


def _contract(a: Array, b: Array, ndim: int) -> Array:
    """Sums conj(a) * b over the last `ndim` axes of both."""
    a = widen(a)
    axes = tuple(range(a.ndim - ndim, a.ndim)), tuple(range(b.ndim - ndim, b.ndim))
    sharding = jax.typeof(b).sharding
    # Explicit mesh axes need to be told that a sum over shards is replicated.
    replicated = NamedSharding(sharding.mesh, PartitionSpec())
    return lax.dot_general(
        a.conj(),
        b.astype(a.dtype),
        (axes, ((), ())),
        precision=lax.Precision.HIGHEST,
        out_sharding=replicated if any(sharding.spec) else None,
    )


def inner(a: PyTree, b: PyTree, *, stacked: bool = False, real: bool = True) -> Array:
    """The inner product over all leaves.

    Args:
        a: A tree, or a stack of trees for one product a row.
        b: A tree, or a stack if `stacked`, which gives a matrix of products.
        stacked: Whether `b` is a stack.
        real: Whether to keep the real part alone.
    """
    dtype = real_dtype(a)

    def product(x: Array, y: Array) -> Array:
        result = _contract(x, jnp.asarray(y), jnp.ndim(y) - stacked)
        return result.real.astype(dtype) if real else result.astype(f"c{2 * dtype.itemsize}")

    products = jax.tree.leaves(jax.tree.map(product, a, b))
    return sum(products[1:], products[0]) if products else jnp.zeros((), dtype)


def max_abs(tree: PyTree) -> Array:
    """The largest modulus of any entry."""
    dtype = real_dtype(tree)
    peaks = [jnp.abs(x).max(initial=0).astype(dtype) for x in jax.tree.leaves(tree)]
    return jnp.stack([jnp.zeros((), dtype), *peaks]).max()


def norm(tree: PyTree, scale: Array | None = None) -> Array:
    """The Euclidean norm, with no overflow or underflow in its square.

    A `scale` within 1e15 of the answer, such as its last value, saves a pass.
    """
    scale = nonzero(max_abs(tree) if scale is None else scale)
    unit = combine((1 / scale, jax.tree.map(widen, tree)))
    return scale * jnp.sqrt(inner(unit, unit))


def weighted_sum(weights: Array, stack: PyTree) -> PyTree:
    """Combines the rows of a stack. Half precision comes back as float32."""

    def leaf_sum(rows: Array) -> Array:
        rows = widen(rows)
        return jnp.tensordot(weights.astype(rows.dtype), rows, 1, precision="highest")

    return jax.tree.map(leaf_sum, stack)


def set_row(stack: PyTree, index: ArrayLike, row: PyTree) -> PyTree:
    """Overwrites one row of a stack, which XLA does in place."""

    def write(rows: Array, new: Array) -> Array:
        new = jnp.asarray(new, rows.dtype)
        return lax.dynamic_update_index_in_dim(
            rows, new, index, 0, allow_negative_indices=False
        )

    return jax.tree.map(write, stack, row)


def finite_or_zero(tree: PyTree) -> PyTree:
    """Zeroes NaNs and infinities, which a weight of zero would not hide."""
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), tree)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision="highest")
