"""A ring buffer of points and their gradients, for the published methods."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import stacks, tree
from jaxrna._internal.tree import PyTree
from jaxrna.extrapolation import weights


class Records(NamedTuple):
    """The last few points, and the gradients there."""

    point_rows: PyTree
    gradient_rows: PyTree
    norms: Array  # Of the gradients.
    cosines: Array  # The Gram matrix of the normalised gradients, which cannot overflow.
    num_written: Array


def empty(params: PyTree, size: int) -> Records:
    """A buffer with room for `size` records."""
    dtype = tree.real_dtype(params)
    return Records(
        point_rows=tree.zeros(params, size),
        gradient_rows=tree.zeros(params, size),
        norms=jnp.zeros(size, dtype),
        cosines=jnp.zeros((size, size), dtype),
        num_written=jnp.zeros((), jnp.int32),
    )


def append(records: Records, point: PyTree, gradient: PyTree) -> Records:
    """Adds a record and one row of the Gram matrix, unless the gradient is not finite."""
    size = len(records.norms)
    head = records.num_written % size
    norm = tree.norm(gradient).astype(records.norms.dtype)
    finite = jnp.isfinite(norm)

    def write(stack: PyTree, row: PyTree) -> PyTree:
        old = stacks.get_row(stack, head)
        row = optax.tree.cast_like(tree.finite_or_zero(row), old)
        return stacks.set_row(stack, head, optax.tree.where(finite, row, old))

    rows, norms = write((records.gradient_rows, records.norms), (gradient, norm))
    unit = tree.combine((tree.reciprocal_or_one(norm), gradient))
    row = stacks.row_inners(rows, unit, size) / tree.one_if_zero(norms)
    cosines = records.cosines.at[head].set(row).at[:, head].set(row)
    # Only "is it full" and the position matter, so the count stays below twice the size.
    written = records.num_written + finite.astype(jnp.int32)
    return Records(
        point_rows=write(records.point_rows, point),
        gradient_rows=rows,
        norms=norms,
        cosines=jnp.where(finite, cosines, records.cosines),
        num_written=lax.select(written == 2 * size, written - size, written),
    )


def solve(
    records: Records, regularization: ArrayLike | None, tau: ArrayLike | None
) -> Array:
    """The weights of RNA or CNA. They are all zero if there is no record."""
    used = jnp.arange(len(records.norms), dtype=jnp.int32) < records.num_written
    norms = jnp.where(used, records.norms, 0)
    norms /= tree.one_if_zero(norms.max())
    gram = records.cosines * jnp.outer(norms, norms)
    root = weights.square_root(records.cosines) * norms[None]
    noise = weights.NOISE_ULPS * tree.eps(gram)
    path = weights.factorise(gram, root, noise, used.sum(dtype=jnp.int32))
    return weights.choose(path, regularization, tau, tree.eps(records.point_rows))
