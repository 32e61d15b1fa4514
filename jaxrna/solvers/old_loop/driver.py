"""The one loop: hand a residual to a method, evaluate its next point, keep the best."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import batching, reporting
from jaxrna.solvers.loop.reporting import Options, Report
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.old_loop.problem import Evaluation, Problem
from jaxrna.solvers.old_loop.stalling import Watch
from jaxrna.solvers.old_loop.success import Point, Step, SuccessTest
from jaxrna.solvers.solution import Iterate, Solution, Status
from jaxrna.transforms import nesting

_RUNNING = -1


class Loop(NamedTuple):
    """What one step hands to the next."""

    x: PyTree
    evaluation: Evaluation
    state: optax.OptState
    norm: Array  # The last finite norms of the residual and of x, which scale the next.
    size: Array
    best: Point
    test: SuccessTest
    watch: Watch
    report: Report
    status: Array
    num_steps: Array
    num_evals: Array
    max_steps: Array
    turn: Array  # Unlike `num_steps`, the same for all elements of a batch.

    @property
    def is_running(self) -> Array:
        """Whether to take another step."""
        return (self.status == _RUNNING) & (self.num_steps < self.max_steps)


class Proposal(NamedTuple):
    """The method's next point, and its state after choosing it."""

    x: PyTree
    state: optax.OptState


def iterate(
    problem: Problem, limits: Limits, options: Options = reporting.QUIET
) -> Solution:
    """Runs the whole loop on the device."""

    def step(_: Array, loop: Loop) -> Loop:
        return observe(problem, options, loop, propose(problem, loop))[0]

    loop = start(problem, limits, options)[0]
    loop = batching.while_loop(lambda loop: loop.is_running, step, loop.turn, loop)[1]
    return finish(problem, loop)


def start(problem: Problem, limits: Limits, options: Options) -> tuple[Loop, Iterate]:
    """Evaluates the first point."""
    x, zero = problem.start, jnp.zeros((), jnp.int32)
    state, evaluation = nesting.wrap(problem.method).init(x), problem.evaluate(x)
    if evaluation.value is None and nesting.has_line_search(state):
        raise ValueError(
            "This method has a line search, which needs an objective. Use it with "
            "minimize, or choose another method, such as jaxrna.anderson()."
        )
    point = _point(x, evaluation, *tree.norms(evaluation.residual, x))
    test = problem.success(point)
    now = problem.show(_iterate(point, evaluation, zero, zero + 1))
    return Loop(
        x=x,
        evaluation=evaluation._replace(aux=None),
        state=state,
        norm=tree.one_if_zero(point.norm),
        # A map's first step is as long as its residual. A gradient tells no length.
        size=tree.one_if_zero(
            jnp.where(point.size > 0, point.size, point.norm if now.value is None else 1)
        ),
        best=point._replace(residual=None),
        test=test,
        watch=Watch.start(point.norm, point.value),
        report=reporting.start(options, now),
        status=_first_status(
            (~jnp.isfinite(point.norm), Status.NON_FINITE),
            (point.norm <= test.tolerance, Status.CONVERGED),
        ),
        num_steps=zero,
        num_evals=zero + 1,
        max_steps=jnp.asarray(limits.max_steps, jnp.int32),
        turn=zero,
    ), now


def propose(problem: Problem, loop: Loop) -> Proposal:
    """Asks the method for the next point."""
    extra_args = problem.extra_args(
        loop.x, loop.evaluation, loop.max_steps - loop.num_steps
    )
    updates, state = nesting.wrap(problem.method).update(
        loop.evaluation.residual, loop.state, loop.x, **extra_args
    )
    return Proposal(problem.move(loop.x, updates, loop.evaluation), state)


