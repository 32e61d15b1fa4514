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

from jaxrna._internal import axes, operators, staging, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.linear import conjugate_gradients, richardson
from jaxrna.solvers.linear.system import System, loop_limits
from jaxrna.solvers.loop import driver, stopping
from jaxrna.solvers.loop.implicit import Equation
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.solution import Solution
from jaxrna.spectral import lanczos

LinearSolver = Callable[[tuple[Linear, Linear | None], PyTree, Limits], Solution]
"""`solver((operator, preconditioner), b, limits)`, as a pytree."""
_Attempt = Callable[[Linear, PyTree, Limits], tuple[PyTree, Array]]
"""`attempt(operator, b, limits)` gives x, and whether it is right. A pytree too."""
_Test = Callable[[PyTree, PyTree], Array]

_MAX_RESIDUAL = 10  # In default tolerances. With an `rtol`, a larger one gives NaN.
# Up to this size CG soon ends even on the normal equations, and its steps cost a tenth of
# an extrapolation. So they are tried first, where a residual can confirm the result.
_MAX_SMALL_PROBLEM = 128
_NOISE = 4  # In epsilons. If b is a null vector, Ab is no larger than this.


def of_hessian(equation: Equation, b: PyTree) -> PyTree:
    """The `Inverse` for a minimum.

    The Hessian's conjugate is its transpose, so one mode of differentiation is enough.
    """
    conj = optax.tree.conj
    matvec = _linearized(
        lambda x: conj(equation.residual(equation.parameters, x)), equation.x
    )[0]
    attempt = Partial(_attempt, Partial(_by_conjugate_gradients), None)

    def solve(matvec: Linear, b: PyTree) -> PyTree:
        return _solve(attempt, equation, lambda v: conj(matvec(v)), conj(b))

    return lax.custom_linear_solve(matvec, conj(b), solve, symmetric=True)


def of_operator(
    hermitian: bool,
    solver: LinearSolver,
    precondition: Linear | None,
    equation: Equation,
    b: PyTree,
) -> PyTree:
    """The `Inverse` for a user's operator, which may not be as Hermitian as they say."""
    back = precondition
    if precondition is not None and not hermitian:
        back = _adjoint_if_any(precondition, b) or precondition
    forward, backward = (Partial(_attempt, solver, m) for m in (precondition, back))
    return _transposable(equation, b, forward, backward, hermitian)


def of_map(equation: Equation, b: PyTree) -> PyTree:
    """The `Inverse` for I - J, where J is the Jacobian of a map at its fixed point."""
    if equation.adjoint_steps is None:
        backward = Partial(_attempt_map, _conservation_test(equation))
        return _transposable(equation, b, Partial(_attempt_map, None), backward)
    if isinstance(equation.adjoint_steps, int) and equation.adjoint_steps == 0:
        return b
    attempt = Partial(_attempt, Partial(_by_iteration), None)
    return _transposable(equation, b, attempt, attempt)


def _transposable(
    equation: Equation,
    b: PyTree,
    forward: _Attempt,
    backward: _Attempt,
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


def _solve(attempt: _Attempt, equation: Equation, matvec: Linear, b: PyTree) -> PyTree:
    functions = {"attempt": attempt, "matvec": staging.hoisted(matvec, b)}
    settings = equation.limits, equation.adjoint_steps
    return _solve_or_nan(b, *settings, **staging.detach(functions))


@staging.compiled
def _solve_or_nan(
    b: PyTree, limits: Limits, adjoint_steps: Any, *, attempt: _Attempt, matvec: Linear
) -> PyTree:
    size, rtol = tree.norm(b), limits.rtol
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
    solver: LinearSolver,
    precondition: Linear | None,
    matvec: Linear,
    b: PyTree,
    limits: Limits,
) -> tuple[PyTree, Array]:
    found = solver((matvec, precondition), b, limits)
    return found.x, found.success if limits.rtol is None else _is_small(
        found.residual_norm, b
    )


def _is_small(residual_norm: Array, b: PyTree) -> Array:
    return residual_norm <= _MAX_RESIDUAL * stopping.default_rtol(b) * tree.norm(b)


def _by_conjugate_gradients(
    functions: tuple[Linear, Any], b: PyTree, limits: Limits
) -> Solution:
    solver = conjugate_gradients.solver(
        System.of(functions[0], b, limits), None, None, False
    )
    return driver.iterate(solver, loop_limits(limits))


def _by_iteration(functions: tuple[Linear, Any], b: PyTree, limits: Limits) -> Solution:
    """Accelerates x ← Jx + b from its first image, b."""
    system = System.of(functions[0], b, limits, x0=b, is_of_map=True)
    return driver.iterate(richardson.solver(system, None, 1.0, False), loop_limits(limits))


