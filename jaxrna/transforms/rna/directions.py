"""The coefficients of `rna`'s next step, worked out from small matrices alone.

S and D hold the pairs of the secant window as columns, r is the gradient, and M the
operator of `metric`, or the identity.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxrna._internal import tree
from jaxrna._internal.tree import matmul
from jaxrna.transforms import secants

_RIDGE_PER_ASYMMETRY = 0.02  # A stale pair counts less: λ grows by this times its square.
_MAX_ASYMMETRY = 0.3  # Beyond this no quadratic fits the window.
_MIN_STIFF_RATIO = 100.0  # Of the long Barzilai-Borwein step to the short one.
_LONG_STEP_SHARE = 0.1  # The whole long step would bring the stiff directions back.


class Model(NamedTuple):
    """What the window knows of the objective around the accepted point."""

    valid: Array
    ages: Array  # See `secants.ages`.
    gram: Array  # DᴴMD
    projections: Array  # DᴴMr
    curvatures: Array  # SᴴD, with zeros for the pairs that are not valid.
    slopes: Array  # Sᴴr, likewise.

    @property
    def newest(self) -> Array:
        """The index of the newest valid pair."""
        return jnp.where(self.valid, self.ages, len(self.ages)).argmin()


class Step(NamedTuple):
    """The step -(S α + M (D β + h r))."""

    alpha: Array
    beta: Array
    h: Array


def choose(
    model: Model,
    regularization: Array,
    *,
    step_size: Array,
    newest_length: Array,
    residual_norm: Array,
    corrections: ArrayLike = 1.0,
) -> Step:
    """The RNA step if a quadratic fits the window and it leads downhill, or else L-BFGS's.

    Args:
        model: The inner products.
        regularization: The least ridge on the weights of the normalised pairs.
        step_size: The short Barzilai-Borwein step.
        newest_length: The norm in M⁻¹ of the newest s. Zero rules out a longer step.
        residual_norm: The norm in M of r, or anything less.
        corrections: For each pair, its curvature at the end of its step over its mean.
    """
    c, newest = model.curvatures, model.newest
    # SᴴD is symmetric on a quadratic, so its asymmetry says how stale a pair is.
    roots = jnp.sqrt(tree.one_if_zero(jnp.diagonal(c)))
    asymmetry = abs(c[:, newest] - c[newest]) / (roots * roots[newest])
    ridge = regularization + _RIDGE_PER_ASYMMETRY * asymmetry**2
    fits = asymmetry.max() < _MAX_ASYMMETRY
    theta = lax.cond(
        fits,
        lambda: secants.least_squares(model.gram, model.projections, model.valid, ridge),
        lambda: 0 * ridge,
    )

    # Where a few stiff directions dominate, combining has removed them from the gradient,
    # so what is left bears far more than the short step.
    long_step = (newest_length / roots[newest]) ** 2
    stiff = model.valid.any() & (long_step > _MIN_STIFF_RATIO * step_size)
    h = jnp.where(stiff, _LONG_STEP_SHARE * long_step, step_size)

    remainder = h * residual_norm * residual_norm - matmul(theta, h * model.projections)
    descent = matmul(theta, model.slopes) + jnp.maximum(remainder, 0)
    return lax.cond(
        fits & (descent >= 0),
        lambda: Step(theta, -h * theta, h),
        lambda: lbfgs(model, step_size, corrections),
    )


def lbfgs(model: Model, h: Array, corrections: ArrayLike = 1.0) -> Step:
    """The two-loop recursion from h M, with each loop as one triangular solve.

    With `corrections`, each update of the inverse Hessian maps d to s / correction, as in
    Biggs (1971).
    """
    ages = model.ages  # Sorts the rows newest first, and back again.
    curvatures = model.curvatures + jnp.diag(~model.valid).astype(h.dtype)
    lower = curvatures[ages[:, None], ages]
    a = solve_triangular(lower, model.slopes[ages], lower=True)[ages]
    rhs = jnp.diagonal(curvatures) * a / corrections
    rhs = jnp.where(model.valid, rhs - h * (model.projections - matmul(model.gram, a)), 0)
    return Step(solve_triangular(lower, rhs[ages], lower=True, trans=1)[ages], -h * a, h)
