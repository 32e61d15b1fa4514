"""A learned scale for each unknown: a diagonal estimate of the inverse Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.transforms.secants import Trial


class Scale(NamedTuple):
    """The diagonal W, and how well √W and W have predicted the pairs."""

    diagonal: PyTree
    misfits: Array

    def weights(self) -> PyTree:
        """The best power of W. For well scaled but coupled unknowns, W itself does harm."""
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

    A pair adds $\log \langle s, V^{-1} s \rangle \langle d, V d \rangle$ to the misfit of
    a power V of W. That is least if V d is parallel to s.
    """
    w = scale.diagonal
    root = jax.tree.map(jnp.sqrt, w)
    ss = jax.tree.map(lambda s, w: tree.squared_modulus(s) / w, trial.step, w)
    dd = jax.tree.map(lambda d, w: tree.squared_modulus(d) * w, trial.change, w)
    halves = jax.tree.map(jnp.multiply, ss, root), jax.tree.map(jnp.divide, dd, root)
    s_sums, d_sums = tree.totals(halves[0], ss, halves[1], dd).reshape(2, 2)
    # Each is relative to the misfit of the identity.
    s_ratios = s_sums / (trial.step_norm / trial.step_unit) ** 2
    d_ratios = d_sums / (trial.change_norm / trial.change_unit) ** 2
    misfits = scale.misfits + jnp.log(s_ratios * d_ratios)
    usable &= jnp.isfinite(misfits).all()

    def update(w: Array, ss: Array, dd: Array) -> Array:
        s_sum, d_sum, factor = (x[1].astype(w.dtype) for x in (s_sums, d_sums, d_ratios))
        info = jnp.finfo(w.dtype)
        ratio = jnp.maximum(1 - ss / s_sum + dd / d_sum, float(info.eps))
        # The factor keeps W near 1 along d, and the limit keeps its products finite.
        limit = float(info.max) ** 0.25
        return jnp.where(usable, jnp.clip(w / (ratio * factor), 1 / limit, limit), w)

    misfits = jnp.where(usable, misfits, scale.misfits)
    return Scale(jax.tree.map(update, w, ss, dd), misfits)
