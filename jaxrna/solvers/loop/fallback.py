"""A second solver that starts afresh if the first stalls, with one count and one trace."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import control
from jaxrna._internal.packing import unpacked
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import driver
from jaxrna.solvers.loop.driver import RUNNING, Ending, Loop, Shown, Solver, Step, Verdict
from jaxrna.solvers.loop.reporting import Options, Tally
from jaxrna.solvers.solution import Solution, Status


class _ResumedState(NamedTuple):
    inner: Any
    first_step: Array  # The number of the second solver's start.


class _ResumedRecord(NamedTuple):
    inner: Any
    earlier: Shown  # What the first solver has found.
    is_needed: Array


class Attempts(NamedTuple):
    """Two solvers of one problem. The second must begin by evaluating its start."""

    first: Solver
    second: Solver

    def iterate(self, max_steps: ArrayLike, options: Options) -> Solution:
        """Runs both on the device. A batch skips the second if no element needs it."""
        loop = driver.run(
            self.first, options, driver.start(self.first, max_steps, options)[0]
        )

        def ending(solver: Solver, loop: Loop) -> tuple[Ending, Tally]:
            point, status, extra_evals = solver.finish(loop.record, loop.status)
            return Ending(point, status), loop.tally.plus_evals(extra_evals)

        def go_on() -> tuple[Ending, Tally]:
            second = self.resumed()
            return ending(second, driver.run(second, options, self.handed_over(loop)))

        known = ending(self.first, loop)
        last, tally = control.if_any(is_needed(loop), go_on, known, reads=loop)
        ended = self.first._replace(finish=lambda *_: last)
        return driver.finish(ended, loop._replace(tally=tally))

    def handed_over(self, loop: Loop) -> Loop:
        """The first carry of `resumed`, from the last one of the first solver."""
        (x, state, record, extra_evals, _), needed = self.second.start(), is_needed(loop)
        status = jnp.where(loop.tally.steps_left > 0, RUNNING, int(Status.MAX_STEPS))
        return Loop(
            x=x,
            state=_ResumedState(state, loop.tally.num_steps + 1),
            record=_ResumedRecord(
                record, self.first.finish(loop.record, loop.status).point, needed
            ),
            tally=loop.tally.plus_evals(extra_evals, needed),
            status=jnp.where(needed, status, loop.status),
            is_due=jnp.zeros_like(loop.is_due),
        )

    def resumed(self) -> Solver:
        """The second solver, which counts its steps from its own start."""
        inner = self.second

        def step(x: PyTree, sample: Any, state: _ResumedState, num_steps: Array) -> Step:
            new = inner.step(x, sample, state.inner, num_steps - state.first_step)
            return new._replace(state=state._replace(inner=new.state))

        def checkpoint(
            x: PyTree, state: _ResumedState, record: _ResumedRecord, steps: Array
        ) -> Verdict:
            new = inner.checkpoint(x, state.inner, record.inner, steps - state.first_step)
            state, record = (
                state._replace(inner=new.state),
                record._replace(inner=new.record),
            )
            return new._replace(state=state, record=record)

        def finish(record: _ResumedRecord, status: Array) -> Ending:
            new, earlier = inner.finish(record.inner, status), record.earlier
            point = new.point._replace(x=unpacked(new.point.x))
            is_lower = point.residual_norm < earlier.residual_norm
            takes = record.is_needed & ((status == Status.CONVERGED) | is_lower)
            return new._replace(point=optax.tree.where(takes, point, earlier))

        return inner._replace(
            evaluate=lambda x, state: inner.evaluate(x, state.inner),
            show=lambda x, sample, state: inner.show(x, sample, state.inner),
            step=step,
            checkpoint=checkpoint,
            finish=finish,
            rounds=inner.rounds and inner.rounds.on_part(lambda state: state.inner),
        )


def is_needed(loop: Loop) -> Array:
    """Whether the first solver has ended so that the second is to try."""
    return loop.status == Status.STALLED
