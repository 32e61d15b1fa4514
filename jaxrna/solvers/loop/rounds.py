"""Rounds: one full step, then several cheap ones that take no inner product.

An extrapolation reads the whole history, which can cost twenty steps of a stencil. So where
the function is cheap, a solver extrapolates only once a round.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrna._internal import axes, cost
from jaxrna._internal.tree import PyTree

T = TypeVar("T")

CheapStep = Callable[[Array, PyTree, Any, Any, Any], tuple[PyTree, Any]]
"""`step(k, x, sample, momentum, state)` gives the next point and momentum."""


class Rounds(NamedTuple):
    """The cheap steps of a solver. They read its state, and change only x and a momentum.

    Attributes:
        length: `length(state)` is how many come before the next full step.
        evaluate: As for `Solver`, at a point within a round.
        show: Likewise.
        step: Takes one cheap step.
        begin: `begin(x, state)` gives the point and the momentum for the first of them.
        fast_step: The same as `step` wherever `is_fast(state)` holds. These are taken in
            pairs, so that a point and the one before it end in the buffers where they
            began, and XLA need not copy one to the other.
        is_fast: See `fast_step`.
    """

    length: Callable[[Any], Array | int]
    evaluate: Callable[[PyTree, Any], Any]
    show: Callable[[PyTree, Any, Any], Any]
    step: CheapStep
    begin: Callable[[PyTree, Any], tuple[PyTree, Any]] = lambda x, state: (x, None)
    fast_step: CheapStep | None = None
    is_fast: Callable[[Any], Array | bool] = lambda state: True

    def on_part(self, part: Callable[[Any], Any]) -> "Rounds":
        """The same, for a state of which these functions read only `part(state)`."""

        def lifted(function: Any) -> Any:
            return function and (lambda *args: function(*args[:-1], part(args[-1])))

        return Rounds(*map(lifted, self))


def repeat(
    rounds: Rounds,
    state: Any,
    length: Array,
    take: Callable[[CheapStep, Array, T], T],
    carry: T,
) -> T:
    """Repeats `carry = take(step, k, carry)` for k from 1 to `length`."""
    carry, taken = axes.vary(carry, axes.varying_in((carry, state))), jnp.int32(0)
    if (fast := rounds.fast_step) is not None:

        def pair(j: Array, carry: T) -> T:
            return take(fast, 2 * j + 2, take(fast, 2 * j + 1, carry))

        num_pairs = jnp.where(rounds.is_fast(state), length // 2, 0)
        carry, taken = lax.fori_loop(taken, num_pairs, pair, carry), 2 * num_pairs
    return lax.fori_loop(taken, length, lambda k, c: take(rounds.step, k + 1, c), carry)


def relative_cost(
    function: Callable[[PyTree], Any], x: PyTree, fused: float = 0.0
) -> float:
    """What `cost.of_jaxpr` makes of a call, for each entry of x."""
    size = max(1, sum(leaf.size for leaf in jax.tree.leaves(x)))
    return cost.of_jaxpr(jax.make_jaxpr(lambda: function(x))().jaxpr, size, fused) / size
