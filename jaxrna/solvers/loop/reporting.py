"""What a run tells of its steps: a trace, a user's own records, and a progress bar."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrna._internal import checks, stacks
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.progress import ProgressBar
from jaxrna.solvers.solution import Iterate, Solution, Trace

_MAX_TRACE_BYTES = 2**30  # A trace is allocated whole, however early the run ends.

Observer = Callable[[Iterate], Any]


class Options(NamedTuple):
    """What to report on the way."""

    trace_length: int | None = None
    progress: bool = False
    record: Observer | None = None
    callback: Observer | None = None

    @property
    def shows_iterates(self) -> bool:
        """Whether a function of the user's looks at each point."""
        return self.record is not None or self.callback is not None


QUIET = Options()


def options(
    trace: bool | Observer, progress: bool, max_steps: int, callback: Observer | None = None
) -> Options:
    """Checks the user's wishes. Only a trace makes `max_steps` part of a shape."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function callback(now), got {callback!r}.")
    record = trace if callable(trace) else None
    length = checks.count("max_steps", max_steps, 0) + 1 if record or trace else None
    return Options(length, bool(progress), record, callback)


class Report(NamedTuple):
    """What the loop carries in order to report. Each part is None unless it is wanted."""

    rows: tuple[Trace, PyTree] | None
    bar: ProgressBar | None


def start(options: Options, now: Iterate) -> Report:
    """The report of the first point."""
    rows = None
    if length := options.trace_length:
        first = _row(options, now)
        require_room(first, length)
        blank = jax.tree.map(lambda x: lax.broadcast(_padding(x), (length,)), first)
        rows = stacks.set_row(blank, 0, first)
    return Report(rows, ProgressBar.open() if options.progress else None)


def require_room(row: PyTree, length: int) -> None:
    """Raises if a trace of so many such rows would be too large."""
    size = length * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(row))
    if size > _MAX_TRACE_BYTES:
        raise ValueError(
            f"A trace has a row for each of max_steps={length - 1} steps, which would "
            f"take {size / 2**30:.3g} GiB, and the limit is 1 GiB. Lower max_steps, "
            "record less, or use a callback."
        )


def after(
    options: Options,
    report: Report,
    now: Iterate,
    turn: Array,
    running: Array,
    limit: Array,
) -> Report:
    """The report with one more step, which pads it if the run is over."""
    if report.bar is not None:
        report.bar.report(turn - 1, now.num_steps, limit, now.residual_norm)
    if report.rows is None:
        return report
    row = jax.tree.map(lambda x: jnp.where(running, x, _padding(x)), _row(options, now))
    return report._replace(rows=stacks.set_row(report.rows, turn, row))


def finish(report: Report, solution: Solution, limit: Array) -> Solution:
    """The solution with its trace."""
    if report.bar is not None:
        report.bar.finish(solution.num_steps, limit, solution.residual_norm)
    if report.rows is None:
        return solution
    trace, recorded = report.rows
    trace = trace._replace(num_evals=lax.cummax(trace.num_evals))
    return dataclasses.replace(solution, trace=trace, recorded=recorded)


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


def _row(options: Options, now: Iterate) -> tuple[Trace, PyTree]:
    norm = now.residual_norm
    value = jnp.full_like(norm, jnp.nan) if now.value is None else now.value
    recorded = None if options.record is None else options.record(now)
    return Trace(norm, value, now.num_evals), jax.tree.map(jnp.asarray, recorded)


def _padding(row: Array) -> Array:
    is_inexact = jnp.issubdtype(row.dtype, jnp.inexact)
    return jnp.full_like(row, jnp.nan if is_inexact else 0, row.dtype)
