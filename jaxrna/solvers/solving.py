"""The way of a solve, which all solvers take. Read `solve` first."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import optax
from jax.typing import ArrayLike

from jaxrna._internal import checks
from jaxrna._internal.programs import Program
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates import untraced
from jaxrna.solvers.coordinates.unknowns import Unknowns
from jaxrna.solvers.coordinates.untraced import Untraced
from jaxrna.solvers.loop import python_loop, reporting, running, stopping
from jaxrna.solvers.loop.python_loop import Builder
from jaxrna.solvers.loop.reporting import Observer, Options
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.newton import implicit, judge
from jaxrna.solvers.newton.equation import Equation
from jaxrna.solvers.solution import Solution
from jaxrna.transforms import constraints
from jaxrna.transforms.constraints import Constraints


class Controls(NamedTuple):
    """When to stop, what to report, and how well a derivative is wanted."""

    limits: Limits
    options: Options
    adjoint_steps: ArrayLike | None = None


class Problem(NamedTuple):
    """A problem that JAX has traced, in the solver's coordinates.

    Attributes:
        build: `build(function, data, limits)` is what the loop runs.
        function: The user's functions, as programs.
        data: The arrays that the loop needs.
        x0: The start.
        equation: What the loop's result solves.
        complete: Takes a solution back to the user's coordinates.
        is_proved: Whether the loop's own test is Newton's, so that it needs no judge.
    """

    build: Builder
    function: PyTree
    data: PyTree
    x0: PyTree
    equation: Equation
    complete: Callable[[Solution], Solution] = lambda found: found
    is_proved: bool = False


class PythonProblem(NamedTuple):
    """A problem whose function runs in Python, and so has no derivatives."""

    build: Builder
    function: Untraced
    complete: Callable[[Solution], Solution]


def solve(problem: Problem | PythonProblem, controls: Controls) -> Solution:
    """Runs the loop, judges its answer, and gives that derivatives."""
    limits, options, adjoint_steps = controls
    if isinstance(problem, PythonProblem):
        found = python_loop.without_jit(problem.build, problem.function, limits, options)
        return problem.complete(found)
    found = running.solve(problem.build, problem.function, problem.data, limits, options)
    found, equation = problem.equation.solved_by(found)
    if not problem.is_proved:
        found = judge.judged(found, equation, problem.x0, limits)
    found = implicit.differentiable(found, equation, problem.x0, limits, adjoint_steps)
    return problem.complete(found)


class Call(NamedTuple):
    """The arguments that `minimize`, `fixed_point` and `root` share, once checked."""

    unknowns: Unknowns
    constraints: Constraints | None
    args: tuple[Any, ...]
    has_aux: bool
    controls: Controls

    @classmethod
    def of(
        cls,
        x0: PyTree,
        *,
        args: Any,
        bounds: Any,
        frozen: PyTree,
        rtol: ArrayLike | None,
        atol: ArrayLike,
        max_steps: int,
        has_aux: bool,
        trace: bool | Observer,
        progress: bool,
        callback: Observer | None,
        jit: bool,
        adjoint_steps: ArrayLike | None,
        l1: PyTree = None,
        with_state: bool = True,
    ) -> "Call":
        """Checks the user's arguments. See `Unknowns` for `with_state`."""
        args, limits = checks.argument_tuple(args), stopping.limits(rtol, atol, max_steps)
        adjoint_steps = stopping.adjoint_steps(adjoint_steps)
        with contextlib.nullcontext() if jit else untraced.precision_of(x0):
            unknowns = Unknowns(x0, frozen, with_state)
            parsed = constraints.parse(unknowns.start, bounds, l1)
        trace, callback = unknowns.showing_whole(trace), unknowns.showing_whole(callback)
        options = reporting.options(trace, progress, max_steps, callback)
        return cls(
            unknowns, parsed, args, has_aux, Controls(limits, options, adjoint_steps)
        )

    def traced(
        self,
        function: Callable[..., Any],
        *,
        method: optax.GradientTransformation | None = None,
        preconditioner: Any = None,
        advice: str = untraced.IF_UNTRACEABLE,
    ) -> tuple[Program, PyTree]:
        """`function(unknowns, *args)` as a program, and the start, within the bounds."""
        x0 = constraints.clipped(self.unknowns.start, self.constraints)
        settings = self.constraints, self.controls.limits, preconditioner
        with self.unknowns.explaining_errors(advice):
            return running.traced(function, x0, self.args, settings=settings, method=method)

    def in_python(self, function: untraced.Function, may_pad: bool) -> Untraced:
        """The function for `jit=False`. See `Padding` for `may_pad`."""
        return Untraced(function, self.unknowns.start, self.constraints, may_pad)
