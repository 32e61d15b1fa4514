"""A progress bar driven from inside a compiled loop.

One compiled solver may run in several threads at once, so each run carries the number of
its own bar. Under `vmap` the bar shows the slowest element of the batch.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm import tqdm

from jaxrna._internal.axes import max_over_batch

TURNS_BETWEEN_DRAWS = 10  # Each draw stops the device for a call to the host.

_numbers = itertools.count()
_bars: dict[int, tqdm] = {}


class ProgressBar(NamedTuple):
    """The bar of one run."""

    number: Array
    norm: Array  # The residual to show next.

    @classmethod
    def open(cls) -> "ProgressBar":
        """A bar that no other run uses."""
        number = jax.pure_callback(_next_number, jax.ShapeDtypeStruct((), np.int32))
        return cls(number, jnp.zeros((), float))

    def noting(self, norm: Array) -> "ProgressBar":
        """The bar with a new residual."""
        return self._replace(norm=norm.astype(self.norm.dtype))

    def report(self, turn: Array, steps: Array, limit: Array) -> None:
        """Draws the bar on every few turns of the loop."""
        shown = [max_over_batch(x) for x in (steps, limit, self.norm)]
        lax.cond(
            turn % TURNS_BETWEEN_DRAWS == 0,
            lambda: jax.debug.callback(_draw, self.number, *shown),
            lambda: None,
        )

    def finish(self, steps: Array, limit: Array, norm: Array) -> None:
        """Draws the bar for the last time."""
        shown = map(max_over_batch, (steps, limit, norm))
        jax.debug.callback(_draw, self.number, *shown, True)


def _next_number() -> np.int32:
    return np.int32(next(_numbers))


def _draw(
    number: Array, steps: Array, limit: Array, norm: Array, last: bool = False
) -> None:
    bar = _bars.pop(int(number), None)
    if bar is None:
        bar = tqdm(total=int(limit), desc="jaxrna", unit="step")
    bar.set_postfix_str(f"residual {float(norm):.2e}", refresh=False)
    bar.update(max(int(steps) - bar.n, 0))  # The chunks of a batch repeat the same steps.
    if last:
        bar.close()
    else:
        _bars[int(number)] = bar
