"""The linear solve in a derivative, and its transpose, for each kind of equation.

It is judged as the solve itself was: by whether the answer is right, unless an `rtol` was
given. If it fails, the derivative is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.tree_util import Partial

from jaxrna._internal import operators, staging, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.linear import bicgstab, choice
from jaxrna.solvers.linear.system import System
from jaxrna.solvers.loop import driver, stopping
from jaxrna.solvers.loop.python_loop import Builder
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.newton import conservation
from jaxrna.solvers.newton.conservation import Attempt
from jaxrna.solvers.newton.implicit import Equation
from jaxrna.spectral import lanczos

_MAX_RESIDUAL = 10  # In default tolerances. With an `rtol`, a larger one gives NaN.


def of_hessian(equation: Equation, b: PyTree) -> PyTree:
    """The `Inverse` for a minimum.

    The Hessian's conjugate is its transpose, so one mode of differentiation is enough.
    """
    conj = optax.tree.conj
    matvec = _linearized(
        lambda x: conj(equation.residual(equation.parameters, x)), equation.x
    )[0]
    attempt = Partial(_attempt, Partial(choice.build, hermitian=True), None, None)

    def solve(matvec: Linear, b: PyTree) -> PyTree:
        return _solve(attempt, equation, lambda v: conj(matvec(v)), conj(b))

    return lax.custom_linear_solve(matvec, conj(b), solve, symmetric=True)


def of_operator(
    hermitian: bool,
    build: Builder,
    bounds: choice.Bounds,
    precondition: Linear | None,
    equation: Equation,
    b: PyTree,
) -> PyTree:
    """The `Inverse` for a user's operator, which may not be as Hermitian as they say."""
    back = precondition
    if precondition is not None and not hermitian:
        back = _adjoint_if_any(precondition, b) or precondition
    forward, backward = (Partial(_attempt, build, bounds, m) for m in (precondition, back))
    return _transposable(equation, b, forward, backward, hermitian)


def of_map(equation: Equation, b: PyTree) -> PyTree:
    """The `Inverse` for I - J, where J is the Jacobian of a map at its fixed point."""
    if equation.adjoint_steps is None:
        build = Partial(choice.build, hermitian=False, is_of_map=True)
        forward = Partial(_attempt, build, None, None)
        backward = conservation.allowing_for(forward, equation)
        return _transposable(equation, b, forward, backward)
    if isinstance(equation.adjoint_steps, int) and equation.adjoint_steps == 0:
        return b
    return _transposable(equation, b, Partial(_within_budget), Partial(_within_budget))


def _transposable(
    equation: Equation,
    b: PyTree,
    forward: Attempt,
    backward: Attempt,
    hermitian: bool = False,
) -> PyTree:
    """Solves with the Jacobian by `forward`, and with its adjoint by `backward`."""
    residual = functools.partial(equation.residual, equation.parameters)
    known, is_transposed = _linearized(residual, equation.x)
    conj, adjoint = optax.tree.conj, _adjoint_if_any(known, b)
    solve = functools.partial(_solve, forward, equation)

    def solve_transposed(vecmat: Linear, b: PyTree) -> PyTree:
        return conj(_solve(backward, equation, lambda v: conj(vecmat(conj(v))), conj(b)))

    if adjoint:
        matvec = (lambda v: conj(adjoint(conj(v)))) if is_transposed else known
        return lax.custom_linear_solve(matvec, b, solve, solve_transposed)
    # JAX has only one of the two. `symmetric` hands it as it is to the second solve.
    if hermitian:
        matvec = lambda v: conj(known(v)) if not is_transposed else known(conj(v))  # noqa: E731

        def solve_either(matvec: Linear, b: PyTree) -> PyTree:
            x = solve(lambda v: conj(matvec(v)), conj(b))
            return tree.combine((jnp.where(_is_symmetric(matvec, b), 1, jnp.nan), x))

        return lax.custom_linear_solve(matvec, conj(b), solve_either, symmetric=True)
    if not is_transposed:
        return lax.custom_linear_solve(known, b, solve)
    unavailable = lambda _, b: tree.combine((jnp.nan, b))  # noqa: E731
    return lax.custom_linear_solve(known, b, unavailable, solve_transposed, symmetric=True)


def _is_symmetric(matvec: Linear, like: PyTree) -> Array:
    """Whether uᵀAv = vᵀAu, but for rounding, for two random vectors."""
    u, v = (lanczos.random_like(like, key) for key in jax.random.split(jax.random.key(0)))
    au, av = matvec(u), matvec(v)
    sides = tree.inners((optax.tree.conj(u), av), (optax.tree.conj(v), au))
    return abs(sides[0] - sides[1]) <= stopping.default_rtol(like) * tree.norm((au, av))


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
    except (TypeError, ValueError, NotImplementedError):
        return None


def _solve(attempt: Attempt, equation: Equation, matvec: Linear, b: PyTree) -> PyTree:
    functions = {"attempt": attempt, "matvec": staging.hoisted(matvec, b)}
    settings = equation.limits, equation.adjoint_steps
    return _solve_or_nan(b, *settings, **staging.detach(functions))


@staging.compiled
def _solve_or_nan(
    b: PyTree, limits: Limits, adjoint_steps: Any, *, attempt: Attempt, matvec: Linear
) -> PyTree:
    size, rtol = tree.norm(b), limits.rtol
    if adjoint_steps is not None and rtol is None:  # Its result will not be tested.
        rtol = 1.0
    if rtol is not None:
        loosest = stopping.default_rtol(b) / 10
        rtol = jnp.maximum(tree.as_real(rtol, size.dtype).clip(0, loosest), 4 * tree.eps(b))
    steps = adjoint_steps
    if steps is None:
        steps = jnp.maximum(jnp.asarray(limits.max_steps, jnp.int32), stopping.MAX_STEPS)
    unit = tree.combine((tree.reciprocal_or_one(size), b))
    x, is_right = attempt(matvec, unit, Limits(rtol, 0.0, steps))
    if adjoint_steps is not None:
        is_right = jnp.isfinite(tree.norm(matvec(unit)))
    return tree.combine((jnp.where(is_right, size, jnp.nan), x))


def _attempt(
    build: Builder,
    bounds: choice.Bounds,
    precondition: Linear | None,
    matvec: Linear,
    b: PyTree,
    limits: Limits,
) -> tuple[PyTree, Array]:
    solver = build((matvec, precondition), (b, None, bounds), limits)
    found = driver.iterate(solver, limits.max_steps)
    if limits.rtol is None:
        return found.x, found.success
    most = _MAX_RESIDUAL * stopping.default_rtol(b) * tree.norm(b)
    return found.x, found.success | (found.residual_norm <= most)


def _within_budget(matvec: Linear, b: PyTree, limits: Limits) -> tuple[PyTree, Array]:
    """Whole cycles of BiCGStab(2) from b, the derivative of one step of the map."""
    system = System.of(matvec, b, limits, x0=b, is_of_map=True)
    num_cycles = -(-jnp.asarray(limits.max_steps) // bicgstab.PRODUCTS_IN_A_STEP)
    found = driver.iterate(bicgstab.solver(system), num_cycles)
    return found.x, found.success
