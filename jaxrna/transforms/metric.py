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
from jaxrna.transforms.directions import Model
from jaxrna.transforms.secants import SecantWindow


class Metric(NamedTuple):
    """M: a preconditioner or else a diagonal, restricted to the `free` unknowns."""

    weights: PyTree = None
    precondition: Linear | None = None
    free: PyTree = None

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

    def norm(self, residual: PyTree, scale: Array) -> Array:
        """The norm in M of a residual whose Euclidean norm is at most about `scale`.

        For a preconditioner it is given as zero, to save applying that once more.
        """
        if self.precondition is not None:
            return jnp.zeros_like(scale)
        factor = tree.reciprocal_or_one(scale)
        scaled = tree.combine((factor, residual))
        return jnp.sqrt(tree.inner(scaled, self.apply(scaled))) / factor

    def length(self, window: SecantWindow, index: Array) -> Array:
        """The norm in M⁻¹ of a column of S; zero for a preconditioner, which has no M⁻¹."""
        if self.precondition is not None:
            return jnp.zeros_like(window.reach)
        inverse = self._replace(weights=jax.tree.map(jnp.reciprocal, self.weights))
        row = stacks.get_row(window.point_rows, index)
        return jnp.sqrt(tree.inner(row, inverse.apply(row))) * window.point_scales[index]

    def remeasure(self, model: Model, window: SecantWindow, residual: PyTree) -> Model:
        """The model with its products taken afresh, for when M has changed.

        This costs a product for each two pairs, where an update costs one for each pair.
        """
        factor = tree.reciprocal_or_one(window.residual_norm)
        rows = stacks.append(window.residual_rows, tree.combine((factor, residual)))
        scales = jnp.append(window.residual_scales, 1 / factor)
        shape = len(scales) - 1, len(scales)
        products = stacks.cross_inners(window.residual_rows, rows, self.apply, shape)
        products = window.residual_scales[:, None] * products * scales
        model = model._replace(gram=products[:, :-1], projections=products[:, -1])
        if self.free is None:
            return model
        products = stacks.cross_inners(window.point_rows, rows, self.restrict, shape)
        products = window.point_scales[:, None] * products * scales
        # A pair's curvature may lie in the unknowns that are held now.
        valid = model.valid & (jnp.diagonal(products) > 0) & (jnp.diagonal(model.gram) > 0)
        return model._replace(
            valid=valid,
            curvatures=jnp.where(valid[:, None] & valid[None], products[:, :-1], 0),
            slopes=jnp.where(valid, products[:, -1], 0),
        )
