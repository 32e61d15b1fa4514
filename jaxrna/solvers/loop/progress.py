"""A progress bar driven from inside a compiled loop."""

import jax
from jax import Array, lax
from tqdm import tqdm

from jaxrna._internal.staging import max_over_batch

_EVERY = 10


class ProgressBar:
    """Shows the slowest lane. One compiled solver opens a fresh bar at each call."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def report(self, turn: Array, steps: Array, limit: Array, norm: Array) -> None:
        """Draws the bar on every few turns of the loop."""
        shown = [max_over_batch(x) for x in (steps, limit, norm)]
        lax.cond(
            turn % _EVERY == 0,
            lambda: jax.debug.callback(self._draw, *shown),
            lambda: None,
        )

    def finish(self, steps: Array, limit: Array, norm: Array) -> None:
        """Draws the bar for the last time."""
        jax.debug.callback(self._draw, *map(max_over_batch, (steps, limit, norm)), True)

    def _draw(self, steps: Array, limit: Array, norm: Array, last: bool = False) -> None:
        if self._bar is None:
            self._bar = tqdm(total=int(limit), desc="jaxrna", unit="step")
        self._bar.set_postfix_str(f"residual {float(norm):.2e}", refresh=False)
        self._bar.update(int(steps) - self._bar.n)
        if last:
            self._bar.close()
            self._bar = None
