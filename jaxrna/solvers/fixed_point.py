"""`fixed_point`: the driver on x - g(x)."""

from collections.abc import Callable
from typing import Any

import jax
import optax
from jax.typing import ArrayLike

from jaxrna._internal import checks, staging, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import driver, implicit, stopping
from jaxrna.solvers.loop.driver import Evaluation, Options, Problem
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.solution import Solution
from jaxrna.transforms.anderson import anderson


def fixed_point(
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
    """Solves `x = fun(x)`.

    It stops when the norm of `x - fun(x)` is at most `atol + rtol * (its first norm)`.
    At the default `rtol`, a residual within four rounding errors of `x0` passes too, so
    a warm start succeeds. After a failure, `x` is the point with the smallest residual.

    Args:
        fun: `fun(x, *args)` returns a pytree like `x`, or `(pytree, aux)` with `has_aux`.
        x0: The start: any pytree of real or complex arrays or numbers.
        args: More arguments for `fun`. New values compile nothing.
        method: An optax optimizer that needs no objective. Default `anderson()`;
            `optax.sgd(1.0)` is plain iteration.
        rtol: Default 1e-8 in float64 and 1e-4 in float32.
        atol: The absolute tolerance.
        max_steps: The most updates to make.
        has_aux: Whether `fun` has a second output, to be returned as `aux`.
        trace: Whether to record each step in `Solution.trace`.
        progress: Whether to show a progress bar.

    Examples:
        Kepler's equation, and the derivative of its solution by the eccentricity:

        >>> def anomaly(e):
        ...     return jaxrna.fixed_point(lambda x: 1.0 + e * jnp.sin(x), 0.0).x
        >>> print(f"{anomaly(0.5):.3f} {jax.grad(anomaly)(0.5):.3f}")
        1.499 1.035
    """
    return _fixed_point(
        x0,
        checks.argument_tuple(args),
        stopping.limits(rtol, atol, max_steps),
        fun=fun,
        method=method,
        has_aux=has_aux,
        options=driver.options(trace, progress, max_steps),
    )


@staging.compiled
def _fixed_point(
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
    optimizer = anderson() if method is None else method

    @jax.jit  # Traced once, however many times it is staged.
    def evaluate(x: PyTree) -> Evaluation:
        image, aux = checks.split_aux(fun(x, *args), has_aux)
        image = checks.cast_like("fun's output", image, "x0", x)
        return Evaluation(optax.tree.sub(x, image), aux=aux)

    problem = Problem(evaluate, is_fixed_point=True)
    solution = staging.detached(
        lambda: driver.iterate(problem, optimizer, x0, limits, options)[0]
    )
    return implicit.differentiable(solution, evaluate, implicit.solve_general, limits)
