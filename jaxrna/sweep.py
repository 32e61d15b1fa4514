"""Runs a function over a grid of settings, as one batched program on all devices."""

import dataclasses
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
from jax.typing import ArrayLike
from tqdm.auto import tqdm

from jaxrna.core import checks, staging
from jaxrna.core.tree import PyTree
from jaxrna.solvers.solution import Solution

_AXIS = "sweep"
_PROGRESS_BATCHES = 20
_PRINTED_ROWS = 12


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """The result of `sweep`, as a pytree. Print it for a table.

    Attributes:
        grid: The values of each axis, in order.
        results: What the function returned, with one leading axis for each of them.
    """

    grid: dict[str, Any]
    results: PyTree

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the axes."""
        return tuple(map(_length, self.grid.values()))

    def best(
        self, score: Callable[[PyTree], ArrayLike] = lambda result: result
    ) -> tuple[dict[str, Any], PyTree]:
        """The settings with the lowest score, and their result. A NaN never wins.

        A solve that failed still has a value and a count. To pass over it, score it as
        NaN: `lambda s: jnp.where(s.success, s.num_evals, jnp.nan)`.

        Args:
            score: Maps the result at one point to a number.
        """
        scores = self.scores(score)
        if np.isnan(scores).all():
            raise ValueError("Every score is NaN, so no point is best.")
        index = tuple(np.argwhere(scores == np.nanmin(scores))[0].tolist())
        point = {k: _take(v, i) for (k, v), i in zip(self.grid.items(), index, strict=True)}
        return point, jax.tree.map(lambda x: x[index], self.results)

    def scores(self, score: Callable[[PyTree], ArrayLike]) -> np.ndarray:
        """`score` of the result at each point, as an array of the grid's shape."""
        for _ in self.shape:
            score = jax.vmap(score)
        scores = np.asarray(score(self.results), float)
        if scores.shape != self.shape:
            found = scores.shape[len(self.shape) :]
            raise ValueError(f"score must give one number a point, got shape {found}.")
        return scores

    def columns(self) -> dict[str, np.ndarray]:
        """One column for each axis and each scalar result, for `pandas.DataFrame`.

        An axis whose values are not scalars, such as keys or starts, gives their index.
        """
        indices = np.indices(self.shape).reshape(len(self.shape), -1)
        axes = zip(self.grid.items(), indices, strict=True)
        table = {name: _labels(values)[index] for (name, values), index in axes}

        def expose(node: Any) -> Any:
            is_solution = isinstance(node, Solution)
            return {**vars(node), "success": node.success} if is_solution else node

        results = jax.tree.map(
            expose, self.results, is_leaf=lambda n: isinstance(n, Solution)
        )
        for path, leaf in jax.tree.leaves_with_path(results):
            if leaf.shape == self.shape and not _is_key(leaf):
                name = jax.tree_util.keystr(path, simple=True, separator=".") or "result"
                table[f"result.{name}" if name in table else name] = np.ravel(leaf)
        return table

    def __repr__(self) -> str:
        if not all(
            isinstance(x, Array) and checks.is_concrete(x)
            for x in jax.tree.leaves(self.results)
        ):
            return f"Sweep(grid={self.grid}, results={self.results})"
        size = math.prod(self.shape)
        cells = [
            [
                name,
                *(
                    f"{x:.4g}" if isinstance(x, float) else str(x)
                    for x in column[:_PRINTED_ROWS].tolist()
                ),
            ]
            for name, column in self.columns().items()
        ]
        padded = [
            [cell.rjust(max(map(len, column))) for cell in column] for column in cells
        ]
        axes = " x ".join(
            f"{n} {name}" for name, n in zip(self.grid, self.shape, strict=True)
        )
        lines = [
            f"Sweep of {axes}",
            *("  ".join(row) for row in zip(*padded, strict=True)),
        ]
        if size > _PRINTED_ROWS:
            lines.append(f"... and {size - _PRINTED_ROWS} more; see columns()")
        return "\n".join(lines)


# JAX would sort a dict's keys, but their order is that of the results' axes.
jax.tree_util.register_pytree_node(
    Sweep,
    lambda runs: (
        (staging.hold(list(runs.grid.values())), runs.results),
        tuple(runs.grid),
    ),
    lambda names, parts: Sweep(
        dict(zip(names, staging.release(parts[0]), strict=True)), parts[1]
    ),
)


def _length(values: Any) -> int:
    """An axis is a list of values, or a pytree of them stacked."""
    return len(values if isinstance(values, list) else jax.tree.leaves(values)[0])


def _take(values: Any, index: Any) -> Any:
    return (
        values[index]
        if isinstance(values, list)
        else jax.tree.map(lambda x: x[index], values)
    )


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _labels(values: Any) -> np.ndarray:
    if isinstance(values, list):
        plain = all(np.isscalar(v) or v is None for v in values)
    else:
        plain = (
            isinstance(values, Array | np.ndarray)
            and values.ndim == 1
            and not _is_key(values)
        )
    return np.asarray(values) if plain else np.arange(_length(values))


def _axis(name: str, values: Any, static: bool) -> Any:
    if isinstance(values, range) or type(values) in (list, tuple):
        values = list(values)
    elif any(jnp.shape(x) == () for x in jax.tree.leaves(values) or [0]):
        raise TypeError(
            f"grid[{name!r}] must be a list or an array of values, got {values!r}."
        )
    if not _length(values):
        raise ValueError(f"grid[{name!r}] is empty. Give it at least one value.")
    if static:
        return values if isinstance(values, list) else values.tolist()
    if not isinstance(values, list):
        return values
    try:
        return jax.tree.map(_stack, *values)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"The values of grid[{name!r}] cannot be stacked into arrays. If they are not "
            f"numbers of one shape, pass static=({name!r},)."
        ) from error


def _stack(*leaves: Any) -> Array:
    return (
        jnp.stack(leaves) if isinstance(leaves[0], Array) else jnp.asarray(np.array(leaves))
    )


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
    axes = {name: _axis(name, values, name in static) for name, values in grid.items()}
    fixed = {name: values for name, values in axes.items() if name in static}
    traced = {name: values for name, values in axes.items() if name not in static}
    shape = tuple(map(_length, traced.values()))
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
