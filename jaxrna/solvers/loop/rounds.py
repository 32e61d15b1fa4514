"""Rounds: one full step, then several cheap ones that take no inner product.

An extrapolation reads the whole history, which can cost twenty steps of a stencil. So where
the function is cheap, a solver extrapolates only once a round.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrna._internal import control, cost, platforms
from jaxrna._internal.tree import PyTree

T = TypeVar("T")

# On a GPU, XLA waits for the host at each turn of a loop whose count is traced. So there
# the cheap steps come in blocks of this length, which divides that of most rounds. A block
# is written out, which makes it one graph.
BLOCK = 8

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
    carry, none = control.marked(carry, (carry, state)), jnp.int32(0)
    fast_length = jnp.where(rounds.is_fast(state), length, 0)

    def in_blocks(step: CheapStep | None, size: int, end: Array, run: Any) -> Any:
        """Takes as many whole blocks as fit between the steps taken and `end`."""
        if step is None:
            return run
        taken, carry = run

        def pair(k: Array, carry: T) -> T:
            return take(step, k + 2, take(step, k + 1, carry))

        def block(j: Array, carry: T) -> T:
            first = taken + size * j
            if size == 2:
                return pair(first, carry)
            ks = first + np.arange(0, size, 2, dtype="int32")
            return lax.scan(lambda c, k: (pair(k, c), None), carry, ks, unroll=True)[0]

        num_blocks = (end - taken) // size
        return taken + size * num_blocks, lax.fori_loop(none, num_blocks, block, carry)

    def on_accelerator(run: Any) -> Any:
        run = in_blocks(rounds.fast_step, BLOCK, fast_length, run)
        return in_blocks(
            None if rounds.step is rounds.fast_step else rounds.step, BLOCK, length, run
        )

    on_cpu = functools.partial(in_blocks, rounds.fast_step, 2, fast_length)
    run = control.marked(none, (length, fast_length)), carry
    taken, carry = platforms.choose(run, cpu=on_cpu, accelerator=on_accelerator)
    return lax.fori_loop(taken, length, lambda k, c: take(rounds.step, k + 1, c), carry)


def relative_cost(
    function: Callable[[PyTree], Any], x: PyTree, fused: float = 0.0
) -> float:
    """What `cost.of_jaxpr` makes of a call, for each entry of x."""
    size = max(1, sum(leaf.size for leaf in jax.tree.leaves(x)))
    return cost.of_jaxpr(jax.make_jaxpr(lambda: function(x))().jaxpr, size, fused) / size
