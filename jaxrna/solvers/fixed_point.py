"""`fixed_point`: the driver on x - g(x)."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrna._internal import checks, tree
from jaxrna._internal.packing import unpacked
from jaxrna._internal.tree import PyTree
from jaxrna.solvers import constrained
from jaxrna.solvers.linear import inverses
from jaxrna.solvers.loop import (
    host,
    implicit,
    joining,
    reporting,
    running,
    stopping,
    untraced,
)
from jaxrna.solvers.loop.solver import Measurement, Residual, Solver, Step, add, method_step
from jaxrna.solvers.solution import Iterate, Solution
from jaxrna.solvers.unknowns import Unknowns
from jaxrna.transforms import anderson, constraints, nesting
from jaxrna.transforms.constraints import Constraints

_Map = Callable[[PyTree], tuple[PyTree, Any]]

_IF_UNTRACEABLE = (
    "jaxrna traces fun with JAX. For NumPy, SciPy or other plain Python code, pass "
    "jit=False."
)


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
    adjoint_steps: ArrayLike | None = None,
) -> Solution:
    """Solves `x = fun(x)`, for the fixed point that plain iteration would reach.

    A map that expands is solved too. The residual is `x - fun(x)`, and after a failure `x`
    is the point where it is smallest.

    Args:
        fun: `fun(x, *args)` returns a pytree like `x`, or `(pytree, aux)` with `has_aux`.
        x0: The start: any pytree of real or complex arrays or numbers, or a model, as for
            `minimize`.
        args: More arguments for `fun`. New values compile nothing.
        method: An optax optimizer that needs no objective. The default is
            `anderson(attracting=True)`, with a memory that suits the size of the problem.
            `optax.sgd(1.0)` is plain iteration.
        bounds: As for `minimize`. The start, each trial and the output of `fun` are
            clipped to them.
        frozen: A pytree of booleans, or a prefix of one, for the leaves to leave alone.
        rtol: If given, it stops when the residual norm is at most
            `atol + rtol * (its first norm)`. By default it stops when the answer is right,
            by a test that does not depend on the start or on the units.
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
        adjoint_steps: If given, the linear solve in a derivative takes at most this many
            steps, and what it has by then is used. 0 differentiates one step of the map at
            the answer. By default the derivative is accurate, or NaN.

    Examples:
        Kepler's equation, and the derivative of its solution by the eccentricity:

        >>> def anomaly(e):
        ...     return jaxrna.fixed_point(lambda x: 1.0 + e * jnp.sin(x), 0.0).x
        >>> print(f"{anomaly(0.5):.3f} {jax.grad(anomaly)(0.5):.3f}")
        1.499 1.035
    """
    args, limits = checks.argument_tuple(args), stopping.limits(rtol, atol, max_steps)
    adjoint_steps = stopping.adjoint_steps(adjoint_steps)
    options = reporting.options(trace, progress, max_steps, callback)
    with contextlib.nullcontext() if jit else host.precision_of(x0):
        unknowns = Unknowns(x0, frozen)
        box = constraints.parse(unknowns.start, bounds)
    options, build = unknowns.showing_whole(options), Partial(_solver, method=method)
    fun = fun if jit else unknowns.taking_an_array(fun)

    def call(x: PyTree, *args: Any) -> tuple[PyTree, Any]:
        image, aux = checks.split_aux(fun(unknowns.merge(x), *args), has_aux)
        return unknowns.select("fun's output", image), aux

    if not jit:
        function = untraced.Function(
            lambda x: call(x, *args), ("fun's output", untraced.AUX if has_aux else None)
        )
        data = unknowns.start, box
        solution = host.solve(
            build, function, data, limits, options, may_pad=method is None
        )
        return unknowns.complete(solution)

    x = constrained.clipped(unknowns.start, box)
    with unknowns.explaining_errors(_IF_UNTRACEABLE):
        program, x = running.traced(call, x, args, settings=(box, limits), method=method)
    solution = running.solve(build, program, (x, box), limits, options)
    evaluate, inverse = Partial(_evaluate, program, box), Partial(inverses.of_map)
    solution = implicit.differentiable(solution, evaluate, inverse, limits, adjoint_steps)
    return unknowns.complete(solution)


def _image(function: _Map, box: Constraints | None, x: PyTree) -> tuple[PyTree, Any]:
    image, aux = function(x)
    return constrained.clipped(checks.cast_like("fun's output", image, "x0", x), box), aux


def _evaluate(function: _Map, box: Constraints | None, x: PyTree) -> Measurement:
    image, aux = _image(function, box, x)
    return Measurement(optax.tree.sub(x, image), aux=aux)


def _solver(
    function: _Map,
    data: tuple[PyTree, Constraints | None],
    *,
    method: optax.GradientTransformation | None,
) -> Solver:
    x0, box = data
    join = joining.joiner(x0) if method is None and box is None else lambda x: x
    chosen = nesting.wrap(anderson.for_problem(x0) if method is None else method)

    def start() -> Step:
        state = chosen.init(join(x0))
        if nesting.has_line_search(state):
            raise ValueError(
                "This method has a line search, which needs an objective. Use it with "
                "minimize, or choose another method, such as jaxrna.anderson()."
            )
        return Step(join(x0), state)

    def step(x: PyTree, state: Any, found: Measurement, _: Array) -> Step:
        move = add if box is None else box.box.step
        return method_step(chosen, x, state, found.residual, move)

    def measure(x: PyTree, _: Any) -> Measurement:
        found = _evaluate(function, box, unpacked(x))
        if box is None:
            return found._replace(residual=join(found.residual))
        return found._replace(residual=constrained.nan_if_invalid(box, found.residual))

    if box is None:
        return joining.showing_apart(Solver(Residual.MAP, start, step, measure))

    def finish(solution: Solution, tolerance: Array) -> Solution:
        """Puts on its bound each unknown that the map puts there, if that point passes."""
        x = jax.tree.map(
            lambda x, y, lower, upper: jnp.where((y == lower) | (y == upper), y, x),
            *(solution.x, _image(function, box, solution.x)[0], *box.box),
        )
        found = measure(x, None)
        norm = tree.norm(found.residual)
        x, aux, norm = optax.tree.where(
            solution.success & (norm <= tolerance),
            (x, found.aux, norm),
            (solution.x, solution.aux, solution.residual_norm),
        )
        solution = dataclasses.replace(solution, x=x, aux=aux, residual_norm=norm)
        return reporting.with_evals(solution, after=2)

    return Solver(Residual.MAP, start, step, measure, finish)
