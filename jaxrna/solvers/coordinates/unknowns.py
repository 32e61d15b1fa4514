"""Which leaves of a user's start are unknowns, and calling their code on the whole."""

import contextlib
import dataclasses
import itertools
import numbers
import traceback
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrna._internal import checks, models, operators, tree
from jaxrna._internal.operators import Linear, Operator
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.solution import Iterate, Solution

T = TypeVar("T")

PRECONDITIONED = "preconditioner's output"
_ARRAYS = (Array, np.ndarray, np.generic)
_NUMPY_PACKAGES = ("numpy", "scipy", "sklearn", "pandas")


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, _ARRAYS):
        return jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
    return isinstance(leaf, numbers.Number)


def _is_float_array(leaf: Any) -> bool:
    return isinstance(leaf, _ARRAYS) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _candidates(x0: PyTree, with_state: bool) -> list[bool]:
    """For each leaf, whether it is an unknown unless it is frozen."""
    leaves = jax.tree.leaves(x0)
    all_numbers = all(map(_is_number, leaves))
    plain = [all_numbers or _is_float_array(leaf) for leaf in leaves]
    pairs = zip(models.trainable(x0, with_state=with_state), plain, strict=True)
    flags = [other if flag is None else flag for flag, other in pairs]
    return (
        flags if any(flags) else plain
    )  # A module with no parameters is a mere container.


