"""When the balanced iteration has found the solution, if no `rtol` is given.

The pair is at rest when running as long again, at its present speed, would change little.
But a half also rests if its step is far too short. So wherever the weight is in doubt, it
is corrected first, and the pair must stay at rest. So success does not hang on the weight.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrna._internal import tree
from jaxrna.solvers.loop import stopping
from jaxrna.solvers.primal_dual import balancing, success
from jaxrna.solvers.primal_dual.balancing import Motion
from jaxrna.solvers.primal_dual.splitting import Pair

_ROUNDING = 1  # In epsilons of its half, a round. Any faster move may still be progress.
_MAX_IMBALANCE = 30.0  # The ratio of one round's moves is noisy, but by less than this.
_MAX_DUAL_MOVE = 0.3  # A y that moves by more of its size is vanishing, or is thrown about.
_MAX_CORRECTIONS = 4  # Together, so many can span the whole precision.


class Round(NamedTuple):
    """Some steps under one weight."""

    pair: Pair  # Where they ended.
    motion: Motion
    plain_speed: Array  # How far a step moves (x, y / weight) without extrapolation.
    weight: Array
    length: int
    num_steps: Array  # Of the whole run.


class Rest(NamedTuple):
    """What to make of a round."""

    solved: Array
    num_corrections: Array  # Since the pair came to rest.
    weight_factor: Array  # These two are 1 unless there is to be a correction.
    dual_factor: Array

    @classmethod
    def none(cls, weight: Array) -> "Rest":
        """The pair is still moving."""
        one = jnp.ones_like(weight)
        return cls(jnp.asarray(False), jnp.zeros((), jnp.int32), one, one)

    def after(self, last: Round, vanishing_size: Array) -> "Rest":
        """Judges the next round. An x below `vanishing_size` counts as zero."""
        pair, motion, weight = last.pair, last.motion, last.weight
        rtol, eps, dtype = stopping.default_rtol(pair), tree.eps(pair), motion.sizes.dtype
        units = jnp.stack([jnp.ones_like(weight), weight]).astype(dtype)
        (x_move, y_move), (x_size, y_size) = motion.lengths / units, motion.sizes / units
        y_move = jnp.maximum(y_move, last.plain_speed)

        # Against its spread, so that a constant added to x does not loosen the test.
        spread = success.spread(pair[0], x_size)
        share = last.length * jnp.minimum(rtol, rtol**0.75 / last.num_steps.astype(dtype))
        x_limit = share * spread + _ROUNDING * eps * x_size + vanishing_size
        y_limit = x_limit + (share + _ROUNDING * eps) * y_size
        rests = (
            (x_move <= x_limit) & (y_move <= y_limit) & (last.num_steps % last.length == 0)
        )

        # If y is vanishing, shrinking it along with the weight leaves x where it is.
        shrinks = y_move > _MAX_DUAL_MOVE * y_size
        factor = jnp.where(shrinks, rtol**0.5, motion.imbalance(weight, eps))
        doubtful = balancing.exceeds(factor, _MAX_IMBALANCE) | (motion.sizes.min() == 0)
        corrects = rests & doubtful & (self.num_corrections < _MAX_CORRECTIONS)
        return Rest(
            solved=rests & ~corrects,
            num_corrections=jnp.where(rests, self.num_corrections + jnp.int32(corrects), 0),
            weight_factor=jnp.where(corrects, factor, 1),
            dual_factor=jnp.where(corrects & shrinks, factor, 1),
        )
