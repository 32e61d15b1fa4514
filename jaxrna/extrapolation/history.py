"""A recorded run of an iteration."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import axes, buffers, checks, control, sizes, stacks, staging, tree
from jaxrna._internal.tree import PyTree


@jax.tree_util.register_pytree_with_keys_class
class History:
    """Points, and what one step of an iteration made of each. A pytree.

    Args:
        inputs: A pytree whose leaves are stacked on axis 0.
        outputs: The same for the results: `outputs[i] = step(inputs[i])`.
    """

    def __init__(self, inputs: PyTree, outputs: PyTree) -> None:
        checks.same_shapes("outputs", outputs, "inputs", inputs)
        _length("inputs", inputs, 1)
        self.inputs: PyTree = tree.as_inexact(inputs)
        self.outputs: PyTree = tree.as_inexact(outputs)

    @classmethod
    def from_iterates(cls, iterates: Sequence[PyTree] | PyTree) -> "History":
        """The history of consecutive iterates x0, x1, ..., xN.

        Args:
            iterates: A list or tuple of pytrees, such as checkpoints. Anything else is
                taken as stacked already: one array, or a dict of them.
        """
        if type(iterates) in (list, tuple) and iterates:
            for i, iterate in enumerate(iterates):
                checks.same_shapes(f"iterates[{i}]", iterate, "iterates[0]", iterates[0])
            iterates = jax.tree.map(lambda *xs: jnp.stack(xs), *tree.as_inexact(iterates))
        _length("iterates", iterates, 2)
        return cls(*(jax.tree.map(lambda x, s=s: x[s], iterates) for s in np.s_[:-1, 1:]))

    def __len__(self) -> int:
        return _length("inputs", self.inputs, 1)

    def __repr__(self) -> str:
        return f"History(inputs={self.inputs!r}, outputs={self.outputs!r})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, PyTree]], None]:
        key = jax.tree_util.GetAttrKey
        return [(key("inputs"), self.inputs), (key("outputs"), self.outputs)], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[PyTree]) -> "History":
        history = object.__new__(cls)  # JAX rebuilds trees of things that are no arrays.
        history.inputs, history.outputs = children
        return history


def _length(name: str, stack: PyTree, minimum: int) -> int:
    lengths = {(*jnp.shape(leaf), 0)[0] for leaf in jax.tree.leaves(stack)}
    if len(lengths) != 1 or min(lengths) < minimum:
        raise ValueError(
            f"{name} must stack the same number of points, at least {minimum}, on axis 0 "
            f"of every leaf; got shapes {jax.tree.map(jnp.shape, stack)}."
        )
    return min(lengths)


def record(
    step: Callable[..., PyTree],
    x0: PyTree,
    num_steps: int,
    *,
    args: tuple[Any, ...] = (),
    momentum: ArrayLike | optax.Schedule = 0.0,
    stride: int = 1,
    combination: ArrayLike | None = None,
) -> History:
    """Runs `x[k+1] = step(y[k], *args)` from `y[0] = x0`, and keeps the pairs.

    Args:
        step: The iteration.
        x0: The start, any pytree.
        num_steps: The steps to run.
        args: More arguments for `step`.
        momentum: The β in `y[k+1] = x[k+1] + β * (x[k+1] - x[k])`, or a schedule of k.
        stride: Keeps only `(y[k], x[k+stride])` for k = 0, stride, ..., which records a
            power of the iteration. Steps that would not complete a pair are not run.
        combination: In place of momentum, an upper-triangular matrix of at least
            `num_steps` columns, each summing to 1: `y[k]` is `[x[0], ..., x[k]]` times
            column k.

    Examples:
        >>> history = jaxrna.record(lambda x: x / 2 + 1, 0.0, 3)
        >>> print(history.inputs, history.outputs)
        [0.  1.  1.5] [1.   1.5  1.75]
    """
    stride = checks.count("stride", stride)
    num_pairs = checks.count("num_steps", num_steps, stride) // stride
    if combination is not None:
        _check_combination(combination, num_steps, momentum)
        combination = jnp.asarray(buffers.copied(combination))
    return _record(
        x0,
        checks.argument_tuple(args),
        momentum,
        combination,
        step=step,
        num_pairs=num_pairs,
        stride=stride,
    )


def _check_combination(matrix: Any, num_steps: int, momentum: Any) -> None:
    if callable(momentum) or not checks.is_concrete(momentum) or momentum != 0:
        raise ValueError("Give momentum or combination, not both.")
    shape = jnp.shape(matrix) if hasattr(matrix, "shape") else np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < num_steps:
        raise ValueError(
            f"combination must be square, of size at least {num_steps}, got {shape}."
        )
    if checks.is_concrete(matrix) and (
        np.tril(matrix, -1).any()
        or not np.allclose(np.asarray(matrix).sum(0), 1, atol=1e-4)
    ):
        raise ValueError(
            "combination must be upper triangular, with columns that sum to 1, so that "
            f"each point combines earlier ones; got\n{matrix}"
        )


class _Recording(NamedTuple):
    k: Array
    y: PyTree
    x: PyTree
    past: PyTree  # Every x so far, kept only for a general combination.


@staging.compiled
def _record(
    x0: PyTree,
    args: tuple[Any, ...],
    momentum: Any,
    combination: Array | None,
    *,
    step: Callable[..., PyTree],
    num_pairs: int,
    stride: int,
) -> History:
    x0 = tree.as_inexact(x0)
    needed = 2 * num_pairs * sizes.in_bytes(x0)
    sizes.require_memory(
        f"{num_pairs:,} pairs", needed, "Lower num_steps, or take a stride"
    )

    def advance(_: Array, run: _Recording) -> _Recording:
        x = checks.cast_like("step's output", step(run.y, *args), "x0", x0)
        if combination is None:
            beta: Any = momentum(run.k) if callable(momentum) else momentum
            y = tree.combine((1, x), (beta, optax.tree.sub(x, run.x)))
            return _Recording(run.k + 1, y, x, None)
        past = stacks.set_row(run.past, run.k + 1, x)
        y = optax.tree.cast_like(stacks.weighted_sum(combination[:, run.k + 1], past), x)
        return _Recording(run.k + 1, y, x, past)

    def pair(run: _Recording, _: None) -> tuple[_Recording, tuple[PyTree, PyTree]]:
        after = (
            advance(run.k, run) if stride == 1 else lax.fori_loop(0, stride, advance, run)
        )
        return after, (run.y, after.x)

    past = None
    if combination is not None:
        past = stacks.set_row(tree.zeros(x0, len(combination)), 0, x0)
    start = _Recording(jnp.zeros((), jnp.int32), x0, x0, past)
    if axes.in_shard_map():
        start = control.marked(start, advance(start.k, start))
    return History(*lax.scan(pair, start, length=num_pairs)[1])
