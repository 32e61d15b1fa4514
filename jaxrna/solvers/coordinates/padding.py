"""The arrays that stand for the user's in the Python loop, so that sizes share a program.

Each leaf becomes a vector of one of a few lengths, filled up with zeros. Their residual is
zero, so they never move, and add nothing to any inner product. The test
of accuracy passes over entries that rest at zero.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.transforms.constraints import Box, Constraints

_SHORT_LENGTHS = 0, 1, 64, 256, 1024  # Up to here, a step's time is nearly all overhead.
# Outside these sizes, padding could change how many pairs a default method uses.
_PADDED_SIZES = range(21, 2**16 + 1)


def padded_length(size: int) -> int:
    """The length for a leaf of this size. A long one grows by less than a quarter."""
    if size <= _SHORT_LENGTHS[-1]:
        return next(length for length in _SHORT_LENGTHS if size <= length)
    unit = 2 ** (size.bit_length() - 3)
    return -(-size // unit) * unit


class Padding:
    """Converts between NumPy trees like the user's start, and the loop's own.

    Args:
        x0: The start.
        dtypes: For each leaf, the dtype in the loop.
        may_pad: Whether the method is blind to shapes. If not, only the dtypes change.
    """

    def __init__(self, x0: PyTree, dtypes: Sequence[np.dtype], may_pad: bool) -> None:
        self._leaves, self._structure = jax.tree.flatten(x0)
        sizes = [leaf.size for leaf in self._leaves]
        has_few_leaves = len(sizes) <= tree.MANY_LEAVES
        self._pads = may_pad and has_few_leaves and sum(sizes) in _PADDED_SIZES
        self._dtypes, self._lengths = dtypes, list(map(padded_length, sizes))

    def pad(self, values: PyTree, fill: float = 0) -> PyTree:
        """A copy for the loop, of a tree whose leaves broadcast to those of the start."""
        return self.pad_leaves(self._structure.flatten_up_to(values), fill)

    def pad_leaves(self, values: list[Any], fill: float = 0) -> PyTree:
        """The same, from a list with one value for each leaf."""
        if not self._pads:
            return self._structure.unflatten(map(np.array, values, self._dtypes))
        vectors = list(map(np.empty, self._lengths, self._dtypes))
        for vector, value, like in zip(vectors, values, self._leaves, strict=True):
            vector[: like.size].reshape(like.shape)[...] = value
            vector[like.size :] = fill
        return self._structure.unflatten(vectors)

    def pad_constraints(self, constraints: Constraints) -> Constraints:
        """Likewise for bounds and a penalty, which leave the padding free."""
        (lower, upper), weight = constraints
        with np.errstate(over="ignore"):
            box = Box(self.pad(lower, -np.inf), self.pad(upper, np.inf))
        return Constraints(box, None if weight is None else self.pad(weight))

    def unpad(self, x: PyTree) -> PyTree:
        """A copy for the user, of one of the loop's points."""

        def unpad(leaf: jax.Array, like: np.ndarray) -> np.ndarray:
            entries = np.asarray(leaf).ravel()[: like.size]
            return entries.reshape(like.shape).astype(like.dtype)

        return self._structure.unflatten(
            map(unpad, self._structure.flatten_up_to(x), self._leaves)
        )
