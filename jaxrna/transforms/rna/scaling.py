"""A learned scale for each unknown: a diagonal estimate of the inverse Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.transforms.secants import Trial


class Scale(NamedTuple):
    """The diagonal W, and how well it has predicted the pairs."""

    diagonal: PyTree
    misfits: Array  # The last entry is that of W. The other is only kept for checkpoints.

    def weights(self) -> PyTree:
        """W if it beats the identity. Where the unknowns are well scaled, it does harm."""
        return jax.tree.map(lambda w: jnp.where(self.misfits[-1] < 0, w, 1), self.diagonal)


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

    A pair adds $\log \langle s, W^{-1} s \rangle \langle d, W d \rangle$ to the misfit,
    which is least if W d is parallel to s, less the same for the identity.
    """
    w = scale.diagonal
    ss = jax.tree.map(lambda s, w: tree.squared_modulus(s) / w, trial.step, w)
    dd = jax.tree.map(lambda d, w: tree.squared_modulus(d) * w, trial.change, w)
    s_sum, d_sum = tree.totals(ss, dd)
    s_ratio = s_sum / (trial.step_norm / trial.step_unit) ** 2
    d_ratio = d_sum / (trial.change_norm / trial.change_unit) ** 2
    misfit = jnp.log(s_ratio * d_ratio)
    usable &= jnp.isfinite(misfit)

    def update(w: Array, ss: Array, dd: Array) -> Array:
        s_total, d_total, factor = (x.astype(w.dtype) for x in (s_sum, d_sum, d_ratio))
        info = jnp.finfo(w.dtype)
        ratio = jnp.maximum(1 - ss / s_total + dd / d_total, float(info.eps))
        # The factor keeps W near 1 along d, and the limit keeps its products finite.
        limit = float(info.max) ** 0.25
        return jnp.where(usable, jnp.clip(w / (ratio * factor), 1 / limit, limit), w)

    misfits = scale.misfits + jnp.where(usable, misfit, 0)
    return Scale(jax.tree.map(update, w, ss, dd), misfits)
