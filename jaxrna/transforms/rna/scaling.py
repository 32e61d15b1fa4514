"""A learned scale for each unknown: a diagonal estimate of the inverse Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.transforms.secants import Trial

_MAX_GROWTH = 1e3  # Of one entry of W in one step, since the BFGS update may cancel to 0.
_MISFIT_DECAY = 0.9  # So the power of W is chosen on about the last ten pairs.


class Scale(NamedTuple):
    """The diagonal W, and how well √W and W have predicted recent pairs."""

    diagonal: PyTree
    misfits: Array

    def weights(self) -> PyTree:
        """The best power of W. Where the unknowns are well scaled, W itself does harm."""
        best = jnp.append(0, self.misfits).argmin()
        return jax.tree.map(
            lambda w: jnp.where(best == 0, 1, jnp.where(best == 1, jnp.sqrt(w), w)),
            self.diagonal,
        )


def start(params: PyTree) -> Scale:
    """The identity."""
    ones = jax.tree.map(lambda zero: tree.widen(zero.real) + 1, tree.zeros(params))
    return Scale(ones, jnp.zeros(2, tree.real_dtype(params)))


def learn(scale: Scale, trial: Trial, usable: Array) -> Scale:
    r"""Takes in the trial's step s and change of gradient d, if `usable`.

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
    root = jax.tree.map(jnp.sqrt, w)
    ss = jax.tree.map(lambda s, w: tree.squared_modulus(s) / w, trial.step, w)
    dd = jax.tree.map(lambda d, root: tree.squared_modulus(d) * root, trial.change, root)
    s_half, d_whole = tree.inners((ss, root), (dd, root))
    s_whole, d_half = tree.totals(ss, dd)
    s_plain = (trial.step_norm / trial.step_unit) ** 2
    d_plain = (trial.change_norm / trial.change_unit) ** 2
    # Each is relative to the misfit of the identity.
    ratios = jnp.stack([s_half, s_whole]) / s_plain
    ratios *= jnp.stack([d_half, d_whole]) / d_plain
    misfits = _MISFIT_DECAY * scale.misfits + jnp.log(ratios)
    usable &= jnp.isfinite(misfits).all()

    def update(w: Array, ss: Array, dd: Array, root: Array) -> Array:
        s_sum, d_sum, d_norm = (x.astype(w.dtype) for x in (s_whole, d_whole, d_plain))
        ratio = jnp.maximum(1 - ss / s_sum + dd * root / d_sum, 1 / _MAX_GROWTH)
        # The factor keeps W near 1 along d, and the limit keeps its products finite.
        limit = float(jnp.finfo(w.dtype).max) ** 0.25
        new = jnp.clip(w / ratio * (d_norm / d_sum), 1 / limit, limit)
        return jnp.where(usable, new, w)

    misfits = jnp.where(usable, misfits, scale.misfits)
    return Scale(jax.tree.map(update, w, ss, dd, root), misfits)
