"""`minimize`: a local minimum, from values and gradients."""

import functools
from collections.abc import Callable
from typing import Any

import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrna._internal import checks, staging
from jaxrna._internal.operators import Linear, Operator
from jaxrna._internal.tree import PyTree
from jaxrna.solvers import solving
from jaxrna.solvers.coordinates import untraced
from jaxrna.solvers.coordinates.output import Function, Output
from jaxrna.solvers.coordinates.unknowns import PRECONDITIONED, Unknowns
from jaxrna.solvers.minimize import gradients, solver
from jaxrna.solvers.minimize.gradients import Jac
from jaxrna.solvers.newton.equation import Equation, Kind
from jaxrna.solvers.solution import Iterate, Solution, marked
from jaxrna.solvers.solving import Call, Problem, PythonProblem

_IF_UNTRACEABLE = (
    "jaxrna traces fun with JAX. For NumPy, SciPy or other plain Python code, pass "
    "jit=False, and its gradient as jac=."
)


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    args: tuple[Any, ...] = (),
    method: optax.GradientTransformation | None = None,
    bounds: Any = None,
    l1: PyTree = None,
    preconditioner: Operator | None = None,
    jac: Jac = None,
    frozen: PyTree = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: int = 10_000,
    has_aux: bool = False,
    trace: bool | Callable[[Iterate], PyTree] = False,
    progress: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    jit: bool = True,
    adjoint_steps: ArrayLike | None = None,
) -> Solution:
    r"""Finds a local minimum of a smooth function, with bounds and an ℓ1 penalty if given.

    $$\min_{l \le x \le u} f(x) + \sum_i w_i |x_i|$$

    The residual is the gradient or, with `bounds` or `l1`, the shortest subgradient. After
    a failure, `x` is the finite point with the lowest value.

    Args:
        fun: `fun(x, *args)` returns a real scalar, or `(scalar, aux)` with `has_aux`.
        x0: The start: any pytree of real or complex arrays or numbers. If it has a leaf
            that is no number it is a model, such as an Equinox or NNX module, and only its
            floating-point arrays are unknowns.
        args: More arguments for `fun`. New values compile nothing.
        method: Any optax optimizer, `optax.lbfgs()` included. The default is
            `rna(rescale=True)`, with a memory that suits the size of the problem.
        bounds: `(lower, upper)`, each None, a number, an array or a pytree like `x0`; or
            either of SciPy's forms. `fun` is never called outside them.
        l1: The weight of the penalty: a number, an array or a pytree like `x0`.
        preconditioner: A positive definite approximation of the inverse Hessian, as a
            matrix or a linear function. It changes the path, and not the success test.
        jac: None for reverse mode, `"forward"` for forward mode, a function
            `jac(x, *args)`, or True if `fun` returns `(value, gradient)`; with `has_aux`,
            `((value, aux), gradient)`.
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
        jit: If False, `fun` and `jac` may be any Python code, and get NumPy arrays.
        adjoint_steps: If given, the linear solve in a derivative takes at most this many
            steps, and what it has by then is used. By default the derivative is
            accurate, or NaN.

    Examples:
        >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> solution = jaxrna.minimize(rosenbrock, jnp.array([-1.2, 1.0]))
        >>> print(solution.success, solution.x.round(2))
        True [1. 1.]
        >>> print(jaxrna.minimize(rosenbrock, jnp.zeros(2), bounds=(0, 0.5)).x.round(2))
        [0.5  0.25]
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
        l1=l1,
        with_state=False,
    )
    needs_aux = has_aux and call.controls.options.shows_iterates
    pose = _traced if jit else _in_python
    problem = pose(call, fun, jac, preconditioner, method=method, needs_aux=needs_aux)
    return marked(solving.solve(problem, call.controls), "minimize")


def _traced(
    call: Call, fun: Any, jac: Jac, preconditioner: Operator | None, **choices: Any
) -> Problem:
    mode, unknowns, has_aux = gradients.automatic_mode(jac), call.unknowns, call.has_aux
    output = functools.partial(gradients.objective, fun, has_aux, unknowns)
    if mode is None:
        output = functools.partial(
            gradients.given, fun, jac, has_aux, unknowns, lambda x: x
        )
    program, x0 = call.traced(
        output,
        method=choices["method"],
        preconditioner=preconditioner,
        advice=_IF_UNTRACEABLE,
    )
    function = program if mode is None else staging.derived(mode, program, x0)
    precondition = _on_unknowns(preconditioner, unknowns)
    precondition = precondition and staging.hoisted(precondition, x0)
    build = Partial(solver.for_objective, precondition=precondition, **choices)
    evaluate, penalty = Partial(_evaluate, function), call.constraints
    equation = Equation(Kind.MINIMUM, evaluate, penalty, precondition)
    return Problem(build, function, (x0, penalty), x0, equation, unknowns.complete)


def _in_python(
    call: Call, fun: Any, jac: Jac, preconditioner: Operator | None, **choices: Any
) -> PythonProblem:
    apply = None if preconditioner is None else untraced.operator(preconditioner)
    precondition = _on_unknowns(apply, call.unknowns)
    build = Partial(solver.for_objective, precondition=precondition, **choices)
    function = gradients.in_python(fun, jac, call.has_aux, call.unknowns, call.args)
    user = call.in_python(function, may_pad=choices["method"] is None and apply is None)
    return PythonProblem(build, user, call.unknowns.complete)


def _on_unknowns(preconditioner: Operator | None, unknowns: Unknowns) -> Linear | None:
    apply = unknowns.preconditioner(preconditioner)
    return apply and (lambda v: checks.cast_like(PRECONDITIONED, apply(v), "x0", v))


def _evaluate(function: Function, x: PyTree) -> Output:
    output = solver.checked(function, x)
    return output._replace(vector=optax.tree.conj(output.vector))
