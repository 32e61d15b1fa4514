"""What a sweep returns."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import checks, staging
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.solution import Solution
from jaxrna.sweeps import axis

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
        table = {name: axis.labels(values)[index] for (name, values), index in axes}

        def expose(node: Any) -> Any:
            is_solution = isinstance(node, Solution)
            return {**vars(node), "success": node.success} if is_solution else node

        results = jax.tree.map(
            expose, self.results, is_leaf=lambda n: isinstance(n, Solution)
        )
        for path, leaf in jax.tree.leaves_with_path(results):
            if leaf.shape == self.shape and not axis.is_key(leaf):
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
            [name, *map(_cell, c[:_PRINTED_ROWS])] for name, c in self.columns().items()
        ]
        padded = [[x.rjust(max(map(len, column))) for x in column] for column in cells]
        axes = (f"{n} {name}" for name, n in zip(self.grid, self.shape, strict=True))
        lines = [f"Sweep of {' x '.join(axes)}", *map("  ".join, zip(*padded, strict=True))]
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


def _cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, np.floating) else str(value)
