"""One number for each leaf of a pytree, also if its small leaves are packed together."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrna._internal import platforms, tree
from jaxrna._internal.packing import Packed
from jaxrna._internal.tree import PyTree


def _counts(like: PyTree) -> list[list[int]]:
    """For each array in `like`, the sizes of the leaves that it holds."""
    if not isinstance(like, Packed):
        return [[leaf.size] for leaf in jax.tree.leaves(like)]
    places = [place for place in like.layout if place is not None]
    joined = [
        [math.prod(shape) for dtype, shape in places if dtype == name]
        for name in sorted(like.vectors)
    ]
    return joined + [[leaf.size] for leaf in like.large]


def _segments(counts: list[int]) -> np.ndarray:
    return np.repeat(np.arange(len(counts), dtype="int32"), counts)


def _padded(joined: Array, counts: list[int], padding: float) -> Array:
    """The rows of each leaf along a new axis, padded to the number that the largest has."""
    ends = jnp.asarray(np.cumsum([0, *counts]), "int32")[:, None]
    rows = ends[:-1] + jnp.arange(max(counts), dtype="int32")[None]
    return jnp.where(
        (rows < ends[1:])[..., None], joined.take(rows, 0, mode="clip"), padding
    )


def _map(function: Callable[..., Array], *trees: PyTree) -> Array:
    """Joins `function(counts, *arrays)`, which has a row for each leaf in the arrays."""
    dtype = tree.real_dtype(trees)
    arrays = zip(_counts(trees[0]), *map(jax.tree.leaves, trees), strict=True)
    parts = [function(*row).astype(dtype) for row in arrays]
    parts = parts or [function([0], *[jnp.zeros(0, dtype)] * len(trees))]
    joined = jnp.concatenate(parts)
    return jax.lax.optimization_barrier(joined) if len(parts) > tree.MANY_LEAVES else joined


def total(norms: Array) -> Array:
    """The norm of a tree, from those of its leaves."""
    if len(norms) == 1:
        return norms[0]
    largest = tree.one_if_zero(norms.max())
    return largest * jnp.sqrt(jnp.sum((norms / largest) ** 2))


def spread(x: PyTree, counts: PyTree = None) -> Array:
    """The norm that x would have if each entry were half the range of its leaf.

    `counts` may have a flag for each entry, false for those to pass over.
    """
    counts = jax.tree.map(jnp.isfinite, x) if counts is None else counts

    def side(part: str, sign: int) -> PyTree:
        def of_leaf(x: Array, counts: Array) -> Array:
            return jnp.where(counts, sign * getattr(tree.widen(x), part), -jnp.inf)

        return jax.tree.map(of_leaf, x, counts)

    is_complex = any(map(jnp.iscomplexobj, jax.tree.leaves(x)))
    parts = ("real", "imag") if is_complex else ("real",)
    ranges = maxima(*(side(part, sign) for part in parts for sign in (1, -1))).sum(0)
    roots = jnp.sqrt(sums(counts)[0].astype(ranges.dtype))
    return (jnp.maximum(ranges, 0) * roots).sum() / 2


def count(like: PyTree) -> int:
    """How many numbers the functions here give for this tree."""
    return max(1, sum(map(len, _counts(like))))


def eps(like: PyTree) -> np.ndarray:
    """The machine epsilon of each leaf."""
    each = list(map(tree.eps, jax.tree.leaves(like)))
    return (
        np.repeat(each, list(map(len, _counts(like)))) if each else np.array([tree.eps(())])
    )


def by_entry(numbers: Array, like: PyTree) -> PyTree:
    """One number for each leaf, as a tree whose arrays broadcast to those of `like`."""
    parts, first = [], 0
    for counts in _counts(like):
        parts.append(numbers[first if len(counts) == 1 else first + _segments(counts)])
        first += len(counts)
    return jax.tree.structure(like).unflatten(parts)


def sums(*trees: PyTree) -> Array:
    """A row for each tree of real arrays, with the sum of each leaf."""
    return _reduced(jnp.sum, jax.ops.segment_sum, 0, trees)


def maxima(*trees: PyTree) -> Array:
    """A row for each tree of real arrays, with the largest entry of each leaf."""
    return _reduced(jnp.max, jax.ops.segment_max, -np.inf, trees)


def norms(*trees: PyTree) -> Array:
    """A row for each tree, with the norm of each leaf, whatever the units of the others."""
    moduli = jax.tree.map(lambda x: abs(tree.widen(x)), trees)
    factors = tree.reciprocal_or_one(maxima(*moduli))
    scaled = [tree.multiply(by_entry(factors[i], x), x) for i, x in enumerate(moduli)]
    return jnp.sqrt(sums(*jax.tree.map(jnp.square, scaled))) / factors


def _reduced(
    whole: Callable[..., Array],
    by_segment: Callable[..., Array],
    initial: float,
    trees: tuple[PyTree, ...],
) -> Array:
    dtype = tree.real_dtype(trees)

    def of_arrays(counts: list[int], *arrays: Array) -> Array:
        arrays = tuple(x.astype(dtype) for x in arrays)
        if len(counts) == 1 and arrays[0].size >= tree.LARGE:
            return jnp.stack([whole(x) for x in arrays])[None]
        if len(counts) == 1:
            axes = range(1, arrays[0].ndim + 1)
            return whole(jnp.stack(arrays), axes, initial=initial)[None]
        if len(counts) > tree.MANY_LEAVES:
            return platforms.choose(
                jnp.stack(arrays, 1),
                cpu=lambda x: by_segment(x, _segments(counts), len(counts), True),
                # There a scatter adds in no fixed order, so two runs would round apart.
                accelerator=lambda x: whole(
                    _padded(x, counts, initial), 1, initial=initial
                ),
            )
        # A scatter compiles and runs more slowly than a few masked passes.
        numbers = np.arange(len(counts), dtype="int32")
        masks = jnp.asarray(_segments(counts))[None] == numbers[:, None]
        masked = jnp.where(masks[:, None], jnp.stack(arrays)[None], initial)
        return whole(masked, 2, initial=initial)

    return _map(of_arrays, *trees).T
