r"""The problem for the loop when the user gives no method and no step.

With $T_w$ the iteration under the weight $w$, a stride of $p$ steps is the map

$$z \mapsto T_w \big((1 - \rho) I + \rho T_w\big)^{p - 1} z$$

and `anderson` extrapolates that. Over-relaxing by $\rho < 2$ is safe (Condat, 2013), and
nearly halves the steps. The last step is plain, so a stride ends on the proxes' outputs.

One turn of the loop is a round of whole strides. Only at its end is the residual measured,
and the weight changed. The loop's point is the pair itself, and is never extrapolated.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.old_loop.problem import Evaluation, Problem
from jaxrna.solvers.primal_dual import balancing, success
from jaxrna.solvers.primal_dual.balancing import Motion, Path
from jaxrna.solvers.primal_dual.resting import Rest, Round
from jaxrna.solvers.primal_dual.splitting import Pair, Splitting
from jaxrna.solvers.primal_dual.success import Findings
from jaxrna.transforms import safeguard
from jaxrna.transforms.anderson import AndersonState, anderson

_RELAXATION = 1.9  # At 2 the iteration would no longer contract.
_MIN_ROUND = 10  # Steps. Measuring takes one more evaluation, and several norms.
_SMOOTHING = 0.75  # The weight takes this share of each change, on a log scale.
_MIN_CHANGE = 2.0  # A smaller one would gain less than the history is worth.

_SHORT_MEMORY = 2  # Where reading the history costs more than a longer one would save.
_MEMORY = 10
_LONG_MEMORY = 20  # Where each step is costly enough to be extrapolated.
_MAX_SIZE_FOR_MEMORY = 2**12  # The history of so few entries costs next to nothing.
_MAX_SIZE_FOR_LONG_MEMORY = 10**5  # Beyond this, the room that it takes matters.


class _State(NamedTuple):
    origin: Pair  # Where the present stride begins.
    inner: Any
    weight: Array
    path: Path
    rest: Rest
    findings: Findings
    last_round: (
        tuple[Pair, Pair] | None
    )  # Its pair and residual, if the loop sees each step.
    num_steps: Array
    num_new_steps: Array  # These two are of the last update.
    num_extra_evals: Array


def _memory_size(start: Pair, stride: int) -> int:
    size = tree.dimension(start)
    if stride == 1 and size <= _MAX_SIZE_FOR_LONG_MEMORY:
        return _LONG_MEMORY
    return _MEMORY if stride < _MIN_ROUND or size <= _MAX_SIZE_FOR_MEMORY else _SHORT_MEMORY


def _emptied(inner: AndersonState, empty: Array) -> AndersonState:
    """The state with no history, if `empty`. Unlike `init`, this touches no buffer."""
    window = inner.window._replace(
        valid=inner.window.valid & ~empty,
        residual_norm=jnp.where(empty, jnp.inf, inner.window.residual_norm),
        reach=jnp.where(empty, 0, inner.window.reach),
    )
    guard = optax.tree.where(empty, safeguard.start(window.point), inner.guard)
    return inner._replace(window=window, guard=guard)


def _scaled_norm(split: Splitting, halves: Array) -> Array:
    """The norm of a pair once scaled, from the norms of its halves."""
    return jnp.hypot(*(halves / jnp.sqrt(jnp.stack(split.steps)).astype(halves.dtype)))


class _Rounds(NamedTuple):
    """The method. Its updates are the next pair itself."""

    equal: Splitting
    measure: Splitting
    first_weight: Array
    vanishing_size: Array | None  # None if the user's `rtol` decides on success.
    max_steps: Array
    method: optax.GradientTransformationExtraArgs
    stride: int
    single_steps: bool

    @property
    def length(self) -> int:
        """The steps of a round."""
        return self.stride * math.ceil(_MIN_ROUND / self.stride)

    def first_findings(self, pair: Pair) -> Findings:
        """What is known of the start."""
        size = _scaled_norm(self.measure, balancing.norms(pair))
        return Findings(self.first_weight, size, jnp.asarray(True), jnp.asarray(False))

    def init(self, params: PyTree) -> Any:
        pair, zero = params, jnp.zeros((), jnp.int32)
        return _State(
            origin=pair,
            inner=self.method.init(pair),
            weight=self.first_weight,
            path=Path(jnp.zeros(2, tree.real_dtype(pair)), zero),
            rest=Rest.none(self.first_weight),
            findings=self.first_findings(pair),
            last_round=(pair, pair) if self.single_steps else None,
            num_steps=zero,
            num_new_steps=zero,
            num_extra_evals=zero,
        )

    def update(
        self, updates: PyTree, state: Any, params: PyTree = None
    ) -> tuple[PyTree, Any]:
        most = 1 if self.single_steps else self.length
        count = jnp.clip(self.max_steps - state.num_steps, 0, most)
        stop = state.num_steps + count
        state = state._replace(num_new_steps=count, num_extra_evals=count)
        if self.single_steps:
            return self._take_step(params, updates, state, stop)

        def take_stride(state: _State) -> _State:
            end = state.num_steps + self.stride
            return self._extrapolate(*self._iterate(state.origin, state, end))

        if self.length > self.stride:
            state = lax.while_loop(
                lambda s: s.num_steps + self.stride < stop, take_stride, state
            )
        pair, state = self._iterate(state.origin, state, stop)
        return pair, self._end_round(params, pair, state)

    def evaluate_next(self, pair: Pair, state: _State) -> Evaluation:
        """Measures the end of a round. Within one, the last residual stands."""
        last = pair if state.last_round is None else state.last_round[1]
        measured = state.findings.ends_round
        residual = lax.cond(measured, self.measure.residual, lambda _: last, pair)
        return Evaluation(residual, aux=state.findings)

    def _take_step(
        self, pair: Pair, residual: Pair, state: Any, stop: Array
    ) -> tuple[Pair, _State]:
        """One step of the same round that `update` would take whole."""
        before = optax.tree.where(state.findings.ends_round, pair, state.last_round[0])
        findings = state.findings._replace(ends_round=state.findings.ends_round & False)
        state = state._replace(last_round=(before, residual), findings=findings)
        pair = optax.tree.where(state.num_steps % self.stride == 0, state.origin, pair)
        pair, state = self._iterate(pair, state, stop)
        ends_round = (stop % self.length == 0) | (stop == self.max_steps)
        index = jnp.where(ends_round, 2, (stop % self.stride == 0).astype(jnp.int32))
        endings = (
            lambda _, state: state,
            self._extrapolate,
            functools.partial(self._end_round, before),
        )
        return pair, lax.switch(index, endings, pair, state)

    def _iterate(self, pair: Pair, state: _State, stop: Array) -> tuple[Pair, _State]:
        split = self.equal.weighted(state.weight)

        def step(k: Array, pair: Pair) -> Pair:
            is_last = ((k + 1) % self.stride == 0) | (k + 1 == self.max_steps)
            beyond = jnp.where(is_last, 0, _RELAXATION - 1)
            after = split.iterate(pair)
            return tree.combine((1, after), (beyond, optax.tree.sub(after, pair)))

        return lax.fori_loop(state.num_steps, stop, step, pair), state._replace(
            num_steps=stop
        )

    def _extrapolate(self, pair: Pair, state: _State) -> _State:
        split = self.equal.weighted(state.weight)
        residual = split.scaled(optax.tree.sub(state.origin, pair))
        updates, inner = self.method.update(
            residual, state.inner, split.scaled(state.origin)
        )
        origin = optax.tree.add(state.origin, split.unscaled(updates))
        return state._replace(origin=origin, inner=inner)

    def _end_round(self, before: Pair, pair: Pair, state: _State) -> _State:
        """Extrapolates, judges the pair and reviews the weight."""
        weight, k = state.weight, state.num_steps
        split = self.equal.weighted(weight)

        def measure_move() -> Motion:
            y = tree.combine((state.rest.dual_factor, before[1]))  # If it was shrunk since.
            return Motion.between((before[0], y), pair)

        # XLA cannot tell that this is true. It runs nothing beside a branch, so the parts
        # of the work take turns with their scratch memory, which saves two copies.
        always, unused = k >= 0, Motion(state.path.lengths, state.path.lengths)
        motion = lax.cond(always, measure_move, lambda: unused)
        state = self._extrapolate(pair, state)
        window = state.inner.window

        rest = state.rest
        if self.vanishing_size is not None:
            root = jnp.sqrt(split.steps[0]).astype(motion.sizes.dtype)
            plain_speed = window.residual_norm * root / self.stride
            last = Round(pair, motion, plain_speed, weight, self.length, k)
            rest = rest.after(last, self.vanishing_size)
        path, imbalance = state.path.extended(motion, k, weight, tree.eps(pair))
        is_worthwhile = balancing.exceeds(imbalance, _MIN_CHANGE)
        factor = jnp.where(is_worthwhile, imbalance**_SMOOTHING, 1)
        factor = jnp.where(rest.num_corrections > 0, rest.weight_factor, factor)

        # An extrapolation could not be undone under new steps, so then it is not tried.
        x, y = split.unscaled(optax.tree.sub(window.point, window.residual))
        plain = x, tree.combine((rest.dual_factor, y))
        return state._replace(
            origin=optax.tree.where(factor != 1, plain, state.origin),
            inner=_emptied(state.inner, factor != 1),
            weight=balancing.in_range(weight * factor),
            path=path,
            rest=rest,
            findings=Findings(
                weight=jnp.where(
                    state.rest.num_corrections > 0, state.findings.weight, weight
                ),
                size=_scaled_norm(self.measure, motion.sizes),
                ends_round=always,
                solved=rest.solved,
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
    vanishing = success.vanishing_size(start[0]) if limits.rtol is None else None
    rounds = _Rounds(
        equal, measure, first_weight, vanishing, max_steps, method, stride, single_steps
    )
    return Problem(
        start=start,
        method=optax.GradientTransformation(rounds.init, rounds.update),
        evaluate=lambda z: Evaluation(measure.residual(z), aux=rounds.first_findings(z)),
        success=functools.partial(success.BalancedTest.start, limits),
        move=lambda _, pair, __: pair,
        evaluate_next=rounds.evaluate_next,
        evals_per_step=0,
        steps_taken=lambda state: state.num_new_steps,
        is_measured=lambda evaluation: evaluation.aux.ends_round,
        show=lambda now: now._replace(x=now.x[0], dual=now.x[1], aux=None),
    )
