"""A user's function as a pytree: the computation, and the arrays that it reads."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, primitives

from jaxrna._internal import fingerprints
from jaxrna._internal.fingerprints import CUSTOM_RULES, open_jaxpr
from jaxrna._internal.tree import PyTree


class _Code:
    """The static half of a `Program`, which is equal for equal computations."""

    def __init__(self, jaxpr: Jaxpr, outputs: PyTree) -> None:
        self.jaxpr, self.outputs = jaxpr, outputs

    @functools.cached_property
    def fingerprint(self) -> fingerprints.Fingerprint:
        equations = fingerprints.of_equations(self.jaxpr)
        return fingerprints.Fingerprint(equations, jax.tree.structure(self.outputs))

    @functools.cached_property
    def primitives(self) -> set[Any]:
        return {eqn.primitive for eqn in _all_equations(self.jaxpr)}

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self.fingerprint == other.fingerprint


@jax.tree_util.register_pytree_node_class
class Program:
    """A traced function. Its leaves are the arrays that the function closed over."""

    def __init__(self, code: _Code, arrays: list[Any]) -> None:
        self._code, self._arrays = code, arrays

    def __call__(self, *args: PyTree) -> Any:
        jaxpr = self._code.jaxpr
        values = [*self._arrays, *jax.tree.leaves(args)]
        if self.has_rules:  # A rule may index its inputs with tracers, as NumPy cannot.
            values = list(map(jnp.asarray, values))
        split = len(jaxpr.constvars)
        outputs = jax.core.eval_jaxpr(jaxpr, values[:split], *values[split:])
        return jax.tree.unflatten(jax.tree.structure(self.outputs), outputs)

    @property
    def outputs(self) -> PyTree:
        """The shapes and dtypes of what it returns."""
        return self._code.outputs

    @property
    def output_types(self) -> list[Any]:
        """The `jax.typeof` of each leaf that it returns."""
        return [var.aval for var in self._code.jaxpr.outvars]

    def uses(self, *names: str) -> bool:
        """Whether it holds a primitive of one of these names, at any depth."""
        return any(primitive.name in names for primitive in self._code.primitives)

    @property
    def has_rules(self) -> bool:
        """Whether it calls a function with a custom derivative."""
        return not self._code.primitives.isdisjoint(CUSTOM_RULES)

    def without_rules(self) -> "Program":
        """The same values, for use where no derivative is taken.

        A custom derivative is a Python closure: it may hold data, and it may change.
        """
        if not self.has_rules:
            return self
        return Program(_Code(_strip(self._code.jaxpr), self.outputs), self._arrays)

    def tree_flatten(self) -> tuple[list[Any], _Code]:
        return self._arrays, self._code

    @classmethod
    def tree_unflatten(cls, code: _Code, arrays: Any) -> "Program":
        return cls(code, list(arrays))


def is_program(node: Any) -> bool:
    """Whether this is a `Program`."""
    return isinstance(node, Program)


def trace(function: Callable[..., Any], bound: list[Any], *like: PyTree) -> Program:
    """Traces `function(bound, *like)` as it is now. The program takes the rest."""
    # JAX would reuse its last trace of a function that it knows, so it gets a new one.
    closed, outputs = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(
        bound, *like
    )
    if any(map(_hides_arrays, closed.eqns)):
        inlined = functools.partial(_inline, closed)
        closed = jax.make_jaxpr(inlined)(*jax.tree.leaves((bound, like)))
    # Recent versions of JAX keep the constants in the jaxpr, and this drops them.
    jaxpr = closed.jaxpr.replace(constvars=closed.jaxpr.constvars)
    return Program(_Code(jaxpr, outputs), [*map(_plain, closed.consts), *bound])


def _plain(const: Any) -> Any:
    """Unwraps a NumPy constant from JAX's class, for which `jit` has no fast call."""
    is_wrapped = isinstance(const, np.ndarray) and not jax.typeof(const).weak_type
    return np.asarray(const) if is_wrapped else const


def _hides_arrays(eqn: JaxprEqn) -> bool:
    """Whether this calls a jitted function that closes over arrays."""
    if eqn.primitive is not primitives.jit_p:
        return False
    inner = eqn.params["jaxpr"]
    return bool(inner.consts) or any(map(_hides_arrays, inner.eqns))


def _inline(closed: ClosedJaxpr, *args: Any) -> list[Any]:
    """Evaluates a jaxpr with such calls inlined, which brings their arrays to the top."""
    jaxpr = closed.jaxpr
    inputs = zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *args), strict=True)
    values: dict[Any, Any] = dict(inputs)

    def read(atoms: Any) -> list[Any]:
        return [a.val if isinstance(a, Literal) else values[a] for a in atoms]

    for eqn in jaxpr.eqns:
        if _hides_arrays(eqn):
            results = _inline(eqn.params["jaxpr"], *read(eqn.invars))
        else:
            params: Any = eqn.primitive.get_bind_params(eqn.params)
            with eqn.ctx.manager:
                results = eqn.primitive.bind(*read(eqn.invars), **params)
            results = results if eqn.primitive.multiple_results else [results]
        values.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _inner_jaxprs(parameter: Any) -> Iterator[Jaxpr]:
    for item in parameter if isinstance(parameter, tuple) else (parameter,):
        if isinstance(item, ClosedJaxpr | Jaxpr):
            yield open_jaxpr(item)


def _all_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for parameter in eqn.params.values():
            for inner in _inner_jaxprs(parameter):
                yield from _all_equations(inner)


def _strip(thing: Any) -> Any:
    """A jaxpr, or a parameter of an equation, with plain calls for custom derivatives."""
    equations = (eqn for inner in _inner_jaxprs(thing) for eqn in _all_equations(inner))
    if not any(eqn.primitive in CUSTOM_RULES for eqn in equations):
        return thing
    if isinstance(thing, tuple):
        parts = map(_strip, thing)
        return type(thing)(*parts) if hasattr(thing, "_fields") else tuple(parts)
    if open_jaxpr(thing) is not thing:
        return thing.replace(jaxpr=_strip(thing.jaxpr))

    def plain(eqn: JaxprEqn) -> JaxprEqn:
        if eqn.primitive in CUSTOM_RULES:
            params = {"call_jaxpr": _strip(eqn.params["call_jaxpr"])}
            return eqn.replace(primitive=primitives.closed_call_p, params=params)
        return eqn.replace(params={key: _strip(p) for key, p in eqn.params.items()})

    return thing.replace(eqns=list(map(plain, thing.eqns)))
