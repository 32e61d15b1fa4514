"""The equation r(x) = 0 that a solver has solved, and what is known of its Jacobian J."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxrna._internal import staging, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates.output import Function, Output
from jaxrna.solvers.loop.driver import Shown
from jaxrna.solvers.loop.legs import Point
from jaxrna.solvers.solution import Solution
from jaxrna.transforms.constraints import Box, Constraints


class Kind(enum.Enum):
    """What the residual is."""

    MAP = "x - g(x)"
    ROOT = "F(x), times a gain that gives it the units of x"
    MINIMUM = "the direction of steepest ascent"
    LINEAR = "Ax - b"

    @property
    def may_conserve(self) -> bool:
        """Whether a null space of J may stand for totals that the iteration keeps."""
        return self in (Kind.MAP, Kind.ROOT)


class LinearSettings(NamedTuple):
    """The user's choices in `solve_linear`, and the b of an operator that is a matrix."""

    hermitian: bool
    stride: int | None
    bounds: Any
    exact_b: PyTree = None


class Equation(NamedTuple):
    """An equation. Any array that it reads must be a leaf of it, as in a `Partial`.

    Attributes:
        kind: What the residual is.
        evaluate: Gives the residual, the value and the aux. The value of a root is ‖F‖. For
            a minimum all three are those of the smooth part.
        constraints: The bounds and the penalty.
        precondition: An approximation of J⁻¹.
        linear: For a linear system, the rest of what the user has said.
    """

    kind: Kind
    evaluate: Function
    constraints: Constraints | None = None
    precondition: Linear | None = None
    linear: LinearSettings | None = None

    @property
    def is_hermitian(self) -> bool:
        """Whether J should be Hermitian and positive semidefinite."""
        return self.linear.hermitian if self.linear else self.kind is Kind.MINIMUM

    def solved_by(self, found: Solution) -> tuple[Solution, "Equation"]:
        """Moves into the equation the gain that the loop of `root` leaves as its value."""
        if self.kind is not Kind.ROOT:
            return found, self
        evaluate = Partial(_scaled, self.evaluate, staging.detach(found.value))
        return dataclasses.replace(found, value=None), self._replace(evaluate=evaluate)

    def at(self, x: PyTree, output: Output) -> "Local":
        """The equation near a point that has been evaluated."""
        (residual, value, aux), limits, free = output, self.constraints, None
        box = limits and limits.box
        if self.kind is Kind.ROOT:
            norm = jnp.where(jnp.isfinite(value), value, jnp.nan)
            return Local(Shown(x, norm.astype(tree.real_dtype(x)), aux=aux), residual, box)
        if self.kind is Kind.MINIMUM and limits is not None:
            residual = limits.subgradient(x, residual)
            value += limits.penalty(x).astype(value.dtype)
            box = limits.face(x, residual)
            free = jax.tree.map(jnp.less, *box)
        return Local(Point(x, residual, value, aux).shown(), residual, box, free)


def _scaled(function: Function, gain: Array, x: PyTree) -> Output:
    output = function(x)
    return output._replace(vector=tree.combine((gain, output.vector)))


class Local(NamedTuple):
    """A point, its residual, and the box within which the equation is smooth."""

    point: Shown
    residual: PyTree
    box: Box | None
    free: PyTree = None  # For a minimum, the unknowns that no constraint holds.

    def restricted(self, operator: Linear) -> Linear:
        """The operator on the free unknowns, and the identity on the others."""

        def where_free(a: PyTree, b: PyTree) -> PyTree:
            return jax.tree.map(jnp.where, self.free, a, b)

        if self.free is None:
            return operator
        return lambda v: where_free(operator(where_free(v, tree.zeros(v))), v)
