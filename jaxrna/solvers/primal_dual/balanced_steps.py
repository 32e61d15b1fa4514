r"""The solver for when the user gives no method and no step.

With $T_w$ the iteration under the weight $w$, a stride of $p$ steps is the map

$$z \mapsto T_w \big((1 - \rho) I + \rho T_w\big)^{p - 1} z$$

and `anderson` extrapolates that. Over-relaxing by $\rho < 2$ is safe (Condat, 2013), and
nearly halves the steps. The last step is plain, so a stride ends on the proxes' outputs.

A checkpoint measures the residual, and may change the weight. It takes an evaluation of
its own, so a leg is some whole strides.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import leaves, tree
from jaxrna.solvers.loop import memory
from jaxrna.solvers.loop.driver import Ending, Shown, Solver, Start, Step, Verdict
from jaxrna.solvers.loop.legs import Point
from jaxrna.solvers.loop.rounds import Rounds
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.primal_dual import checkpoint, optimality
from jaxrna.solvers.primal_dual.balancing import Balance, Motion
from jaxrna.solvers.primal_dual.checkpoint import SaddleRecord
from jaxrna.solvers.primal_dual.splitting import Pair, Splitting
from jaxrna.transforms import anderson
from jaxrna.transforms.anderson import AndersonState

_RELAXATION = 1.9  # At 2 the iteration would no longer contract.
_SHORTEST_LEG = 10  # In steps. So checkpoints add at most a tenth to the evaluations.
# Entries of (x, y). A larger, cheap problem is often a picture, which takes few strides.
_LARGE = 2**12


class _BalancedState(NamedTuple):
    origin: Pair  # Where the stride begins. The loop's point is where the last one ended.
    history: AndersonState
    weight: Array
    residual_norm: Array  # At the last checkpoint.


def solver(
    equal: Splitting,
    measured: Callable[[Array], Splitting],
    scales: optimality.Scales | None,
    limits: Limits,
    first: Pair,
    first_weight: Array,
    stride: int,
) -> Solver:
    """The balanced iteration. The solution holds its weight as `aux`.

    Args:
        equal: The iteration at a weight of 1.
        measured: Gives the iteration whose residual is judged, from the present weight.
        scales: For the conditions of optimality, unless an `rtol` decides on success.
        limits: The user's tolerances.
        first: The first pair.
        first_weight: The weight to begin with.
        stride: The steps between extrapolations.
    """
    leg_length = stride * math.ceil(_SHORTEST_LEG / stride)
    reference = measured(first_weight)  # A pair is judged in the units of these steps.
    is_picture = stride >= _SHORTEST_LEG and tree.dimension(first) > _LARGE
    memory_size = memory.default_size(first, stride, is_short=is_picture)

    def start() -> Start:
        history = anderson.start(first, memory_size, attracting=False)
        state = _BalancedState(
            first, history, first_weight, jnp.zeros((), tree.real_dtype(first))
        )
        blank = show(first, first, state)._replace(aux=first_weight)
        record = SaddleRecord.start(limits, reference.scaled(first), blank)
        return Start(first, state, (record, Balance.start(first_weight)), sample=first)

    def iterate(pair: Pair, state: _BalancedState) -> Pair:
        return equal.weighted(state.weight).iterate(pair)

    def relaxed(pair: Pair, after: Pair) -> Pair:
        return tree.combine((1, after), (_RELAXATION - 1, optax.tree.sub(after, pair)))

    def show(_: Pair, pair: Pair, state: _BalancedState) -> Shown:
        return Shown(pair[0], state.residual_norm, dual=pair[1])

    def step(_: Pair, pair: Pair, state: _BalancedState, num_steps: Array) -> Step:
        split, origin = equal.weighted(state.weight), state.origin
        residual = split.scaled(optax.tree.sub(origin, pair))
        new = anderson.propose(state.history, split.scaled(origin), residual)
        back = optax.tree.sub(new.origin, new.judged.point)
        updates = tree.combine((1, new.step), (jnp.where(new.has_origin, 1, 0), back))
        origin = optax.tree.add(origin, split.unscaled(updates))
        state = state._replace(origin=origin, history=new.state)
        return Step(pair, state, num_steps % leg_length == 0)

    def review(
        pair: Pair, state: _BalancedState, records: Any, num_steps: Array
    ) -> Verdict:
        record, balance = records
        after, products = measured(state.weight).with_products(pair)

        def is_saddle(has_stalled: Array) -> Array:
            assert scales is not None
            return optimality.is_saddle(equal, scales, pair, products, has_stalled)

        found = checkpoint.review(
            limits,
            record,
            Point(reference.scaled(pair), reference.scaled(optax.tree.sub(pair, after))),
            lambda norm: Shown(pair[0], norm, aux=state.weight, dual=pair[1]),
            is_saddle,
            num_steps,
        )
        roots = jnp.sqrt(jnp.stack(reference.steps)).astype(found.residual_norm.dtype)
        lengths = roots * jnp.stack([leaves.total(half.moves) for half in found.halves])
        sizes = roots * jnp.stack([leaves.total(half.sizes) for half in found.halves])
        moved = balance.after(Motion(lengths, sizes), num_steps, tree.eps(pair))
        balance = optax.tree.where(num_steps > 0, moved, balance)

        # An extrapolation could not be undone under new steps, so then it is not tried.
        window, restarts = state.history.window, balance.weight != state.weight
        plain = equal.weighted(state.weight).unscaled(
            optax.tree.sub(window.point, window.residual)
        )
        state = _BalancedState(
            origin=optax.tree.where(restarts, plain, state.origin),
            history=anderson.forget(state.history, restarts),
            weight=balance.weight,
            residual_norm=found.residual_norm,
        )
        records, num_evals = (found.record, balance), jnp.int32(num_steps > 0)
        return Verdict(pair, state, records, found.status, num_evals, found.residual_norm)

    def finish(records: tuple[SaddleRecord, Balance], status: Array) -> Ending:
        return Ending(records[0].best, status)

    if stride == 1:
        return Solver(start, lambda _, s: iterate(s.origin, s), show, step, review, finish)
    strides = Rounds(
        length=lambda _: stride - 1,
        evaluate=iterate,
        show=show,
        step=lambda k, pair, after, momentum, _: (relaxed(pair, after), None),
        begin=lambda _, state: (state.origin, None),
    )
    return Solver(start, iterate, show, step, review, finish, strides)
