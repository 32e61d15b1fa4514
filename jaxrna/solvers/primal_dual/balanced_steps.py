r"""The solver for when the user gives no method and no step.

With $T_w$ the iteration under the weight $w$, a stride of $p$ steps is the map

$$z \mapsto T_w \big((1 - \rho) I + \rho T_w\big)^{p - 1} z$$

and `anderson` extrapolates that. Over-relaxing by $\rho < 2$ is safe (Condat, 2013), and
nearly halves the steps. The last step is plain, so a stride ends on the proxes' outputs.

A check measures the residual, and may change the weight. It takes an evaluation of its
own, so it comes only after some whole strides.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import axes, tree
from jaxrna.solvers.loop import rounds
from jaxrna.solvers.loop.rounds import Round, Rounds
from jaxrna.solvers.loop.solver import Measurement, Residual, Solver, Step
from jaxrna.solvers.primal_dual import optimality
from jaxrna.solvers.primal_dual.balancing import Balance, Motion
from jaxrna.solvers.primal_dual.splitting import Pair, Splitting
from jaxrna.solvers.solution import Solution
from jaxrna.transforms.anderson import anderson, forget

_RELAXATION = 1.9  # At 2 the iteration would no longer contract.
_MIN_CHECK_INTERVAL = 10  # In steps. So checks add at most a tenth to the evaluations.
_LARGE = 2**12  # Entries of (x, y). The history of fewer costs next to nothing.
_HUGE = 10**5  # Beyond this, the room that the history takes matters.


class _State(NamedTuple):
    strides: Any  # The state of the solver that `_strides` makes.
    balance: Balance
    last_weight: Array  # That of the latest steps, and of the history.
    num_steps: Array
    is_due: Array  # Whether this point is checked.
    # If some points are not, the last one that was, and its residual.
    checked: tuple[Pair, Pair] | None


def solver(
    equal: Splitting,
    measured: Callable[[Array], Splitting],
    scales: optimality.Scales | None,
    start: Pair,
    first_weight: Array,
    stride: int,
    each_step: bool,
) -> Solver:
    """The balanced iteration. The solution holds the pair, and its weight as `aux`.

    Args:
        equal: The iteration at a weight of 1.
        measured: Gives the iteration whose residual is judged, from the present weight.
        scales: For the conditions of optimality, unless an `rtol` decides on success.
        start: The first pair.
        first_weight: The weight to begin with.
        stride: The steps between extrapolations.
        each_step: Whether the loop must see each step, and not only each check.
    """
    method = anderson(_memory_size(start, stride))
    interval = stride * math.ceil(_MIN_CHECK_INTERVAL / stride)
    first = Step(start, (start, method.init(start)))
    # The loop wants its point in the units of the residual. Scaling by powers of two comes
    # close enough to those, and leaves an entry that is on a bound exactly there.
    reference = measured(first_weight)
    roots = jax.tree.map(lambda step: _power_of_two(jnp.sqrt(step)), reference.steps)
    scaled = lambda pair: tree.multiply((1 / roots[0], 1 / roots[1]), pair)  # noqa: E731
    unscaled = lambda z: tree.multiply(roots, z)  # noqa: E731

    def strides(state: _State, steps_left: Array | int) -> Solver:
        weights = state.last_weight, state.balance.weight
        length = jnp.minimum(stride, steps_left + state.num_steps % stride)
        restarts = (state.num_steps == 0) | (weights[0] != weights[1])
        parts = _strides(equal, method, weights, restarts, stride, length)
        return rounds.solver(parts, first, each_step)

    def begin() -> Step:
        zero, checked = jnp.int32(0), (start, start) if each_step else None
        balance = Balance.start(first_weight)
        state = _State(None, balance, first_weight, zero, jnp.asarray(True), checked)
        return Step(scaled(start), state._replace(strides=strides(state, 0).start().state))

    def step(z: Pair, state: _State, found: Measurement, steps_left: Array) -> Step:
        before, taken = unscaled(z), state.num_steps
        last_step = taken + steps_left

        def advance(carry: tuple[Pair, _State]) -> tuple[Pair, _State]:
            pair, state = carry
            left = last_step - state.num_steps
            inner = strides(state, left)
            new = inner.step(pair, state.strides, inner.measure(pair, state.strides), left)
            return new.x, state._replace(
                strides=new.state,
                last_weight=state.balance.weight,
                num_steps=state.num_steps + new.num_steps,
            )

        carry = axes.vary((before, state), axes.varying_in(z))
        if each_step or interval == stride:
            pair, state = advance(carry)
        else:
            stop = jnp.minimum(taken + interval, last_step)
            pair, state = lax.while_loop(lambda c: c[1].num_steps < stop, advance, carry)

        is_due = (state.num_steps % interval == 0) | (state.num_steps == last_step)
        if state.checked is not None:
            before = optax.tree.where(state.is_due, before, state.checked[0])
            state = state._replace(checked=(before, found.residual))
        motion = Motion.between(before, pair)
        balance = state.balance.after(motion, state.num_steps, tree.eps(pair))
        balance = optax.tree.where(is_due, balance, state.balance)
        count = state.num_steps - taken
        state = state._replace(balance=balance, is_due=is_due)
        return Step(scaled(pair), state, count, count + is_due.astype(jnp.int32))

    def measure(z: Pair, state: _State) -> Measurement:
        pair = unscaled(z)

        def evaluate() -> tuple[Pair, Pair]:
            after, products = measured(state.last_weight).with_products(pair)
            return reference.scaled(optax.tree.sub(pair, after)), products

        if (checked := state.checked) is None:
            residual, products = evaluate()
        else:  # Between checks, the last residual stands.
            residual, products = lax.cond(state.is_due, evaluate, lambda: (checked[1], z))
        found = optimality.measurement(equal, scales, pair, residual, products)
        is_judged = state.is_due if each_step else None
        return found._replace(aux=state.last_weight, is_judged=is_judged)

    def finish(found: Solution, _: Array) -> Solution:
        return dataclasses.replace(found, x=unscaled(found.x))

    return Solver(Residual.MAP, begin, step, measure, finish)


def _strides(
    equal: Splitting,
    method: Any,
    weights: tuple[Array, Array],
    restarts: Array,
    stride: int,
    length: Array,
) -> Rounds:
    """Rounds of one stride. Their state is the point where it began, and the history.

    The last stride had the first of the weights, and this one has the second. `max_steps`
    may cut its `length` short.
    """
    last, split = map(equal.weighted, weights)

    def relaxed(k: Array | int, pair: Pair) -> Pair:
        after = split.iterate(pair)
        beyond = jnp.where(k + 1 == length, 0, _RELAXATION - 1)
        return tree.combine((1, after), (beyond, optax.tree.sub(after, pair)))

    def extrapolate(pair: Pair, state: Any, _: Measurement) -> Round:
        origin, history = state
        residual = last.scaled(optax.tree.sub(origin, pair))
        updates, history = method.update(residual, history, last.scaled(origin))
        # An extrapolation could not be undone under new steps, so then it is not tried.
        plain = last.unscaled(optax.tree.sub(history.window.point, history.window.residual))
        origin = optax.tree.add(origin, last.unscaled(updates))
        origin = optax.tree.where(restarts, plain, origin)
        return Round(relaxed(0, origin), (origin, forget(history, restarts)), None, stride)

    return Rounds(
        evaluate=lambda *_: None,  # Each step makes its own, under its own weight.
        measure=lambda *_: Measurement(None),
        extrapolate=extrapolate,
        advance=lambda k, pair, *_: (relaxed(k, pair), None),
    )


def _memory_size(start: Pair, stride: int) -> int:
    """Long where each step is costly, as on Madelon, and short for a large picture."""
    size = tree.dimension(start)
    if stride == 1 and size <= _HUGE:
        return 20
    return 2 if stride >= _MIN_CHECK_INTERVAL and size > _LARGE else 10


def _power_of_two(x: Array) -> Array:
    """The one that lies within a factor of √2."""
    x = x / math.sqrt(2)
    return x / jnp.frexp(x)[0]
