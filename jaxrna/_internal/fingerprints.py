"""Hashable keys that are equal when two computations are.

JAX keys its caches on a function's identity. That misses a change in what the function
closes over, and takes a fresh lambda of the same code for a new computation.
"""

import dataclasses
import enum
import functools
import numbers
import types
import weakref
from collections.abc import Hashable
from typing import Any, TypeGuard

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxrna._internal import buffers

# The functions of these packages depend on nothing but their code and their closures.
_PURE_PACKAGES = ("builtins", "jax", "optax", "jaxrna")
# Deeper than any chain of optimizers. It ends the descent into a closure that holds itself.
_MAX_DEPTH = 40
_CONSTANTS = (str, bytes, int, type(None), type, enum.Enum, np.dtype, types.CodeType)

DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call")
# The classes that stand for them under JAX's flags `jax_custom_jvp3` and `jax_custom_vjp3`.
_RULE_CLASSES = {"CustomJVPTraced": "custom_jvp_call", "CustomVJPTraced": "custom_vjp_call"}

_jaxprs: weakref.WeakKeyDictionary[Jaxpr, "Fingerprint"] = weakref.WeakKeyDictionary()


class OpaqueError(Exception):
    """Only calling this object can tell what it computes."""


class Fingerprint:
    """A nested key, which is hashed only once."""

    __slots__ = ("_hash", "_parts")

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and (
            self is other or (self._hash == other._hash and self._parts == other._parts)
        )


class _Identity:
    def __init__(self, content: Any) -> None:
        self.content = content  # Held, so that no other object can take its id.

    def __hash__(self) -> int:
        return id(self.content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.content is other.content


def of(thing: Any, *, strict: bool = False, depth: int = 0, live: bool = False) -> Hashable:
    """A key for a setting, a function or a jaxpr.

    What cannot be looked into is keyed by its own equality, or else by its identity. If
    `strict`, it raises `OpaqueError` instead. What is `live` is held by a callback, which
    may read or change it later, so an equal object will not do.
    """

    def each(items: Any, live: bool = live) -> tuple[Hashable, ...]:
        return tuple(of(item, strict=strict, depth=depth + 1, live=live) for item in items)

    if isinstance(thing, _CONSTANTS):
        return type(thing), thing
    if isinstance(thing, numbers.Number | np.generic):
        return type(thing), repr(thing)  # Unlike equality, this tells -0.0 and finds NaN.
    if isinstance(thing, Fingerprint):
        return thing
    if is_jaxpr(thing):
        return _of_jaxpr(thing)
    if depth < _MAX_DEPTH:
        if isinstance(thing, tuple if live else tuple | list | dict):
            return type(thing), each(thing.items() if isinstance(thing, dict) else thing)
        if isinstance(thing, functools.partial):
            return each((thing.func, thing.args, *thing.keywords.items()), not strict)
        if isinstance(thing, types.FunctionType):
            cells = thing.__closure__ or ()
            defaults = thing.__defaults__, *(thing.__kwdefaults__ or {}).items()
            head = thing.__code__, each(defaults, not strict)
            if is_pure_function(thing):
                return *head, each(map(contents, cells))
            if not strict:  # A callback, which reads its variables when it is called.
                return *head, *map(_Identity, (thing.__globals__, *cells))
        if dataclasses.is_dataclass(thing) and is_pure(type(thing).__module__):
            fields = dataclasses.fields(thing)
            return type(thing), each(getattr(thing, field.name) for field in fields)
    if strict:
        raise OpaqueError
    try:
        hash(thing)
    except TypeError:
        return _Identity(thing)
    is_users = (live or callable(thing)) and not is_pure(type(thing).__module__)
    return _Identity(thing) if is_users else (type(thing), thing)


def is_pure(module: str | None) -> bool:
    """Whether the functions of this module read no variable that a user may change."""
    return (module or "").partition(".")[0] in _PURE_PACKAGES


def is_pure_function(thing: Any) -> TypeGuard[types.FunctionType]:
    """Whether this is a Python function of such a module."""
    is_function = isinstance(thing, types.FunctionType)
    return is_function and is_pure(thing.__globals__.get("__name__"))


def contents(cell: types.CellType) -> Any:
    """The value of a variable in a closure."""
    try:
        return cell.cell_contents
    except ValueError:  # The variable was never assigned.
        return None


def is_jaxpr(thing: Any) -> bool:
    """Whether this is a jaxpr, open or closed."""
    return isinstance(getattr(type(thing), "eqns", None), property)


def open_jaxpr(jaxpr: Any) -> Jaxpr:
    """A jaxpr without its constants. Recent versions of JAX have one class for both."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def operation(eqn: JaxprEqn) -> tuple[str, dict[str, Any]]:
    """An equation's name and parameters, alike for both of JAX's forms of a custom rule."""
    rule: Any = eqn.params.get("_prim")
    name = _RULE_CLASSES.get(type(rule).__name__)
    # Under `remat`, a rule may take inputs that its function does not.
    if name is None or len(rule.traced.jaxpr.in_avals) != len(eqn.invars):
        return eqn.primitive.name, eqn.params
    return name, {"call_jaxpr": rule.traced.jaxpr}


def _of_jaxpr(closed: Any) -> Hashable:
    jaxpr = open_jaxpr(closed)
    consts = tuple(map(_Identity, getattr(closed, "consts", ())))
    if jaxpr not in _jaxprs:  # Those of jitted functions recur, in every trace.
        _jaxprs[jaxpr] = of_equations(jaxpr)
    return _jaxprs[jaxpr], consts


def of_equations(jaxpr: Jaxpr) -> Fingerprint:
    """A key for a jaxpr's types and equations, whatever the values of its constants."""
    inputs = (*jaxpr.constvars, *jaxpr.invars)
    names: dict[Any, int] = {var: i for i, var in enumerate(inputs)}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            atom.val = buffers.copied(atom.val)  # JAX keeps a user's 0-d array as it is.
            return atom.aval, np.asarray(atom.val).tobytes()
        return names[atom]

    equations = []
    for eqn in jaxpr.eqns:
        equations.append((eqn.primitive, eqn.ctx, *map(name, eqn.invars), _parameters(eqn)))
        for var in eqn.outvars:
            names.setdefault(var, len(names))
    avals = tuple(var.aval for var in inputs)
    return Fingerprint(avals, tuple(equations), *map(name, jaxpr.outvars))


def _parameters(eqn: JaxprEqn) -> Hashable:
    name, params = operation(eqn)
    if name in DERIVATIVE_RULES:  # Programs lose these before caching.
        return of(params["call_jaxpr"])
    return tuple((key, of(value)) for key, value in params.items())
