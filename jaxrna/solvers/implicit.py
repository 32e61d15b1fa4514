"""Derivatives of a solution, from the equation that it solves.

If F(x, θ) = 0, then ∂F/∂x · dx = -∂F/∂θ · dθ. No step of the solver is differentiated
or stored. The linear system is solved matrix-free, by the driver itself.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna.core import tree
from jaxrna.core.operators import Linear, adjoint
from jaxrna.core.tree import PyTree
from jaxrna.solvers import driver, stopping
from jaxrna.solvers.driver import Evaluation, Problem
from jaxrna.solvers.solution import Solution
from jaxrna.solvers.stopping import Limits
from jaxrna.transforms.anderson import anderson
from jaxrna.transforms.rna import rna

LinearSolver = Callable[[Linear, PyTree, Limits], Solution]


def _run(
    method: optax.GradientTransformation, matvec: Linear, b: PyTree, limits: Limits
) -> Solution:
    problem = Problem(lambda x: Evaluation(optax.tree.sub(matvec(x), b)))
    return driver.iterate(problem, method, tree.zeros(b), limits)[0]


def solve_hessian(matvec: Linear, b: PyTree, limits: Limits) -> Solution:
    """Solves with the Hessian at a minimum."""
    return _run(rna(), matvec, b, limits)


def solve_general(matvec: Linear, b: PyTree, limits: Limits) -> Solution:
    """Solves with I - J, for the Jacobian J of a map at its fixed point."""
    first = _run(anderson(), matvec, b, limits)
    # Where the map expands, that can fail. The normal equations are slower, but sure.
    failed = ~(first.residual_norm <= _acceptable(limits, b))
    back = adjoint(matvec, b)
    limits = limits._replace(max_steps=jnp.where(failed, limits.max_steps, 0))
    tighter = limits._replace(rtol=tree.eps(b))
    x = _run(rna(), lambda v: back(matvec(v)), back(b), tighter).x
    norm = tree.norm(optax.tree.sub(matvec(x), b))
    second = dataclasses.replace(first, x=x, residual_norm=norm)
    return optax.tree.where(failed, second, first)


def _acceptable(limits: Limits, like: PyTree) -> Array:
    """The relative residual above which a derivative is reported as NaN."""
    return jnp.asarray(10 * stopping.default_rtol(like), tree.real_dtype(like))


def _inverse(solver: LinearSolver, limits: Limits) -> Callable[[Linear, PyTree], PyTree]:
    """A differentiable linear solve, which gives NaN where `solver` fails."""

    def solve(matvec: Linear, b: PyTree) -> PyTree:
        size = tree.norm(b)
        aim = tree.as_real(stopping.default_rtol(b) / 10, size.dtype)
        if limits.rtol is not None:
            aim = jnp.clip(tree.as_real(limits.rtol, size.dtype), 4 * tree.eps(b), aim)
        steps = jnp.maximum(jnp.asarray(limits.max_steps, jnp.int32), stopping.MAX_STEPS)
        unit = tree.combine((1 / tree.nonzero(size), b))
        found = solver(matvec, unit, Limits(aim, 0.0, steps))
        solved = found.residual_norm <= _acceptable(limits, b)
        return tree.combine((jnp.where(solved, size, jnp.nan), found.x))

    def solve_transposed(vecmat: Linear, b: PyTree) -> PyTree:
        # The adjoint keeps a Hermitian operator as it is; the transpose would not.
        conj = optax.tree.conj
        return conj(solve(lambda v: conj(vecmat(conj(v))), conj(b)))

    return lambda matvec, b: lax.custom_linear_solve(matvec, b, solve, solve_transposed)


def differentiable(
    solution: Solution,
    evaluate: Callable[[PyTree], Evaluation],
    solver: LinearSolver,
    limits: Limits,
) -> Solution:
    """Gives `x`, `value` and `aux` of a detached solution their derivatives.

    Outside differentiation this computes nothing, and never calls the user's function.
    """
    inverse = _inverse(solver, limits)

    def equations(unknowns: tuple[PyTree, Any]) -> tuple[PyTree, Any]:
        x, value = unknowns
        found = evaluate(x)
        return found.residual, None if value is None else value - tree.widen(found.value)

    def tangent_solve(linear: Linear, rhs: tuple[PyTree, Any]) -> tuple[PyTree, Any]:
        # At a minimum the value does not move with x, so its derivative needs no solve.
        still = optax.tree.zeros_like(rhs[1])
        return inverse(lambda v: linear((v, still))[0], rhs[0]), rhs[1]

    x, value = _known_root(equations, (solution.x, solution.value), tangent_solve)
    aux = _recomputed(solution.aux, lambda: evaluate(x).aux)
    return dataclasses.replace(solution, x=x, value=value, aux=aux)


def _known_root(
    equations: Callable[[PyTree], PyTree],
    root: PyTree,
    tangent_solve: Callable[..., Any],
) -> PyTree:
    return lax.custom_root(equations, root, lambda _, known: known, tangent_solve)


def _recomputed(known: PyTree, compute: Callable[[], PyTree]) -> PyTree:
    """`known`, with the derivatives of `compute()` on its float leaves."""
    leaves, structure = jax.tree.flatten(known)
    smooth = [i for i, x in enumerate(leaves) if jnp.issubdtype(x.dtype, jnp.inexact)]
    if not smooth:
        return known

    def equations(values: dict[int, Array]) -> dict[int, Array]:
        computed = jax.tree.leaves(compute())
        return {i: values[i] - computed[i] for i in smooth}

    found = _known_root(equations, {i: leaves[i] for i in smooth}, lambda _, rhs: rhs)
    return structure.unflatten([found.get(i, leaf) for i, leaf in enumerate(leaves)])
