"""A linear system, and the norm in which its residual is judged.

A small Ax - b proves little: one heavy row, such as a penalty, hides all the others. So
with no `rtol` each entry is divided by the size of its row. That gives it the units of x,
and the test for a map then judges whether the answer is right.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import control, operators, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.spectral import lanczos

_NUM_PROBES = 3  # With fewer, some rows of a large system come out far too small.


class System(NamedTuple):
    """Ax = b, with a start and a stopping rule.

    Attributes:
        operator: A.
        precondition: An approximation of its inverse.
        b: The right-hand side.
        x0: The start, or None for zero.
        tolerance: A norm of Ax - b within this passes.
        row_weights: With no `rtol`, one over the size of each row of A.
        num_probes: The products that it took to find them.
        max_steps: The most steps to take.
        is_of_map: Whether A is I - J, so that Ax - b has the units of x already.
    """

    operator: Linear
    precondition: Linear
    b: PyTree
    x0: PyTree
    tolerance: Array
    row_weights: PyTree | None
    num_probes: int
    max_steps: ArrayLike
    is_of_map: bool

    @classmethod
    def of(
        cls,
        operator: Linear,
        b: PyTree,
        limits: Limits,
        *,
        x0: PyTree = None,
        precondition: Linear | None = None,
        is_of_map: bool = False,
    ) -> "System":
        """The system under the user's limits."""
        operator, size = operators.as_square(operator), tree.norm(b)
        weights, num_probes = None, 0
        if limits.rtol is None and is_of_map:
            weights = jax.tree.map(lambda _: jnp.ones_like(size), b)
        elif limits.rtol is None:
            weights, num_probes = _row_weights(operator, b), _NUM_PROBES
        return cls(
            operator=operator,
            precondition=precondition or (lambda v: v),
            b=b,
            # For b = 0 the answer is known, and no other start could pass a tolerance of 0.
            x0=None if x0 is None else optax.tree.where(size == 0, b, x0),
            tolerance=limits.tolerance(size),
            row_weights=weights,
            num_probes=num_probes,
            max_steps=limits.max_steps,
            is_of_map=is_of_map,
        )

    def residual(self, x: PyTree) -> PyTree:
        """Ax - b."""
        return optax.tree.sub(self.operator(x), self.b)

    def start(self) -> PyTree:
        """The first x."""
        return tree.zeros(self.b) if self.x0 is None else self.x0


def _row_weights(operator: Linear, like: PyTree) -> PyTree:
    """Roughly one over the norm of each row, from products with random vectors."""

    def probe(sizes: PyTree, key: Array) -> tuple[PyTree, None]:
        image = operator(lanczos.random_like(like, key))
        moduli = jax.tree.map(lambda y: tree.widen(abs(y)), image)
        return jax.tree.map(jnp.maximum, sizes, moduli), None

    zeros = jax.tree.map(lambda x: tree.widen(abs(x)), tree.zeros(like))
    keys = jax.random.split(jax.random.key(0), _NUM_PROBES)
    sizes = control.scan(probe, zeros, keys, reads=like)[0]
    largest = tree.max_abs(sizes)  # It stands in for a row of zeros.
    return jax.tree.map(
        lambda s: tree.reciprocal_or_one(jnp.where(s > 0, s, largest.astype(s.dtype))),
        sizes,
    )
