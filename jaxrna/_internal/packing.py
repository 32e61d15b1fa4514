"""Many small arrays as a few, since calls and kernels have a cost for each array."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrna._internal.tree import PyTree

_MAX_PACKED_SIZE = 256  # Copying a larger leaf would cost more than passing it.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree whose small leaves are joined into one vector for each dtype."""

    vectors: dict[str, Array]
    large: list[Array]
    layout: tuple[Any, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree, max_size: int = _MAX_PACKED_SIZE) -> "Packed":
        """Packs a tree of arrays. Those sharded along explicit axes stay as they are."""
        leaves, structure = jax.tree.flatten(tree)
        parts: dict[str, list[Array]] = {}
        large, layout = [], []
        for leaf in map(jnp.asarray, leaves):
            is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            if leaf.size > max_size or is_key or any(jax.typeof(leaf).sharding.spec):
                large.append(leaf)
                layout.append(None)
            else:
                parts.setdefault(leaf.dtype.name, []).append(leaf.ravel())
                layout.append((leaf.dtype.name, leaf.shape))
        vectors = {name: jnp.concatenate(pieces) for name, pieces in parts.items()}
        return cls(vectors, large, tuple(layout), structure)

    def pack_alike(self, tree: PyTree) -> "Packed":
        """Packs a tree whose leaves broadcast to those of this one, in the same layout."""
        parts: dict[str, list[Array]] = {}
        large = []
        for leaf, place in zip(jax.tree.leaves(tree), self.layout, strict=True):
            if place is None:
                large.append(leaf)
            else:
                parts.setdefault(place[0], []).append(
                    jnp.broadcast_to(leaf, place[1]).ravel()
                )
        vectors = {name: jnp.concatenate(pieces) for name, pieces in parts.items()}
        return dataclasses.replace(self, vectors=vectors, large=large)

    def unpack(self) -> PyTree:
        """The tree that was packed."""
        large, ends = iter(self.large), dict.fromkeys(self.vectors, 0)

        def take(name: str, shape: tuple[int, ...]) -> Array:
            start = ends[name]
            ends[name] += int(np.prod(shape))
            return self.vectors[name][start : ends[name]].reshape(shape)

        leaves = [next(large) if place is None else take(*place) for place in self.layout]
        return self.structure.unflatten(leaves)


def unpacked(tree: PyTree) -> PyTree:
    """The tree that was packed, or `tree` itself if it is not packed."""
    return tree.unpack() if isinstance(tree, Packed) else tree
