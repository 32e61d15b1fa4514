"""`root`: its arguments, and its equation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrna._internal import checks, flags, tree
from jaxrna._internal.operators import Linear, Operator
from jaxrna._internal.tree import PyTree
from jaxrna.solvers import solving
from jaxrna.solvers.coordinates import untraced
from jaxrna.solvers.coordinates.output import Output
from jaxrna.solvers.fixed_point.solver import checked
from jaxrna.solvers.newton import dense
from jaxrna.solvers.newton.equation import Equation, Kind
from jaxrna.solvers.newton.linearization import linearizer
from jaxrna.solvers.root import damped_newton, scalar, solver
from jaxrna.solvers.root.gain import first_gain
from jaxrna.solvers.solution import Iterate, Solution, marked
from jaxrna.solvers.solving import Call, Problem, PythonProblem

_NAME = "fun's output"


def root(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    args: tuple[Any, ...] = (),
    preconditioner: Operator | None = None,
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
    adjoint_steps: ArrayLike | None = None,
) -> Solution:
    """Solves `fun(x) = 0`. The sign and the units of `fun` do not matter.

    One real unknown gets Newton's method, which bisects once it has a bracket. Up to 64 get
    damped Newton first. Otherwise, or if that fails, it runs the default method of
    `fixed_point` on `x - gain * fun(x)`, and learns the gain. That needs no Jacobian.
    The residual is `fun(x)`, and after a failure `x` is the point where it is smallest.

    Args:
        fun: `fun(x, *args)` returns a pytree like `x`, or `(pytree, aux)` with `has_aux`.
            In a large system it helps if each equation stands in the place of the unknown
            that it determines, and all have the same sign.
        x0: The start, as for `fixed_point`.
        args: More arguments for `fun`. New values compile nothing.
        preconditioner: A matrix or a linear function near the inverse of the Jacobian, or
            any multiple of that. With one, Newton's method is not tried.
        bounds: As for `minimize`. `fun` is never called outside them. A point on a bound
            is no success unless it is a root. For one unknown they may be a bracket.
        frozen: A pytree of booleans, or a prefix of one, for the leaves to leave alone.
            Their part of the output is ignored.
        rtol: If given, it stops when the norm of `fun` is at most
            `atol + rtol * (its first norm)`. By default it stops when the estimated error
            of each leaf is small, and each equation is met for its own units.
        atol: A norm of `fun` within this always passes.
        max_steps: The most updates to make.
        has_aux: Whether `fun` has a second output, to be returned as `aux`.
        trace: As for `fixed_point`.
        progress: Whether to show a progress bar.
        callback: As for `fixed_point`.
        jit: If False, `fun` and `preconditioner` may be any Python code.
        adjoint_steps: As for `fixed_point`.

    Examples:
        A cube root, and its derivative:

        >>> def cube_root(a):
        ...     return jaxrna.root(lambda x: x**3 - a, 1.0).x
        >>> print(f"{cube_root(8.0):.3f} {jax.grad(cube_root)(8.0):.3f}")
        2.000 0.083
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
    pose = _traced if jit else _in_python
    found = solving.solve(pose(call, fun, preconditioner), call.controls)
    # With jit=False, the value still holds the gain.
    return marked(dataclasses.replace(found, value=None), "root")


def _traced(call: Call, fun: Any, preconditioner: Operator | None) -> Problem:
    precondition = call.unknowns.preconditioner(preconditioner)
    program, x0 = call.traced(
        functools.partial(_output, call, fun, _measured, precondition)
    )
    function, data = Partial(checked, program), (x0, call.constraints)
    equation = Equation(Kind.ROOT, function, call.constraints)
    problem = Problem(
        Partial(solver.for_equation),
        program,
        (*data, None),
        x0,
        equation,
        call.unknowns.complete,
    )
    if preconditioner is not None or not dense.suits(x0):
        return problem
    is_scalar = scalar.suits(x0)
    return problem._replace(
        build=Partial(scalar.solver if is_scalar else damped_newton.solver),
        function=(function, linearizer(function, x0)),
        data=data,
        is_proved=is_scalar,
    )


def _in_python(call: Call, fun: Any, preconditioner: Operator | None) -> PythonProblem:
    fun = call.unknowns.taking_an_array(fun)
    apply = None if preconditioner is None else untraced.operator(preconditioner)
    precondition = call.unknowns.preconditioner(apply)

    def output(x: PyTree) -> Output:
        return _output(call, fun, _measured_in_numpy, precondition, x, *call.args)

    user = call.in_python(
        untraced.Function(output, _NAME, True, call.has_aux), may_pad=True
    )
    if preconditioner is None and scalar.suits(call.unknowns.start):
        return PythonProblem(Partial(scalar.solver), user, call.unknowns.complete)
    user.data = (*user.data, flags.under(user.loop_flags, _first_gain)(user))
    build = Partial(solver.for_equation, stride=1)
    return PythonProblem(build, user, call.unknowns.complete)


def _output(
    call: Call, fun: Any, measure: Any, precondition: Linear | None, x: PyTree, *args: Any
) -> Output:
    f, aux = checks.split_aux(fun(call.unknowns.merge(x), *args), call.has_aux)
    vector, norm = measure(call.unknowns.select(_NAME, f), x, precondition)
    return Output(vector, norm, aux)


def _measured(f: PyTree, x: PyTree, precondition: Linear | None) -> tuple[PyTree, Array]:
    """M F and ‖F‖."""
    f = checks.cast_like(_NAME, f, "x0", x)
    return f if precondition is None else precondition(f), tree.norm(lax.stop_gradient(f))


def _measured_in_numpy(
    f: PyTree, x: PyTree, precondition: Linear | None
) -> tuple[PyTree, Any]:
    """The same, in the precision of F, whatever JAX's setting is."""
    f = jax.tree.structure(x).unflatten(untraced.fitted(_NAME, f, x))
    arrays = map(np.asarray, jax.tree.leaves(f))
    sizes = [abs(a.astype(np.result_type(a, "float32"))) for a in arrays]
    with np.errstate(all="ignore"):
        norm = np.hypot.reduce([np.hypot.reduce(size, None) for size in sizes])
    return f if precondition is None else precondition(f), norm


def _first_gain(user: untraced.Untraced) -> tuple[Array, Array]:
    x0, bounds = user.data
    call = flags.under(((jax.disable_jit, False),), user)
    with jax.disable_jit():
        return first_gain(lambda x: call(x).vector, x0, bounds and bounds.box)
