"""A learned scale for each unknown: a diagonal estimate of the inverse Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree

_MAX_GROWTH = 1e3  # Of one entry of W in one step, since the BFGS update may cancel to 0.
_MISFIT_DECAY = 0.9  # So the power of W is chosen on about the last ten pairs.


class Scale(NamedTuple):
    """The diagonal W, and how well its powers 0, ½ and 1 have predicted recent pairs."""

    diagonal: PyTree
    misfits: Array

    def weights(self) -> PyTree:
        """The best power of W. Where the unknowns are well scaled, W itself does harm."""
        best = self.misfits.argmin()
        return jax.tree.map(
            lambda w: jnp.where(best == 0, 1, jnp.where(best == 1, jnp.sqrt(w), w)),
            self.diagonal,
        )


def start(params: PyTree) -> Scale:
    """The identity."""
    ones = jax.tree.map(lambda zero: tree.widen(zero.real) + 1, tree.zeros(params))
    return Scale(ones, jnp.zeros(3, tree.real_dtype(params)))


def learn(scale: Scale, step: PyTree, change: PyTree, usable: Array) -> Scale:
    r"""Takes in a step s and its change of gradient d, of any lengths, if `usable`.

    Up to a factor, the new 1 / W is the diagonal of the BFGS update of diag(1 / W), as
    Gilbert and Lemaréchal (1989) proposed:

    $$
    \frac{W_i}{W_i^+} = 1 - \frac{|s_i|^2 / W_i}{\langle s, W^{-1} s \rangle}
        + \frac{W_i |d_i|^2}{\langle d, W d \rangle}
    $$

    The misfit of a power V of W is $\log \langle s, V^{-1} s \rangle \langle d, V d
    \rangle$, which is least if V d is parallel to s.
    """
    w = scale.diagonal
    ss, dd = (jax.tree.map(tree.squared_modulus, v) for v in (step, change))
    powers = optax.tree.ones_like(w), jax.tree.map(jnp.sqrt, w), w
    inverses = (jax.tree.map(jnp.reciprocal, power) for power in powers)
    sums = tree.inners(*((ss, v) for v in inverses), *((dd, v) for v in powers))
    misfits = _MISFIT_DECAY * scale.misfits + jnp.log(sums[:3]) + jnp.log(sums[3:])
    usable &= jnp.isfinite(misfits).all()

    def update(w: Array, ss: Array, dd: Array) -> Array:
        step_sum, plain_sum, change_sum = (sums[i].astype(w.dtype) for i in (2, 3, 5))
        ratio = jnp.maximum(1 - ss / w / step_sum + dd * w / change_sum, 1 / _MAX_GROWTH)
        # The factor keeps W near 1 along d, and the limit keeps its products finite.
        limit = float(jnp.finfo(w.dtype).max) ** 0.25
        new = jnp.clip(w / ratio * (plain_sum / change_sum), 1 / limit, limit)
        return jnp.where(usable, new, w)

    misfits = jnp.where(usable, misfits - misfits[0], scale.misfits)
    return Scale(jax.tree.map(update, w, ss, dd), misfits)
