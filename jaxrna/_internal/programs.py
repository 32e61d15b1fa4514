"""A user's function as a pytree: the computation, and the arrays that it reads."""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, primitives

from jaxrna._internal import buffers, fingerprints, products
from jaxrna._internal.fingerprints import DERIVATIVE_RULES, is_jaxpr, open_jaxpr, operation
from jaxrna._internal.tree import PyTree

RULES = (*DERIVATIVE_RULES, "custom_vmap_call")

# The jaxprs of jitted functions, such as a whole solver's, recur in every trace of a sweep.
_primitives: weakref.WeakKeyDictionary[Any, frozenset[str]] = weakref.WeakKeyDictionary()
_stripped: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(eq=False)
class _Code:
    """The static half of a `Program`."""

    jaxpr: Jaxpr
    outputs: PyTree
    read_refs: set[int]  # The inputs that the jaxpr takes as a `jax.Ref`, and only reads.

    @functools.cached_property
    def fingerprint(self) -> fingerprints.Fingerprint:
        equations = fingerprints.of_equations(self.jaxpr)
        return fingerprints.Fingerprint(equations, jax.tree.structure(self.outputs))


@jax.tree_util.register_pytree_node_class
class Program:
    """A traced function. Its leaves are the arrays that the function closed over."""

    def __init__(self, code: _Code, arrays: list[Any]) -> None:
        self._code, self._arrays = code, arrays

    def __call__(self, *args: PyTree) -> Any:
        jaxpr = self._code.jaxpr
        values = [*self._arrays, *jax.tree.leaves(args)]
        for i, value in enumerate(values):
            if i in self._code.read_refs:
                values[i] = jax.new_ref(value)
            elif self.has_rules and not isinstance(value, jax.Ref):
                values[i] = jnp.asarray(value)  # A rule may index it with tracers.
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

    @property
    def fingerprint(self) -> fingerprints.Fingerprint:
        """A key that is equal for equal computations."""
        return self._code.fingerprint

    @property
    def roundoff(self) -> float:
        """The relative rounding of its products, if a low precision was chosen, or 0."""
        return products.roundoff(_all_equations(self._code.jaxpr))

    def uses(self, *names: str) -> bool:
        """Whether it holds a primitive of one of these names, at any depth."""
        return not _primitives_in(self._code.jaxpr).isdisjoint(names)

    @property
    def has_rules(self) -> bool:
        """Whether it calls a function with a custom derivative."""
        return self.uses(*DERIVATIVE_RULES)

    def without(self, rules: tuple[str, ...]) -> "Program":
        """The same values, for use where these kinds of custom rule are not needed.

        A rule is a Python closure: it may hold data, and it may change.
        """
        if not self.uses(*rules):
            return self
        code = dataclasses.replace(self._code, jaxpr=_strip(self._code.jaxpr, rules))
        return Program(code, self._arrays)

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
    # A `jax.Ref` cannot be batched or detached, so one that is only read becomes its value.
    refs = {i for i, const in enumerate(closed.consts) if isinstance(const, jax.Ref)}
    if refs and _primitives_in(jaxpr) & {"swap", "addupdate"}:
        refs = set()
    consts = [c[...] if i in refs else _plain(c) for i, c in enumerate(closed.consts)]
    return Program(_Code(jaxpr, outputs, refs), [*consts, *bound])


def _plain(const: Any) -> Any:
    """Unwraps a NumPy constant from JAX's class, for which `jit` has no fast call."""
    is_wrapped = isinstance(const, np.ndarray) and not jax.typeof(const).weak_type
    return buffers.secured(np.asarray(const) if is_wrapped else const)


def _hides_arrays(eqn: JaxprEqn) -> bool:
    """Whether this calls a jitted function that closes over arrays."""
    if eqn.primitive is not primitives.jit_p:
        return False
    inner = eqn.params["jaxpr"]
    return bool(inner.consts) or any(map(_hides_arrays, inner.eqns))


def _inline(closed: Any, *args: Any) -> list[Any]:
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


def _all_equations(thing: Any) -> Iterator[JaxprEqn]:
    """The equations of a jaxpr, or of a parameter of an equation, at any depth."""
    for item in thing if isinstance(thing, tuple) else (thing,):
        for eqn in item.eqns if is_jaxpr(item) else ():
            yield eqn
            for parameter in operation(eqn)[1].values():
                yield from _all_equations(parameter)


def _primitives_in(thing: Any) -> frozenset[str]:
    """The names of the primitives in a jaxpr, or in a parameter, at any depth."""
    if isinstance(thing, tuple):
        return frozenset().union(*map(_primitives_in, thing))
    if not is_jaxpr(thing):
        return frozenset()
    if thing not in _primitives:
        found = list(map(operation, thing.eqns))
        inner = _primitives_in(tuple(p for _, params in found for p in params.values()))
        _primitives[thing] = inner | {name for name, _ in found}
    return _primitives[thing]


def _strip(thing: Any, rules: tuple[str, ...]) -> Any:
    """A jaxpr, or a parameter of an equation, with plain calls in place of these rules."""
    if _primitives_in(thing).isdisjoint(rules):
        return thing
    if isinstance(thing, tuple):
        parts = (_strip(part, rules) for part in thing)
        return type(thing)(*parts) if hasattr(thing, "_fields") else tuple(parts)
    if open_jaxpr(thing) is not thing:
        return thing.replace(jaxpr=_strip(thing.jaxpr, rules))

    def plain(eqn: JaxprEqn) -> JaxprEqn:
        name, params = operation(eqn)
        if name not in rules:
            return eqn.replace(params={k: _strip(v, rules) for k, v in eqn.params.items()})
        params = {key: _strip(value, rules) for key, value in params.items()}
        call = next(filter(is_jaxpr, params.values()))
        # JAX counts a `nondiff_argnums` keyword among the names, and a plain call may not.
        inner = call.jaxpr.replace(debug_info=call.jaxpr.debug_info.with_unknown_names())
        params = {"call_jaxpr": inner if call.jaxpr is call else call.replace(jaxpr=inner)}
        return eqn.replace(primitive=primitives.closed_call_p, params=params)

    if rules not in (known := _stripped.setdefault(thing, {})):
        known[rules] = thing.replace(eqns=list(map(plain, thing.eqns)))
    return known[rules]
