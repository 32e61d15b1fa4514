"""`fixed_point`: its arguments, and the derivatives of its answer."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrna._internal import checks, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates import untraced
from jaxrna.solvers.coordinates.output import Function, Output
from jaxrna.solvers.coordinates.unknowns import Unknowns
from jaxrna.solvers.derivatives import implicit, inverses
from jaxrna.solvers.fixed_point import solver
from jaxrna.solvers.loop import python_loop, reporting, running, stopping
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.solution import Iterate, Solution
from jaxrna.transforms import constraints
from jaxrna.transforms.constraints import Constraints

_MAX_SHORT_RUN = 12  # As in an equilibrium layer. It gains nothing from more than 10 pairs.


def fixed_point(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    args: tuple[Any, ...] = (),
    method: optax.GradientTransformation | None = None,
    bounds: Any = None,
    frozen: PyTree = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: int = 10_000,
    has_aux: bool = False,
    trace: bool | Callable[[Iterate], PyTree] = False,
    progress: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    jit: bool = True,
    stride: int | None = None,
    objective: Callable[..., ArrayLike] | None = None,
    adjoint_steps: ArrayLike | None = None,
) -> Solution:
    """Solves `x = fun(x)`, and aims at the fixed point that plain iteration would reach.

    A map that expands is solved too. The residual is `x - fun(x)`, and after a failure `x`
    is the point where it is smallest.

    Args:
        fun: `fun(x, *args)` returns a pytree like `x`, or `(pytree, aux)` with `has_aux`.
        x0: The start: any pytree of real or complex arrays or numbers, or a model, as for
            `minimize`.
        args: More arguments for `fun`. New values compile nothing.
        method: An optax optimizer with no line search. The default builds on
            `anderson(attracting=True)`. `optax.sgd(1.0)` is plain iteration.
        bounds: As for `minimize`. The start, each trial and the output of `fun` are
            clipped to them.
        frozen: A pytree of booleans, or a prefix of one, for the leaves to leave alone.
        rtol: If given, it stops when the residual norm is at most
            `atol + rtol * (its first norm)`. By default it stops when the estimated error
            of each leaf is small beside that leaf. A leaf that tends to zero is held to
            the largest size that it has had, or to 1 if that is less.
        atol: A residual norm within this always passes.
        max_steps: The most updates to make.
        has_aux: Whether `fun` has a second output, to be returned as `aux`.
        trace: Whether to record each step in `Solution.trace`. A function of an `Iterate`
            is also recorded, in `Solution.recorded`.
        progress: Whether to show a progress bar.
        callback: Called in Python with an `Iterate`, at the start and after each step. A
            true result or `StopIteration` ends the run as `STOPPED`.
        jit: If False, `fun` may be any Python code. It gets NumPy arrays of its own, which
            it may overwrite.
        stride: The steps from one extrapolation to the next. By default a large, cheap map
            takes rounds of Chebyshev steps in between, which saves time and costs steps.
            Any other gets 1, which takes the fewest, as does a given `method` or
            `jit=False`.
        objective: `objective(x, *args)` is a number that `fun` never raises, such as EM's
            negative log-likelihood. A trial that raises it is rejected. It is returned as
            `value`, and its calls are not counted.
        adjoint_steps: If given, the linear solve in a derivative takes this many products,
            rounded up to whole cycles of four, and its best point is used. 0 differentiates
            one step of the map at the answer. By default the derivative is accurate,
            or NaN.

    Examples:
        Kepler's equation, and the derivative of its solution by the eccentricity:

        >>> def anomaly(e):
        ...     return jaxrna.fixed_point(lambda x: 1.0 + e * jnp.sin(x), 0.0).x
        >>> print(f"{anomaly(0.5):.3f} {jax.grad(anomaly)(0.5):.3f}")
        1.499 1.035
    """
    args, limits = checks.argument_tuple(args), stopping.limits(rtol, atol, max_steps)
    adjoint_steps = stopping.adjoint_steps(adjoint_steps)
    stride = None if stride is None else checks.count("stride", stride)
    if objective is not None and not callable(objective):
        raise TypeError(f"objective must be a function objective(x), got {objective!r}.")
    build = Partial(
        solver.for_map,
        method=method,
        stride=stride if jit else stride or 1,
        has_objective=objective is not None,
        is_short=isinstance(limits.max_steps, int) and limits.max_steps <= _MAX_SHORT_RUN,
    )
    with contextlib.nullcontext() if jit else untraced.precision_of(x0):
        unknowns = Unknowns(x0, frozen)
        box = constraints.parse(unknowns.start, bounds)
    trace, callback = unknowns.showing_whole(trace), unknowns.showing_whole(callback)
    options = reporting.options(trace, progress, max_steps, callback)
    if not jit:
        fun = unknowns.taking_an_array(fun)
        objective = objective and unknowns.taking_an_array(objective)

    def call(x: PyTree, *args: Any) -> Output:
        value = None
        if objective is not None:  # With jit=False, either function may overwrite x.
            value = objective(unknowns.merge(x if jit else untraced.copied(x)), *args)
        image, aux = checks.split_aux(fun(unknowns.merge(x), *args), has_aux)
        return Output(unknowns.select("fun's output", image), value, aux)

    if not jit:
        parts = "fun's output", objective is not None, has_aux
        function = untraced.Function(lambda x: call(x, *args), *parts)
        user = untraced.Untraced(function, unknowns.start, box, may_pad=method is None)
        return unknowns.complete(python_loop.without_jit(build, user, limits, options))

    x = constraints.clipped(unknowns.start, box)
    with unknowns.explaining_errors(untraced.IF_UNTRACEABLE):
        program, x = running.traced(call, x, args, settings=(box, limits), method=method)
    solution = running.solve(build, program, (x, box), limits, options)
    return unknowns.complete(_differentiable(solution, program, box, limits, adjoint_steps))


def _differentiable(
    solution: Solution,
    function: Function,
    box: Constraints | None,
    limits: Limits,
    adjoint_steps: ArrayLike | None,
) -> Solution:
    """The objective need not be stationary at the answer, so it is treated like aux."""
    evaluate = Partial(_with_value_in_aux, function, box)
    found = dataclasses.replace(solution, value=None, aux=(solution.value, solution.aux))
    found = implicit.differentiable(
        found, evaluate, Partial(inverses.of_map), limits, adjoint_steps
    )
    return dataclasses.replace(found, value=found.aux[0], aux=found.aux[1])


def _with_value_in_aux(function: Function, box: Constraints | None, x: PyTree) -> Output:
    point = solver.sample_of(Partial(solver.checked, function), box, x).point
    return Output(point.residual, aux=(jax.tree.map(tree.widen, point.value), point.aux))
