"""Runs a function over a grid of settings, as one batched program on all devices."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from jaxrna._internal import buffers, checks, programs, sizes, staging
from jaxrna._internal.tree import PyTree
from jaxrna.sweeps import axis
from jaxrna.sweeps.results import Sweep

_AXIS = "sweep"
_PROGRESS_BATCHES = 20  # By default, so that a progress bar has something to show.
_MAX_POINTS = 2**30  # Points are numbered in int32, with room for a batch's padding.
_BYTES_PER_VALUE = 32  # Of a range: in int64, in its copies on the way, and as a result.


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
    gets all the results. Each call traces `fn` as it is now, with what it closes over,
    and compiles only if the computation differs from an earlier one.

    Inside `jax.set_mesh` or `jax.shard_map`, that mesh has the devices. Then `args` stay
    sharded as they are, and the points are not dealt out.

    Args:
        fn: Any function that `jax.vmap` can take. It returns a pytree of arrays.
        grid: Maps each keyword of `fn` to its values: a list, or an array or a pytree of
            arrays stacked on axis 0. The sweep covers their product, of at most
            2³⁰ points.
        args: Data for all points, of which each device holds one copy.
        static: The axes that cannot be traced, such as `memory_size`. Each of their values
            is compiled on its own. Such an axis may be a dict of labelled values, whose
            labels then stand for them in the result. A dict of arrays that have the same
            length is a stack, as on any axis.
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
    labelled = {name: grid[name] for name in static if axis.is_labelled(grid[name])}
    axes = _parse_grid({**grid, **{name: [*v.values()] for name, v in labelled.items()}})
    fixed = {name: axis.as_list(axes[name]) for name in axes if name in static}
    # In a tuple, a stack that is a list of arrays is not taken for a list of values.
    traced = {
        name: (axis.as_stack(name, axes[name]),) for name in axes if name not in fixed
    }
    shape = tuple(map(axis.length, traced.values()))
    size, num_settings = math.prod(shape), math.prod(map(len, fixed.values()))

    mesh = _mesh(devices)
    if batch_size is not None:
        batch_size = checks.count("batch_size", batch_size)
    width = _batch_width(size, batch_size, 1 if mesh is None else mesh.size, progress)
    if mesh is None:
        traced = {name: jax.tree.map(_unsharded, stack) for name, stack in traced.items()}
    # JAX would sort the keys of a dict, but their order numbers the points.
    data = _replicated(staging.hold((args, list(traced.items()))), mesh)

    parts, total = [], size * num_settings
    with tqdm(total=total, disable=not progress, unit="point") as bar:
        for number in range(num_settings):
            bound = functools.partial(fn, **axis.point(fixed, number))
            run_batch = _prepared(
                functools.partial(_run_batch, bound, width, mesh), data, mesh, total
            )
            for first in range(0, size, width):
                parts.append(run_batch((np.int32(first),)))
                if progress:
                    jax.block_until_ready(parts[-1])
                    bar.update(min(width, size - first))

    num_batches = len(parts) // num_settings
    for part in parts[num_batches::num_batches]:
        checks.same_shapes(
            "fn's output", part, "that for the first static values", parts[0]
        )
    order = tuple([*fixed, *traced].index(name) for name in axes)
    whole = (*map(len, fixed.values()), *shape)
    assemble = functools.partial(_assemble, num_settings, size, whole, order)
    stacked = {name: stack for name, (stack,) in traced.items() if type(stack) is not list}
    labels = {name: list(values) for name, values in labelled.items()}
    return Sweep(axes | stacked | fixed | labels, jax.tree.map(assemble, *parts))


def _parse_grid(grid: Mapping[str, Any]) -> dict[str, Any]:
    def require_room(lengths: Iterable[int]) -> None:
        reason = "split the grid, or sample it at random along one axis"
        sizes.require_at_most("The grid's size", math.prod(lengths), _MAX_POINTS, reason)

    ranges = [len(values) for values in grid.values() if isinstance(values, range)]
    require_room(ranges)
    sizes.require_memory("The grid", _BYTES_PER_VALUE * sum(ranges), "Split it")
    axes = {name: axis.parse(name, values) for name, values in grid.items()}
    require_room(map(axis.length, axes.values()))
    return axes


def _mesh(devices: Sequence[Any] | None) -> Mesh | None:
    """The mesh over which to deal out the points: none, inside one of the caller's."""
    if not jax.sharding.get_abstract_mesh().empty:
        return None
    devices = list(jax.devices() if devices is None else devices)
    checks.count("len(devices)", len(devices))
    return Mesh(np.array(devices), (_AXIS,))


