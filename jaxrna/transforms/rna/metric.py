"""The inner product in which `rna` takes its step.

A learned scale, a preconditioner and the unknowns that constraints hold all enter the
step through one positive semidefinite operator M, which stands in for the inverse Hessian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrna._internal import stacks, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.transforms.rna.directions import Model
from jaxrna.transforms.secants import SecantWindow, Trial


class Metric(NamedTuple):
    """M: a preconditioner or else a diagonal, restricted to the `free` unknowns."""

    weights: PyTree = None
    precondition: Linear | None = None
    free: PyTree = None

    @property
    def is_identity(self) -> bool:
        """Whether M = I, so that the window's own norms serve."""
        return all(part is None for part in self)

    def restrict(self, v: PyTree) -> PyTree:
        """`v`, with zeros for the unknowns that are held."""
        if self.free is None:
            return v
        return jax.tree.map(lambda v, free: jnp.where(free, v, 0), v, self.free)

    def apply(self, v: PyTree) -> PyTree:
        """M v."""
        v = self.restrict(v)
        if self.precondition is not None:
            return self.restrict(self.precondition(v))
        return v if self.weights is None else tree.multiply(self.weights, v)

    def norms(
        self, window: SecantWindow, residual: PyTree, trial: Trial
    ) -> tuple[Array, Array]:
        """The norm in M of the residual, and in M⁻¹ of the trial's column of S.

        A preconditioner gives no M⁻¹, and is costly to apply, so for it both are zero.
        """
        if self.is_identity:
            return window.residual_norm, trial.step_norm / trial.change_norm
        if self.precondition is not None:
            return jnp.zeros_like(window.reach), jnp.zeros_like(window.reach)
        factor = tree.reciprocal_or_one(window.residual_norm)
        r, s = tree.combine((factor, jax.tree.map(tree.widen, residual))), trial.step
        inverse = self._replace(weights=jax.tree.map(jnp.reciprocal, self.weights))
        norm, length = jnp.sqrt(tree.inners((r, self.apply(r)), (s, inverse.apply(s))))
        return norm / factor, length * trial.step_unit / trial.change_norm

    def remeasure(self, model: Model, window: SecantWindow, residual: PyTree) -> Model:
        """The model with its products taken afresh, for when M has changed.

        This costs a product for each two pairs, where an update costs one for each pair.
        """
        size, rows = len(window.valid), window.residual_rows

        def products(left: PyTree, scales: Array, function: Linear) -> tuple[Array, Array]:
            matrix = stacks.cross_inners(left, rows, function, size)
            vector = stacks.row_inners(left, function(residual), size)
            return scales[:, None] * matrix * window.residual_scales[None], scales * vector

        gram, projections = products(rows, window.residual_scales, self.apply)
        model = model._replace(gram=gram, projections=projections)
        if self.free is None:
            return model
        curvatures, slopes = products(window.point_rows, window.point_scales, self.restrict)
        # A pair's curvature may lie in the unknowns that are held now.
        valid = model.valid & (jnp.diagonal(curvatures) > 0) & (jnp.diagonal(gram) > 0)
        return model._replace(
            valid=valid,
            newest=jnp.where(valid, model.ages, size).argmin(),
            curvatures=jnp.where(valid[:, None] & valid[None], curvatures, 0),
            slopes=jnp.where(valid, slopes, 0),
        )
