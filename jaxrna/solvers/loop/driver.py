"""The loop: legs of lean steps, with a checkpoint after each.

    until a checkpoint gives a status:
        until a step ends the leg:
            take the cheap steps of a round, if the solver has rounds
            x, state = step(x, evaluate(x), state)
        x, state, record, status = checkpoint(x, state, record)

The loop counts and reports. It never looks inside a solver's state or record.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal.packing import unpacked
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import batching, reporting, rounds
from jaxrna.solvers.loop.progress_bar import TURNS_BETWEEN_DRAWS
from jaxrna.solvers.loop.reporting import Options, Tally
from jaxrna.solvers.loop.rounds import CheapStep, Rounds
from jaxrna.solvers.solution import Iterate, Solution, Status

RUNNING = -1


class Shown(NamedTuple):
    """What the user sees of a point, in a trace, a callback or the solution."""

    x: PyTree
    residual_norm: Array
    value: Any = None
    aux: Any = None
    dual: PyTree = None


class Step(NamedTuple):
    """What a step returns."""

    x: PyTree  # The next point to evaluate.
    state: Any
    ends_leg: Array
    extra_evals: Array | int = 0  # Calls of the function that the step itself made.


class Start(NamedTuple):
    """What a run starts from."""

    x: PyTree  # The first point to evaluate.
    state: Any
    record: Any
    extra_evals: Array | int = 0
    # If only its checkpoints measure the residual, a solver gives here a sample that shows
    # the start. Its run then begins with a checkpoint.
    sample: Any = None


class Verdict(NamedTuple):
    """What a checkpoint returns."""

    x: PyTree  # The next point to evaluate. A restart changes it.
    state: Any
    record: Any
    status: Array
    extra_evals: Array | int = 0
    # Of the last point, if only a checkpoint can know it.
    residual_norm: Array | None = None


class Ending(NamedTuple):
    """The point to return, and why."""

    point: Shown
    status: Array
    extra_evals: Array | int = 0


class Solver(NamedTuple):
    """What the loop runs. Steps carry the `state`, and only checkpoints see the `record`.

    Attributes:
        start: Gives the first point, state and record.
        evaluate: `evaluate(x, state)` calls the user's function once, and gives a sample.
            It is apart from `step`, so that the function can run in Python.
        show: `show(x, sample, state)` is called only if someone watches the run.
        step: `step(x, sample, state, num_steps)`, where x is point number `num_steps`.
        checkpoint: `checkpoint(x, state, record, num_steps)`. Under `vmap` its changes are
            selected element by element, so it must leave the history as it is.
        finish: `finish(record, status)`.
        rounds: The cheap steps between two steps, if there are any.
    """

    start: Callable[[], Start]
    evaluate: Callable[[PyTree, Any], Any]
    show: Callable[[PyTree, Any, Any], Shown]
    step: Callable[[PyTree, Any, Any, Array], Step]
    checkpoint: Callable[[PyTree, Any, Any, Array], Verdict]
    finish: Callable[[Any, Array], Ending]
    rounds: Rounds | None = None


class Loop(NamedTuple):
    """The carry. In a batch, the record and the tally of a finished element hold still."""

    x: PyTree
    state: Any
    record: Any
    tally: Tally
    status: Array
    is_due: Array  # Whether a checkpoint comes next.

    @property
    def is_running(self) -> Array:
        """Whether no checkpoint has given a status yet."""
        return self.status == RUNNING


def first_status(*cases: tuple[ArrayLike, Status]) -> Array:
    """The first status whose condition holds, or else `RUNNING`."""
    status = jnp.asarray(RUNNING, jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code), status)
    return status


def iterate(
    solver: Solver, max_steps: ArrayLike, options: Options = reporting.QUIET
) -> Solution:
    """Runs the whole loop on the device."""
    return finish(solver, run(solver, options, start(solver, max_steps, options)[0]))


def run(solver: Solver, options: Options, first: Loop) -> Loop:
    """Runs on from a carry, until a checkpoint gives a status."""

    def one_pass(_: Array, loop: Loop) -> Loop:
        if solver.rounds is not None:
            loop = _round(solver, solver.rounds, options, loop)
        loop, now = step(solver, options, loop, solver.evaluate(loop.x, loop.state))
        return loop._replace(tally=loop.tally.noting(now))

    redraw = batching.Watch(TURNS_BETWEEN_DRAWS, lambda turn, loop: loop.tally.redraw(turn))
    _, loop = batching.while_loop(
        lambda loop: loop.is_running,
        one_pass,
        jnp.zeros((), jnp.int32),
        first,
        batching.Pause(lambda loop: loop.is_due, lambda loop: checkpoint(solver, loop)[0]),
        redraw if options.progress else None,
    )
    return loop


def start(solver: Solver, max_steps: ArrayLike, options: Options) -> tuple[Loop, Any]:
    """The first carry, and the start as the user sees it, if that has been evaluated."""
    x, state, record, extra_evals, sample = solver.start()

    def first_point() -> Iterate:
        known = solver.evaluate(x, state) if sample is None else sample
        return _iterate(solver.show(x, known, state))

    tally = reporting.start(options, max_steps, first_point).plus_evals(extra_evals)
    loop = Loop(
        x, state, record, tally, jnp.int32(RUNNING), jnp.asarray(sample is not None)
    )
    if sample is None:
        return loop, None
    tally, now = tally.plus_point(options, first_point(), loop.is_running)
    return loop._replace(tally=tally), now


def step(solver: Solver, options: Options, loop: Loop, sample: Any) -> tuple[Loop, Iterate]:
    """Takes in the sample of `loop.x`, and moves to the next point."""
    running = loop.is_running
    tally, now = _counted(solver.show, options, loop, sample)
    new = solver.step(loop.x, sample, loop.state, tally.num_steps)
    return loop._replace(
        x=new.x,
        state=new.state,
        tally=tally.plus_evals(new.extra_evals, running),
        is_due=running & (new.ends_leg | (tally.steps_left <= 0)),
    ), now


def checkpoint(solver: Solver, loop: Loop) -> tuple[Loop, dict[str, Array]]:
    """Judges the leg that has ended. Also returns the changes to the last `Iterate`."""
    tally = loop.tally
    new = solver.checkpoint(loop.x, loop.state, loop.record, tally.num_steps)
    is_spent = (new.status == RUNNING) & (tally.steps_left <= 0)
    tally, amended = tally.plus_evals(new.extra_evals), {}
    if new.residual_norm is not None:
        tally, amended = tally.with_norm(new.residual_norm)
    return Loop(
        x=new.x,
        state=new.state,
        record=new.record,
        tally=tally,
        status=jnp.where(is_spent, int(Status.MAX_STEPS), new.status),
        is_due=jnp.zeros_like(loop.is_due),
    ), amended


def finish(solver: Solver, loop: Loop) -> Solution:
    """The solution, with its trace."""
    point, status, extra_evals = solver.finish(loop.record, loop.status)
    tally = loop.tally.plus_evals(extra_evals)
    solution = Solution(
        **point._asdict(),
        num_evals=tally.num_evals,
        num_steps=tally.num_steps,
        status=status,
    )
    return tally.complete(dataclasses.replace(solution, x=unpacked(point.x)))


def round_length(solver: Solver, loop: Loop) -> Array:
    """How many cheap steps come next. The first and the last point of a run are judged."""
    if solver.rounds is None:
        return jnp.zeros((), jnp.int32)
    length = jnp.minimum(solver.rounds.length(loop.state), loop.tally.steps_left - 1)
    return jnp.where(loop.is_running & (loop.tally.num_steps >= 0), length, 0)


def cheap_step(
    parts: Rounds,
    options: Options,
    take: CheapStep,
    k: Array,
    loop: Loop,
    momentum: Any,
    sample: Any,
) -> tuple[Loop, Any, Iterate]:
    """Takes in the sample of `loop.x`, and takes step k = 1, 2, ... of the round."""
    tally, now = _counted(parts.show, options, loop, sample)
    x, momentum = take(k, loop.x, sample, momentum, loop.state)
    return loop._replace(x=x, tally=tally), momentum, now


def _round(solver: Solver, parts: Rounds, options: Options, loop: Loop) -> Loop:
    def one(take: CheapStep, k: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, momentum, tally = carry
        here, sample = loop._replace(x=x, tally=tally), parts.evaluate(x, loop.state)
        here, momentum, _ = cheap_step(parts, options, take, k, here, momentum, sample)
        return here.x, momentum, here.tally

    first = *parts.begin(loop.x, loop.state), loop.tally
    x, _, tally = rounds.repeat(parts, loop.state, round_length(solver, loop), one, first)
    return loop._replace(x=x, tally=tally)


def _counted(
    show: Callable[..., Shown], options: Options, loop: Loop, sample: Any
) -> tuple[Tally, Iterate]:
    now = _iterate(show(loop.x, sample, loop.state))
    return loop.tally.plus_point(options, now, loop.is_running)


def _iterate(point: Shown) -> Iterate:
    """The point in the user's tree. The tally fills in the counts."""
    zero = jnp.zeros((), jnp.int32)
    now = Iterate(**point._asdict(), num_steps=zero, num_evals=zero)
    return jax.tree.map(jnp.asarray, now._replace(x=unpacked(point.x)))
