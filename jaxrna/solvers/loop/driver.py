"""The one loop: evaluate a residual, hand it to a method, keep the best point."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import checks, stacks, staging, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import stopping
from jaxrna.solvers.loop.progress import ProgressBar
from jaxrna.solvers.loop.stopping import Limits, Watch
from jaxrna.solvers.solution import Solution, Status, Trace
from jaxrna.transforms import nesting

_RUNNING = -1


class Evaluation(NamedTuple):
    """One call of the user's function."""

    residual: PyTree
    value: Any = None
    aux: Any = None


class Problem(NamedTuple):
    """A residual to bring to zero.

    Attributes:
        evaluate: Computes it at a point.
        extra_args: The keywords for the method, from an evaluation and the steps left.
        evaluate_next: Replaces `evaluate` after the start, given also the method's state.
        evals_per_step: What that costs.
        steps_taken: Reads from the state how many steps one update made.
        reference: The norm that rtol is relative to, if not the first residual's.
        is_fixed_point: Whether the residual is x - g(x), and so blurred by rounding in x.
    """

    evaluate: Callable[[PyTree], Evaluation]
    extra_args: Callable[[Evaluation, Array], dict[str, Any]] = lambda *_: {}
    evaluate_next: Callable[[PyTree, Any], Evaluation] | None = None
    evals_per_step: int = 1
    steps_taken: Callable[[Any], Array | int] = lambda _: 1
    reference: Array | None = None
    is_fixed_point: bool = False


class Options(NamedTuple):
    """What to report on the way."""

    trace_length: int | None = None
    progress: bool = False


QUIET = Options()


def options(trace: bool, progress: bool, max_steps: int) -> Options:
    """Checks the user's wishes. Only a trace makes `max_steps` part of a shape."""
    length = checks.count("max_steps", max_steps, 0) + 1 if trace else None
    return Options(length, progress)


class _Point(NamedTuple):
    x: PyTree
    aux: Any
    norm: Array
    value: Array  # NaN if there is no objective.
    merit: Array  # Lower is better.


class _Loop(NamedTuple):
    x: PyTree
    evaluation: Evaluation
    state: optax.OptState
    norm: Array  # These two are the scales for the next norms.
    size: Array
    best: _Point
    least_norm: Array
    watch: Watch
    status: Array
    num_steps: Array
    num_evals: Array
    turn: Array  # The same in all lanes of a vmap, unlike `num_steps`.
    trace: Trace | None


class _Judge(NamedTuple):
    """The measures that are fixed at the start of a run."""

    tolerance: Array
    resolution: Array  # Where x - g(x) is rounded more coarsely, it proves nothing.
    ceiling: Array  # A flat spot above the starting value is no minimum.
    noise: Array  # A residual norm that may be all rounding.


def iterate(
    problem: Problem,
    method: optax.GradientTransformation,
    x0: PyTree,
    limits: Limits,
    options: Options = QUIET,
) -> tuple[Solution, Array]:
    """Runs `method` on `problem`. Returns also the tolerance that it was held to."""
    optimizer = nesting.wrap(method)
    max_steps = jnp.asarray(limits.max_steps, jnp.int32)
    bar = ProgressBar() if options.progress else None
    judge, loop = _start(problem, optimizer.init(x0), x0, limits, options)
    if loop.evaluation.value is None and nesting.has_line_search(loop.state):
        raise ValueError(
            "This method has a line search, which needs an objective. Use it with "
            "minimize, or choose another method, such as jaxrna.anderson()."
        )

    def is_running(loop: _Loop) -> Array:
        return (loop.status == _RUNNING) & (loop.num_steps < max_steps)

    def turn(loop: _Loop) -> _Loop:
        if bar:
            bar.report(loop.turn, loop.num_steps, max_steps, loop.least_norm)
        extra_args = problem.extra_args(loop.evaluation, max_steps - loop.num_steps)
        updates, state = optimizer.update(
            loop.evaluation.residual, loop.state, loop.x, **extra_args
        )
        return _step(problem, judge, loop, updates, state, is_running(loop))

    # With a batched condition, vmap would select over the method's whole history at each
    # turn. So finished lanes run on, and only their results are held still.
    loop = lax.while_loop(lambda s: staging.max_over_batch(is_running(s)), turn, loop)
    best = loop.best
    if bar:
        bar.finish(loop.num_steps, max_steps, best.norm)
    trace = loop.trace
    if trace is not None:
        trace = trace._replace(num_evals=lax.cummax(trace.num_evals))
    return Solution(
        x=best.x,
        value=None if loop.evaluation.value is None else best.value,
        aux=best.aux,
        residual_norm=best.norm,
        num_evals=loop.num_evals,
        num_steps=loop.num_steps,
        status=jnp.where(loop.status == _RUNNING, int(Status.MAX_STEPS), loop.status),
        trace=trace,
    ), judge.tolerance


def with_evals(
    solution: Solution, before: Array | int = 0, after: Array | int = 0
) -> Solution:
    """Adds the evaluations that a solver made before and after the loop."""
    trace = solution.trace
    if trace is not None:
        counts = trace.num_evals
        last = jnp.where(counts == solution.num_evals, after, 0)
        trace = trace._replace(num_evals=counts + before + last)
    total = solution.num_evals + before + after
    return dataclasses.replace(solution, num_evals=total, trace=trace)


