"""One update of `rna`: accept or reject the trial, record its pair, and step again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import stacks, tree
from jaxrna._internal.tree import PyTree
from jaxrna.transforms import safeguard, secants
from jaxrna.transforms.constraints import Constraints
from jaxrna.transforms.rna import clipping, directions, scaling
from jaxrna.transforms.rna.directions import Coefficients, Model
from jaxrna.transforms.rna.metric import Metric
from jaxrna.transforms.rna.states import RescaledRNAState, RNAState
from jaxrna.transforms.rna.trials import Line
from jaxrna.transforms.secants import SecantWindow, Trial

# Where the objective is straight or concave, as far out on Huber's loss, a step gives no
# pair. It is then repeated, this many times longer.
_EXTENSION = 3.0
# After a step down a cliff, its pair makes every step too short to move the point. The
# pairs are then dropped, and the step size grows by this factor.
_GROWTH_BELOW_ROUNDING = 1e3
# Far out on log cosh x the curvature is all but zero, so one pair sends x almost anywhere.
# No step is more than this many times the longest so far.
_MAX_STEP_GROWTH = 30.0
# Steps between changes of the scale. A change costs m² products, where a step costs 4m.
_REMEASURE_EVERY = 6


class _Outcome(NamedTuple):
    """What became of a trial."""

    line: Line
    new_pair: Array  # Marks the row of its pair, if that was kept.
    unmoved: Array  # Whether the step was too short to move the point.
    repeat: Array  # Whether the next step is a multiple of this one,
    multiple: Array  # and if so, which. Otherwise zero.


def update(
    full: RNAState | RescaledRNAState,
    params: PyTree,
    grads: PyTree,
    value: ArrayLike | None,
    ridge: Array,
    metric: Metric,
    limits: Constraints | None,
) -> tuple[PyTree, RNAState | RescaledRNAState]:
    """The updates and the next state. `metric` holds the preconditioner, if any."""
    old, outer = (full, None) if isinstance(full, RNAState) else (full.base, full)
    if outer and metric.precondition is None:
        metric = metric._replace(weights=outer.weights)
    state, trial, outcome = _accept_or_reject(old, params, grads, value, metric, limits)
    window, model = state.window, state.model()
    residual = _subgradient(window, limits)

    face = limits.face(window.point, residual) if limits else None
    if face:
        metric = metric._replace(free=jax.tree.map(jnp.less, *face))
    if outer and metric.precondition is None:
        scale = scaling.learn(outer.scale, trial, outcome.new_pair.any())
        outer = outer._replace(scale=scale)
        outer, model = _follow_scale(outer, metric, model, window, residual)
        metric = metric._replace(weights=outer.weights)
    elif face:
        model = metric.remeasure(model, window, residual)
    if outer:
        correction = outcome.line.correction()
        corrections = jnp.where(outcome.new_pair, correction, outer.corrections)
        outer = outer._replace(corrections=corrections)

    norm, length = metric.norms(window, residual, trial)
    step_size = _step_size(old, model, outcome, norm)
    # With as many pairs as unknowns, as in a small polynomial fit, no direction is left
    # that could bear a longer step.
    has_room = model.valid.sum() < tree.dimension(params)
    step = directions.choose(
        model,
        ridge,
        step_size=step_size,
        newest_length=jnp.where(outcome.new_pair[model.newest] & has_room, length, 0),
        residual_norm=norm,
        corrections=outer.corrections if outer else 1.0,
    )
    lengths = jnp.append(step.alpha * window.lengths, step.h * norm)
    factor = secants.shortening(window, lengths, _MAX_STEP_GROWTH)
    factor = jnp.where(outcome.repeat, 0, jnp.where(window.reach > 0, factor, 1))
    step = Coefficients(*(tree.finite_or_zero(factor * part) for part in step))
    move = tree.combine(
        (outcome.multiple * trial.step_unit, trial.step),
        (1, _assemble(step, window, residual, metric)),
    )

    if limits and face:
        target = clipping.descending(face, window.point, move, residual)
        target = optax.tree.where(window.started, target, trial.point)
        updates = clipping.updates_to(limits.box, target, params)
    else:
        back = jnp.where(window.started, 1, 0), optax.tree.sub(window.point, trial.point)
        updates = tree.combine(back, (1, move))
    state = state._replace(
        window=window._replace(gram=model.gram, projections=model.projections),
        step_products=model.products_with(step) + outcome.multiple * old.step_products,
        step_size=step_size,
    )
    return updates, outer._replace(base=state) if outer else state


def _accept_or_reject(
    state: RNAState,
    params: PyTree,
    grads: PyTree,
    value: ArrayLike | None,
    metric: Metric,
    limits: Constraints | None,
) -> tuple[RNAState, Trial, _Outcome]:
    """Moves to the trial, unless it is higher than all the recent accepted points."""
    old = state.window
    point, admissible = optax.tree.cast_like(params, old.point), True
    if limits:
        admissible = old.started | clipping.contains(limits.box, point)
        point = limits.box.snap(point, old.point)
    weigh = None if metric.is_identity else metric.apply
    window, trial = secants.observe(old, point, grads, metric=weigh)

    slope = tree.inner(_subgradient(old, limits), trial.step) * trial.step_unit
    line, objective = Line.from_slopes(slope, trial.curvature), state.objective
    if value is not None:
        objective = tree.as_real(value, slope.dtype)
        objective += limits.penalty(point) if limits else 0
        reach = old.reach / trial.step_norm
        line = line.with_values(state.objective, objective, tree.eps(value), reach)
    finite = jnp.isfinite(trial.residual_norm) & jnp.isfinite(objective)
    accept = (finite & admissible & ((line.rise <= state.excesses) | ~old.started)).any()
    moved = accept & old.started
    unmoved = moved & (trial.step_norm == 0)

    window = secants.advance(window, trial, accept, trial.curvature > 0)
    window = window._replace(valid=window.valid & ~unmoved)
    new = window.valid & (jnp.arange(len(window.valid), dtype=jnp.int32) == old.head)
    state = _with_pair(state._replace(window=window), trial, accept, new)._replace(
        objective=jnp.where(accept, objective, state.objective),
        excesses=safeguard.remember(state.excesses, line.rise, moved),
    )
    repeat = old.started & ~new.any() & ~unmoved
    shrink = line._replace(slope=jnp.where(finite, slope, 0)).shrink()
    multiple = jnp.where(repeat, jnp.where(accept, _EXTENSION, shrink), 0)
    return state, trial, _Outcome(line, new, unmoved, repeat, multiple)


def _with_pair(state: RNAState, trial: Trial, accept: Array, new: Array) -> RNAState:
    """Brings SᴴD and Sᴴr up to date with the window, whose new pair is marked in `new`."""
    window, inverse = state.window, 1 / trial.change_norm
    slopes = stacks.row_inners(window.point_rows, trial.residual, len(new))
    slopes = jnp.where(accept, slopes * window.point_scales, state.slopes)
    # The new column of SᴴD is the change in Sᴴr.
    column = jnp.where(new, trial.curvature * inverse, slopes - state.slopes) * inverse
    curvatures = jnp.where(new[:, None], state.step_products * inverse, state.curvatures)
    curvatures = jnp.where(new, column[:, None], curvatures)
    return state._replace(
        curvatures=jnp.where(window.valid[None] & window.valid[:, None], curvatures, 0),
        slopes=jnp.where(window.valid, slopes, 0),
    )


def _step_size(old: RNAState, model: Model, outcome: _Outcome, norm: Array) -> Array:
    """The short Barzilai-Borwein step size, if there is a pair.

    Otherwise it changes as the step does. The first step has length 1.
    """
    k = model.newest
    growth = jnp.where(outcome.unmoved, _GROWTH_BELOW_ROUNDING, 1)
    growth = jnp.where(outcome.repeat, abs(outcome.multiple), growth)
    size = jnp.where(
        old.window.started, growth * old.step_size, tree.reciprocal_or_one(norm)
    )
    size = jnp.where(model.valid[k], model.curvatures[k, k] / model.gram[k, k], size)
    return jnp.where(jnp.isfinite(size) & (size > 0), size, old.step_size)


def _assemble(
    step: Coefficients, window: SecantWindow, residual: PyTree, metric: Metric
) -> PyTree:
    """The vector that the coefficients stand for."""
    gradient = tree.combine((step.h, residual), (1, window.residual_sum(step.beta)))
    points = metric.restrict(window.point_sum(step.alpha))
    return tree.finite_or_zero(tree.combine((-1, metric.apply(gradient)), (-1, points)))


def _subgradient(window: SecantWindow, limits: Constraints | None) -> PyTree:
    """The gradient at the accepted point, or with constraints the shortest subgradient."""
    if limits is None:
        return window.residual
    return limits.subgradient(window.point, window.residual)


def _follow_scale(
    state: RescaledRNAState,
    metric: Metric,
    model: Model,
    window: SecantWindow,
    residual: PyTree,
) -> tuple[RescaledRNAState, Model]:
    """Takes the newly learned scale into use, as often as that pays."""

    def change() -> tuple[PyTree, Model]:
        weights = state.scale.weights()
        return weights, metric._replace(weights=weights).remeasure(model, window, residual)

    phase = state.phase
    # Constraints change the metric at every step anyway.
    if metric.free is not None:
        weights, model = change()
    else:
        # The phase is the same throughout a batch, so `vmap` keeps this a branch.
        phase = lax.rem(phase + 1, jnp.int32(_REMEASURE_EVERY))
        weights, model = lax.cond(phase == 0, change, lambda: (state.weights, model))
    return state._replace(weights=weights, phase=phase), model
