r"""The weight w that balances the steps $\tau = 1 / (w \|A\|)$ and $\sigma = w / \|A\|$.

The iteration is fastest when x and y have equally far to go in the scaled coordinates,
which is at $w = \|\Delta y\| / \|\Delta x\|$. This is the primal weight of PDLP (Applegate
and others, 2021).
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import control, rounding, tree
from jaxrna.solvers.primal_dual.splitting import Pair, Splitting

_NUM_PROBES = 4  # Enough to cross ten orders of magnitude, and then to settle.
_STEPS_PER_PROBE = 2  # In the first, one half may not have felt the other yet.
PROBE_EVALS = _NUM_PROBES * _STEPS_PER_PROBE
_MAX_CHANGE = 1e4  # One noisy measurement must not take the weight out of reach.
_BLIND_CHANGE = 10.0  # For when one half stays at zero, which tells only the direction.
# A change of weight empties the history, which a long run needs for longer. So the weight
# is kept for this share of the steps so far.
_WAIT = 1 / 3
_MIN_CHANGE = 2.0  # A smaller one would gain less than the history is worth.
_SMOOTHING = 0.75  # The weight takes this share of each change, on a log scale.


def exceeds(factor: Array, limit: float) -> Array:
    """Whether a factor or its reciprocal is above the limit."""
    return jnp.maximum(factor, 1 / factor) > limit


def in_range(weight: Array) -> Array:
    """The nearest weight whose steps cannot overflow, as when there is no solution."""
    least = float(jnp.finfo(weight.dtype).tiny) ** 0.75
    return jnp.clip(weight, least, 1 / least)


def norms(pair: Pair, scales: Array | None = None) -> Array:
    """The norms of x and of y. Knowing their `scales` roughly saves a pass."""

    def norm(i: int) -> Array:
        scale = (
            None if scales is None else scales[i : i + 1].astype(tree.real_dtype(pair[i]))
        )
        return tree.norms(pair[i], scales=scale).astype(tree.real_dtype(pair))

    return jnp.concatenate([norm(0), norm(1)])


class Motion(NamedTuple):
    """How far the pair has moved. Each field holds a norm for x, and one for y."""

    lengths: Array
    sizes: Array

    @classmethod
    def between(cls, before: Pair, after: Pair) -> "Motion":
        """Measures a move."""
        sizes = norms(after)
        return cls(norms(optax.tree.sub(after, before), tree.one_if_zero(sizes)), sizes)

    def without_noise(self, weight: Array, noise: Array) -> "Motion":
        """Counts the move as none if it is no longer than the rounding of the larger half.

        The steps carry rounding errors from one half to the other, scaled by the weight. So
        the ratio of two such moves is the present weight, whether or not that is right.
        """
        units = jnp.stack([weight, jnp.ones_like(weight)]).astype(self.sizes.dtype)
        is_noise = (self.lengths * units).max() <= noise * (self.sizes * units).max()
        return self._replace(lengths=jnp.where(is_noise, 0, self.lengths))

    def imbalance(self, weight: Array, noise: Array | float) -> Array:
        """The factor by which this move says that `weight` should change.

        A move counts as at least `noise` times the size of its half. So a step that has
        become too short to move its half is lengthened again.
        """
        x, y = jnp.maximum(self.lengths, self.sizes * jnp.asarray(noise, self.sizes.dtype))
        ratio = jnp.clip(y / x / weight.astype(x.dtype), 1 / _MAX_CHANGE, _MAX_CHANGE)
        ratio = jnp.select(
            [~jnp.isfinite(x + y) | (x + y == 0), x == 0, y == 0],
            [1.0, _BLIND_CHANGE, 1 / _BLIND_CHANGE],
            ratio,
        )
        return ratio.astype(weight.dtype)


class Balance(NamedTuple):
    """The weight, and how far x and y have travelled since it was last reconsidered."""

    weight: Array
    lengths: Array
    first_step: Array

    @classmethod
    def start(cls, weight: Array) -> "Balance":
        """No move yet."""
        return cls(weight, jnp.zeros(2, weight.dtype), jnp.zeros((), jnp.int32))

    def after(self, motion: Motion, step: Array, eps: float) -> "Balance":
        """Adds the move that ended at this step, and changes the weight if that is due."""
        weight, dtype = self.weight, motion.sizes.dtype
        path = motion._replace(lengths=self.lengths.astype(dtype) + motion.lengths)
        steps = (step - self.first_step).astype(dtype)
        is_due = steps >= jnp.floor(_WAIT * self.first_step.astype(dtype))
        # A distant start can leave both halves in place. Then there is no history to lose.
        is_due |= (motion.lengths <= eps * motion.sizes).all()
        noise = rounding.STEP * eps * steps  # As when x sits on a large constant.
        imbalance = path.without_noise(weight, noise).imbalance(weight, noise)
        changes = is_due & exceeds(imbalance, _MIN_CHANGE)
        return Balance(
            jnp.where(changes, in_range(weight * imbalance**_SMOOTHING), weight),
            jnp.where(is_due, 0, path.lengths).astype(weight.dtype),
            jnp.where(is_due, step, self.first_step),
        )


def first_weight(equal: Splitting, start: Pair) -> Array:
    """Finds the order of magnitude from a few trial iterations, whatever the units."""

    def probe(_: Array, carry: tuple[Pair, Array]) -> tuple[Pair, Array]:
        before, weight = carry
        split = equal.weighted(weight)
        after = lax.fori_loop(0, _STEPS_PER_PROBE, lambda _, z: split.iterate(z), before)
        return after, weight * Motion.between(before, after).imbalance(
            weight, tree.eps(start)
        )

    carry = start, jnp.ones_like(equal.theta)
    return control.fori_loop(_NUM_PROBES, probe, carry, reads=start)[1]
