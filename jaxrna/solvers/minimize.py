"""`minimize`: the driver on a gradient."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import checks, staging, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import driver, implicit, stopping
from jaxrna.solvers.loop.driver import Evaluation, Options, Problem
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.solution import Solution, Status
from jaxrna.transforms import nesting
from jaxrna.transforms.rna import rna


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    args: tuple[Any, ...] = (),
    method: optax.GradientTransformation | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: int = 10_000,
    has_aux: bool = False,
    trace: bool = False,
    progress: bool = False,
) -> Solution:
    """Finds a local minimum of a smooth function.

    It stops when the norm of the gradient is at most `atol + rtol * (its first norm)`.
    After a failure, `x` is the finite point with the lowest value.

    Args:
        fun: `fun(x, *args)` returns a real scalar, or `(scalar, aux)` with `has_aux`.
        x0: The start: any pytree of real or complex arrays or numbers.
        args: More arguments for `fun`. New values compile nothing.
        method: Any optax optimizer, `optax.lbfgs()` included. Default `rna()`.
        rtol: Default 1e-8 in float64 and 1e-4 in float32.
        atol: The absolute tolerance. A warm start needs one, since its first gradient
            is already small.
        max_steps: The most updates to make.
        has_aux: Whether `fun` has a second output, to be returned as `aux`.
        trace: Whether to record each step in `Solution.trace`.
        progress: Whether to show a progress bar.

    Examples:
        >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> solution = jaxrna.minimize(rosenbrock, jnp.array([-1.2, 1.0]), rtol=1e-6)
        >>> print(solution.success, solution.x.round(2))
        True [1. 1.]
    """
    return _minimize(
        x0,
        checks.argument_tuple(args),
        stopping.limits(rtol, atol, max_steps),
        fun=fun,
        method=method,
        has_aux=has_aux,
        options=driver.options(trace, progress, max_steps),
    )


@staging.compiled
def _minimize(
    x0: PyTree,
    args: tuple[Any, ...],
    limits: Limits,
    *,
    fun: Callable[..., Any],
    method: optax.GradientTransformation | None,
    has_aux: bool,
    options: Options,
) -> Solution:
    x0 = tree.as_inexact(x0)
    optimizer = nesting.wrap(rna() if method is None else method)

    def objective(x: PyTree) -> tuple[Array, Any]:
        value, aux = checks.split_aux(fun(x, *args), has_aux)
        return checks.real_scalar(value), aux

    @jax.jit  # Traced once, however many times it is staged.
    def evaluate(x: PyTree) -> Evaluation:
        (value, aux), grad = jax.value_and_grad(objective, has_aux=True)(x)
        return Evaluation(optax.tree.conj(grad), value, aux)

    def extra_args(found: Evaluation, _: Array) -> dict[str, Any]:
        return {
            "value": found.value,
            "grad": optax.tree.conj(found.residual),
            "value_fn": lambda x: objective(x)[0],
        }

    def solve() -> Solution:
        problem = Problem(evaluate, extra_args)
        if _final_search(jax.eval_shape(optimizer.init, x0)) is None:
            return driver.iterate(problem, optimizer, x0, limits, options)[0]
        return _reusing_line_search(problem, optimizer, x0, limits, options)

    solution = staging.detached(solve)
    return implicit.differentiable(solution, evaluate, implicit.solve_hessian, limits)


def _final_search(state: optax.OptState) -> optax.ScaleByZoomLinesearchState | None:
    """The line search that ends a chain, and so has evaluated the next point already."""
    while type(state) is tuple and state:
        state = state[-1]
    return state if isinstance(state, optax.ScaleByZoomLinesearchState) else None


def _reusing_line_search(
    problem: Problem,
    method: optax.GradientTransformation,
    x0: PyTree,
    limits: Limits,
    options: Options,
) -> Solution:
    """Takes each gradient from the line search, then checks the answer with one more."""
    value_dtype = jax.eval_shape(problem.evaluate, x0).value.dtype

    def reuse(_: PyTree, state: optax.OptState) -> Evaluation:
        search: Any = _final_search(state)
        return Evaluation(optax.tree.conj(search.grad), search.value.astype(value_dtype))

    reusing = problem._replace(
        evaluate=lambda x: problem.evaluate(x)._replace(aux=None),
        evaluate_next=reuse,
        evals_per_step=0,
    )
    solution, tolerance = driver.iterate(reusing, method, x0, limits, options)
    final = problem.evaluate(solution.x)
    norm = tree.norm(final.residual)
    refuted = solution.success & ~(norm <= tolerance)
    return dataclasses.replace(
        driver.with_evals(solution, after=1),
        aux=final.aux,
        residual_norm=norm,
        status=jnp.where(refuted, int(Status.STALLED), solution.status),
    )
