"""The solver for F(x) = 0: that of a map, whose residual is gain · M F(x).

The gain has the sign of the Jacobian, and gives the residual the units of x. Bounds clip
the points and not the residual, so a bound is never taken for a root.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import control, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates import joining
from jaxrna.solvers.coordinates.output import Function
from jaxrna.solvers.fixed_point import checkpoint, solver
from jaxrna.solvers.fixed_point.anderson import Anderson
from jaxrna.solvers.fixed_point.checkpoint import MapRecord
from jaxrna.solvers.fixed_point.method import MapSample
from jaxrna.solvers.loop import legs
from jaxrna.solvers.loop.driver import RUNNING, Ending, Shown, Solver, Start, Step, Verdict
from jaxrna.solvers.loop.legs import Least, Point
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.root.backward_error import Test
from jaxrna.solvers.root.gain import first_gain
from jaxrna.solvers.solution import Status
from jaxrna.transforms.constraints import Constraints

_MAX_RISE = 1000  # Of the gain, in one restart, since a leg may cross a flat stretch of F.


class RootState(NamedTuple):
    """What the steps carry. The value of each point in `map` is ‖F‖."""

    map: checkpoint.MapState
    gain: Array
    least: Least  # By ‖F‖.
    is_probing: Array  # Whether the next point is a probe of `Test`, and a leg by itself.


class _RootRecord(NamedTuple):
    map: MapRecord
    best: Shown  # Its value is the gain, which a derivative needs.
    test: Test | None  # With an rtol there is none.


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
        data: The start, the bounds, and the result of `first_gain` if it is known.
        limits: The user's tolerances.
        stride: As for a map.
    """
    x0, bounds, known = data
    function = functools.partial(solver.checked, function)
    function, x0, bounds = joining.joined(function, x0, bounds)
    box, dtype = bounds and bounds.box, tree.real_dtype(x0)
    method = solver.default_method(lambda x: function(x).vector, x0, box, stride)
    method = method._replace(max_mixing=_MAX_RISE)

    def sample_of(x: PyTree, gain: Array | float) -> MapSample:
        vector, norm, aux = function(x)
        residual = tree.combine((gain, vector))
        residual = residual if bounds is None else bounds.nan_if_invalid(residual)
        image = optax.tree.sub(x, residual)
        norm = jnp.where(bounds is None or bounds.is_valid(), norm, jnp.nan)
        point = Point(x, residual, norm.astype(dtype), aux)
        return MapSample(point, image if box is None else box.clip(image))

    def start() -> Start:
        gain, num_evals = known or first_gain(lambda x: function(x).vector, x0, box)
        blank = legs.blank(x0, lambda: sample_of(x0, 1.0).point)
        inner, record = checkpoint.start(blank, method.init())
        best, nan, no = _shown(blank), jnp.full((), jnp.nan, dtype), jnp.zeros((), bool)
        state = RootState(inner, gain.astype(dtype), Least(best, nan), no)
        test = Test.start(blank, x0) if limits.rtol is None else None
        return Start(
            x0, state, _RootRecord(record, best._replace(value=nan), test), num_evals
        )

    def evaluate(x: PyTree, state: RootState) -> MapSample:
        return sample_of(x, state.gain)

    def show(x: PyTree, sample: MapSample, _: Any) -> Shown:
        return _shown(sample.point)

    def finish(record: _RootRecord, status: Array) -> Ending:
        return Ending(record.best, status)

    def round_length(state: RootState) -> Array:
        return jnp.where(state.is_probing, 0, of_map.length(state))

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
    sample: MapSample,
    state: RootState,
    num_steps: Array,
) -> Step:
    """A step of the map, which also ends the leg at a probe, or within the tolerance."""
    new, now = solver.step(method, x, sample, state.map, num_steps), _shown(sample.point)
    state = state._replace(map=new.state, least=state.least.after(now, limits, num_steps))
    return Step(new.x, state, new.ends_leg | state.least.passes | state.is_probing)


def _checkpoint(
    method: Anderson,
    limits: Limits,
    x: PyTree,
    state: RootState,
    record: _RootRecord,
    num_steps: Array,
) -> Verdict:
    """That of the map. What passes there is only put to the test on F."""
    x, inner, kept, status, *_ = _of_map(method, limits, x, state, record.map, num_steps)
    is_accurate, no = status == Status.CONVERGED, jnp.zeros((), bool)
    test, is_met, is_refused, is_probing = record.test, no, is_accurate, no
    if test is not None:
        answer, was_probing = kept.last._replace(value=kept.best.value), state.is_probing
        test, is_met, is_refused = test.after(answer, state.map.leg)
        test = optax.tree.where(was_probing, test, Test.start(answer, method.x0))
        is_met, is_refused = was_probing & is_met, was_probing & is_refused
        is_probing = is_accurate | (was_probing & ~is_met & ~is_refused)
        x = _next_point(method, x, is_probing, test, answer)

    has_stalled = (kept.best.residual_norm == 0) | kept.progress.has_stalled(num_steps)
    status = jnp.where(is_accurate, RUNNING, status)
    status = jnp.where(is_refused & has_stalled, int(Status.STALLED), status)
    passes = is_met | state.least.passes
    status = jnp.where(passes, int(Status.CONVERGED), status)
    best = optax.tree.where(is_met, _shown(kept.best), state.least.point)
    best = best._replace(value=state.gain)

    # The mixing that the map has learned goes into the gain.
    mixing, inner, kept = checkpoint.unmixed(method, inner, kept)
    state = state._replace(map=inner, gain=mixing * state.gain, is_probing=is_probing)
    return Verdict(x, state, _RootRecord(kept, best, test), status)


def _of_map(
    method: Anderson,
    limits: Limits,
    x: PyTree,
    state: RootState,
    record: MapRecord,
    num_steps: Array,
) -> Verdict:
    """The verdict of the map on its own leg, or the way back from a probe to the answer.

    The method forgets a probe, which need not conserve what the iterates conserve.
    """
    # The user's tolerances are about F, so the map gets none but zero.
    limits = limits._replace(rtol=None if limits.rtol is None else 0.0, atol=0.0)
    verdict = checkpoint.checkpoint(method, limits, x, state.map, record, num_steps)
    if limits.rtol is not None:
        return verdict
    back = checkpoint.undone(method, state.map, record, num_steps, state.is_probing)
    return tree.where_changed(state.is_probing, back, verdict)


def _next_point(
    method: Anderson, x: PyTree, is_probing: Array, test: Test, answer: Point
) -> PyTree:
    def probe() -> PyTree:
        return optax.tree.where(is_probing, test.probe(answer.x, method.x0, method.box), x)

    return control.skipping(~is_probing, probe, x, x)


def _shown(point: Point | Shown) -> Shown:
    assert point.value is not None
    norm = jnp.where(jnp.isfinite(point.value), point.value, jnp.nan)
    return Shown(point.x, norm, aux=point.aux)
