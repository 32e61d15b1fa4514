"""One update of `rna`: judge the trial, choose a step, and assemble it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import stacks, tree
from jaxrna._internal.tree import PyTree, matmul
from jaxrna.transforms import secants
from jaxrna.transforms.constraints import Constraints
from jaxrna.transforms.rna import clipping, directions, review, scaling
from jaxrna.transforms.rna.directions import Model
from jaxrna.transforms.rna.metric import Metric
from jaxrna.transforms.rna.review import Outcome
from jaxrna.transforms.rna.scaling import Scale
from jaxrna.transforms.rna.states import RescaledRNAState, RNAState
from jaxrna.transforms.rna.trials import Line
from jaxrna.transforms.secants import SecantWindow, Trial

_MAX_STEP_GROWTH = 10.0  # Over the longest step so far. See `secants.shortening`.
_EXTENSION = 3.0  # A step along which the objective is concave is repeated, so much longer.
_REMEASURE_EVERY = 6  # Steps between changes of the scale, each of which costs m² products.


def euclidean(
    state: RNAState, params: PyTree, grads: PyTree, value: ArrayLike | None, ridge: Array
) -> tuple[PyTree, RNAState]:
    """With M = I, the step's length and its products with D need no pass over the data."""
    window, trial = secants.observe(state.window, params, grads)
    slopes = stacks.row_inners(window.point_rows, trial.residual, len(window.valid))
    slope = slopes[window.head] * trial.step_unit - trial.curvature
    line, objective = review.line_to(state, trial, slope, value)
    state, outcome = review.settle(
        state._replace(window=window), trial, line, objective, slopes
    )

    window, model = state.window, state.model()
    step = directions.choose(
        model,
        ridge,
        step_size=state.step_size,
        newest_length=window.lengths[model.newest],
        residual_norm=window.residual_norm,
    )
    lengths = jnp.append(step.alpha * window.lengths, step.h * window.residual_norm)
    factor = secants.shortening(window, lengths, _MAX_STEP_GROWTH)
    factor = jnp.where(outcome.accept, jnp.where(window.reach > 0, factor, 1), 0)
    alpha, beta, h = (tree.finite_or_zero(factor * part) for part in step)

    products = -(
        matmul(alpha, state.curvatures) + matmul(window.gram, beta) + h * window.projections
    )
    products = jnp.where(outcome.accept, products, outcome.shrink * state.step_products)
    updates = tree.combine(
        (-h, window.residual),
        (-1, window.point_sum(alpha)),
        (-1, window.residual_sum(beta)),
        (
            jnp.where(window.started, 1 - outcome.shrink, 0),
            tree.combine((1, window.point), (-1, params)),
        ),
    )
    return updates, state._replace(step_products=products)


class _Judged(NamedTuple):
    """A trial, and what became of it."""

    trial: Trial
    step: PyTree  # From the last accepted point to it.
    line: Line
    outcome: Outcome
    extend: ArrayLike  # Whether to go on in the same direction.
    is_first: Array


def in_metric(
    full: RNAState | RescaledRNAState,
    params: PyTree,
    grads: PyTree,
    value: ArrayLike | None,
    ridge: Array,
    metric: Metric,
    limits: Constraints | None,
) -> tuple[PyTree, RNAState | RescaledRNAState]:
    """The same step with a learned scale, a preconditioner or constraints."""
    state, outer = (full, None) if isinstance(full, RNAState) else (full.base, full)
    if outer and metric.precondition is None:
        metric = metric._replace(weights=outer.weights)
    state, judged = _judge(state, params, grads, value, metric, limits, outer is not None)
    window, model, outcome = state.window, state.model(), judged.outcome
    residual = _subgradient(window, limits)

    face, corrections = None, 1.0
    if limits is not None:
        face = limits.face(window.point, residual)
        metric = metric._replace(free=jax.tree.map(jnp.less, *face))
    if outer:
        corrections = jnp.where(outcome.new, judged.line.correction(), outer.corrections)
        outer = outer._replace(corrections=corrections)
    if outer and metric.precondition is None:
        scale = scaling.learn(outer.scale, judged.trial, outcome.new.any())
        outer, model = _follow_scale(outer, scale, metric, model, window, residual)
        metric = metric._replace(weights=outer.weights)
    elif limits is not None:
        model = metric.remeasure(model, window, residual)

    step, step_size = _next_step(state, judged, model, metric, residual, ridge, corrections)
    point = judged.trial.point
    if limits is None or face is None:
        back = jnp.where(window.started, 1, 0), optax.tree.sub(window.point, point)
        updates = tree.combine(back, (1, step))
    else:
        target = clipping.descending(face, window.point, step, residual)
        target = optax.tree.where(window.started, target, point)
        updates = clipping.updates_to(limits.box, target, params)

    state = state._replace(
        window=window._replace(gram=model.gram, projections=model.projections),
        step_size=jnp.where(outcome.accept, step_size, state.step_size),
    )
    return updates, outer._replace(base=state) if outer else state


