"""`solve_linear`: the driver on Ax - b."""

from typing import Any

import jax
import optax
from jax.typing import ArrayLike

from jaxrna._internal import checks, operators, staging, tree
from jaxrna._internal.operators import Linear, Operator
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.adaptive_chebyshev import adaptive_chebyshev
from jaxrna.solvers.loop import driver, implicit, stopping
from jaxrna.solvers.loop.driver import Evaluation, Options, Problem
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.solution import Solution

_MAX_CYCLE = 64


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
    trace: bool = False,
    progress: bool = False,
) -> Solution:
    """Solves a Hermitian positive definite system by Chebyshev's iteration.

    It stops when the norm of `operator(x) - b` is at most `atol + rtol * (the norm of b)`.
    That is checked up to 64 steps apart, and the steps between take no inner product.
    Choose it where reductions are dear, as across many devices. Conjugate gradients needs
    fewer steps, and far fewer if the eigenvalues cluster.

    An indefinite operator, or an upper bound that is too low, ends as `STALLED`.

    Args:
        operator: A matrix, a `jax.experimental.sparse` matrix, or a linear function.
        b: The right-hand side: an array, or any pytree if `operator` is a function.
        x0: A warm start. Default zeros.
        bounds: `(lower, upper)` on the eigenvalues of the preconditioned operator. By
            default they are estimated, and corrected as the run goes.
        preconditioner: A positive definite approximation of the inverse, in any form that
            `operator` may take. Its calls are not counted in `num_evals`.
        rtol: Default 1e-8 in float64 and 1e-4 in float32.
        atol: The absolute tolerance.
        max_steps: The most steps to take. An estimate of the bounds counts as one.
        trace: Whether to record each step, which makes each step a check.
        progress: Whether to show a progress bar.

    Examples:
        >>> laplacian = lambda u: 2 * u - jnp.pad(u, 1)[2:] - jnp.pad(u, 1)[:-2]
        >>> print(jaxrna.solve_linear(laplacian, jnp.ones(5)).x.round(2))
        [2.5 4.  4.5 4.  2.5]
    """
    return _solve_linear(
        b,
        x0,
        None if bounds is None else checks.bounds(bounds),
        stopping.limits(rtol, atol, max_steps),
        operator=operator,
        preconditioner=preconditioner,
        options=driver.options(trace, progress, max_steps),
    )


@staging.compiled
def _solve_linear(
    b: PyTree,
    x0: PyTree,
    bounds: tuple[Any, Any] | None,
    limits: Limits,
    *,
    operator: Operator,
    preconditioner: Operator | None,
    options: Options,
) -> Solution:
    b = operators.promoted(b, operator)
    x0 = None if x0 is None else checks.cast_like("x0", x0, "b", b)
    apply = operators.as_square(operator)
    precondition = operators.as_square(
        (lambda v: v) if preconditioner is None else preconditioner, "preconditioner"
    )
    solver = jax.tree_util.Partial(_iterate, staging.hoisted(precondition, b), bounds)
    return implicit.differentiable(
        staging.detached(lambda: solver(apply, b, limits, x0, options)),
        lambda x: Evaluation(optax.tree.sub(apply(x), b)),
        solver,
        limits,
    )


def _iterate(
    precondition: Linear,
    bounds: tuple[Any, Any] | None,
    apply: Linear,
    b: PyTree,
    limits: Limits,
    x0: PyTree = None,
    options: Options = driver.QUIET,
) -> Solution:
    size = tree.norm(b)
    tolerance = stopping.tolerance(limits, size, b)
    problem = Problem(
        evaluate=lambda x: Evaluation(optax.tree.sub(apply(x), b)),
        extra_args=lambda _, left: {"tolerance": tolerance, "steps_left": left},
        steps_taken=lambda state: state.cycle_length,
        reference=size,
    )
    max_cycle = 1 if options.trace_length else _MAX_CYCLE
    method = adaptive_chebyshev(apply, precondition, bounds, max_cycle)
    # For b = 0 the answer is known, and no other start could pass a tolerance of 0.
    x0 = tree.zeros(b) if x0 is None else optax.tree.where(size == 0, b, x0)
    return driver.iterate(problem, method, x0, limits, options)[0]
