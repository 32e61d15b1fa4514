"""`fixed_point`: its arguments, and its equation."""

import functools
from collections.abc import Callable
from typing import Any

import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrna._internal import checks
from jaxrna._internal.tree import PyTree
from jaxrna.solvers import solving
from jaxrna.solvers.coordinates import untraced
from jaxrna.solvers.coordinates.output import Function, Output
from jaxrna.solvers.fixed_point import solver
from jaxrna.solvers.loop.python_loop import Builder
from jaxrna.solvers.newton.equation import Equation, Kind
from jaxrna.solvers.solution import Iterate, Solution, marked
from jaxrna.solvers.solving import Call, Problem, PythonProblem
from jaxrna.transforms.constraints import Constraints

_NAME = "fun's output"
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
    call = Call.of(
        x0,
        args=args,
        bounds=bounds,
        frozen=frozen,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        has_aux=has_aux,
        trace=trace,
        progress=progress,
        callback=callback,
        jit=jit,
        adjoint_steps=adjoint_steps,
    )
    stride = None if stride is None else checks.count("stride", stride)
    if objective is not None and not callable(objective):
        raise TypeError(f"objective must be a function objective(x), got {objective!r}.")
    most = call.controls.limits.max_steps
    build = Partial(
        solver.for_map,
        method=method,
        stride=stride if jit else stride or 1,
        has_objective=objective is not None,
        is_short=isinstance(most, int) and most <= _MAX_SHORT_RUN,
    )
    pose = _traced if jit else _in_python
    return marked(
        solving.solve(pose(call, build, fun, objective, method), call.controls),
        "fixed_point",
    )


def _traced(call: Call, build: Builder, fun: Any, objective: Any, method: Any) -> Problem:
    function, box = functools.partial(_output, call, fun, objective), call.constraints
    program, x0 = call.traced(function, method=method)
    equation = Equation(Kind.MAP, Partial(_residual, program, box), box)
    return Problem(build, program, (x0, box), x0, equation, call.unknowns.complete)


def _in_python(
    call: Call, build: Builder, fun: Any, objective: Any, method: Any
) -> PythonProblem:
    fun = call.unknowns.taking_an_array(fun)
    objective = objective and call.unknowns.taking_an_array(objective)

    def output(x: PyTree) -> Output:
        value = None
        if objective is not None:  # Either function may overwrite x.
            value = objective(call.unknowns.merge(untraced.copied(x)), *call.args)
        return _output(call, fun, None, x, *call.args)._replace(value=value)

    function = untraced.Function(output, _NAME, objective is not None, call.has_aux)
    user = call.in_python(function, may_pad=method is None)
    return PythonProblem(build, user, call.unknowns.complete)


def _output(call: Call, fun: Any, objective: Any, x: PyTree, *args: Any) -> Output:
    unknowns = call.unknowns
    value = None if objective is None else objective(unknowns.merge(x), *args)
    image, aux = checks.split_aux(fun(unknowns.merge(x), *args), call.has_aux)
    return Output(unknowns.select(_NAME, image), value, aux)


def _residual(function: Function, box: Constraints | None, x: PyTree) -> Output:
    point = solver.sample_of(Partial(solver.checked, function), box, x).point
    return Output(point.residual, point.value, point.aux)