def observe(
    problem: Problem, options: Options, loop: Loop, proposal: Proposal
) -> tuple[Loop, Iterate]:
    """Evaluates the proposed point, and judges it.

    In a batch, an element that has finished runs on, and only its results are held still.
    """
    (x, state), running = proposal, loop.is_running
    evaluate_next = problem.evaluate_next
    evaluation = evaluate_next(x, state) if evaluate_next else problem.evaluate(x)
    point, length = _measure(loop, x, evaluation)
    finite = jnp.isfinite(point.norm)

    evals = problem.evals_per_step + nesting.extra_evals(state)
    num_evals = jnp.where(running, loop.num_evals + evals, loop.num_evals)
    num_steps = jnp.where(
        running, loop.num_steps + problem.steps_taken(state), loop.num_steps
    )

    movement = length / tree.one_if_zero(point.size)
    watch = loop.watch.after(num_steps, point.norm, point.value, movement, tree.eps(x))
    watch = optax.tree.where(problem.is_measured(evaluation), watch, loop.watch)
    step = Step(point, loop.evaluation.residual, length, watch.stalled)
    test, verdict = loop.test.after(step, loop.best)
    status = _first_status(
        (verdict.converged, Status.CONVERGED),
        (jnp.isnan(point.size) | watch.stays_non_finite, Status.NON_FINITE),
        (watch.stalled & ~finite, Status.NON_FINITE),
        (watch.stalled | verdict.hopeless, Status.STALLED),
    )

    now, turn = (
        problem.show(_iterate(point, evaluation, num_steps, num_evals)),
        loop.turn + 1,
    )
    return loop._replace(
        x=x,
        evaluation=evaluation._replace(aux=None),
        state=state,
        norm=jnp.where(finite & (point.norm > 0), point.norm, loop.norm),
        size=jnp.where(finite & (point.size > 0), point.size, loop.size),
        best=optax.tree.where(
            running & verdict.keep, point._replace(residual=None), loop.best
        ),
        test=test,
        watch=watch,
        report=reporting.after(options, loop.report, now, turn, running, loop.max_steps),
        status=jnp.where(running, status, loop.status),
        num_steps=num_steps,
        num_evals=num_evals,
        turn=turn,
    ), now


def finish(problem: Problem, loop: Loop, unfinished: Status = Status.MAX_STEPS) -> Solution:
    """The best point as a solution. A loop that could go on gets `unfinished`."""
    best = loop.best
    solution = Solution(
        x=best.x,
        value=None if loop.evaluation.value is None else best.value,
        aux=best.aux,
        residual_norm=best.norm,
        num_evals=loop.num_evals,
        num_steps=loop.num_steps,
        status=jnp.where(loop.status == _RUNNING, int(unfinished), loop.status),
    )
    solution = reporting.finish(loop.report, solution, loop.max_steps)
    return problem.finish(solution, loop.test.final_tolerance(best))


def _measure(loop: Loop, x: PyTree, evaluation: Evaluation) -> tuple[Point, Array]:
    """The new point with its norms, and the length of the step, in one pass."""
    # Scaled by at least the tolerance, no norm can be clipped into passing it.
    scales = jnp.stack([jnp.maximum(loop.norm, loop.test.tolerance), loop.size, loop.size])
    step = optax.tree.sub(x, loop.x)
    norm, size, length = tree.norms(evaluation.residual, x, step, scales=scales)
    return _point(x, evaluation, norm, size), length


def _point(x: PyTree, evaluation: Evaluation, norm: Array, size: Array) -> Point:
    finite = jnp.isfinite(norm) & jnp.isfinite(size)
    value = jnp.full_like(norm, jnp.nan)
    if evaluation.value is not None:
        value = tree.widen(evaluation.value)
        finite &= jnp.isfinite(value)
    norm = jnp.where(finite, norm, jnp.nan)
    return Point(x, evaluation.aux, norm, size, value, evaluation.residual)


def _iterate(point: Point, evaluation: Evaluation, steps: Array, evals: Array) -> Iterate:
    value = None if evaluation.value is None else point.value
    return Iterate(point.x, value, point.norm, point.aux, steps, evals)


def _first_status(*cases: tuple[Array, Status]) -> Array:
    """The first status whose condition holds."""
    status = jnp.asarray(_RUNNING, jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code), status)
    return status
