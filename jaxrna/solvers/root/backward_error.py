"""The test of an answer x on F itself: Oettli and Prager's componentwise backward error.

With δ a random move of each entry by about its tolerance, equation i is met if

    |Fᵢ(x + δ) - Fᵢ(x)| > |Fᵢ(x)|, and the same for -δ.

So |Fᵢ(x)| < tolerance · (|J| |x|)ᵢ, whatever the units of that equation. A function that
only decays to 0, or has underflowed, fails on one side. With a preconditioner M, the
equations are the entries of M F, and ‖F‖ counts as one more, since M may be singular.

The terms of an equation may cancel for one δ, so the test takes several. A system whose
equations are in different units needs it, where Newton's correction cannot be found.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import leaves, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import accuracy
from jaxrna.solvers.loop.accuracy import Precision
from jaxrna.solvers.loop.legs import Leg, Point
from jaxrna.spectral import lanczos
from jaxrna.transforms.constraints import Box

_Flags = tuple[PyTree, Array]  # One for each equation, and one for ‖F‖.


class Test(NamedTuple):
    """How far the test has come."""

    num_probes: Array  # The points x ± δ that have been evaluated.
    is_unmet: _Flags  # After the whole pairs of probes.
    has_changed: _Flags  # At the last probe.
    was_finite: Array  # Whether F was, at the last probe.

    @classmethod
    def start(cls, answer: Point, x0: PyTree) -> "Test":
        """An equation needs no test if it holds exactly, and its unknown is as at x0."""
        yes = jnp.ones((), bool)
        is_unmet = jax.tree.map(
            lambda x, x0, f: (x != x0) | (f != 0), answer.x, x0, answer.residual
        )
        return cls(jnp.zeros((), jnp.int32), (is_unmet, yes), (is_unmet, yes), yes)

    def after(self, answer: Point, probe: Leg) -> tuple["Test", Array, Array]:
        """Takes in a leg of one probe. Also gives whether x has passed, or has failed.

        One probe of a pair may be outside the domain of F, whose edge can be a root.
        Another pair follows only if this one has halved the number of unmet equations.
        """
        is_finite, ends_pair = probe.has_point, self.num_probes % 2 == 1
        has_changed = jax.tree.map(
            lambda here, there: (abs(there - here) > abs(here)) | ~is_finite,
            (answer.residual, answer.value),
            (probe.best.residual, probe.best.value),
        )
        counts = ends_pair & (is_finite | self.was_finite)
        is_unmet = jax.tree.map(
            lambda unmet, first, second: unmet & ~(counts & first & second),
            *(self.is_unmet, self.has_changed, has_changed),
        )
        before, now = tree.totals(self.is_unmet, is_unmet)
        test = Test(self.num_probes + 1, is_unmet, has_changed, is_finite)
        return test, now == 0, ends_pair & (2 * now > before)

    def probe(self, x: PyTree, x0: PyTree, box: Box | None) -> PyTree:
        """The next point to evaluate. The first of a pair lies towards x0, in the domain.

        An entry that would pass its bound, or change its sign, moves the other way.
        """
        pair, side = jnp.divmod(self.num_probes, 2)
        noise = lanczos.random_like(x, jax.random.key(pair))

        def move(x: Array, x0: Array, noise: Array, tolerance: Array) -> Array:
            length = (abs(tree.widen(noise)) + 0.5) * tolerance
            goes_down = (x.real > x0.real) == (side == 0)
            goes_down = jnp.where((length >= abs(x)) & (x != 0), x.real < 0, goes_down)
            return jnp.where(goes_down, -length, length).astype(x.dtype)

        moves = jax.tree.map(move, x, x0, noise, _tolerances(x, x0))
        there = tree.add(x, moves)
        if box is None:
            return there
        other = box.clip(optax.tree.sub(x, moves))
        return jax.tree.map(
            lambda a, b, c: jnp.where(a == b, a, c), there, box.clip(there), other
        )


def _tolerances(x: PyTree, x0: PyTree) -> PyTree:
    """For each entry a share of its own size, and a far smaller share of its leaf's."""
    limits = Precision.of(x, accuracy.FOR_MAPS, jnp.ones((), bool)).tolerances
    x, x0 = jax.tree.map(lambda v: abs(tree.widen(v)), (x, x0))
    sizes, first_sizes = leaves.maxima(x, x0)
    sizes = tree.one_if_zero(jnp.maximum(sizes, jnp.minimum(first_sizes, 1)))
    return jax.tree.map(
        lambda x, share, floor: share.astype(x.dtype) * x + floor.astype(x.dtype),
        x,
        leaves.by_entry(jnp.asarray(limits.error), x),
        leaves.by_entry(limits.residual * sizes, x),
    )