def _measure(x: PyTree, evaluation: Evaluation, norm: Array) -> _Point:
    if evaluation.value is None:
        return _Point(x, evaluation.aux, norm, jnp.full_like(norm, jnp.nan), norm)
    value = tree.widen(evaluation.value)
    norm = jnp.where(jnp.isfinite(value), norm, jnp.nan)
    return _Point(x, evaluation.aux, norm, value, value)


def _status(*cases: tuple[Array, Status]) -> Array:
    """The first status whose condition holds."""
    status = jnp.asarray(_RUNNING, jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code), status)
    return status


def _start(
    problem: Problem,
    state: optax.OptState,
    x0: PyTree,
    limits: Limits,
    options: Options,
) -> tuple[_Judge, _Loop]:
    evaluation = problem.evaluate(x0)
    norm, size = tree.norms(evaluation.residual, x0)
    point = _measure(x0, evaluation, norm)
    norm, eps = point.norm, tree.eps(x0)
    reference = norm if problem.reference is None else problem.reference
    tolerance = stopping.tolerance(limits, reference, x0)
    blur = 4 * eps * size
    if problem.is_fixed_point and limits.rtol is None:
        tolerance = jnp.maximum(tolerance, blur)  # So that a warm start can succeed.
    loose = 10 * stopping.default_rtol(x0) * reference
    judge = _Judge(
        tolerance=tolerance,
        resolution=jnp.maximum(jnp.maximum(tolerance, blur), loose),
        ceiling=point.value + eps**0.5 * abs(point.value),
        noise=100 * eps * reference,
    )

    zero = jnp.zeros((), jnp.int32)
    trace = None
    if length := options.trace_length:
        first = Trace(norm, point.value, zero + 1)
        blank = Trace(
            jnp.full_like(norm, jnp.nan, shape=length),
            jnp.full_like(point.value, jnp.nan, shape=length),
            jnp.zeros(length, jnp.int32),
        )
        trace = stacks.set_row(blank, 0, first)
    return judge, _Loop(
        x=x0,
        evaluation=evaluation._replace(aux=None),
        state=state,
        norm=tree.one_if_zero(norm),
        size=tree.one_if_zero(
            jnp.where(size > 0, size, norm if problem.is_fixed_point else 1)
        ),
        best=point,
        least_norm=norm,
        watch=Watch.start(norm, point.value),
        status=_status(
            (~jnp.isfinite(norm) | ~jnp.isfinite(size), Status.NON_FINITE),
            (norm <= tolerance, Status.CONVERGED),
        ),
        num_steps=zero,
        num_evals=zero + 1,
        turn=zero,
        trace=trace,
    )


def _step(
    problem: Problem,
    judge: _Judge,
    loop: _Loop,
    updates: PyTree,
    state: optax.OptState,
    running: Array,
) -> _Loop:
    """Applies the updates, evaluates the new point and judges it."""
    x = tree.combine((1, loop.x), (1, updates))
    next_ = problem.evaluate_next
    evaluation = next_(x, state) if next_ else problem.evaluate(x)
    # Scaled by at least the tolerance, no norm can be clipped into passing it.
    scales = jnp.stack([jnp.maximum(loop.norm, judge.tolerance), loop.size, loop.size])
    norm, size, length = tree.norms(evaluation.residual, x, updates, scales=scales)
    point, eps = _measure(x, evaluation, norm), tree.eps(x)
    finite = jnp.isfinite(point.norm) & jnp.isfinite(size)

    small = finite & (point.norm <= judge.tolerance)
    hidden = problem.is_fixed_point & (eps / 2 * size > judge.resolution)
    if problem.is_fixed_point:
        blurred = jnp.maximum(point.norm, eps / 2 * size)
        point = point._replace(merit=jnp.where(hidden, blurred, point.norm))
    converged = small & ~hidden & ~(point.value > judge.ceiling)
    tie = (point.merit == loop.best.merit) & (point.norm < loop.best.norm)
    better = finite & ((point.merit < loop.best.merit) | tie)

    def count(total: Array, more: Array | int) -> Array:
        return jnp.where(running, total + more, total)

    num_steps = count(loop.num_steps, problem.steps_taken(state))
    num_evals = count(loop.num_evals, problem.evals_per_step + nesting.extra_evals(state))
    watch = loop.watch.after(
        num_steps,
        point.norm,
        point.value,
        gained=better | (point.norm < loop.least_norm),
        movement=length / tree.one_if_zero(size),
        quiet=point.norm <= judge.noise,
        eps=eps,
    )
    status = _status(
        (converged, Status.CONVERGED),
        (jnp.isnan(size) | watch.lost | (watch.stalled & ~finite), Status.NON_FINITE),
        (watch.stalled | (small & hidden), Status.STALLED),
    )
    trace = loop.trace
    if trace is not None:
        norm, value = (jnp.where(running, v, jnp.nan) for v in (point.norm, point.value))
        trace = stacks.set_row(trace, loop.turn + 1, Trace(norm, value, num_evals))
    return _Loop(
        x=x,
        evaluation=evaluation._replace(aux=None),
        state=state,
        norm=jnp.where(finite & (point.norm > 0), point.norm, loop.norm),
        size=jnp.where(finite & (size > 0), size, loop.size),
        best=optax.tree.where(running & (converged | better), point, loop.best),
        least_norm=jnp.fmin(loop.least_norm, point.norm),
        watch=watch,
        status=jnp.where(running, status, loop.status),
        num_steps=num_steps,
        num_evals=num_evals,
        turn=loop.turn + 1,
        trace=trace,
    )
