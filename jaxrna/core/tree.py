"""Linear algebra on pytrees, leaf by leaf.

This adds to `optax.tree` what the methods need: stacks of trees, norms that do not
overflow, and products that are exact about dtypes and shardings. A leaf keeps its
dtype, but is multiplied and summed in float32 or better.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike, DTypeLike

PyTree = Any

# From this size on, a leaf is bound by memory traffic, so we choose the form that moves
# the fewest bytes. Below it, the form with the fewest kernels compiles and runs faster.
_LARGE = 2**15
_MAX_UNROLLED_ROWS = 32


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


def _total(parts: PyTree, dtype: DTypeLike, shape: tuple[int, ...] = ()) -> Array:
    """Adds up one result a leaf."""
    cast = (lambda x: x) if jnp.issubdtype(dtype, jnp.complexfloating) else jnp.real
    leaves = [cast(x).astype(dtype) for x in jax.tree.leaves(parts)]
    return functools.reduce(jnp.add, leaves) if leaves else jnp.zeros(shape, dtype)


def inners(*pairs: tuple[PyTree, PyTree]) -> Array:
    """The real inner product of each pair of trees."""
    firsts, seconds = zip(*pairs, strict=True)

    def products(*leaves: Array) -> Array:
        wide = [jnp.asarray(x, widen(leaves[0]).dtype) for x in leaves]
        halves = zip(wide[: len(pairs)], wide[len(pairs) :], strict=True)
        terms = [(a.conj() * b).real for a, b in halves]
        if wide[0].size >= _LARGE:
            return jnp.stack([term.sum() for term in terms])
        return jnp.stack(terms).sum(range(1, wide[0].ndim + 1))

    parts = jax.tree.map(products, *firsts, *seconds)
    return _total(parts, real_dtype(firsts), (len(pairs),))


def inner(a: PyTree, b: PyTree) -> Array:
    """The real inner product over all leaves."""
    return inners((a, b))[0]


def row_inners(stack: PyTree, v: PyTree, rows: int) -> Array:
    """The real inner product of `v` with each row of a stack."""
    parts = jax.tree.map(lambda a, b: _contract(a, b, b.ndim), stack, v)
    return _total(parts, real_dtype(stack), (rows,))


def gram(stack: PyTree, dtype: DTypeLike) -> Array:
    """The inner products between the rows of a stack; their real parts if `dtype` is."""
    return _total(jax.tree.map(lambda a: _contract(a, a, a.ndim - 1), stack), dtype)


def max_abs(tree: PyTree) -> Array:
    """The largest modulus of any entry."""
    dtype = real_dtype(tree)
    peaks = [jnp.abs(x).max(initial=0).astype(dtype) for x in jax.tree.leaves(tree)]
    return jnp.stack([jnp.zeros((), dtype), *peaks]).max()


def square(tree: PyTree, scale: Array) -> tuple[PyTree, PyTree]:
    """The pair whose inner product is ‖tree / scale‖²."""
    unit = combine((1 / scale, jax.tree.map(widen, tree)))
    return unit, unit


def norm(tree: PyTree) -> Array:
    """The Euclidean norm, with no overflow or underflow in its square.

    This takes two passes. A loop saves one by scaling `square` with its last norm.
    """
    scale = nonzero(max_abs(tree))
    return scale * jnp.sqrt(inner(*square(tree, scale)))


def weighted_sum(weights: Array, stack: PyTree) -> PyTree:
    """Combines the rows of a stack. Half precision comes back as float32."""

    def leaf_sum(rows: Array) -> Array:
        rows = widen(rows)
        w = weights.astype(rows.dtype)
        if len(w) <= _MAX_UNROLLED_ROWS and rows.size >= _LARGE * len(w):
            # Unlike a matrix product, this fuses with whatever is added to it.
            return functools.reduce(jnp.add, (w[i] * rows[i] for i in range(len(w))))
        return jnp.tensordot(w, rows, 1, precision="highest")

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


def get_row(stack: PyTree, index: ArrayLike) -> PyTree:
    """One row of a stack."""
    return jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, index, 0, False), stack)


def offset(weights: Array, stack: PyTree, origin: PyTree) -> PyTree:
    """How far the combination of rows lies from `origin`, if the weights sum to 1.

    Subtracting first keeps large weights from magnifying the rounding in the rows.
    """
    shifted = jax.tree.map(lambda rows, x: widen(rows) - widen(x)[None], stack, origin)
    return weighted_sum(weights, shifted)


def spread(setting: PyTree, like: PyTree) -> PyTree:
    """Gives each leaf of `like` its part of `setting`: one value for all, or a pytree."""
    if isinstance(like, Array):
        return jnp.asarray(setting)
    return jax.tree.broadcast(setting, like)


def multiply(factors: PyTree, tree: PyTree) -> PyTree:
    """Multiplies entry by entry, in the dtypes of `tree`. See `spread` for `factors`."""
    return jax.tree.map(lambda x, w: combine((w, x)), tree, spread(factors, tree))
