"""One iteration of Chambolle and Pock's method, on the pair (x, y)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.prox import Prox

Pair = tuple[PyTree, PyTree]


class Side(NamedTuple):
    """The primal or the dual half of the saddle-point problem."""

    prox: Prox
    coupling: Linear  # The gradient of the coupling term, from the other half's point.

    def descend(self, point: PyTree, gradient: PyTree, step: PyTree) -> PyTree:
        """A proximal gradient step."""
        move = tree.multiply(step, gradient)
        return self.prox(tree.combine((1, point), (-1, move)), step)


class Splitting(NamedTuple):
    """The iteration, and the coordinates (x/√τ, y/√σ) in which extrapolating it works."""

    sides: tuple[Side, Side]
    steps: Pair  # τ and σ
    theta: Array

    def iterate(self, pair: Pair) -> Pair:
        """The next pair."""
        return self.with_products(pair)[0]

    def with_products(self, pair: Pair) -> tuple[Pair, Pair]:
        """The next pair, and the two products on the way to it: Aᴴy, and about -Ax."""
        (primal, dual), (x, y), (tau, sigma) = self.sides, pair, self.steps
        back = primal.coupling(y)
        new = primal.descend(x, back, tau)
        forth = dual.coupling(tree.combine((1, new), (self.theta, optax.tree.sub(new, x))))
        return (new, dual.descend(y, forth, sigma)), (back, forth)

    def residual(self, pair: Pair) -> Pair:
        """The pair less the next one, scaled."""
        return self.scaled(optax.tree.sub(pair, self.iterate(pair)))

    def scaled(self, pair: Pair) -> Pair:
        """(x/√τ, y/√σ)."""
        return tree.multiply(jax.tree.map(lambda s: 1 / jnp.sqrt(s), self.steps), pair)

    def unscaled(self, z: PyTree) -> Pair:
        """Undoes `scaled`."""
        return tree.multiply(jax.tree.map(jnp.sqrt, self.steps), z)

    def with_steps_times(self, first: ArrayLike, second: ArrayLike) -> "Splitting":
        """The same, with each step multiplied by its factor."""
        steps: Any = map(optax.tree.scale, (first, second), self.steps)
        return self._replace(steps=tuple(steps))

    def weighted(self, weight: Array) -> "Splitting":
        """The same with the steps τ/w and σw, whose product is unchanged."""
        return self.with_steps_times(1 / weight, weight)

    def swapped(self) -> "Splitting":
        """The iteration on (y, x), which updates y first."""
        return Splitting((self.sides[1], self.sides[0]), self.steps[::-1], self.theta)