def _judge(
    state: RNAState,
    params: PyTree,
    grads: PyTree,
    value: ArrayLike | None,
    metric: Metric,
    limits: Constraints | None,
    rescaled: bool,
) -> tuple[RNAState, _Judged]:
    old, size = state.window, len(state.slopes)
    point = optax.tree.cast_like(params, old.point)
    admissible, penalty = True, 0.0
    if limits is not None:
        admissible = old.started | clipping.contains(limits.box, point)
        point = limits.box.snap(point, old.point)
        penalty = limits.penalty(point)
    window, trial = secants.observe(old, point, grads, metric=metric.apply)
    step = optax.tree.sub(point, old.point)
    slope = tree.inner(_subgradient(old, limits), step)
    line, objective = review.line_to(state, trial, slope, value, penalty)

    # Past a concave stretch, the pairs from before it serve again.
    extend = rescaled and limits is None and (trial.curvature < 0) & old.valid.any()
    products = stacks.row_inners(window.residual_rows, trial.step, size)
    products *= old.residual_scales * trial.step_unit
    settled, outcome = review.settle(
        state._replace(window=window, step_products=products),
        trial,
        line,
        objective,
        stacks.row_inners(window.point_rows, trial.residual, size),
        admissible=admissible,
        keep_pairs=extend,
        fit_power=rescaled,
    )
    settled = settled._replace(step_products=state.step_products)  # Used up already.
    return settled, _Judged(trial, step, line, outcome, extend, ~old.started)


def _next_step(
    state: RNAState,
    judged: _Judged,
    model: Model,
    metric: Metric,
    residual: PyTree,
    ridge: Array,
    corrections: ArrayLike,
) -> tuple[PyTree, Array]:
    """The step from the accepted point, and the short step size in this metric."""
    window, trial, outcome = state.window, judged.trial, judged.outcome
    newest, norm = model.newest, metric.norm(residual, window.residual_norm)
    step_size = jnp.where(
        model.valid.any(),
        model.curvatures[newest, newest] / model.gram[newest, newest],
        jnp.where(judged.is_first, tree.reciprocal_or_one(norm), state.step_size),
    )
    # With as many pairs as unknowns, no direction is left that could bear a longer step.
    may_lengthen = outcome.new[newest] & (model.valid.sum() < tree.dimension(residual))
    length = metric.length(trial.step) * trial.step_unit / trial.change_norm
    coefficients = directions.choose(
        model,
        ridge,
        step_size=step_size,
        newest_length=jnp.where(may_lengthen, length, 0),
        residual_norm=norm,
        corrections=corrections,
    )
    alpha, beta, h = tree.finite_or_zero(coefficients)
    step = tree.combine(
        (-1, metric.apply(tree.combine((h, residual), (1, window.residual_sum(beta))))),
        (-1, metric.restrict(window.point_sum(alpha))),
    )
    share = jnp.where(
        outcome.accept, _EXTENSION, jnp.where(judged.is_first, 0, outcome.shrink)
    )
    return optax.tree.where(
        ~outcome.accept | judged.extend,
        tree.combine((share, judged.step)),
        _limited(step, window.reach),
    ), step_size


def _subgradient(window: SecantWindow, limits: Constraints | None) -> PyTree:
    """The gradient at the accepted point, or with constraints the shortest subgradient."""
    if limits is None:
        return window.residual
    return limits.subgradient(window.point, window.residual)


def _limited(step: PyTree, reach: Array) -> PyTree:
    """Shortens a step that is far longer than all before it. See `secants.shortening`."""
    (length,) = tree.norms(step, scales=tree.one_if_zero(reach)[None])
    factor = jnp.where(reach > 0, jnp.minimum(_MAX_STEP_GROWTH * reach / length, 1), 1)
    return tree.finite_or_zero(tree.combine((factor, step)))


def _follow_scale(
    state: RescaledRNAState,
    scale: Scale,
    metric: Metric,
    model: Model,
    window: SecantWindow,
    residual: PyTree,
) -> tuple[RescaledRNAState, Model]:
    """Takes the newly learned scale into use, as often as that pays."""

    def change() -> tuple[PyTree, Model]:
        weights = scale.weights()
        return weights, metric._replace(weights=weights).remeasure(model, window, residual)

    phase = state.phase
    # Constraints change the metric at every step anyway.
    if metric.free is not None:
        weights, model = change()
    else:
        # The phase is the same throughout a batch, so `vmap` keeps this a branch.
        phase = lax.rem(phase + 1, jnp.int32(_REMEASURE_EVERY))
        weights, model = lax.cond(phase == 0, change, lambda: (state.weights, model))
    return state._replace(scale=scale, weights=weights, phase=phase), model
