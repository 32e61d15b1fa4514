"""The linear solve in a derivative, and its transpose. It is right, or NaN.

Where J is singular, a vector splits into a part in its range and a part Pb in its null
space. Then dx = J#·b + P·dx₀, with J# the group inverse, and there is none unless Pb = 0.
The last term holds only for a map, whose iteration keeps what the start gives it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrna._internal import control, staging, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import accuracy
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.newton import conservation, dense, krylov, linearization, refinement
from jaxrna.solvers.newton.conservation import Split, Splitter
from jaxrna.solvers.newton.equation import Equation, Kind
from jaxrna.spectral import lanczos


class Task(NamedTuple):
    """r(x, θ) = 0 at its solution, and how well the derivative is wanted.

    Attributes:
        equation: What is known of r, with no derivatives.
        residual: `residual(parameters, x)` is r.
        parameters: The arrays in θ by which the derivative is taken.
        x: The solution.
        limits: Those of the solve that found it.
        adjoint_steps: If given, the linear solve takes so many steps, and is not tested.
    """

    equation: Equation
    residual: Callable[[PyTree, PyTree], PyTree]
    parameters: PyTree
    x: PyTree
    limits: Limits
    adjoint_steps: ArrayLike | None


def sees_the_start(equation: Equation, x: PyTree, adjoint_steps: Any) -> bool:
    """Whether the solve finds a null space, along which the start has a say."""
    return adjoint_steps is None and (dense.suits(x) or equation.kind.may_conserve)


def solved(task: Task, b: PyTree, start: PyTree) -> PyTree:
    """dx, given -∂r/∂θ·dθ and dx₀ or None, in a way that JAX can transpose."""
    equation, conj = task.equation, optax.tree.conj
    is_free = isinstance(task.adjoint_steps, int) and task.adjoint_steps == 0
    if is_free and equation.kind.may_conserve:
        return b
    jacobian = jax.linearize(functools.partial(task.residual, task.parameters), task.x)[1]
    known, is_transposed = linearization.usable(jacobian, task.x)
    task, is_harmless = staging.detach(task), None
    if equation.kind.may_conserve and task.adjoint_steps is None:
        test = conservation.harm_test(task.residual, task.parameters, task.x)
        is_harmless = staging.detach(test)
    forward = functools.partial(_forward, task)
    backward = functools.partial(_backward, task, is_harmless)

    def transposed(vecmat: Linear, w: PyTree) -> tuple[PyTree, PyTree]:
        return conj(backward(linearization.conjugated(vecmat), conj(w), start is not None))

    is_hessian = equation.kind is Kind.MINIMUM
    adjoint = None if is_hessian else linearization.adjoint_if_any(known, b)
    if adjoint:
        matvec = linearization.conjugated(adjoint) if is_transposed else known
        return _linear_solve(matvec, b, start, forward, transposed)
    # JAX has only one of the two. `symmetric` hands it as it is to the second solve.
    if not equation.is_hermitian and not is_transposed:
        return _linear_solve(known, b, start, forward, None)
    if not equation.is_hermitian:
        unavailable = lambda _, b, __: tree.combine((jnp.nan, b))  # noqa: E731
        return _linear_solve(known, b, start, unavailable, transposed, symmetric=True)

    # The conjugate of a Hermitian operator is its transpose, so one mode is enough.
    def checked(matvec: Linear, x: PyTree) -> PyTree:
        is_sound = is_hessian or _is_symmetric(matvec, x)
        return tree.combine((jnp.where(is_sound, 1, jnp.nan), x))

    def solve(matvec: Linear, b: PyTree, start: PyTree) -> PyTree:
        return checked(matvec, forward(lambda v: conj(matvec(v)), conj(b), start))

    def solve_transposed(matvec: Linear, w: PyTree) -> tuple[PyTree, PyTree]:
        u, by_start = backward(lambda v: conj(matvec(v)), conj(w), start is not None)
        return checked(matvec, u), by_start

    matvec = lambda v: known(conj(v)) if is_transposed else conj(known(v))  # noqa: E731
    return _linear_solve(matvec, conj(b), start, solve, solve_transposed, symmetric=True)


def _linear_solve(
    matvec: Linear,
    b: PyTree,
    start: PyTree,
    solve: Callable[[Linear, PyTree, PyTree], PyTree],
    solve_transposed: Callable[[Linear, PyTree], tuple[PyTree, PyTree]] | None,
    symmetric: bool = False,
) -> PyTree:
    """`lax.custom_linear_solve`, with more unknowns that equal the start's tangent."""

    def first_block(operator: Linear, rest: PyTree) -> Linear:
        return lambda v: operator((v, optax.tree.zeros_like(rest)))[0]

    def forward(operator: Linear, rhs: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return solve(first_block(operator, rhs[1]), *rhs), rhs[1]

    def backward(operator: Linear, rhs: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        assert solve_transposed is not None
        u, by_start = solve_transposed(first_block(operator, rhs[1]), rhs[0])
        return u, optax.tree.add(rhs[1], by_start)

    pairwise = lambda pair: (matvec(pair[0]), pair[1])  # noqa: E731
    return on_pairs(pairwise, (b, start), forward, solve_transposed and backward, symmetric)


def on_pairs(matvec: Linear, pair: tuple[PyTree, PyTree], *rest: Any) -> PyTree:
    """The first half of `lax.custom_linear_solve` of a pair.

    JAX can neither transpose nor differentiate it if a leaf on either side is a constant
    zero. So each is made to seem to depend on all the others.
    """
    return _tied(lax.custom_linear_solve(matvec, _tied(pair), *rest))[0]


def _tied(tangents: PyTree) -> PyTree:
    leaves = jax.tree.leaves(tangents)
    if len(leaves) == 1:
        return tangents
    zeros = (jnp.where(False, x.real, 0).sum().astype("float32") for x in leaves)
    zero = sum(zeros, jnp.zeros((), "float32"))
    return jax.tree.map(lambda x: x + zero.astype(x.dtype), tangents)


def _forward(task: Task, matvec: Linear, b: PyTree, start: PyTree) -> PyTree:
    """J#·b + P·dx₀."""
    splitter = _splitter(task, is_adjoint=False, seeks_null=start is not None)
    split = functools.partial(_split, splitter, matvec)
    if start is None:
        found = split(b)
        return _nan_unless(found.is_in_range, found.x)
    both = lax.map(split, jax.tree.map(lambda *pair: jnp.stack(pair), b, start))
    found, of_start = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))
    return tree.add(_nan_unless(found.is_in_range, found.x), _by_start(task, of_start))


