"""Derivatives of a solution, from the equation that it solves.

If F(x, θ) = 0, then ∂F/∂x · dx = -∂F/∂θ · dθ. No step of the solver is differentiated
or stored. The linear system is solved matrix-free, by the driver itself.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from jaxrna._internal import checks, operators, staging, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import stopping
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.old_loop import driver
from jaxrna.solvers.old_loop.problem import Evaluation, Problem
from jaxrna.solvers.old_loop.success import ResidualTest
from jaxrna.solvers.solution import Solution
from jaxrna.transforms.anderson import anderson
from jaxrna.transforms.rna import rna

LinearSolver = Callable[[Linear, PyTree, Limits], Solution]
Inverse = Callable[[Callable[[PyTree], PyTree], PyTree, PyTree, Limits], PyTree]
"""`inverse(residual, x, b, limits)` solves with the Jacobian of `residual` at x."""

_MAX_RESIDUAL = 10  # In default tolerances. A derivative with a larger one is NaN.


def differentiable(
    solution: Solution,
    evaluate: Callable[[PyTree], Evaluation],
    inverse: Inverse,
    limits: Limits,
) -> Solution:
    """Gives `x`, `value` and `aux` of a detached solution their derivatives.

    Unlike `lax.custom_root`, this traces the linear solver only if it is needed. So any
    array that `evaluate` or `inverse` reads must be a leaf of it, as in a `Partial`.
    """
    if checks.is_concrete(evaluate):
        return solution
    x, value, aux = _root(
        staging.hold(evaluate, trace_numbers=True),
        staging.hold(staging.detach((inverse, limits))),
        (solution.x, solution.value, solution.aux),
    )
    return dataclasses.replace(solution, x=x, value=value, aux=aux)


@jax.custom_jvp
def _root(evaluate: PyTree, settings: PyTree, known: PyTree) -> PyTree:
    del evaluate, settings
    return known


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    x, value, _ = known = _root(*primals)
    inverse, limits = staging.release(staging.detach(primals[1]))
    leaves, structure = jax.tree.flatten(primals[0])
    changes = dict(enumerate(jax.tree.leaves(tangents[0])))
    changes = {i: t for i, t in changes.items() if not isinstance(t, SymbolicZero)}
    parameters = {i: leaves[i] for i in changes}

    def evaluate(parameters: dict[int, Any], x: PyTree) -> Evaluation:
        merged = (parameters.get(i, leaf) for i, leaf in enumerate(leaves))
        return staging.release(structure.unflatten(merged))(x)

    direct = jax.jvp(lambda p: evaluate(p, x), (parameters,), (changes,))[1]
    rhs = _tied(tree.combine((-1, direct.residual)))
    dx = inverse(lambda x: evaluate(parameters, x).residual, x, rhs, limits)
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


def hermitian_inverse(
    solver: LinearSolver,
    residual: Callable[[PyTree], PyTree],
    x: PyTree,
    b: PyTree,
    limits: Limits,
) -> PyTree:
    """An `Inverse` for a Hermitian Jacobian, such as a Hessian.

    Its conjugate is its own transpose, so one mode of differentiation is enough.
    """
    conj = optax.tree.conj
    matvec = _linearized(lambda x: conj(residual(x)), x)[0]

    def solve(matvec: Linear, b: PyTree) -> PyTree:
        return _solve(solver, lambda v: conj(matvec(v)), conj(b), limits)

    return lax.custom_linear_solve(matvec, conj(b), solve, symmetric=True)


def general_inverse(
    residual: Callable[[PyTree], PyTree], x: PyTree, b: PyTree, limits: Limits
) -> PyTree:
    """An `Inverse` for I - J, where J is the Jacobian of a map at its fixed point."""
    known, is_transposed = _linearized(residual, x)
    conj, adjoint = optax.tree.conj, _adjoint_if_any(known, b)

    def solve(matvec: Linear, b: PyTree) -> PyTree:
        return _solve(Partial(_solve_general), matvec, b, limits)

    def unavailable(_: Linear, b: PyTree) -> PyTree:
        return tree.combine((jnp.nan, b))

    if not is_transposed:
        return lax.custom_linear_solve(known, b, solve, solve if adjoint else None)
    if adjoint:
        return lax.custom_linear_solve(lambda v: conj(adjoint(conj(v))), b, solve, solve)
    # Only reverse mode can work. `symmetric` hands `known` as it is to the second solve.
    return lax.custom_linear_solve(known, b, unavailable, solve, symmetric=True)


def _linearized(function: Callable[[PyTree], PyTree], x: PyTree) -> tuple[Linear, bool]:
    """The Jacobian at x or, if the function has only reverse mode, its transpose."""
    jacobian = jax.linearize(function, x)[1]
    if not staging.hoisted(jacobian, x).uses("custom_lin"):
        return jacobian, False
    transpose = jax.linear_transpose(jacobian, x)
    return lambda v: transpose(v)[0], True


def _adjoint_if_any(matvec: Linear, like: PyTree) -> Linear | None:
    """The adjoint, unless JAX cannot find it, as for a `while_loop`."""
    try:
        return staging.hoisted(operators.adjoint(matvec, like), like)
    except (TypeError, ValueError):
        return None


def _solve(solver: LinearSolver, matvec: Linear, b: PyTree, limits: Limits) -> PyTree:
    program = staging.hoisted(matvec, b)
    return _solve_or_nan(b, limits, **staging.detach({"solver": solver, "matvec": program}))


@staging.compiled
def _solve_or_nan(
    b: PyTree, limits: Limits, *, solver: LinearSolver, matvec: Linear
) -> PyTree:
    size = tree.norm(b)
    aim = tree.as_real(stopping.default_rtol(b) / 10, size.dtype)
    if limits.rtol is not None:
        aim = jnp.clip(tree.as_real(limits.rtol, size.dtype), 4 * tree.eps(b), aim)
    steps = jnp.maximum(jnp.asarray(limits.max_steps, jnp.int32), stopping.MAX_STEPS)
    unit = tree.combine((tree.reciprocal_or_one(size), b))
    found = solver(matvec, unit, Limits(aim, 0.0, steps))
    return tree.combine((jnp.where(_is_solved(found), size, jnp.nan), found.x))


def _is_solved(found: Solution) -> Array:
    return found.residual_norm <= _MAX_RESIDUAL * stopping.default_rtol(found.x)


def _iterate(
    method: optax.GradientTransformation, matvec: Linear, b: PyTree, limits: Limits
) -> Solution:
    problem = Problem(
        start=tree.zeros(b),
        method=method,
        evaluate=lambda x: Evaluation(optax.tree.sub(matvec(x), b)),
        success=lambda first: ResidualTest(stopping.tolerance(limits, first.norm, b)),
    )
    return driver.iterate(problem, limits)


def _solve_hessian(matvec: Linear, b: PyTree, limits: Limits) -> Solution:
    return _iterate(rna(), matvec, b, limits)


def _solve_general(matvec: Linear, b: PyTree, limits: Limits) -> Solution:
    first = _iterate(anderson(), matvec, b, limits)
    back = _adjoint_if_any(matvec, b)
    if back is None:
        return first
    # Where the map expands, that can fail. The normal equations are slower, but sure.
    failed = ~_is_solved(first)
    limits = Limits(tree.eps(b), 0.0, jnp.where(failed, limits.max_steps, 0))
    x = _iterate(rna(), lambda v: back(matvec(v)), back(b), limits).x
    norm = tree.norm(optax.tree.sub(matvec(x), b))
    second = dataclasses.replace(first, x=x, residual_norm=norm)
    return optax.tree.where(failed, second, first)


HESSIAN_INVERSE = Partial(hermitian_inverse, Partial(_solve_hessian))
"""The `Inverse` of the Hessian at a minimum."""
