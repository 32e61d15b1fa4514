"""Derivatives of a solution, from the equation that it solves.

If F(x, θ) = 0, then ∂F/∂x · dx = -∂F/∂θ · dθ. No step of the solver is differentiated
or stored. The linear system is solved matrix-free, by `solve_linear`'s iterations.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxrna._internal import checks, flags, products, staging, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates.output import Output
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.solution import Solution


class Equation(NamedTuple):
    """F(x, θ) = 0 at its solution, and how well the derivative is wanted.

    Attributes:
        residual: `residual(parameters, x)` is F.
        parameters: The arrays in θ by which the derivative is taken.
        x: The solution.
        limits: Those of the solve that found it.
        adjoint_steps: If given, the linear solve takes so many steps, and is not tested.
    """

    residual: Callable[[PyTree, PyTree], PyTree]
    parameters: PyTree
    x: PyTree
    limits: Limits
    adjoint_steps: ArrayLike | None


Inverse = Callable[[Equation, PyTree], PyTree]
"""`inverse(equation, b)` solves ∂F/∂x · dx = b, in a way that JAX can transpose."""


def differentiable(
    solution: Solution,
    evaluate: Callable[[PyTree], Output],
    inverse: Inverse,
    limits: Limits,
    adjoint_steps: ArrayLike | None = None,
) -> Solution:
    """Gives `x`, `value` and `aux` of a detached solution their derivatives.

    Unlike `lax.custom_root`, this traces the linear solver only if it is needed. So any
    array that `evaluate` or `inverse` reads must be a leaf of it, as in a `Partial`.
    """
    if checks.is_concrete(evaluate):
        return solution
    x, value, aux = _root(
        staging.hold(evaluate, trace_numbers=True),
        staging.hold(staging.detach((inverse, limits, adjoint_steps))),
        (solution.x, solution.value, solution.aux),
    )
    return dataclasses.replace(solution, x=x, value=value, aux=aux)


@jax.custom_jvp
def _root(evaluate: PyTree, settings: PyTree, known: PyTree) -> PyTree:
    del evaluate, settings
    return known


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    # The function's own rules for derivatives are traced only now.
    return flags.under(products.full_precision(), _tangents)(primals, tangents)


def _tangents(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    x, value, _ = known = _root(*primals)
    inverse, *settings = staging.release(staging.detach(primals[1]))
    leaves, structure = jax.tree.flatten(primals[0])
    changes = dict(enumerate(jax.tree.leaves(tangents[0])))
    changes = {i: t for i, t in changes.items() if not isinstance(t, SymbolicZero)}
    parameters = {i: leaves[i] for i in changes}

    def evaluate(parameters: dict[int, Any], x: PyTree) -> Output:
        merged = (parameters.get(i, leaf) for i, leaf in enumerate(leaves))
        return staging.release(structure.unflatten(merged))(x)

    direct = jax.jvp(lambda p: evaluate(p, x), (parameters,), (changes,))[1]
    rhs = _tied(tree.combine((-1, direct.vector)))
    equation = Equation(lambda p, x: evaluate(p, x).vector, parameters, x, *settings)
    dx = inverse(equation, rhs)
    # At a minimum the value does not move with x, so its derivative needs no solve.
    d_value = None if value is None else direct.value.astype(value.dtype)
    d_aux = jax.jvp(lambda p, x: evaluate(p, x).aux, (parameters, x), (changes, dx))[1]
    return known, (dx, d_value, d_aux)


def _tied(rhs: PyTree) -> PyTree:
    """The same values, each seeming to depend on all the leaves.

    JAX cannot transpose a linear solve if a leaf of its right side is a constant zero.
    """
    zeros = (
        jnp.where(False, x.real, 0).sum().astype("float32") for x in jax.tree.leaves(rhs)
    )
    zero = sum(zeros, jnp.zeros((), "float32"))
    return jax.tree.map(lambda x: x + zero.astype(x.dtype), rhs)