class Unknowns:
    """Splits a start into its unknowns and the leaves that stay as they are.

    In an Equinox or NNX module the unknowns are its parameters, each counted once. Any
    other leaf is one too, unless some leaf of the tree is no number: then only the
    floating-point arrays are.

    Args:
        x0: The start.
        frozen: A prefix of `x0`, true for the leaves to leave alone.
        with_state: Whether the floats of an NNX module that are no `Param` are unknowns.

    Attributes:
        start: The unknowns as floats, in the tree of `x0` with None for the other leaves.
    """

    def __init__(self, x0: PyTree, frozen: PyTree = None, with_state: bool = True) -> None:
        models.require_pytrees("x0", x0)
        self._x0, self._first_uses = x0, models.first_uses(x0)
        self._leaves, self._structure = jax.tree.flatten(x0)
        self._has_ties = len(set(self._first_uses)) < len(self._leaves)
        held = set(itertools.compress(self._first_uses, _flags(frozen, x0)))
        self._free = [
            is_candidate and self._first_uses[i] == i and i not in held
            for i, is_candidate in enumerate(_candidates(x0, with_state))
        ]
        if self._leaves and not any(self._free):
            raise ValueError(
                "x0 has no unknowns: each leaf is frozen, or is no floating-point array."
            )
        self.start = tree.as_inexact(self.select("x0", x0))

    def select(self, name: str, whole: PyTree) -> PyTree:
        """The part of a tree like `x0` that belongs to the unknowns."""
        if getattr(whole, "shape", None) == (len(self._leaves),) and self._is_scalar_list:
            whole = self._structure.unflatten(list(whole))  # As NumPy code returns it.
        if all(self._free):
            return whole
        pairs = zip(self._parts(name, whole), self._free, strict=True)
        return self._structure.unflatten([part if free else None for part, free in pairs])

    def select_gradient(self, whole: PyTree) -> PyTree:
        """Likewise for a gradient, which may have one term for each use of a variable."""
        if self._has_ties:
            parts = self._parts("The gradient", whole)
            for i in sorted(set(models.first_uses(whole))):
                if (first := self._first_uses[i]) != i and self._free[first]:
                    parts[first] = parts[first] + parts[i]
            whole = self._structure.unflatten(parts)
        return self.select("The gradient", whole)

    def _parts(self, name: str, whole: PyTree) -> list[Any]:
        try:
            return self._structure.flatten_up_to(whole)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must have the structure of x0. {error}") from None

    @property
    def _is_scalar_list(self) -> bool:
        node = self._structure.node_data()
        is_sequence = node is not None and node[0] in (list, tuple)
        return is_sequence and not any(map(np.ndim, self._leaves))

    def taking_an_array(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function, made to get an array if `x0` is a list of numbers, as in SciPy."""
        is_list = type(self._x0) is list and all(map(_is_number, self._x0))
        if not (
            is_list
            and self._is_scalar_list
            and len({jnp.iscomplexobj(x) for x in self._x0}) == 1
        ):
            return function
        return lambda x, *args: function(
            (np if checks.is_concrete(x) else jnp).array(x), *args
        )

    def merge(self, unknowns: PyTree, *, zero_rest: bool = False) -> PyTree:
        """A tree like `x0` that holds these unknowns."""
        new = iter(jax.tree.leaves(unknowns))

        def rest(leaf: Any) -> Any:
            return jnp.zeros_like(leaf) if zero_rest and _is_number(leaf) else leaf

        pairs = zip(self._leaves, self._free, strict=True)
        whole = self._structure.unflatten([next(new) if f else rest(x) for x, f in pairs])
        return models.tied_like(self._x0, whole) if self._has_ties else whole

    def preconditioner(self, operator: Operator | None) -> Linear | None:
        """The operator on the unknowns. It sees a tree like `x0`, with zeros elsewhere."""
        if operator is None:
            return None
        apply, name = operators.as_function(operator, "preconditioner"), PRECONDITIONED

        def precondition(v: PyTree) -> PyTree:
            image = self.select(name, apply(self.merge(v, zero_rest=True)))
            checks.same_shapes(name, image, "x0", v)
            return image

        return precondition

    def complete(self, solution: Solution) -> Solution:
        """The solution, with an `x` like `x0`."""
        return dataclasses.replace(solution, x=self.merge(solution.x))

    def showing_whole(self, observer: T) -> T | Callable[[Iterate], Any]:
        """A trace function or a callback, made to see an `x` like `x0`."""
        if not callable(observer):
            return observer
        return lambda now: observer(now._replace(x=self.merge(now.x)))

    @contextlib.contextmanager
    def explaining_errors(self, advice: str) -> Iterator[None]:
        """Adds to an error in tracing the user's function what we know of its cause.

        Args:
            advice: What to do about code that JAX cannot trace.
        """
        try:
            yield
        except Exception as error:
            if _is_from_tracing(error):
                _extend(error, advice)
            elif converted := self._converted_leaves():
                _extend(
                    error,
                    f"jaxrna turned {', '.join(converted)} into floats, to solve for. If "
                    "that is an index or a mask, name it in frozen=, or pass it in args=.",
                )
            raise

    def _converted_leaves(self) -> list[str]:
        leaves = jax.tree.leaves_with_path(self._structure.unflatten(self._leaves))
        return [
            f"x0{jax.tree_util.keystr(path)}"
            for (path, leaf), free in zip(leaves, self._free, strict=True)
            if free and not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        ]


def _flags(frozen: PyTree, x0: PyTree) -> list[bool]:
    """One flag for each leaf of `x0`, from a prefix of it in which None is False."""
    flags, structure = jax.tree.flatten(frozen, is_leaf=lambda node: node is None)
    for flag in flags:
        is_bool = flag is None or (np.ndim(flag) == 0 and _is_bool(flag))
        if not is_bool or not checks.is_concrete(flag):
            raise TypeError(
                f"frozen must hold a plain True or False for each leaf, got {flag!r}. To "
                "hold single entries, give them equal lower and upper bounds."
            )
    try:
        parts = structure.flatten_up_to(x0)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"frozen must have the structure of x0, or be a prefix of it. {error}"
        ) from None
    pairs = zip(flags, parts, strict=True)
    return [bool(flag) for flag, part in pairs for _ in jax.tree.leaves(part)]


def _is_bool(flag: Any) -> bool:
    return isinstance(flag, bool) or getattr(flag, "dtype", None) == bool  # noqa: E721


def _is_from_tracing(error: BaseException) -> bool:
    """Whether code that needs real arrays was given tracers."""
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return True
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    package = frames[-1].f_globals.get("__name__", "").partition(".")[0]
    cause = error.__cause__
    return (
        package in _NUMPY_PACKAGES
        or any(sign in str(error) for sign in ("Tracer has no", "arrays are immutable"))
        or (isinstance(cause, jax.errors.JAXTypeError))
    )


def _extend(error: Exception, advice: str) -> None:
    """Lengthens the message, and keeps the type by which a caller may catch the error."""
    if len(error.args) == 1 and isinstance(error.args[0], str):
        error.args = (f"{error.args[0]}\n\n{advice}",)
    else:
        error.add_note(advice)
