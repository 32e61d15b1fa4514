"""What a sweep returns."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import checks, staging
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.solution import Solution
from jaxrna.sweeps import axis

if TYPE_CHECKING:
    import xarray

_PRINTED_ROWS = 12
_USUAL_SCORES = (
    "The results are not numbers, so give a score that makes one of each. For solutions, "
    "the usual scores are `lambda s: jnp.where(s.success, s.num_evals, jnp.nan)`, "
    "`lambda s: s.value` and `lambda s: s.residual_norm`."
)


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
        return tuple(map(axis.length, self.grid.values()))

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
        number = int(np.flatnonzero(scores == np.nanmin(scores))[0])
        index = tuple(map(int, np.unravel_index(number, self.shape)))
        return axis.point(self.grid, number), jax.tree.map(lambda x: x[index], self.results)

    def scores(self, score: Callable[[PyTree], ArrayLike]) -> np.ndarray:
        """`score` of the result at each point, as an array of the grid's shape."""
        for _ in self.shape:
            score = jax.vmap(score)
        found = score(self.results)
        if not isinstance(found, Array | np.ndarray | np.generic | float | int):
            raise TypeError(_USUAL_SCORES)
        scores = np.asarray(found, float)
        if scores.shape != self.shape:
            each = scores.shape[len(self.shape) :]
            raise ValueError(f"score must give one number a point, got shape {each}.")
        return scores

    def select(self, /, **settings: Any) -> "Sweep":
        """The part of the sweep that has these settings, without their axes.

        A float matches up to rounding. A value that is no scalar, such as a key or a start,
        may also be given by its index.

        Examples:
            >>> runs = jaxrna.sweep(lambda a, b: a * b, {"a": [0.1, 0.5], "b": [2, 4]})
            >>> print(runs.select(a=0.5).results)
            [1. 2.]
        """
        if unknown := [name for name in settings if name not in self.grid]:
            raise ValueError(f"select names {unknown}, but the axes are {list(self.grid)}.")
        index = tuple(
            axis.index(name, values, settings[name]) if name in settings else slice(None)
            for name, values in self.grid.items()
        )
        grid = {name: values for name, values in self.grid.items() if name not in settings}
        return Sweep(grid, jax.tree.map(lambda x: x[index], self.results))

    def columns(self) -> dict[str, np.ndarray]:
        """One column for each axis and each scalar result, for `pandas.DataFrame`.

        An axis whose values are not scalars, such as keys or starts, gives their index.
        For results that are vectors, use `to_xarray`.
        """
        indices = np.indices(self.shape).reshape(len(self.shape), math.prod(self.shape))
        axes = zip(self.grid.items(), indices, strict=True)
        table = {name: axis.labels(values)[index] for (name, values), index in axes}
        for name, leaf in self._variables().items():
            if leaf.shape == self.shape and not axis.is_key(leaf):
                table[name] = np.ravel(leaf)
        return table

    def to_xarray(self) -> "xarray.Dataset":
        """A dimension for each axis, and a variable for each leaf of the results.

        Names and labels are those of `columns`. The further dimensions of a leaf `x` are
        `x_dim_0`, `x_dim_1` and so on. It needs xarray, which the `xarray` extra installs.
        """
        try:
            import xarray
        except ImportError as error:
            raise ImportError(
                "Sweep.to_xarray needs xarray. Install it, or jaxrna's `xarray` extra."
            ) from error

        def variable(name: str, leaf: Array) -> tuple[list[str], np.ndarray]:
            array = np.array(axis.as_numpy(leaf))
            own = (f"{name}_dim_{k}" for k in range(array.ndim - len(self.shape)))
            return [*self.grid, *own], array

        def coordinate(values: Any) -> np.ndarray:
            labels = axis.as_numpy(axis.labels(values))
            return labels.astype(str) if labels.dtype == object else labels  # For netCDF.

        return xarray.Dataset(
            {name: variable(name, leaf) for name, leaf in self._variables().items()},
            {name: coordinate(values) for name, values in self.grid.items()},
        )

    def _variables(self) -> dict[str, Array]:
        """The leaves of the results by name, with the success of each solution."""

        def is_solution(node: Any) -> bool:
            return isinstance(node, Solution)

        def expose(node: Any) -> Any:
            if not is_solution(node):
                return node
            fields = {f.name: getattr(node, f.name) for f in dataclasses.fields(node)}
            return fields | {"success": node.success}

        results, found = jax.tree.map(expose, self.results, is_leaf=is_solution), {}
        for path, leaf in jax.tree.leaves_with_path(results):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "result"
            found[f"result.{name}" if name in self.grid or name in found else name] = leaf
        return found

    def __repr__(self) -> str:
        if not all(
            isinstance(x, Array) and checks.is_concrete(x)
            for x in jax.tree.leaves(self.results)
        ):
            return f"Sweep(grid={self.grid}, results={self.results})"
        size = math.prod(self.shape)
        cells = [
            [name, *map(axis.text, c[:_PRINTED_ROWS])] for name, c in self.columns().items()
        ]
        padded = [[x.rjust(max(map(len, column))) for x in column] for column in cells]
        axes = (f"{n} {name}" for name, n in zip(self.grid, self.shape, strict=True))
        lines = [
            f"Sweep of {' x '.join(axes) or 'one point'}",
            *map("  ".join, zip(*padded, strict=True)),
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
