"""Values along the axes of `vmap` and `shard_map`."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxrna._internal import platforms
from jaxrna._internal.tree import PyTree

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def _max_over_batch(x: Array) -> Array:
    return x


@_max_over_batch.def_vmap
def _reduce_batch(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    del batched
    return max_over_batch(x.max(0) if size else jnp.zeros(x.shape[1:], x.dtype)), False


@jax.jit  # So that every trace holds the same equation, and has the same fingerprint.
def max_over_batch(x: Array) -> Array:
    """The maximum over every enclosing `vmap`, as an unbatched value."""
    return _max_over_batch(x)


@jax.custom_batching.custom_vmap
def _true_unless_batched(flag: Array) -> Array:
    return flag | True


@_true_unless_batched.def_vmap
def _keep_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    del size
    return flag, batched[0]


@jax.jit
def true_unless_batched(flag: Array) -> Array:
    """A flag that holds for some element. Outside `vmap`, XLA then drops its selects."""
    return _true_unless_batched(flag)


@jax.custom_batching.custom_vmap
def _unless_batched(tree: T, _: T) -> T:
    return tree


@_unless_batched.def_vmap
def _take_other(size: int, batched: list[Any], tree: T, other: T) -> tuple[T, Any]:
    del size, tree
    return other, batched[1]


@jax.jit
def zeros_if_batched(tree: T) -> T:
    """The tree or, if a `vmap` runs over any of its leaves, zeros with no batch axis."""
    return _unless_batched(tree, jax.tree.map(jnp.zeros_like, tree))


def is_alone(tree: PyTree) -> Array:
    """Whether no `vmap` runs over any leaf. XLA takes it as a constant."""
    return zeros_if_batched((jnp.ones((), bool), lax.stop_gradient(tree)))[0]


def in_one_graph(*args: Any, usual: Callable[..., T], uncut: Callable[..., T]) -> T:
    """`usual(*args)`, or on an accelerator `uncut`, which has no library call or loop.

    A batch keeps `usual`. It shares the cost of a cut, and `uncut` has more to compute.
    """

    def on_accelerator(*args: Any) -> T:
        return lax.cond(is_alone(args), uncut, usual, *args)

    return platforms.choose(*args, cpu=usual, accelerator=on_accelerator)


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
    """The same values, marked as differing along these axes of a `shard_map`."""

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(names - varying_in(leaf), key=str))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if names else tree


def on_mesh(tree: T) -> T:
    """The same values, each with the current mesh in its type, if that has explicit axes.

    Without it, JAX cannot give a leaf of a loop's carry a batch axis that is sharded.
    """

    def place(leaf: Any) -> Any:
        return jax.reshard(leaf, jax.P()) if jax.typeof(leaf).sharding.mesh.empty else leaf

    is_explicit = jax.sharding.get_abstract_mesh().explicit_axes
    return jax.tree.map(place, tree) if is_explicit else tree


def can_gather(arrays: list[Array]) -> bool:
    """Whether the rows of these arrays can be put in an order computed from them.

    Not if they may be split over a mesh, since rows would cross devices. A type with no
    mesh proves nothing: the `in_shardings` of `jit` leave no mark there. Nor if some vary
    in a `shard_map` and others do not, since the new order would make them all vary.
    """
    is_hidden = jax.device_count() > 1 and all(mesh.empty for mesh in _meshes(arrays))
    is_split = is_hidden or spans_devices(arrays)
    return not is_split and len({jax.typeof(x).mat.varying for x in arrays}) == 1


def spans_devices(tree: PyTree) -> bool:
    """Whether the present mesh, or one in these arrays' types, may split them."""
    return any(
        length > 1 and name not in mesh.manual_axes
        for mesh in _meshes(tree)
        for name, length in mesh.shape.items()
    )


def _meshes(tree: PyTree) -> set[Any]:
    own = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree))
    return {jax.sharding.get_abstract_mesh(), *own}


def coupled_shards(loop: Jaxpr, running: Array) -> tuple[Any, ...]:
    """The axes of a `shard_map` whose shards must leave this loop together, but might not.

    A collective waits for ever for a shard that has left. If the types show that shards
    decide apart, this raises. With `check_vma=False` they show nothing.
    """
    if not in_shard_map():
        return ()
    names = set(_collective_axes(loop)) & set(jax.sharding.get_abstract_mesh().manual_axes)
    if split := names & varying_in(running):
        raise ValueError(
            f"In shard_map, the function has a collective over {sorted(split, key=str)}, "
            "but its unknowns or its outputs differ between those shards. Each shard would "
            "stop by itself, and leave the others waiting. To split one problem over "
            "devices, call the solver outside shard_map, on sharded arrays; the function "
            "may use shard_map inside. For separate problems, take collectives beforehand."
        )
    return tuple(n for n in sorted(names, key=str) if not varying_in(lax.axis_index(n)))


def _collective_axes(jaxpr: Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        named = {getattr(effect, "name", None) for effect in equation.effects}
        if inner := list(jaxprs_in_params(equation.params)):
            yield from (
                name for j in inner for name in _collective_axes(j) if name in named
            )
        elif equation.primitive.name != "axis_index":
            yield from named