def _backward(
    task: Task,
    is_harmless: Callable[[PyTree], Array] | None,
    adjoint: Linear,
    w: PyTree,
    has_start: bool,
) -> tuple[Any, Any]:
    """The cotangents of b and of the start.

    If no parameter changes what is conserved, the null part of w adds nothing to the first.
    """
    splitter = _splitter(task, True, seeks_null=has_start or is_harmless is not None)
    found = _split(splitter, adjoint, w)
    exists = found.is_in_range
    if is_harmless is not None:
        exists = _or_harmless(found, is_harmless=is_harmless)
    return _nan_unless(exists, found.x), _by_start(task, found) if has_start else None


@staging.compiled
def _or_harmless(found: Split, *, is_harmless: Callable[[PyTree], Array]) -> Array:
    exists = found.is_in_range
    return control.if_any(
        ~exists, lambda: exists | is_harmless(found.null), exists, reads=found
    )


def _by_start(task: Task, found: Split) -> PyTree:
    """The null part for a map. Other solvers promise no point of a null space."""
    if task.equation.kind is Kind.MAP:
        return found.null
    noise = tree.eps(found.null) ** 0.5 * tree.max_abs(found.null)

    def nan_if_moved(null: Array) -> Array:
        is_still = found.is_in_range | (tree.widen(abs(null)).astype(noise.dtype) <= noise)
        return jnp.where(is_still, 0, jnp.full_like(null, jnp.nan))

    return jax.tree.map(nan_if_moved, found.null)


def _nan_unless(holds: Array, x: PyTree) -> PyTree:
    return tree.combine((jnp.where(holds, 1, jnp.nan), x))


def _splitter(task: Task, is_adjoint: bool, seeks_null: bool) -> Splitter:
    """The factorisation or the Krylov method that suits the task."""
    equation, precondition = task.equation, task.equation.precondition
    if task.adjoint_steps is None and dense.suits(task.x):
        is_exact = bool(equation.linear) and equation.linear.exact_b is not None
        return Partial(refinement.split, equation.kind, is_exact, task.x)
    if precondition is not None and is_adjoint and not equation.is_hermitian:
        precondition = linearization.adjoint_if_any(precondition, task.x) or precondition
    attempt, seeks_null = (
        krylov.attempt(equation, precondition),
        seeks_null and equation.kind.may_conserve,
    )
    if task.adjoint_steps is not None and equation.kind.may_conserve:
        attempt = Partial(krylov.within_budget)
    split = Partial(conservation.split if seeks_null else conservation.whole, attempt)
    # Numbers in a function would be static, and each new one would compile again.
    settings = jax.tree.map(jnp.asarray, (task.limits, task.adjoint_steps))
    return Partial(krylov.split, split, *settings)


def _is_symmetric(matvec: Linear, like: PyTree) -> Array:
    """Whether uᵀAv = vᵀAu, but for rounding, for two random vectors."""
    u, v = (lanczos.random_like(like, key) for key in jax.random.split(jax.random.key(0)))
    au, av = matvec(u), matvec(v)
    sides = tree.inners((optax.tree.conj(u), av), (optax.tree.conj(v), au))
    return abs(sides[0] - sides[1]) <= accuracy.small_residual(like) * tree.norm((au, av))


def _split(splitter: Splitter, matvec: Linear, b: PyTree) -> Split:
    functions = {"splitter": splitter, "matvec": staging.hoisted(matvec, b)}
    return _split_or_nan(b, **staging.detach(functions))


@staging.compiled
def _split_or_nan(b: PyTree, *, splitter: Splitter, matvec: Linear) -> Split:
    """Zero has the answer zero, whatever the operator."""
    (found, is_right), is_zero = splitter(matvec, b), tree.max_abs(b) == 0

    def checked(part: Array) -> Array:
        return jnp.where(is_zero, 0, jnp.where(is_right, part, jnp.nan))

    x, null = jax.tree.map(checked, (found.x, found.null))
    return Split(x, null, (found.is_in_range & is_right) | is_zero)
