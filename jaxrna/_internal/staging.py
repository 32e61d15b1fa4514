"""Getting users' functions and data through `jit`, `grad` and `vmap`."""

import functools
import inspect
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxrna._internal.tree import PyTree

T = TypeVar("T")


@jax.tree_util.register_static
class _Static:
    """A leaf that `jit` keys on: by value if it is hashable, else by identity."""

    def __init__(self, content: Any) -> None:
        self.content = content
        try:
            hash(content)
            self._key = (type(content), content)
        except TypeError:
            self._key = id(content)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key == other._key


def _is_static(node: Any) -> bool:
    return isinstance(node, _Static)


def hold(tree: PyTree, *, trace_numbers: bool = False) -> PyTree:
    """Makes a tree fit to pass to `jit`, by marking all but its arrays as static."""
    traced = (Array, np.ndarray, np.number, np.bool_)
    traced += (numbers.Number,) if trace_numbers else ()
    return jax.tree.map(lambda x: x if isinstance(x, traced) else _Static(x), tree)


def release(tree: PyTree) -> PyTree:
    """Undoes `hold`."""
    return jax.tree.map(
        lambda x: x.content if _is_static(x) else x, tree, is_leaf=_is_static
    )


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` for functions that take functions.

    Arrays are traced wherever they are. So are the numbers in positional arguments,
    while those in keyword arguments are static, as is everything else.
    """

    def run(*held: PyTree) -> T:
        args, kwargs = release(held)
        return function(*args, **kwargs)

    run.__name__ = function.__name__  # For profiles.
    jitted = jax.jit(run)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        return jitted(hold(args, trace_numbers=True), hold(kwargs))

    return call


def hoisted(function: Callable[..., T], *like: PyTree) -> Callable[..., T]:
    """`function` as a pytree, whose leaves are the arrays that it closes over."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def call(consts: list[Array], *args: PyTree) -> T:
        run = jaxpr_as_fun(ClosedJaxpr(jaxpr, consts))
        return jax.tree.unflatten(structure, run(*jax.tree.leaves(args)))

    return jax.tree_util.Partial(call, list(closed.consts))


def detached(compute: Callable[[], T]) -> T:
    """Runs `compute` with gradients stopped at all that it closes over."""
    return lax.stop_gradient(hoisted(compute))()


@jax.custom_batching.custom_vmap
def max_over_batch(x: Array) -> Array:
    """The maximum of a scalar over every enclosing `vmap`, as an unbatched value."""
    return x


@max_over_batch.def_vmap
def _max_over_batch(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    del size, batched
    return max_over_batch(x.max()), False


def bind_named(function: Callable[..., T], offered: dict[str, Any]) -> Callable[..., T]:
    """Binds those keywords that `function` names after its first argument."""
    names = list(inspect.signature(function).parameters)[1:]
    return functools.partial(function, **{k: offered[k] for k in names if k in offered})
