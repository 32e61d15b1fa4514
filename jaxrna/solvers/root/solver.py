"""The solver for F(x) = 0: that of a map, whose residual is gain · M F(x).

The gain has the sign of the Jacobian, and gives the residual the units of x. Bounds clip
the points and not the residual, so a bound is never taken for a root.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import axes, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates import joining
from jaxrna.solvers.coordinates.output import Function
from jaxrna.solvers.fixed_point import checkpoint, solver
from jaxrna.solvers.fixed_point.checkpoint import Record
from jaxrna.solvers.fixed_point.extrapolation import Anderson
from jaxrna.solvers.fixed_point.method import Sample
from jaxrna.solvers.loop import legs
from jaxrna.solvers.loop.driver import RUNNING, Ending, Shown, Solver, Start, Step, Verdict
from jaxrna.solvers.loop.legs import Point
from jaxrna.solvers.loop.progress import LEG_FALL
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.root import probes
from jaxrna.solvers.solution import Status
from jaxrna.transforms.constraints import Constraints

_MAX_RISE = 1000  # Of the gain, in one restart, since a leg may cross a flat stretch of F.


class State(NamedTuple):
    """What the steps carry. The value of each point in `map` is ‖F‖."""

    map: checkpoint.State
    gain: Array
    best: Shown  # The point with the least ‖F‖.
    tolerance: Array  # The user's, on ‖F‖.
    on_test: Array  # If the next point is `probes.nearby` an answer, its ‖F‖. Else NaN.
    is_confirmed: Array


class _Record(NamedTuple):
    map: Record
    best: Shown  # Its value is the gain, which a derivative needs.
    last_tested: Array  # The ‖F‖ of the last answer that was put to the test.


def for_equation(
    function: Function,
    data: tuple[PyTree, Constraints | None, tuple[Array, Array] | None],
    limits: Limits,
    *,
    stride: int | None = None,
) -> Solver:
    """Finds a root.

    Args:
        function: Gives M F, and ‖F‖ as the value.
        data: The start, the bounds, and the result of `probes.first_gain` if it is known.
        limits: The user's tolerances.
        stride: As for a map.
    """
    x0, bounds, known = data
    function = functools.partial(solver.checked, function)
    function, x0, bounds = joining.joined(function, x0, bounds)
    box, dtype = bounds and bounds.box, tree.real_dtype(x0)
    method = solver.default_method(lambda x: function(x).vector, x0, box, stride)
    method = method._replace(max_mixing=_MAX_RISE)

    def sample_of(x: PyTree, gain: Array | float) -> Sample:
        vector, norm, aux = function(x)
        residual = tree.combine((gain, vector))
        residual = residual if bounds is None else bounds.nan_if_invalid(residual)
        image = optax.tree.sub(x, residual)
        norm = jnp.where(bounds is None or bounds.is_valid(), norm, jnp.nan)
        point = Point(x, residual, norm.astype(dtype), aux)
        return Sample(point, image if box is None else box.clip(image))

    def start() -> Start:
        gain, num_evals = known or probes.first_gain(lambda x: function(x).vector, x0, box)
        blank = legs.blank(x0, lambda: sample_of(x0, 1.0).point)
        inner, record = checkpoint.start(blank, method.start())
        best, nan, no = _shown(blank), jnp.full((), jnp.nan, dtype), jnp.zeros((), bool)
        state = State(inner, gain.astype(dtype), best, nan, nan, no)
        return Start(x0, state, _Record(record, best._replace(value=nan), nan), num_evals)

    def evaluate(x: PyTree, state: State) -> Sample:
        return sample_of(x, state.gain)

    def show(x: PyTree, sample: Sample, _: Any) -> Shown:
        return _shown(sample.point)

    def finish(record: _Record, status: Array) -> Ending:
        return Ending(record.best, status)

    def round_length(state: State) -> Array:
        return jnp.where(jnp.isnan(state.on_test), of_map.length(state), 0)

    if rounds := method.rounds(evaluate, show):
        of_map = rounds.on_part(lambda state: state.map.method)
        rounds = of_map._replace(evaluate=evaluate, length=round_length)
    step = functools.partial(_step, method, limits)
    review = functools.partial(_checkpoint, method, limits)
    return Solver(start, evaluate, show, step, review, finish, rounds)


def _step(
    method: Anderson,
    limits: Limits,
    x: PyTree,
    sample: Sample,
    state: State,
    num_steps: Array,
) -> Step:
    """A step of the map, which also ends the leg if F passes its test."""
    new, now = solver.step(method, x, sample, state.map, num_steps), _shown(sample.point)
    is_first, norm = num_steps == 0, now.residual_norm
    tolerance = jnp.where(is_first, limits.tolerance(norm), state.tolerance)
    best = optax.tree.where(is_first | (norm < state.best.residual_norm), now, state.best)
    # Beyond an exact root on the edge of the domain, F is NaN.
    is_confirmed = (norm > 2 * state.on_test) | ((state.on_test == 0) & jnp.isnan(norm))
    none = jnp.full_like(norm, jnp.nan)
    state = State(new.state, state.gain, best, tolerance, none, is_confirmed)
    return Step(new.x, state, new.ends_leg | (norm <= tolerance) | is_confirmed)


def _checkpoint(
    method: Anderson,
    limits: Limits,
    x: PyTree,
    state: State,
    record: _Record,
    num_steps: Array,
) -> Verdict:
    """That of the map. What passes there is only put to the test on F."""
    # The user's tolerances are about F, so the map gets none but zero.
    of_map = limits._replace(rtol=None if limits.rtol is None else 0.0, atol=0.0)
    x, inner, kept, status, *_ = checkpoint.checkpoint(
        method, of_map, x, state.map, record.map, num_steps
    )
    answer, is_accurate = _shown(kept.best), status == Status.CONVERGED
    passes = state.is_confirmed | (state.best.residual_norm <= state.tolerance)
    is_new = ~(answer.residual_norm >= LEG_FALL * record.last_tested)
    tests = is_accurate & is_new & ~passes & (limits.rtol is None)
    is_stuck = (kept.best.residual_norm == 0) | kept.progress.has_stalled(num_steps)
    status = jnp.where(is_accurate, RUNNING, status)
    status = jnp.where(is_accurate & is_stuck & ~tests, int(Status.STALLED), status)

    def probe() -> PyTree:
        return optax.tree.where(tests, probes.nearby(answer, method.x0, method.box), x)

    best = optax.tree.where(tests, answer, state.best)._replace(value=state.gain)
    mixing = method.mixing(inner.method)
    inner, kept = checkpoint.rescaled(mixing, inner, kept)
    state = state._replace(
        map=inner._replace(method=method.unmixed(inner.method)),
        gain=mixing * state.gain,
        on_test=jnp.where(tests, answer.residual_norm, jnp.nan),
    )
    record = _Record(
        kept,
        optax.tree.where(state.is_confirmed, record.best, best),
        jnp.where(tests, answer.residual_norm, record.last_tested),
    )
    status = jnp.where(passes, int(Status.CONVERGED), status)
    return Verdict(axes.skipping(~tests, probe, x, x), state, record, status)


def _shown(point: Point | Shown) -> Shown:
    assert point.value is not None
    norm = jnp.where(jnp.isfinite(point.value), point.value, jnp.nan)
    return Shown(point.x, norm, aux=point.aux)
