"""Has the run gained? One record answers that, and says how long the next leg may be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxrna._internal import tree

LEG_FALL = 0.1  # A leg ends when the residual has fallen to this share.
# Noise sets small records all the time, so only a fall to this share is progress.
_CLEAR_FALL = 0.9
# A method moves along its slowest direction only about once in this many steps. A slow run
# gains little in a step, so it gets a share of the steps so far, if that is more.
_SHORTEST_WAIT, _SHARE_TO_WAIT = 10, 4
_STEPS_TO_STALL = 100  # Or as many as the run had taken, since momentum wanders for long.


class Progress(NamedTuple):
    """The last clear progress."""

    level: Array  # The residual norm that it reached.
    step: Array
    target: Array  # The norm that ends the next leg. One that was missed stands.

    @classmethod
    def start(cls, dtype: DTypeLike) -> "Progress":
        """Any finite point will be progress."""
        return cls.at(jnp.full((), jnp.inf, dtype), jnp.zeros((), jnp.int32))

    @classmethod
    def at(cls, norm: Array, num_steps: Array) -> "Progress":
        """A record that counts from here."""
        return cls(norm, num_steps, LEG_FALL * norm)

    def after(self, norm: Array, num_steps: Array, gained: ArrayLike = False) -> "Progress":
        """The record after a leg that ends at this norm, or has `gained` otherwise."""
        has_fallen = norm <= self.target
        gained = (
            gained | (norm < _CLEAR_FALL * self.level) | (has_fallen & (self.level > 0))
        )
        level = jnp.where(gained, norm, self.level)
        target = jnp.maximum(LEG_FALL * level, jnp.where(has_fallen, 0, self.target))
        return Progress(level, jnp.where(gained, num_steps, self.step), target)

    def rescaled(self, factor: Array) -> "Progress":
        """The same, for norms that will be `factor` times as large."""
        return Progress(factor * self.level, self.step, factor * self.target)

    def idle_steps(self, num_steps: Array) -> Array:
        """The steps since the last progress."""
        return num_steps - self.step

    def has_halted(self, num_steps: Array) -> Array:
        """Whether a whole leg has gained nothing."""
        return self.idle_steps(num_steps) >= _wait(self.step)

    def has_stalled(self, num_steps: Array) -> Array:
        """Whether it has gained nothing for so long that it may end."""
        return self.idle_steps(num_steps) >= jnp.maximum(_STEPS_TO_STALL, self.step)


class Gain(NamedTuple):
    """What a leg has gained."""

    progress: Progress
    has_fallen: Array  # Whether it has met its target.
    has_halted: Array

    @classmethod
    def of(cls, progress: Progress, has_fallen: Array, has_halted: Array) -> "Gain":
        """With flags that are computed once, since many kernels read them."""
        return cls(progress, *tree.once(has_fallen, has_halted))


def deadline(num_steps: Array) -> Array:
    """The step at which a leg that begins now ends, however little it has gained."""
    return num_steps + _wait(num_steps)


def _wait(num_steps: Array) -> Array:
    return jnp.maximum(_SHORTEST_WAIT, num_steps // _SHARE_TO_WAIT)