def _batch_width(size: int, most: int | None, num_devices: int, progress: bool) -> int:
    """The points in each batch. Equal batches compile once, and even ones pad the least."""
    rows = -(-size // num_devices)  # The points that each device has to run.
    if most is None:
        num_batches = min(rows, _PROGRESS_BATCHES) if progress else 1
    else:
        num_batches = -(-rows // max(most // num_devices, 1))
    return -(-rows // num_batches) * num_devices


def _unsharded(x: Array) -> Array:
    """An array can be indexed only along axes that no explicit mesh axis splits."""
    return jax.reshard(x, PartitionSpec()) if any(jax.typeof(x).sharding.spec) else x


def _replicated(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Copies the data to each device once, rather than once a batch."""
    if mesh is None:
        return tree
    sharding = NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(lambda x: buffers.placed(x, sharding), tree)


def _prepared(
    run_batch: Callable[..., PyTree], data: PyTree, mesh: Mesh | None, num_points: int
) -> Callable[[tuple[Any]], PyTree]:
    """Traces a batch once. Returns a cheap call on (the number of its first point,)."""
    arrays, structure = jax.tree.flatten(data)
    like = (np.int32(0),)
    program = programs.trace(
        lambda arrays, first: run_batch(structure.unflatten(arrays), first), arrays, *like
    )
    # The results are held in batches, and again when they are joined.
    each = sum(sizes.in_bytes(x) // len(x) for x in jax.tree.leaves(program.outputs))
    sizes.require_memory(
        f"The results at {num_points:,} points",
        2 * num_points * each,
        "Return less from fn, or split the grid",
    )
    return staging.prepared(_call, like, program=_replicated(program, mesh))


def _call(first: Array, *, program: programs.Program) -> PyTree:
    return program(first)


def _run_batch(
    fn: Callable[..., PyTree], width: int, mesh: Mesh | None, data: PyTree, first: Array
) -> PyTree:
    def run_point(number: Array, data: PyTree) -> PyTree:
        args, axes = staging.release(data)
        point = axis.point(dict(axes), number)
        return fn(*args, **{name: value for name, (value,) in point.items()})

    run = jax.vmap(run_point, (0, None))
    numbers = first + jnp.arange(width, dtype=jnp.int32)  # Padding wraps around the grid.
    if mesh is None or mesh.size == 1:
        return run(numbers, data)
    each, every = PartitionSpec(_AXIS), PartitionSpec()
    dealt = _deal(width // mesh.size, mesh.size)
    results = jax.shard_map(
        run, mesh=mesh, in_specs=(each, every), out_specs=each, check_vma=False
    )(numbers[dealt], data)
    results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, every))
    return jax.tree.map(lambda x: x[jnp.argsort(dealt)], results)


def _deal(rounds: int, num_devices: int) -> Array:
    """The places in a batch, device by device. Each round gives every device one point.

    Slow points are neighbours, or recur with the length of an axis. So the device that a
    round starts at advances by the golden ratio of a full turn, which has no period.
    """
    number = jnp.arange(rounds, dtype=jnp.uint32)
    turn = (number * np.uint32(0x9E3779B9)).astype(jnp.float32) / 2.0**32
    start = (turn * num_devices).astype(jnp.int32)
    seats = (jnp.arange(num_devices, dtype=jnp.int32)[:, None] - start[None]) % num_devices
    return (number.astype(jnp.int32)[None] * num_devices + seats).ravel()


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
