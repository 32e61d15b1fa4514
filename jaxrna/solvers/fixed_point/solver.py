"""The solver for a map: a method, its lean step, and the checkpoint."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import checks, rounding, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates import joining
from jaxrna.solvers.coordinates.output import Function, Output
from jaxrna.solvers.fixed_point import checkpoint
from jaxrna.solvers.fixed_point.anderson import Anderson
from jaxrna.solvers.fixed_point.checkpoint import MapRecord, MapState
from jaxrna.solvers.fixed_point.given_method import GivenMethod
from jaxrna.solvers.fixed_point.method import MapMethod, MapSample
from jaxrna.solvers.loop import ellipse, legs, memory
from jaxrna.solvers.loop.driver import Ending, Solver, Start, Step
from jaxrna.solvers.loop.legs import Point
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.solution import Status
from jaxrna.transforms import nesting
from jaxrna.transforms.constraints import Box, Constraints


def for_map(
    function: Function,
    data: tuple[PyTree, Constraints | None],
    limits: Limits,
    *,
    method: optax.GradientTransformation | None = None,
    stride: int | None = None,
    has_objective: bool = False,
    is_short: bool = False,
) -> Solver:
    """Finds a fixed point.

    Args:
        function: Gives the image, and the objective if there is one.
        data: The start, and the bounds, which hold for it.
        limits: The user's tolerances.
        method: The user's own method.
        stride: The steps from one extrapolation to the next, or None to choose by cost.
        has_objective: Whether there is a value, which a trial must not raise.
        is_short: Whether the run has too few steps to fill a long memory.
    """
    function, (x0, bounds) = functools.partial(checked, function), data
    if method is None:
        function, x0, bounds = joining.joined(function, x0, bounds)
    box, evaluate = bounds and bounds.box, functools.partial(sample_of, function, bounds)
    if method is not None:
        chosen = GivenMethod(x0, box, nesting.wrap(method), has_objective, stride or 1)
    else:
        residual = lambda x: evaluate(x).point.residual  # noqa: E731
        chosen = default_method(residual, x0, box, stride, has_objective, is_short)

    def start() -> Start:
        blank = legs.blank(x0, lambda: evaluate(x0).point)
        return Start(x0, *checkpoint.start(blank, chosen.init()))

    def finish(record: MapRecord, status: Array) -> Ending:
        if bounds is None:
            return Ending(record.best, status)
        return _onto_bounds(evaluate, bounds, limits, record, status)

    sampling = {
        "evaluate": lambda x, _: evaluate(x),
        "show": lambda x, s, _: s.point.shown(),
    }
    rounds = chosen.rounds(**sampling)
    return Solver(
        start=start,
        **sampling,
        step=functools.partial(step, chosen),
        checkpoint=functools.partial(checkpoint.checkpoint, chosen, limits),
        finish=finish,
        rounds=rounds and rounds.on_part(lambda state: state.method),
    )


def default_method(
    residual: Callable[[PyTree], PyTree],
    x0: PyTree,
    box: Box | None,
    stride: int | None,
    has_objective: bool = False,
    is_short: bool = False,
) -> Anderson:
    """Anderson's method, in rounds if they pay for this residual. See `for_map`."""
    if stride is None and not ellipse.pays(residual, x0):
        stride = 1
    return Anderson(
        x0, box, memory.default_size(x0, stride, is_short), has_objective, stride
    )


def checked(function: Function, x: PyTree) -> Output:
    """The output, in the dtypes of x. It raises if the output does not fit."""
    image, value, aux = function(x)
    image = checks.cast_like("fun's output", image, "x0", x)
    return Output(image, None if value is None else checks.real_scalar(value), aux)


def sample_of(function: Function, bounds: Constraints | None, x: PyTree) -> MapSample:
    """Evaluates the map, whose image is clipped to the bounds."""
    image, value, aux = function(x)
    image = image if bounds is None else bounds.box.clip(image)
    residual = optax.tree.sub(x, image)
    residual = residual if bounds is None else bounds.nan_if_invalid(residual)
    return MapSample(Point(x, residual, value, aux), image)


def step(
    method: MapMethod, _: PyTree, sample: MapSample, state: MapState, num_steps: Array
) -> Step:
    """One update of the method. The leg keeps the point if it is the best so far."""
    point, leg = sample.point, state.leg
    new = method.update(sample, state.method, state.weights)
    norm = new.norm
    if state.weights is not None:
        norm = tree.norms(point.residual, scales=tree.one_if_zero(norm)[None])[0]
    counts = jnp.logical_not(new.is_excluded) & (
        point.value is None or jnp.isfinite(point.value)
    )
    is_better, passes = counts & (new.norm < leg.norm), counts & (norm <= leg.tolerance)
    leg, is_over = leg.after(point, new.norm, num_steps, is_better=is_better, passes=passes)
    peak = jnp.maximum(state.peak, tree.finite_or_zero(norm))
    state = MapState(new.state, leg, peak, state.weights)
    return Step(new.x, state, is_over | new.needs_restart, new.extra_evals)


def _onto_bounds(
    evaluate: Any, bounds: Constraints, limits: Limits, record: MapRecord, status: Array
) -> Ending:
    """Puts on its bound each unknown that the map puts there, if that point is as good."""
    best = record.best
    x = jax.tree.map(
        lambda x, y, lower, upper: jnp.where((y == lower) | (y == upper), y, x),
        *(best.x, evaluate(best.x).image, *bounds.box),
    )
    moved, noise = evaluate(x).point.shown(), rounding.FORMULA * tree.eps(x) / 2
    tolerance = limits.as_good_as(
        best.residual_norm, record.first.norm, noise * tree.norm(x)
    )
    passes = (status == Status.CONVERGED) & (moved.residual_norm <= tolerance)
    return Ending(optax.tree.where(passes, moved, best), status, extra_evals=2)
