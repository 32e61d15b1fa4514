"""`solve_linear`: the driver on Ax - b."""

from collections.abc import Callable
from typing import Any

import jax
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrna._internal import checks, operators, staging, tree
from jaxrna._internal.operators import Linear, Operator
from jaxrna._internal.programs import Program
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.adaptive_chebyshev import adaptive_chebyshev
from jaxrna.solvers.loop import implicit, reporting, stopping
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.old_loop import driver, running
from jaxrna.solvers.old_loop.problem import Evaluation, Problem
from jaxrna.solvers.old_loop.success import ResidualTest
from jaxrna.solvers.solution import Iterate, Solution

_MAX_CYCLE = 64  # The most steps between checks. A longer cycle saves little more.


def solve_linear(
    operator: Operator,
    b: PyTree,
    *,
    x0: PyTree = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    preconditioner: Operator | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: int = 10_000,
    trace: bool | Callable[[Iterate], PyTree] = False,
    progress: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
) -> Solution:
    """Solves a Hermitian positive definite system by Chebyshev's iteration.

    It stops when the norm of `operator(x) - b` is at most `atol + rtol * (the norm of b)`.
    That is checked up to 64 steps apart, and the steps between take no inner product.
    Choose it where inner products are costly, as across many devices. Conjugate gradients
    needs fewer steps, and far fewer if the eigenvalues cluster.

    An indefinite operator, or an upper bound that is too low, ends as `STALLED`.

    Args:
        operator: A matrix, a `jax.experimental.sparse` matrix, or a linear function.
        b: The right-hand side: an array, or any pytree if `operator` is a function.
        x0: A warm start. Default zeros.
        bounds: `(lower, upper)` on the eigenvalues of the preconditioned operator. By
            default they are estimated, and corrected as the run goes. A lower bound of 0
            is taken as unknown.
        preconditioner: A positive definite approximation of the inverse, in any form that
            `operator` may take. Its calls are not counted in `num_evals`.
        rtol: Default 1e-8 in float64 and 1e-4 in float32.
        atol: The absolute tolerance.
        max_steps: The most steps to take. An estimate of the bounds counts as one.
        trace: As for `minimize`. It makes each step a check.
        progress: Whether to show a progress bar.
        callback: As for `minimize`. It makes each step a check too.

    Examples:
        >>> laplacian = lambda u: 2 * u - jnp.pad(u, 1)[2:] - jnp.pad(u, 1)[:-2]
        >>> print(jaxrna.solve_linear(laplacian, jnp.ones(5)).x.round(2))
        [2.5 4.  4.5 4.  2.5]
    """
    bounds = None if bounds is None else checks.bounds(bounds)
    limits = stopping.limits(rtol, atol, max_steps)
    options = reporting.options(trace, progress, max_steps, callback)
    apply, b = _traced(operator, tree.as_inexact(b), (x0, bounds, preconditioner, limits))
    x0 = None if x0 is None else checks.cast_like("x0", x0, "b", b)
    precondition = None
    if preconditioner is not None:
        precondition = staging.hoisted(
            operators.as_square(preconditioner, "preconditioner"), b
        )

    each_step = bool(options.trace_length) or options.shows_iterates
    build = Partial(_problem, max_cycle=1 if each_step else _MAX_CYCLE)
    solution = running.solve(build, (apply, precondition), (b, x0, bounds), limits, options)
    inverse = Partial(implicit.hermitian_inverse, Partial(_solve, precondition, bounds))
    return implicit.differentiable(solution, Partial(_evaluate, apply, b), inverse, limits)


def _traced(operator: Operator, b: PyTree, settings: PyTree) -> tuple[Program, PyTree]:
    """The operator as a program, and `b`, made complex in the leaves where its image is."""
    apply, b = running.traced(operators.as_function(operator), b, settings=settings)
    lifted = operators.complex_like(b, apply.outputs)
    if all(jax.tree.leaves(jax.tree.map(lambda x, y: x is y, lifted, b))):
        return apply, b
    return _traced(operator, lifted, settings)


def _evaluate(operator: Linear, b: PyTree, x: PyTree) -> Evaluation:
    return Evaluation(optax.tree.sub(operators.as_square(operator)(x), b))


def _problem(
    functions: tuple[Linear, Linear | None],
    data: tuple[PyTree, PyTree, tuple[Any, Any] | None],
    limits: Limits,
    *,
    max_cycle: int = _MAX_CYCLE,
) -> Problem:
    (operator, precondition), (b, x0, bounds) = functions, data
    size = tree.norm(b)
    tolerance = stopping.tolerance(limits, size, b)
    return Problem(
        # For b = 0 the answer is known, and no other start could pass a tolerance of 0.
        start=tree.zeros(b) if x0 is None else optax.tree.where(size == 0, b, x0),
        method=adaptive_chebyshev(
            operators.as_square(operator), precondition or (lambda v: v), bounds, max_cycle
        ),
        evaluate=lambda x: _evaluate(operator, b, x),
        success=lambda _: ResidualTest(tolerance),
        extra_args=lambda x, found, left: {"tolerance": tolerance, "steps_left": left},
        steps_taken=lambda state: state.cycle_length,
    )


def _solve(
    precondition: Linear | None,
    bounds: tuple[Any, Any] | None,
    operator: Linear,
    b: PyTree,
    limits: Limits,
) -> Solution:
    return driver.iterate(
        _problem((operator, precondition), (b, None, bounds), limits), limits
    )
