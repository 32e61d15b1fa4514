"""The one loop: take a step, measure the new point, and keep the best."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import batching, reporting, success
from jaxrna.solvers.loop.points import Point
from jaxrna.solvers.loop.reporting import Options, Report
from jaxrna.solvers.loop.solver import Measurement, Solver, Step
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.loop.success import RUNNING, Best, Record
from jaxrna.solvers.solution import Iterate, Solution, Status


class Result(NamedTuple):
    """The outcome so far. In a batch, it is held still once its element has finished."""

    best: Best
    status: Array
    num_steps: Array
    num_evals: Array


class Loop(NamedTuple):
    """What one pass of the loop hands to the next."""

    x: PyTree
    state: Any
    measurement: Measurement
    record: Record
    report: Report
    result: Result
    max_steps: Array
    # If some points are not judged, the last one that was, and its residual.
    judged: tuple[PyTree, PyTree] | None = None

    @property
    def is_running(self) -> Array:
        """Whether to take another step."""
        return (self.result.status == RUNNING) & (self.result.num_steps < self.max_steps)


def iterate(solver: Solver, limits: Limits, options: Options = reporting.QUIET) -> Solution:
    """Runs the whole loop on the device."""

    def one_pass(count: Array, loop: Loop) -> Loop:
        return observe(solver, options, count, loop, propose(solver, loop))[0]

    loop, zero = start(solver, limits, options)[0], jnp.zeros((), jnp.int32)
    _, loop = batching.while_loop(lambda loop: loop.is_running, one_pass, zero, loop)
    return finish(solver, loop)


def start(solver: Solver, limits: Limits, options: Options) -> tuple[Loop, Iterate]:
    """Measures the first point."""
    step = solver.start()
    found = solver.measure(step.x, step.state)
    record, best, status = success.start(solver.kind, limits, step.x, found)
    num_evals = jnp.asarray(step.num_evals, jnp.int32)
    result = Result(best, status, jnp.zeros((), jnp.int32), num_evals)
    now = _shown(step.x, found, best.point, result)
    return Loop(
        x=step.x,
        state=step.state,
        measurement=found.carried(),
        record=record,
        report=reporting.start(options, now),
        result=result,
        max_steps=jnp.asarray(limits.max_steps, jnp.int32),
        judged=None if found.is_judged is None else (step.x, found.residual),
    ), now


def propose(solver: Solver, loop: Loop) -> Step:
    """Asks the solver for the next point."""
    best, steps_left = loop.result.best, loop.max_steps - loop.result.num_steps
    found = loop.measurement._replace(best=(best.x, best.point.value))
    return solver.step(loop.x, loop.state, found, steps_left)


def observe(
    solver: Solver, options: Options, count: Array, loop: Loop, step: Step
) -> tuple[Loop, Iterate]:
    """Measures the proposed point, and judges it. `count` passes came before this one."""
    running, last = loop.is_running, loop.result
    num_steps = jnp.where(running, last.num_steps + step.num_steps, last.num_steps)
    num_evals = jnp.where(running, last.num_evals + step.num_evals, last.num_evals)

    found = solver.measure(step.x, step.state)
    before = loop.judged or (loop.x, loop.measurement.residual)
    record, verdict = success.judge(
        solver.kind, loop.record, last.best, before, step.x, found, num_steps
    )
    counts, judged = running, None
    if found.is_judged is not None:
        record = optax.tree.where(found.is_judged, record, loop.record)
        judged = optax.tree.where(found.is_judged, (step.x, found.residual), before)
        counts &= found.is_judged
    best = Best(step.x, found.aux, verdict.point)
    result = Result(
        best=optax.tree.where(counts & verdict.is_best, best, last.best),
        status=jnp.where(counts, verdict.status, last.status),
        num_steps=num_steps,
        num_evals=num_evals,
    )
    now = _shown(step.x, found, verdict.point, result)
    report = reporting.after(options, loop.report, now, count + 1, running, loop.max_steps)
    carried = found.carried()
    loop = Loop(step.x, step.state, carried, record, report, result, loop.max_steps, judged)
    return loop, now


def finish(solver: Solver, loop: Loop, unfinished: Status = Status.MAX_STEPS) -> Solution:
    """The best point as a solution. A loop that could go on gets `unfinished`."""
    best, status, num_steps, num_evals = loop.result
    solution = Solution(
        x=best.x,
        value=best.point.value,
        aux=best.aux,
        residual_norm=best.point.norm,
        num_evals=num_evals,
        num_steps=num_steps,
        status=jnp.where(status == RUNNING, int(unfinished), status),
    )
    solution = reporting.finish(loop.report, solution, loop.max_steps)
    return solver.finish(solution, success.final_tolerance(solver.kind, loop.record, best))


def _shown(x: PyTree, found: Measurement, point: Point, result: Result) -> Iterate:
    now = Iterate(x, point.value, point.norm, found.aux, result.num_steps, result.num_evals)
    return now._replace(**found.shown or {})
