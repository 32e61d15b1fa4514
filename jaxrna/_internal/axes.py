"""Values along the axes of `vmap` and `shard_map`."""

from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrna._internal.tree import PyTree

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def _max_over_batch(x: Array) -> Array:
    return x


@_max_over_batch.def_vmap
def _reduce_batch(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    del batched
    return max_over_batch(x.max() if size else jnp.zeros((), x.dtype)), False


@jax.jit  # So that every trace holds the same equation, and has the same fingerprint.
def max_over_batch(x: Array) -> Array:
    """The maximum of a scalar over every enclosing `vmap`, as an unbatched value."""
    return _max_over_batch(x)


def in_shard_map() -> bool:
    """Whether the caller is being traced for one shard."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying(types: Iterable[Any]) -> frozenset[Any]:
    """The axes of a `shard_map` along which values of these types may differ."""
    return frozenset().union(*(t.mat.varying for t in types))


def varying_in(tree: PyTree) -> frozenset[Any]:
    """The axes of a `shard_map` along which some array in the tree may differ."""
    return varying(jax.typeof(x) for x in jax.tree.leaves(tree) if isinstance(x, Array))


def vary(tree: T, names: frozenset[Any]) -> T:
    """The same values, marked as differing along these axes of a `shard_map`.

    A loop's carry must keep its type, and these marks are part of the type. So a leaf that
    starts as a constant, and later differs between shards, has to be marked at the start.
    """

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(names - varying_in(leaf), key=str))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if names else tree
