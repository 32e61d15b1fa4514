"""The coefficients of `rna`'s next step, worked out from small matrices alone.

S and D hold the pairs of the secant window as columns, r is the gradient, and M the
operator of `metric`, or the identity.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import tree
from jaxrna._internal.tree import matmul
from jaxrna.transforms import secants
from jaxrna.transforms.small_solves import lower_triangular

# Where the curvature changes fast, as on a sum of cosines, old pairs mislead. So λ grows by
# this times a pair's squared asymmetry.
_RIDGE_PER_ASYMMETRY = 0.02
# Beyond this no quadratic fits the window, as along Rosenbrock's curved valley.
_MAX_ASYMMETRY = 0.3
# With features in very different units, the long Barzilai-Borwein step is over this many
# times the short one. A share of it is then taken; all would excite the stiff directions.
_MIN_STIFF_RATIO = 100.0
_LONG_STEP_SHARE = 0.1


class Model(NamedTuple):
    """What the window knows of the objective around the accepted point."""

    valid: Array
    ages: Array  # See `secants.ages`.
    newest: Array  # The row of the newest valid pair.
    gram: Array  # DᴴMD
    projections: Array  # DᴴMr
    curvatures: Array  # SᴴD, with zeros for the pairs that are not valid.
    slopes: Array  # Sᴴr, likewise.

    def products_with(self, step: "Coefficients") -> Array:
        """Dᴴ times the step, without reading D."""
        products = matmul(step.alpha, self.curvatures) + matmul(step.beta, self.gram)
        return -(products + step.h * self.projections)


class Coefficients(NamedTuple):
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
) -> Coefficients:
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
    stiff = long_step > _MIN_STIFF_RATIO * step_size
    h = jnp.where(stiff, _LONG_STEP_SHARE * long_step, step_size)

    remainder = h * residual_norm * residual_norm - matmul(theta, h * model.projections)
    descent = matmul(theta, model.slopes) + jnp.maximum(remainder, 0)
    return lax.cond(
        fits & (descent >= 0),
        lambda: Coefficients(theta, -h * theta, h),
        lambda: lbfgs(model, step_size, corrections),
    )


def lbfgs(model: Model, h: Array, corrections: ArrayLike = 1.0) -> Coefficients:
    """The two-loop recursion from h M, with each loop as one triangular solve.

    With `corrections`, each update of the inverse Hessian maps d to s / correction, as in
    Biggs (1971).
    """

    def by_age(x: Array) -> Array:
        """Sorts every axis newest first, or back again."""
        rows = (model.ages,) if x.ndim == 1 else (model.ages[:, None], model.ages)
        return x.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)

    eye = np.eye(len(model.valid), dtype=bool)
    lower = by_age(jnp.where(eye & ~model.valid[None], 1, model.curvatures))
    a = by_age(lower_triangular(lower, by_age(model.slopes)))
    own = jnp.diagonal(model.curvatures) / corrections * a
    rhs = jnp.where(model.valid, own + h * (matmul(model.gram, a) - model.projections), 0)
    return Coefficients(
        by_age(lower_triangular(lower, by_age(rhs), transposed=True)), -h * a, h
    )
