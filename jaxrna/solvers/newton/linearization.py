"""Products with the Jacobian of a user's function, in whichever mode JAX has for it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from jax.tree_util import Partial

from jaxrna._internal import operators, programs, staging
from jaxrna._internal.operators import Linear
from jaxrna._internal.packing import Packed
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates.output import Function, Output


def usable(jacobian: Linear, like: PyTree) -> tuple[Linear, bool]:
    """What `jax.linearize` gave or, with only reverse mode, its transpose; and which."""
    if not staging.hoisted(jacobian, like).uses("custom_lin"):
        return jacobian, False
    transpose = jax.linear_transpose(jacobian, like)
    return lambda v: transpose(v)[0], True


def adjoint_if_any(matvec: Linear, like: PyTree) -> Linear | None:
    """The adjoint, unless JAX cannot find it, as for a `while_loop`."""
    try:
        return staging.hoisted(operators.adjoint(matvec, like), like)
    except (TypeError, ValueError, NotImplementedError):
        return None


class Linearization(NamedTuple):
    """`jax.linearize` of a function, traced while it still has its custom rules.

    Attributes:
        forward: `forward(x)` gives the output, and the arrays that a product needs.
        product: `product(arrays, v)` is Jv, or Jᴴv if `is_adjoint`.
        is_adjoint: Whether JAX can find only the latter.
    """

    forward: Callable[[PyTree], tuple[Output, list[Any]]]
    product: Callable[[list[Any], PyTree], PyTree]
    is_adjoint: bool

    def __call__(self, x: PyTree) -> tuple[Output, Linear]:
        output, arrays = self.forward(x)
        return output, lambda v: self.product(arrays, v)

    def packed_as(self, like: Packed) -> "Linearization":
        """The same, for unknowns whose small leaves are joined."""

        def forward(x: Packed) -> tuple[Output, list[Any]]:
            output, arrays = self.forward(x.unpack())
            return output._replace(vector=like.pack_alike(output.vector)), arrays

        def product(arrays: list[Any], v: Packed) -> Packed:
            return like.pack_alike(self.product(arrays, v.unpack()))

        return Linearization(forward, product, self.is_adjoint)


Linearizer = Callable[[], Linearization | None]
"""Gives None if JAX cannot differentiate the function. It is a pytree."""


def linearizer(function: Function, like: PyTree) -> Linearizer:
    """Defers the trace to a compiled solver, whose cache then saves it.

    Custom rules do not survive `staging.detach`, so with any it is traced at once.
    """
    parts = filter(
        programs.is_program, jax.tree.leaves(function, is_leaf=programs.is_program)
    )
    if any(part.uses(*programs.RULES) for part in parts):
        return Partial(_known, _if_possible(function, like))
    return Partial(_if_possible, function, like)


def _known(linearization: Linearization | None) -> Linearization | None:
    return linearization


def _if_possible(function: Function, like: PyTree) -> Linearization | None:
    try:
        return _traced(function, like)
    except Exception:  # The function itself has been traced, so a rule is missing.
        return None


def _traced(function: Function, like: PyTree) -> Linearization:
    structures, is_adjoint = [], False

    def with_aux(x: PyTree) -> tuple[PyTree, Output]:
        output = function(x)
        return output.vector, output

    def forward(x: PyTree) -> tuple[Output, list[Any]]:
        _, jacobian, output = jax.linearize(with_aux, x, has_aux=True)
        arrays, structure = jax.tree.flatten(jacobian)
        structures.append(structure)
        return output, arrays

    def product(arrays: list[Any], v: PyTree) -> PyTree:
        nonlocal is_adjoint
        known, is_transposed = usable(structures[0].unflatten(arrays), v)
        if not is_transposed:
            return known(v)
        adjoint = conjugated(known)
        jacobian = adjoint_if_any(adjoint, v)
        is_adjoint = jacobian is None
        return (jacobian or adjoint)(v)

    first = staging.hoisted(forward, like)
    return Linearization(
        first, staging.hoisted(product, first.outputs[1], like), is_adjoint
    )


def conjugated(matvec: Linear) -> Callable[[PyTree], PyTree]:
    """The operator with conjugate entries, which turns a transpose into an adjoint."""
    return lambda v: optax.tree.conj(matvec(optax.tree.conj(v)))
