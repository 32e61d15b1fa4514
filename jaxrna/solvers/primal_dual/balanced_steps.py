r"""The problem for the loop when the user gives no method and no step.

With $T_w$ the iteration under the weight $w$, a stride of $p$ steps is the map

$$z \mapsto T_w \big((1 - \rho) I + \rho T_w\big)^{p - 1} z$$

and `anderson` extrapolates that. Over-relaxing by $\rho < 2$ is safe (Condat, 2013), and
nearly halves the steps. The last step is plain, so a stride ends on the proxes' outputs.

One turn of the loop is a round of whole strides. Only at its end is the residual measured,
and the weight changed. The loop's point is the pair itself, and is never extrapolated.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.problem import Evaluation, Problem
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.primal_dual import success
from jaxrna.solvers.primal_dual.balancing import Motion, norms
from jaxrna.solvers.primal_dual.splitting import Pair, Splitting
from jaxrna.solvers.primal_dual.success import Findings
from jaxrna.transforms import safeguard
from jaxrna.transforms.anderson import AndersonState, anderson

_RELAXATION = 1.9  # At 2 the iteration would no longer contract.
_MIN_ROUND = 10  # Steps. Measuring takes one more evaluation, and several norms.
_INTERVAL_GROWTH = 1.25  # A longer interval gives a steadier ratio, as the run slows.
_SMOOTHING = 0.75  # The weight takes this share of each change, on a log scale.
_MIN_CHANGE = 2.0  # A smaller one would gain less than the history is worth.
_MIN_SPEED = 8  # In epsilons a step. Rounding holds back a half that moves more slowly.
_MAX_IMBALANCE = (
    30.0  # Beyond this, a pair that rests may do so since one step is too short.
)
_MAX_CORRECTIONS = 3  # A pair that rests through this many changes of weight is at rest.

_SHORT_MEMORY = 2  # Where reading the history costs more than a longer one would save.
_MEMORY = 10
_LONG_MEMORY = 20  # Where each step is costly enough to be extrapolated.
_MAX_SIZE_FOR_MEMORY = 2**12  # The history of so few entries costs next to nothing.
_MAX_SIZE_FOR_LONG_MEMORY = 10**5  # Beyond this, the room that it takes matters.


class _State(NamedTuple):
    origin: Pair  # Where the present stride begins.
    inner: Any
    anchor: Pair  # The pair when the weight last changed.
    anchor_step: Array
    next_change: Array  # The step from which it may change again.
    num_corrections: Array  # Changes ahead of that, since the pair came to rest.
    residual: Pair | None  # The last one measured, if the loop sees each step.
    findings: Findings
    num_steps: Array
    num_new_steps: Array  # These two are of the last update.
    num_extra_evals: Array


def _memory_size(start: Pair, stride: int) -> int:
    size = tree.dimension(start)
    if stride == 1 and size <= _MAX_SIZE_FOR_LONG_MEMORY:
        return _LONG_MEMORY
    return _MEMORY if stride < _MIN_ROUND or size <= _MAX_SIZE_FOR_MEMORY else _SHORT_MEMORY


def _emptied(inner: AndersonState, empty: Array) -> AndersonState:
    """The state with no history, if `empty`. No buffer is touched."""
    window = inner.window._replace(
        valid=inner.window.valid & ~empty,
        residual_norm=jnp.where(empty, jnp.inf, inner.window.residual_norm),
        reach=jnp.where(empty, 0, inner.window.reach),
    )
    guard = optax.tree.where(empty, safeguard.start(window.point), inner.guard)
    return inner._replace(window=window, guard=guard)


class _Rounds(NamedTuple):
    """The method. Its updates are the next pair itself."""

    equal: Splitting
    measure: Splitting  # The steps that define the residual, which never change.
    first_weight: Array
    max_steps: Array
    method: optax.GradientTransformationExtraArgs
    stride: int
    single_steps: bool

    @property
    def length(self) -> int:
        """The steps of a round."""
        return self.stride * -(-_MIN_ROUND // self.stride)

    def evaluate(self, pair: Pair) -> Evaluation:
        """Measures the start."""
        return Evaluation(self.measure.residual(pair), aux=self._first_findings(pair))

    def evaluate_next(self, pair: Pair, state: _State) -> Evaluation:
        """Measures the end of a round. Within one, the last measurement stands."""
        if not self.single_steps:
            return Evaluation(self.measure.residual(pair), aux=state.findings)
        measured = state.findings.ends_round
        residual = lax.cond(measured, self.measure.residual, lambda _: state.residual, pair)
        return Evaluation(residual, aux=state.findings)

    def _first_findings(self, pair: Pair) -> Findings:
        size = self._scaled_size(norms(pair))
        return Findings(self.first_weight, size, jnp.asarray(True), jnp.asarray(False))

    def _scaled_size(self, sizes: Array) -> Array:
        return jnp.hypot(
            *(sizes / jnp.sqrt(jnp.stack(self.measure.steps)).astype(sizes.dtype))
        )

    def init(self, pair: Pair) -> _State:
        zero, residual = jnp.zeros((), jnp.int32), pair if self.single_steps else None
        inner, findings = self.method.init(pair), self._first_findings(pair)
        return _State(
            pair, inner, pair, zero, zero, zero, residual, findings, zero, zero, zero
        )

    def update(
        self, residual: Pair, state: Any, params: PyTree = None
    ) -> tuple[Pair, _State]:
        count = 1 if self.single_steps else self.length
        count = jnp.clip(self.max_steps - state.num_steps, 0, count)
        stop = state.num_steps + count
        state = state._replace(num_new_steps=count, num_extra_evals=count)
        if self.single_steps:
            findings = state.findings._replace(ends_round=jnp.asarray(False))
            state = state._replace(residual=residual, findings=findings)
            begins = state.num_steps % self.stride == 0
            pair = optax.tree.where(begins, state.origin, params)
            pair, state = self._iterate(pair, state, stop)
            ends_round = (stop % self.length == 0) | (stop == self.max_steps)
            branches = (lambda _, state: state), self._extrapolate, self._end_round
            index = jnp.where(ends_round, 2, (stop % self.stride == 0).astype(jnp.int32))
            return pair, lax.switch(index, branches, pair, state)

        def take_stride(state: _State) -> _State:
            end = state.num_steps + self.stride
            return self._extrapolate(*self._iterate(state.origin, state, end))

        if self.length > self.stride:
            state = lax.while_loop(
                lambda s: s.num_steps + self.stride < stop, take_stride, state
            )
        pair, state = self._iterate(state.origin, state, stop)
        return pair, self._end_round(pair, state)

    def _iterate(self, pair: Pair, state: _State, stop: Array) -> tuple[Pair, _State]:
        split = self.equal.weighted(state.findings.weight)

        def step(k: Array, pair: Pair) -> Pair:
            is_last = ((k + 1) % self.stride == 0) | (k + 1 == self.max_steps)
            beyond = jnp.where(is_last, 0, _RELAXATION - 1)
            after = split.iterate(pair)
            return tree.combine((1, after), (beyond, optax.tree.sub(after, pair)))

        return lax.fori_loop(state.num_steps, stop, step, pair), state._replace(
            num_steps=stop
        )

    def _extrapolate(self, pair: Pair, state: _State) -> _State:
        split = self.equal.weighted(state.findings.weight)
        residual = split.scaled(optax.tree.sub(state.origin, pair))
        updates, inner = self.method.update(
            residual, state.inner, split.scaled(state.origin)
        )
        origin = optax.tree.add(state.origin, split.unscaled(updates))
        return state._replace(origin=origin, inner=inner)

    def _end_round(self, pair: Pair, state: _State) -> _State:
        weight, k, eps = state.findings.weight, state.num_steps, tree.eps(pair)
        motion = Motion.between(state.origin, pair)
        rests = (k % self.stride == 0) & success.is_at_rest(
            pair, motion, weight, k, self.stride
        )
        imbalance = motion.imbalance(weight, eps)
        in_doubt = jnp.maximum(imbalance, 1 / imbalance) > _MAX_IMBALANCE
        in_doubt |= motion.sizes.min() == 0
        corrects = rests & in_doubt & (state.num_corrections < _MAX_CORRECTIONS)
        state = self._extrapolate(pair, state)

        is_due = k >= state.next_change
        lasting = Motion(norms(optax.tree.sub(pair, state.anchor)), motion.sizes)
        rounding = _MIN_SPEED * eps * (k - state.anchor_step).astype(weight.dtype)
        factor = jnp.where(corrects, imbalance, lasting.imbalance(weight, rounding))
        changes = corrects | (is_due & (jnp.maximum(factor, 1 / factor) > _MIN_CHANGE))
        # An extrapolation could not be undone under the new steps, so it is not tried.
        window = state.inner.window
        plain = self.equal.weighted(weight).unscaled(
            optax.tree.sub(window.point, window.residual)
        )
        later = (_INTERVAL_GROWTH * k.astype("float32")).astype(jnp.int32) + _MIN_ROUND // 2
        return state._replace(
            origin=optax.tree.where(changes, plain, state.origin),
            inner=_emptied(state.inner, changes),
            anchor=optax.tree.where(is_due | corrects, plain, state.anchor),
            anchor_step=jnp.where(is_due | corrects, k, state.anchor_step),
            next_change=jnp.where(is_due, later, state.next_change),
            num_corrections=jnp.where(
                rests, state.num_corrections + corrects.astype(jnp.int32), 0
            ),
            findings=Findings(
                weight=jnp.where(changes, weight * factor**_SMOOTHING, weight),
                size=self._scaled_size(motion.sizes),
                ends_round=jnp.asarray(True),
                solved=rests & ~corrects,
            ),
            num_extra_evals=state.num_extra_evals + 1,
        )


def problem(
    equal: Splitting,
    measure: Splitting,
    first_weight: Array,
    start: Pair,
    limits: Limits,
    stride: int,
    single_steps: bool,
) -> Problem:
    """The balanced iteration. The solution holds the pair, and its `Findings` as `aux`.

    Args:
        equal: The iteration at a weight of 1.
        measure: The iteration whose residual is reported, and held to the tolerances.
        first_weight: The weight to begin with.
        start: The first pair.
        limits: The user's stopping rule.
        stride: The steps between extrapolations.
        single_steps: Whether the loop must see each step, and not only each round.
    """
    method = anderson(_memory_size(start, stride))
    max_steps = jnp.asarray(limits.max_steps, jnp.int32)
    rounds = _Rounds(equal, measure, first_weight, max_steps, method, stride, single_steps)
    return Problem(
        start=start,
        method=optax.GradientTransformation(rounds.init, rounds.update),
        evaluate=rounds.evaluate,
        success=functools.partial(success.BalancedTest.start, limits),
        move=lambda _, pair, __: pair,
        evaluate_next=rounds.evaluate_next,
        evals_per_step=0,
        steps_taken=lambda state: state.num_new_steps,
        show=lambda now: now._replace(x=now.x[0], dual=now.x[1], aux=None),
    )
