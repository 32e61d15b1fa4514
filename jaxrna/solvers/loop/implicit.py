"""Derivatives of a solution, from the equation that it solves.

If F(x, θ) = 0, then ∂F/∂x · dx = -∂F/∂θ · dθ. No step of the solver is differentiated
or stored. The linear system is solved matrix-free, by the driver itself.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import staging, tree
from jaxrna._internal.operators import Linear, adjoint
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import driver, stopping
from jaxrna.solvers.loop.driver import Evaluation, Problem
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.solution import Solution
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
        unit = tree.combine((tree.reciprocal_or_one(size), b))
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

    Unlike `lax.custom_root`, this traces the linear solver only if it is needed. So any
    array that `solver` closes over must be a leaf of it, as in `jax.tree_util.Partial`.
    """
    x, value, aux = _root(
        staging.hoisted(evaluate, solution.x),
        staging.hold((solver, limits)),
        (solution.x, solution.value, solution.aux),
    )
    return dataclasses.replace(solution, x=x, value=value, aux=aux)


def _tied(rhs: PyTree) -> PyTree:
    """The same values, each seeming to depend on all the leaves.

    JAX cannot transpose a linear solve if a leaf of its right side is a constant zero.
    """
    zeros = (
        jnp.where(False, x.real, 0).sum().astype("float32") for x in jax.tree.leaves(rhs)
    )
    zero = sum(zeros, jnp.zeros((), "float32"))
    return jax.tree.map(lambda x: x + zero.astype(x.dtype), rhs)


@jax.custom_jvp
def _root(evaluate: PyTree, settings: PyTree, known: PyTree) -> PyTree:
    del evaluate, settings
    return known


@_root.defjvp
def _root_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    (evaluate, settings, _), change = primals, tangents[0]
    x, value, _ = known = _root(*primals)
    direct = jax.jvp(lambda f: f(x), (evaluate,), (change,))[1]
    jacobian = jax.linearize(lambda x: evaluate(x).residual, x)[1]
    inverse = _inverse(*staging.release(lax.stop_gradient(settings)))
    dx = tree.combine((-1, inverse(jacobian, _tied(direct.residual))))
    # At a minimum the value does not move with x, so its derivative needs no solve.
    d_value = None if value is None else direct.value.astype(value.dtype)
    d_aux = jax.jvp(lambda f, x: f(x).aux, (evaluate, x), (change, dx))[1]
    return known, (dx, d_value, d_aux)
