"""What a run tells of its steps: their counts, a trace, and a progress bar."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import checks, stacks
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.progress_bar import ProgressBar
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


class Tally(NamedTuple):
    """What the loop carries in order to count and report."""

    num_steps: Array  # The number of the last point that was evaluated. The start is 0.
    num_evals: Array
    max_steps: Array
    rows: tuple[Trace, PyTree] | None  # These two are None unless they are wanted.
    bar: ProgressBar | None

    @property
    def steps_left(self) -> Array:
        """How many more points may be evaluated."""
        return self.max_steps - self.num_steps

    def plus_evals(self, number: Array | int, running: ArrayLike = True) -> "Tally":
        """Counts calls of the function that evaluate no point of the run."""
        if isinstance(number, int) and number == 0:
            return self
        return self._replace(num_evals=self.num_evals + jnp.where(running, number, 0))

    def plus_point(
        self, options: Options, now: Iterate, running: Array
    ) -> tuple["Tally", Iterate]:
        """Counts and records a point, unless the run is over. `now` gets its counts."""
        one = running.astype(jnp.int32)
        counts = {"num_steps": self.num_steps + one, "num_evals": self.num_evals + one}
        now, rows = now._replace(**counts), self.rows
        if rows is not None:
            last = stacks.get_row(rows, now.num_steps)
            row = optax.tree.where(running, _row(options, now), last)
            rows = stacks.set_row(rows, now.num_steps, row)
        return self._replace(**counts, rows=rows), now

    def with_norm(self, norm: Array) -> tuple["Tally", dict[str, Array]]:
        """Amends the last point's row. Returns also the fields that have changed."""
        norm = jnp.where(jnp.isfinite(norm), norm, jnp.nan)
        fields = {"residual_norm": norm, "num_evals": self.num_evals}
        if self.rows is None:
            return self, fields
        trace, recorded = self.rows
        row = stacks.get_row(trace, self.num_steps)._replace(**fields)
        return self._replace(
            rows=(stacks.set_row(trace, self.num_steps, row), recorded)
        ), fields

    def noting(self, now: Iterate) -> "Tally":
        """Keeps what the progress bar will show of this point."""
        return self._replace(bar=self.bar and self.bar.noting(now.residual_norm))

    def redraw(self, turn: Array) -> None:
        """Updates the progress bar. `turn` is the same for all elements of a batch."""
        if self.bar is not None:
            self.bar.report(turn, self.num_steps, self.max_steps)

    def draw(self, turn: Array, now: Iterate) -> None:
        """Both at once, for a loop that the host runs."""
        self.noting(now).redraw(turn)

    def complete(self, solution: Solution) -> Solution:
        """Closes the progress bar, and gives the solution its trace."""
        if self.bar is not None:
            self.bar.finish(self.num_steps, self.max_steps, solution.residual_norm)
        if self.rows is None:
            return solution
        trace, recorded = self.rows
        is_earlier = jnp.arange(len(trace.num_evals), dtype=jnp.int32) < self.num_steps
        counts = jnp.where(is_earlier, trace.num_evals, self.num_evals)
        trace = trace._replace(num_evals=counts)
        return dataclasses.replace(solution, trace=trace, recorded=recorded)


def start(options: Options, max_steps: ArrayLike, point: Callable[[], Iterate]) -> Tally:
    """The tally before the first point. `point` is traced for its shapes, and never run."""
    rows, zero = None, jnp.zeros((), jnp.int32)
    if length := options.trace_length:
        row = jax.eval_shape(lambda: _row(options, point()))
        require_room(row, length)
        rows = jax.tree.map(lambda x: lax.broadcast(_padding(x), (length,)), row)
    bar = ProgressBar.open() if options.progress else None
    return Tally(zero - 1, zero, jnp.asarray(max_steps, jnp.int32), rows, bar)


def require_room(row: PyTree, length: int) -> None:
    """Raises if a trace of so many such rows would be too large."""
    size = length * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(row))
    if size > _MAX_TRACE_BYTES:
        raise ValueError(
            f"A trace has a row for each of max_steps={length - 1} steps, which would "
            f"take {size / 2**30:.3g} GiB, and the limit is 1 GiB. Lower max_steps, "
            "record less, or use a callback."
        )


def _row(options: Options, now: Iterate) -> tuple[Trace, PyTree]:
    norm = now.residual_norm
    value = jnp.full_like(norm, jnp.nan) if now.value is None else now.value
    recorded = None if options.record is None else options.record(now)
    return Trace(norm, value, now.num_evals), jax.tree.map(jnp.asarray, recorded)


def _padding(row: Array) -> Array:
    is_inexact = jnp.issubdtype(row.dtype, jnp.inexact)
    return jnp.full_like(row, jnp.nan if is_inexact else 0, row.dtype)
