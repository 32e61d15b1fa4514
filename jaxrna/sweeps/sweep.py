"""Runs a function over a grid of settings, as one batched program on all devices."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from jaxrna._internal import checks, staging
from jaxrna._internal.tree import PyTree
from jaxrna.sweeps import axis
from jaxrna.sweeps.results import Sweep

_AXIS = "sweep"
_PROGRESS_BATCHES = 20


def sweep(
    fn: Callable[..., PyTree],
    grid: Mapping[str, Any],
    *,
    args: tuple[Any, ...] = (),
    static: Sequence[str] = (),
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Sweep:
    """Calls `fn(*args, **point)` at every point of a grid, under `vmap`.

    The points are dealt out to the devices, which do not wait for each other within a
    batch. After `jax.distributed.initialize`, make the same call in every process; each
    gets all the results. A second call with the same `fn` compiles nothing.

    Args:
        fn: Any function that `jax.vmap` can take. It returns a pytree of arrays.
        grid: Maps each keyword of `fn` to its values: a list, or an array or a pytree of
            arrays stacked on axis 0. The sweep covers their product.
        args: Data for all points, of which each device holds one copy.
        static: The axes that cannot be traced, such as `memory_size`. Each of their values
            is compiled on its own.
        batch_size: The most points to run at once, which bounds the memory; it is rounded
            to a multiple of the devices. Default: all, or a twentieth with `progress`.
        devices: Default `jax.devices()`.
        progress: Whether to show a progress bar, which moves once a batch.

    Examples:
        >>> def run(mixing, memory_size):
        ...     method = jaxrna.anderson(memory_size, mixing=mixing)
        ...     return jaxrna.fixed_point(lambda x: x / 2 + 1, 0.0, method=method)
        >>> grid = {"mixing": [0.5, 1.0, 2.0], "memory_size": [1, 2]}
        >>> runs = jaxrna.sweep(run, grid, static=["memory_size"])
        >>> point, solution = runs.best(lambda s: s.num_evals)
        >>> print(runs.results.x.shape, point["mixing"], solution.x)
        (3, 2) 2.0 2.0
    """
    args = checks.argument_tuple(args)
    static = (static,) if isinstance(static, str) else tuple(static)
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(
            f"grid must be a dict with at least one axis, not empty; got {grid!r}."
        )
    if unknown := set(static) - set(grid):
        raise ValueError(f"static names {sorted(unknown)}, but the axes are {list(grid)}.")
    axes = {name: axis.parse(name, values, name in static) for name, values in grid.items()}
    fixed = {name: values for name, values in axes.items() if name in static}
    traced = {name: values for name, values in axes.items() if name not in static}
    shape = tuple(map(axis.length, traced.values()))
    size = math.prod(shape)

    devices = list(jax.devices() if devices is None else devices)
    checks.count("len(devices)", len(devices))
    if batch_size is None:
        batch_size = -(-size // (_PROGRESS_BATCHES if progress else 1)) + len(devices) - 1
    most = max(checks.count("batch_size", batch_size) // len(devices), 1)
    num_batches = -(-size // (most * len(devices)))
    # Batches of one size compile once, and even ones pad the least.
    width = -(-size // (num_batches * len(devices))) * len(devices)
    mesh = Mesh(np.array(devices), (_AXIS,))
    shared = _replicated(staging.hold((args, list(traced.values()))), mesh)

    parts = []
    settings = list(itertools.product(*fixed.values()))
    with tqdm(total=size * len(settings), disable=not progress, unit="point") as bar:
        for setting in settings:
            call = staging.hold((fn, tuple(traced), dict(zip(fixed, setting, strict=True))))
            for first in range(0, size, width):
                parts.append(_run_batch(call, shared, np.int32(first), width, mesh))
                if progress:
                    jax.block_until_ready(parts[-1])
                    bar.update(min(width, size - first))

    for part in parts[num_batches::num_batches]:
        checks.same_shapes(
            "fn's output", part, "that for the first static values", parts[0]
        )
    order = tuple([*fixed, *traced].index(name) for name in axes)
    whole = (*map(len, fixed.values()), *shape)
    assemble = functools.partial(_assemble, len(settings), size, whole, order)
    return Sweep(axes, jax.tree.map(assemble, *parts))


def _replicated(tree: PyTree, mesh: Mesh) -> PyTree:
    """Copies the data to each device once, rather than once a batch."""
    sharding = NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(
        lambda x: jax.device_put(jnp.asarray(x), sharding) if checks.is_concrete(x) else x,
        tree,
    )


@functools.partial(jax.jit, static_argnums=(3, 4))
def _run_batch(
    call: PyTree, shared: PyTree, first: Array, width: int, mesh: Mesh
) -> PyTree:
    def run_point(index: Array, call: PyTree, shared: PyTree) -> PyTree:
        (fn, names, fixed), (args, axes) = staging.release((call, shared))
        point = {}
        for name, values in zip(names[::-1], axes[::-1], strict=True):
            point[name] = jax.tree.map(lambda x, i=index: x[i % len(x)], values)
            index //= len(jax.tree.leaves(values)[0])
        return fn(*args, **fixed, **point)

    run = jax.vmap(run_point, (0, None, None))
    indices = first + jnp.arange(width, dtype=jnp.int32)  # Padding wraps around the grid.
    if mesh.size == 1:
        return run(indices, call, shared)
    each, every = PartitionSpec(_AXIS), PartitionSpec()
    results = jax.shard_map(
        run, mesh=mesh, in_specs=(each, every, every), out_specs=each, check_vma=False
    )(indices, call, shared)
    return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, every))


def _assemble(
    num_settings: int,
    size: int,
    shape: tuple[int, ...],
    order: tuple[int, ...],
    *batches: Array,
) -> Array:
    """Joins the batches of one leaf, drops the padding, and puts the axes in order."""
    joined = jnp.concatenate(batches)
    rest = joined.shape[1:]
    joined = joined.reshape(num_settings, len(joined) // num_settings, *rest)[:, :size]
    return jnp.moveaxis(joined.reshape(*shape, *rest), order, tuple(range(len(order))))
