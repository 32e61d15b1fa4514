"""Getting users' functions and data through `jit`, with a cache that cannot go stale."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxrna._internal import (
    buffers,
    checks,
    fingerprints,
    flags,
    models,
    products,
    programs,
)
from jaxrna._internal.programs import Program, is_program
from jaxrna._internal.tree import PyTree

T = TypeVar("T")

# Each compiled program holds memory and memory maps, so the least recently used are freed.
MAX_CACHED_PROGRAMS = 64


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
    traced = Array, np.ndarray, np.bool_, numbers.Number if trace_numbers else np.number

    def mark(node: Any) -> Any:
        if is_whole(node):
            return node if is_program(node) else hold(node)
        return buffers.secured(node) if isinstance(node, traced) else _Static(node)

    def is_whole(node: Any) -> bool:
        return is_program(node) or (trace_numbers and models.is_equinox(node))

    return jax.tree.map(mark, tree, is_leaf=is_whole)


def release(tree: PyTree) -> PyTree:
    """Undoes `hold`."""
    return jax.tree.map(
        lambda x: x.content if _is_static(x) else x, tree, is_leaf=_is_static
    )


def hoisted(function: Callable[..., Any], *like: PyTree, args: PyTree = ()) -> Program:
    """`function(*like, *args)` as it is now, as a pytree that is called without `args`.

    Its leaves are the arrays that it closes over, and the arrays and numbers in `args`.
    Its products have the highest precision, unless the user has chosen one.
    """
    leaves, structure = jax.tree.flatten(hold(args, trace_numbers=True))

    def call(leaves: list[Any], *first: PyTree) -> Any:
        return function(*first, *release(structure.unflatten(leaves)))

    return flags.under(products.full_precision(), programs.trace)(call, leaves, *like)


def derived(
    function: Callable[..., T], program: Program, *like: PyTree
) -> Callable[..., T]:
    """`function(program, ...)` as a pytree, for a function that differentiates `program`.

    Custom rules do not survive `detach`, so if there are any it is traced at once.
    """
    bound = jax.tree_util.Partial(function, program)
    return hoisted(bound, *like) if program.uses(*programs.RULES) else bound


def detach(tree: T, rules: tuple[str, ...] = programs.DERIVATIVE_RULES) -> T:
    """The same arrays and programs, with no derivatives."""

    def stop(node: Any) -> Any:
        if is_program(node):
            return jax.tree.map(stop, node.without(rules))
        return lax.stop_gradient(node) if isinstance(node, Tracer) else node

    return jax.tree.map(stop, tree, is_leaf=is_program)


def detached(compute: Callable[[], T]) -> T:
    """Runs `compute` with gradients stopped at all that it closes over."""
    return detach(hoisted(compute))()


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` for a function that takes functions, which it gets as keywords.

    Arrays are traced wherever they are. So are the numbers in positional arguments,
    while those in keyword arguments are static, as is everything else.

    A user's function may have changed since the last call, so `function` is then traced
    again, though compiled only if the trace differs. To save that trace, pass the user's
    function as a `Program`. Optimizers made of optax's and our own need no trace either.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        held = hold(args, trace_numbers=True)
        return prepared(function, held, **kwargs)(held)

    return call


def prepared(
    function: Callable[..., T],
    like: tuple[Any, ...],
    /,
    donate_last: bool = False,
    **kwargs: Any,
) -> Callable[[tuple[Any, ...]], T]:
    """What `compiled` runs: a cheap call on any tuple of arguments that is like `like`.

    With `donate_last`, the call may overwrite the arrays of its last argument.
    """
    held = _detach_if_concrete(hold(kwargs), like)
    try:
        key = function, _key(held), _key(like, is_data=True)
    except fingerprints.OpaqueError:
        arrays, structure = jax.tree.flatten(held)

        def call(arrays: list[Any], args: tuple[Any, ...]) -> T:
            return function(*release(args), **release(structure.unflatten(arrays)))

        program = _detach_if_concrete(programs.trace(call, arrays, like), like)
        if program.has_rules:
            return program  # It may yet be differentiated, by rules that have no key.
        flat = tuple(map(jax.tree.leaves, like))
        run_flat = prepared(_run, flat, donate_last, program=program)
        return lambda args: run_flat(tuple(map(jax.tree.leaves, args)))
    donated = len(jax.tree.leaves(like[-1])) if donate_last else 0
    jitted = _jit(_CachedCall(key, donated, function, jax.tree.structure((held, like))))
    arrays = jax.tree.leaves(held)

    def run(args: tuple[Any, ...]) -> T:
        leaves = *arrays, *jax.tree.leaves(args)
        return buffers.awaited(jitted(*leaves), leaves)

    return run


def _run(*leaves: Any, program: Program) -> Any:
    return program(leaves)


def _detach_if_concrete(tree: T, others: PyTree) -> T:
    return detach(tree, programs.RULES) if checks.is_concrete(tree, others) else tree


def _key(tree: PyTree, *, is_data: bool = False) -> Hashable:
    """A key for the static part of a held tree. Raises if it could hide a change."""
    if is_program(tree):
        if tree.has_rules:
            raise fingerprints.OpaqueError
        return tree.fingerprint
    if _is_static(tree):
        return fingerprints.of(tree.content, strict=True)
    children, structure = jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)
    if (node := structure.node_data()) is None:
        return None
    if not is_data:
        if not fingerprints.is_pure(node[0].__module__):
            raise fingerprints.OpaqueError  # Its methods are the user's functions.
        structure = fingerprints.of(node, strict=True)
    return structure, *(_key(child, is_data=is_data) for child in children)


@dataclasses.dataclass(frozen=True)
class _CachedCall:
    key: Hashable
    num_donated: int
    function: Callable[..., Any] = dataclasses.field(compare=False)
    structure: Any = dataclasses.field(compare=False)


@functools.lru_cache(MAX_CACHED_PROGRAMS)
def _jit(call: _CachedCall) -> Callable[..., Any]:
    def run(*leaves: Any) -> Any:
        kwargs, args = release(call.structure.unflatten(leaves))
        return call.function(*args, **kwargs)

    run.__name__ = call.function.__name__  # For profiles.
    total = call.structure.num_leaves
    return jax.jit(run, donate_argnums=range(total - call.num_donated, total))


def bind_named(function: Callable[..., T], offered: dict[str, Any]) -> Callable[..., T]:
    """Binds those keywords that `function` names after its first argument."""
    names = list(inspect.signature(function).parameters)[1:]
    return functools.partial(function, **{k: offered[k] for k in names if k in offered})