def _attempt_map(
    is_conserved: _Test | None, matvec: Linear, b: PyTree, limits: Limits
) -> tuple[PyTree, Array]:
    """By the map's own iteration, and by the normal equations, which need no contraction.

    `is_conserved` comes in reverse mode, where any solution of a singular system will do.
    """
    iterate = functools.partial(_attempt, _by_iteration, None, matvec)
    if is_conserved is not None:
        iterate = functools.partial(_iterate_in_range, iterate, is_conserved, matvec)
    back = _adjoint_if_any(matvec, b)
    if back is None:
        return iterate(b, limits)

    def unless(is_done: Array) -> Limits:
        return limits._replace(max_steps=jnp.where(is_done, 0, limits.max_steps))

    if (
        is_conserved is None
        or limits.rtol is None
        or tree.dimension(b) > _MAX_SMALL_PROBLEM
    ):
        x, is_right = iterate(b, limits)
        y, residual_norm = _by_normal_equations(matvec, back, b, unless(is_right))
    else:
        y, residual_norm = _by_normal_equations(matvec, back, b, limits)
        x, is_right = iterate(b, unless(residual_norm <= limits.rtol))
    return optax.tree.where(is_right, x, y), is_right | _is_small(residual_norm, b)


def _by_normal_equations(
    matvec: Linear, back: Linear, b: PyTree, limits: Limits
) -> tuple[PyTree, Array]:
    """Gives x and the norm of Ax - b, or NaN if it had to be right and is not."""
    limits = limits if limits.rtol is None else limits._replace(rtol=tree.eps(b))
    system = System.of(lambda v: back(matvec(v)), back(b), limits)
    solver = conjugate_gradients.solver(system, 1, None, False)
    found = driver.iterate(solver, loop_limits(limits))
    norm = tree.norm(optax.tree.sub(matvec(found.x), b))
    return found.x, jnp.where(found.success | (limits.rtol is not None), norm, jnp.nan)


def _iterate_in_range(
    iterate: Callable[[PyTree, Limits], tuple[PyTree, Array]],
    is_conserved: _Test,
    matvec: Linear,
    b: PyTree,
    limits: Limits,
) -> tuple[PyTree, Array]:
    """Solves Au = b or, if the map conserves something, the part of it that can be solved.

    Here A is the adjoint of I - J, which is then singular. An iteration on Aw = Ab stays in
    the range of A, so w is b without its null part, and Au = w has a solution. That gives
    the right derivative only if no parameter changes what is conserved.
    """

    def one_solve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        number, is_running, rhs, last, was_right = carry
        steps = jnp.where(is_running, limits.max_steps, 0)
        x, is_right = iterate(
            rhs, Limits(limits.rtol, jnp.where(number > 0, noise, 0), steps)
        )
        goes_on = is_running & jnp.where(number == 0, ~is_right, is_right & (number == 1))
        rhs = optax.tree.where(goes_on, optax.tree.where(number == 0, matvec(b), x), rhs)
        kept = optax.tree.where(is_running, (x, is_right), (last, was_right))
        return axes.vary((number + 1, goes_on, rhs, *kept), names)

    noise = _NOISE * tree.eps(b)
    # The three solves share one loop, so that the iteration is compiled once.
    names, yes = axes.varying_in(b), jnp.ones((), bool)
    first = axes.vary((jnp.int32(0), jnp.greater(limits.max_steps, 0), b, b, ~yes), names)
    _, _, w, x, is_right = lax.while_loop(
        lambda c: axes.max_over_batch(c[1]), one_solve, first
    )
    null_part = optax.tree.sub(b, w)
    is_whole = tree.max_abs(null_part) == 0
    may_strip = lax.cond(
        axes.max_over_batch(is_right & ~is_whole),
        lambda: axes.vary(is_conserved(null_part, b), names),
        lambda: axes.vary(yes, names),
    )
    return x, is_right & (is_whole | may_strip)


def _conservation_test(equation: Equation) -> _Test | None:
    """A test of whether no parameter moves the residual along a given null vector."""
    leaves, structure = jax.tree.flatten(equation.parameters)

    def is_conserved(null: PyTree, b: PyTree, leaves: list[Array]) -> Array:
        noise = lanczos.random_like(leaves)

        def by_leaf(index: Array) -> Array:
            change = [jnp.where(i == index, n, 0) for i, n in enumerate(noise)]
            moved = lambda p: equation.residual(structure.unflatten(p), equation.x)  # noqa: E731
            shift = jax.jvp(moved, (leaves,), (change,))[1]
            sizes = jax.tree.map(lambda n, b: abs(n) + abs(b), null, b)
            allowed = tree.inner(sizes, jax.tree.map(abs, shift))
            return (
                abs(tree.inner(null, shift)) <= stopping.default_rtol(b) ** 0.75 * allowed
            )

        return lax.map(by_leaf, jnp.arange(len(leaves), dtype=jnp.int32)).all()

    try:
        program = staging.hoisted(is_conserved, equation.x, equation.x, args=(leaves,))
    except TypeError:  # The map has only reverse mode.
        return None
    return None if program.uses("custom_lin") else program
