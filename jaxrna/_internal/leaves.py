"""One number for each leaf of a pytree, also if its small leaves are packed together."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrna._internal import tree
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


def _map(function: Callable[..., Array], *trees: PyTree) -> Array:
    """Joins `function(counts, *arrays)`, which has a row for each leaf in the arrays."""
    dtype = tree.real_dtype(trees)
    arrays = zip(_counts(trees[0]), *map(jax.tree.leaves, trees), strict=True)
    parts = [function(*row).astype(dtype) for row in arrays]
    parts = parts or [function([0], *[jnp.zeros(0, dtype)] * len(trees))]
    joined = jnp.concatenate(parts)
    return jax.lax.optimization_barrier(joined) if len(parts) > tree.MANY_LEAVES else joined


def norms(*trees: PyTree, scales: Array, by_leaf: bool = True) -> Array:
    """A row for each tree, with the norm of each leaf, or else with its one whole norm.

    `scales` are roughly the whole norms: see `tree.moduli`.
    """
    if not by_leaf:
        return tree.norms(*trees, scales=scales)[:, None]

    def squares(counts: list[int], *arrays: Array) -> Array:
        if len(counts) == 1:
            return tree.inners(*((x, x) for x in arrays))[None]
        terms = jnp.stack(arrays, axis=1) ** 2
        return jax.ops.segment_sum(terms, _segments(counts), len(counts), True)

    factors = tree.reciprocal(scales)
    scaled = (tree.moduli(x, factors[i]) for i, x in enumerate(trees))
    return jnp.sqrt(_map(squares, *scaled).T) / factors[:, None]


def total(norms: Array) -> Array:
    """The norm of a tree, from those of its leaves."""
    if len(norms) == 1:
        return norms[0]
    largest = tree.one_if_zero(norms.max())
    return largest * jnp.sqrt(jnp.sum((norms / largest) ** 2))


def spread(x: PyTree, counts: Array | None = None) -> Array:
    """The norm that x would have if each entry were half the range of its leaf.

    With `counts`, each leaf is a vector of which only so many entries are not padding.
    """
    shares = 1
    if counts is not None:
        vectors = jax.tree.leaves(x)
        x = [
            jnp.where(np.arange(v.size, dtype="int32") < n, v, v[:1])
            for v, n in zip(vectors, counts, strict=True)
        ]
        lengths = np.array([max(v.size, 1) for v in vectors], tree.real_dtype(x))
        shares = jnp.sqrt(counts.astype(lengths.dtype) / lengths)

    def of_real(counts: list[int], part: Array) -> Array:
        if len(counts) == 1:
            return (part.max(initial=-jnp.inf) - part.min(initial=jnp.inf))[None]
        segments = _segments(counts), len(counts), True
        return jax.ops.segment_max(part, *segments) - jax.ops.segment_min(part, *segments)

    def of_array(counts: list[int], array: Array) -> Array:
        parts = (array.real, array.imag) if jnp.iscomplexobj(array) else (array,)
        ranges = sum(jnp.maximum(of_real(counts, tree.widen(p)), 0) for p in parts)
        return ranges * jnp.asarray(np.sqrt(counts) / 2, tree.real_dtype(array))

    return (shares * _map(of_array, x)).sum()


def count(like: PyTree) -> int:
    """How many numbers the functions here give for this tree."""
    return max(1, sum(map(len, _counts(like))))


def multiply(factors: Array, x: PyTree) -> PyTree:
    """Each leaf times its factor."""
    arrays, structure = jax.tree.flatten(x)
    products, first = [], 0
    for counts, array in zip(_counts(x), arrays, strict=True):
        index = first if len(counts) == 1 else first + _segments(counts)
        products.append(tree.combine((factors[index], array)))
        first += len(counts)
    return structure.unflatten(products)
