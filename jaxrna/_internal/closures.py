"""Optimizers whose settings are tracers, as pytrees.

An optax optimizer keeps its settings in closures. A tracer there is new at each call, so
the solver would be traced again. As a leaf, it is an argument of the cached program.
"""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.core import Tracer

from jaxrna._internal import fingerprints

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class _Slot:
    """Stands where a function held the tracer of this number."""

    number: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Closure:
    """A function, with its tracers taken out."""

    tracers: list[Any]
    function: Callable[..., Any] = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        whole = _replaced(self.function, _Slot, lambda slot: self.tracers[slot.number], {})
        return whole(*args, **kwargs)


def converted(tree: T) -> T:
    """The tree, with the tracers in functions of optax and jaxrna as leaves."""

    def convert(leaf: Any) -> Any:
        tracers = []

        def take(tracer: Tracer) -> _Slot:
            tracers.append(tracer)
            return _Slot(len(tracers) - 1)

        function = _replaced(leaf, Tracer, take, {}) if callable(leaf) else leaf
        return _Closure(tracers, function) if tracers else leaf

    return jax.tree.map(convert, tree)


def _replaced(thing: Any, kind: type, new: Callable[[Any], Any], seen: dict) -> Any:
    """A copy with `new(x)` for each x of this kind. What holds no such x is not copied."""
    if id(thing) in seen:
        return seen[id(thing)]
    seen[id(thing)] = thing  # A function may hold itself.
    if isinstance(thing, kind):
        seen[id(thing)] = new(thing)
    else:
        parts, build = _parts(thing)
        changed = [_replaced(part, kind, new, seen) for part in parts]
        if any(a is not b for a, b in zip(parts, changed, strict=True)):
            seen[id(thing)] = build(changed)
    return seen[id(thing)]


def _parts(thing: Any) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """What a thing holds, and how to make one that holds other values."""
    if type(thing) in (list, tuple):
        return list(thing), type(thing)
    if isinstance(thing, tuple) and hasattr(thing, "_fields"):
        return list(thing), lambda parts: type(thing)(*parts)
    if type(thing) is dict:
        return list(thing.values()), lambda parts: dict(zip(thing, parts, strict=True))
    if type(thing) is functools.partial:
        parts = [thing.func, thing.args, thing.keywords]
        return parts, lambda parts: functools.partial(parts[0], *parts[1], **parts[2])
    if fingerprints.is_pure_function(thing):
        cells = [fingerprints.contents(cell) for cell in thing.__closure__ or ()]
        return cells, functools.partial(_with_cells, thing)
    return [], list


def _with_cells(function: types.FunctionType, contents: list[Any]) -> types.FunctionType:
    cells = tuple(map(types.CellType, contents))
    code, scope = function.__code__, function.__globals__
    copy = types.FunctionType(code, scope, function.__name__, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
