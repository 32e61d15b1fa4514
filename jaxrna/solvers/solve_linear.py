"""`solve_linear`: Ax = b, by the iteration that suits the operator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrna._internal import checks, operators, staging, tree
from jaxrna._internal.operators import Linear, Operator
from jaxrna._internal.programs import Program
from jaxrna._internal.tree import PyTree
from jaxrna.solvers import solving
from jaxrna.solvers.coordinates.output import Output
from jaxrna.solvers.linear import choice
from jaxrna.solvers.loop import reporting, running, stopping
from jaxrna.solvers.newton.equation import Equation, Kind, LinearSettings
from jaxrna.solvers.solution import Iterate, Solution, marked
from jaxrna.solvers.solving import Controls, Problem
from jaxrna.spectral.preconditioner import MAX_DEGREE


def solve_linear(
    operator: Operator,
    b: PyTree,
    *,
    x0: PyTree = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    preconditioner: Operator | None = None,
    hermitian: bool = True,
    stride: int | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: int = 10_000,
    trace: bool | Callable[[Iterate], PyTree] = False,
    progress: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
) -> Solution:
    """Solves `operator(x) = b`, by default for a Hermitian positive definite operator.

    The method is conjugate gradients. If the operator is as cheap as a stencil, a Chebyshev
    polynomial preconditions it, which saves most of the inner products. A singular system
    is solved if it is consistent. An indefinite operator ends as `STALLED`.

    Args:
        operator: A matrix, a `jax.experimental.sparse` matrix, or a linear function.
        b: The right-hand side: an array, or any pytree if `operator` is a function.
        x0: A warm start. Default zeros.
        bounds: `(lower, upper)` on the eigenvalues of the preconditioned operator. With
            them and no `stride`, a Hermitian system gets Chebyshev's iteration, which takes
            no inner product for up to 65 steps. A lower bound that is 0 or too high is
            corrected. An upper bound that is too low ends as `STALLED`.
        preconditioner: An approximation of the inverse, in any form that `operator` may
            take, and positive definite if `hermitian`. Its calls are not counted in
            `num_evals`.
        hermitian: If False, the eigenvalues of the preconditioned operator need only have
            positive real parts. The method is then BiCGStab(2) or, for a large and cheap
            operator or a given `stride`, rounds as in `fixed_point`.
        stride: The degree of the polynomial, so that 1 is plain conjugate gradients; with
            `hermitian=False`, the steps from one extrapolation to the next. By default it
            is chosen by the operator's cost.
        rtol: If given, it stops when the norm of `operator(x) - b` is at most
            `atol + rtol * (the norm of b)`. By default it stops when the answer is right.
        atol: A residual norm within this always passes.
        max_steps: The most steps to take. Each is one product with the operator, or a
            cycle of four in BiCGStab(2).
        trace: As for `minimize`.
        progress: Whether to show a progress bar.
        callback: As for `minimize`.

    Examples:
        >>> laplacian = lambda u: 2 * u - jnp.pad(u, 1)[2:] - jnp.pad(u, 1)[:-2]
        >>> print(jaxrna.solve_linear(laplacian, jnp.ones(5)).x.round(2))
        [2.5 4.  4.5 4.  2.5]
    """
    bounds = None if bounds is None else checks.bounds(bounds)
    hermitian = checks.flag("hermitian", hermitian)
    stride = None if stride is None else checks.count("stride", stride, 1, MAX_DEGREE)
    limits = stopping.limits(rtol, atol, max_steps)
    options = reporting.options(trace, progress, max_steps, callback)
    apply, b = _traced(operator, tree.as_inexact(b), (x0, bounds, preconditioner, limits))
    x0 = None if x0 is None else checks.cast_like("x0", x0, "b", b)
    precondition = None
    if preconditioner is not None:
        precondition = staging.hoisted(
            operators.as_square(preconditioner, "preconditioner"), b
        )

    build = Partial(choice.build, hermitian=hermitian, stride=stride)
    settings = LinearSettings(hermitian, stride, bounds, None if callable(operator) else b)
    equation = Equation(
        Kind.LINEAR, Partial(_evaluate, apply, b), None, precondition, settings
    )
    start = jax.tree.map(jnp.zeros_like, b) if x0 is None else x0
    problem = Problem(build, (apply, precondition), (b, x0, bounds), start, equation)
    return marked(solving.solve(problem, Controls(limits, options)), "solve_linear")


def _traced(operator: Operator, b: PyTree, settings: PyTree) -> tuple[Program, PyTree]:
    """The operator as a program, and `b`, made complex in the leaves where its image is."""
    apply, b = running.traced(operators.as_function(operator), b, settings=settings)
    lifted = operators.complex_like(b, apply.outputs)
    if all(jax.tree.leaves(jax.tree.map(lambda x, y: x is y, lifted, b))):
        return apply, b
    return _traced(operator, lifted, settings)


def _evaluate(operator: Linear, b: PyTree, x: PyTree) -> Output:
    return Output(optax.tree.sub(operators.as_square(operator)(x), b))
