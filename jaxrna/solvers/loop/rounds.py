"""Rounds: one extrapolation, then several cheap steps that take no inner product.

An extrapolation and the stopping rule read the whole history, which can cost twenty steps
of a stencil. So where the function is cheap, they run only once a round.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import axes, cost
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.solver import Measurement, Residual, Solver, Step


class Round(NamedTuple):
    """The first step of a round.

    Attributes:
        x: The point that it reaches.
        state: What changes only once a round, such as the history.
        momentum: What else the cheap steps carry.
        length: The number of steps in the round, with this one.
        num_evals: The calls of the function that this step took, with the one at `x`.
    """

    x: PyTree
    state: Any
    momentum: Any
    length: Any
    num_evals: Any = 1


class Rounds(NamedTuple):
    """A solver that works in rounds.

    Attributes:
        evaluate: `evaluate(x, state)` calls the user's function.
        measure: `measure(x, state, output)`, given what `evaluate` returned.
        extrapolate: `extrapolate(x, state, measurement)` begins a round.
        advance: `advance(k, x, momentum, output, state)` takes a cheap step, after k steps
            of the round. It returns the next point and momentum.
    """

    evaluate: Callable[[PyTree, Any], Any]
    measure: Callable[[PyTree, Any, Any], Measurement]
    extrapolate: Callable[[PyTree, Any, Measurement], Round]
    advance: Callable[[Array, PyTree, Any, Any, Any], tuple[PyTree, Any]]


def relative_cost(
    function: Callable[[PyTree], Any], x: PyTree, fused: float = 0.0
) -> float:
    """What `cost.of_jaxpr` makes of a call, for each entry of x."""
    size = max(1, sum(leaf.size for leaf in jax.tree.leaves(x)))
    return cost.of_jaxpr(jax.make_jaxpr(lambda: function(x))().jaxpr, size, fused) / size


def solver(rounds: Rounds, first: Step, each_step: bool) -> Solver:
    """The solver for a map, from its first point and state.

    With `each_step` the loop is handed every point, for a trace or a callback. The points
    are the same, and it still judges only those that end a round.
    """
    if each_step:
        return _step_by_step(rounds, first)

    def step(x: PyTree, state: Any, found: Measurement, steps_left: Array) -> Step:
        x, state, momentum, length, num_evals = rounds.extrapolate(x, state, found)
        if isinstance(length, int) and length == 1:  # There are no cheap steps to compile.
            return Step(x, state, 1, num_evals)
        length = jnp.clip(steps_left, 1, length)

        def one(k: Array, carry: tuple[PyTree, Any]) -> tuple[PyTree, Any]:
            return rounds.advance(k, *carry, rounds.evaluate(carry[0], state), state)

        # In pairs, a point and the one before it end in the buffers where they began, and
        # XLA need not copy one to the other.
        def two(j: Array, carry: tuple[PyTree, Any]) -> tuple[PyTree, Any]:
            return one(2 * j + 2, one(2 * j + 1, carry))

        names = axes.varying_in((x, state))
        carry = axes.vary((x, momentum), names)
        if momentum is None:  # Then pairs would only take more memory.
            x, _ = lax.fori_loop(jnp.int32(1), length, one, carry)
            return Step(x, state, length, num_evals + length - 1)
        num_pairs = (length - 1) // 2
        carry = lax.fori_loop(jnp.int32(0), num_pairs, two, carry)
        is_odd = 2 * num_pairs + 1 < length

        def with_last_step() -> PyTree:
            y = optax.tree.where(is_odd, one(length - 1, carry)[0], carry[0])
            return axes.vary(y, names)

        x = lax.cond(axes.max_over_batch(is_odd), with_last_step, lambda: carry[0])
        return Step(x, state, length, num_evals + length - 1)

    def measure(x: PyTree, state: Any) -> Measurement:
        return rounds.measure(x, state, rounds.evaluate(x, state))

    return Solver(Residual.MAP, lambda: first, step, measure)


class _Position(NamedTuple):
    """Where a run is in its round."""

    state: Any
    momentum: Any
    num_taken: Array
    length: Array


def _step_by_step(rounds: Rounds, first: Step) -> Solver:
    def measure(x: PyTree, at: _Position) -> Measurement:
        output = rounds.evaluate(x, at.state)
        found = rounds.measure(x, at.state, output)
        ends = at.num_taken == at.length
        if found.is_judged is not None:
            ends &= found.is_judged
        return found._replace(details=(found.details, output), is_judged=ends)

    def step(x: PyTree, at: _Position, found: Measurement, steps_left: Array) -> Step:
        details, output = found.details

        def begin() -> Step:
            new = rounds.extrapolate(x, at.state, found._replace(details=details))
            length = jnp.clip(steps_left, 1, new.length)
            position = _Position(new.state, new.momentum, jnp.int32(1), length)
            return Step(new.x, position, num_evals=jnp.int32(new.num_evals))

        def go_on() -> Step:
            y, momentum = rounds.advance(at.num_taken, x, at.momentum, output, at.state)
            position = at._replace(momentum=momentum, num_taken=at.num_taken + 1)
            return Step(y, position, num_evals=jnp.int32(1))

        names = axes.varying_in(x)
        branches = (lambda f=f: axes.vary(f(), names) for f in (begin, go_on))
        return lax.cond(at.num_taken == at.length, *branches)

    def start() -> Step:
        def momentum(x: PyTree, state: Any) -> Any:
            found = rounds.measure(x, state, rounds.evaluate(x, state))
            return rounds.extrapolate(x, state, found.carried()).momentum

        shapes, zero = jax.eval_shape(momentum, first.x, first.state), jnp.int32(0)
        blank = optax.tree.zeros_like(shapes)
        return first._replace(state=_Position(first.state, blank, zero, zero))

    return Solver(Residual.MAP, start, step, measure)
