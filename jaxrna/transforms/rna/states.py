"""What `rna` stores."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrna._internal.tree import PyTree
from jaxrna.transforms import secants
from jaxrna.transforms.rna.directions import Model
from jaxrna.transforms.rna.scaling import Scale
from jaxrna.transforms.secants import SecantWindow


class RNAState(NamedTuple):
    """State of `rna`. S, D and r are those of the window."""

    window: SecantWindow
    curvatures: Array  # SᴴD
    slopes: Array  # Sᴴr
    step_products: Array  # Dᴴs for the step on trial, known without reading D.
    step_size: Array
    objective: Array  # At the accepted point.
    excesses: Array  # How far recent accepted values lie above it.

    def estimate(self) -> tuple[PyTree, Array]:
        """The last accepted point, and whether there is one."""
        return self.window.point, self.window.started

    def restarted(self, restart: Array) -> "RNAState":
        """If `restart`, it takes the next point as its first. No buffer is touched."""
        window = self.window._replace(
            residual_norm=jnp.where(restart, jnp.inf, self.window.residual_norm),
            valid=self.window.valid & ~restart,
        )
        return self._replace(window=window, excesses=jnp.where(restart, 0, self.excesses))

    def model(self) -> Model:
        """The small matrices from which the next step is worked out."""
        ages = secants.ages(self.window)
        return Model(
            valid=self.window.valid,
            ages=ages,
            newest=ages[0],  # The map from rows to ages is its own inverse.
            gram=self.window.gram,
            projections=self.window.projections,
            curvatures=self.curvatures,
            slopes=self.slopes,
        )


class RescaledRNAState(NamedTuple):
    """State of `rna(rescale=True)`."""

    base: RNAState  # Its inner products of gradients are weighted by `weights`.
    scale: Scale
    weights: PyTree  # The scale as of the last change.
    corrections: Array  # For each pair: see `Line.correction`.
    phase: Array  # Steps since the last change of `weights`.

    def estimate(self) -> tuple[PyTree, Array]:
        """The last accepted point, and whether there is one."""
        return self.base.estimate()

    def restarted(self, restart: Array) -> "RescaledRNAState":
        """See `RNAState.restarted`. The learned scale stays."""
        return self._replace(base=self.base.restarted(restart))
