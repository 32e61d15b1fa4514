"""`rna`: the secant window as a whole optimizer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import checks, operators, stacks, tree
from jaxrna._internal.operators import Operator
from jaxrna._internal.tree import PyTree, matmul
from jaxrna.transforms import clipping, constraints, directions, safeguard, scaling, secants
from jaxrna.transforms.constraints import Constraints
from jaxrna.transforms.directions import Model
from jaxrna.transforms.metric import Metric
from jaxrna.transforms.scaling import Scale
from jaxrna.transforms.secants import SecantWindow, Trial
from jaxrna.transforms.trials import Line

_REGULARIZATION = 1e-6
_RECENT_VALUES = 20  # A trial must end below the highest of this many accepted values.
_RECENT_VALUES_RESCALED = 5  # Better scaled steps need less room to rise.
_MAX_STEP_GROWTH = 10.0  # Over the longest step so far. See `secants.shortening`.
_GROWTH_WITHOUT_CURVATURE = 2.0  # Of the step size, while no pair gives one.
_GROWTH_BELOW_ROUNDING = 1e3  # The same, after a step too short to move the point.
_MAX_CANCELLATION = 1e3  # Slack for a guess at the rounding error that a value hides.
_EXTENSION = (
    3.0  # A step along which the objective is concave is repeated this much longer.
)
_REMEASURE_EVERY = 6  # Steps between changes of the scale, each of which costs m² products.
# Pairs beyond twice the unknowns add nothing. With more than 20 the small solves cost more
# time than they save, and for a large problem so does reading the history.
_MEMORY_BY_UNKNOWNS = (4, 8), (100_000, 20)


class RNAState(NamedTuple):
    """State of `rna`. S, D and r are those of the window."""

    window: SecantWindow
    curvatures: Array  # SᴴD
    slopes: Array  # Sᴴr
    step_products: Array  # Dᴴs for the step on trial, known without reading D.
    step_size: Array
    objective: Array  # At the accepted point.
    excesses: Array  # How far recent accepted values lie above it.

    def estimate(self) -> tuple[PyTree, Array]:
        """The last accepted point, and whether there is one."""
        return self.window.point, self.window.started


class RescaledRNAState(NamedTuple):
    """State of `rna(rescale=True)`."""

    base: RNAState  # Its inner products of gradients are weighted by `weights`.
    scale: Scale
    weights: PyTree  # The scale as of the last change.
    corrections: Array  # For each pair: see `Line.correction`.
    phase: Array  # Steps since the last change of `weights`.

    def estimate(self) -> tuple[PyTree, Array]:
        """The last accepted point, and whether there is one."""
        return self.base.estimate()


def rna(
    memory_size: int = 10,
    *,
    regularization: ArrayLike | None = None,
    rescale: bool = False,
) -> optax.GradientTransformationExtraArgs:
    r"""Minimises a smooth function from its full-batch gradients, with no tuning.

    Use it where you would use L-BFGS. It moves to the combination of recent points with
    the smallest predicted gradient, then takes a gradient step. With the recent steps and
    changes of the gradient $g$ as the columns of $S$ and $D$,

    $$
    \theta = \arg\min_\theta \|g - D\theta\|_M^2
        + \sum_j \lambda_j \|d_j\|_M^2 \theta_j^2, \qquad
    x^+ = x - S\theta - h M (g - D\theta),
    $$

    where $h$ is a Barzilai-Borwein step size, and $M$ is the identity, the learned scale
    or the preconditioner. This is online RNA (Bollapragada, Scieur and d'Aspremont,
    "Nonlinear Acceleration of Momentum and Primal-Dual Algorithms", equation 48), written
    in differences. Where no quadratic fits the points, it takes the L-BFGS step from the
    same memory.

    There is no inner line search: a bad trial is reversed by the next update, so `params`
    may be a trial, and `eval_params` gives the last accepted point. Put it last in a
    chain, since the reversal fails if that update is then clipped or scaled. Do not wrap it
    in `optax.apply_if_finite`, which hides the NaN trial that it would have reversed. It
    does not suit minibatch gradients; see `offline_rna`.

    `update` takes these extra arguments. Give the last three at every update or at none.

    - `value`: the objective. Pass it if you can; without it, changes in value are
      estimated from the gradients.
    - `bounds`: as for `minimize`. `params + updates` stays within them, at most a rounding
      error from a bound that it meets, and `eval_params` is exactly on that bound. From a
      start outside, the first update goes to the nearest point inside.
    - `l1`: adds `sum(l1 * |x|)` to the objective, with exact zeros. The gradient and
      `value` are still those of the smooth part.
    - `preconditioner`: a matrix or a linear function that approximates the inverse Hessian,
      and is positive definite. It takes the place of the learned scale. It is applied twice
      a step, and with `bounds` or `l1` once more for each pair.

    Args:
        memory_size: Pairs to keep, from 1 to 1024. Each costs two copies of the params.
        regularization: Ridge on the weights of the normalised pairs. Default 1e-6.
        rescale: Whether to learn a scale for each unknown, and to learn more from the
            values along each step. It saves evaluations on most problems, and costs two
            more copies of the params. `minimize` does this by default.

    Examples:
        >>> loss = lambda x: jnp.sum(jnp.cosh(x - jnp.arange(3.0)))
        >>> optimizer, params = jaxrna.rna(), jnp.zeros(3)
        >>> state, update = optimizer.init(params), jax.jit(optimizer.update)
        >>> for _ in range(15):
        ...     value, grads = jax.value_and_grad(loss)(params)
        ...     updates, state = update(grads, state, params, value=value)
        ...     params = optax.apply_updates(params, updates)
        >>> print(abs(jaxrna.eval_params(state, params)).round(3))
        [0. 1. 2.]
    """
    size = checks.memory_size(memory_size)
    checks.require_nonnegative(regularization=regularization)
    ridge = _REGULARIZATION if regularization is None else regularization

    def init(params: PyTree) -> RNAState | RescaledRNAState:
        dtype = tree.real_dtype(params)
        recent = _RECENT_VALUES_RESCALED if rescale else _RECENT_VALUES
        base = RNAState(
            window=secants.empty(params, size),
            curvatures=jnp.zeros((size, size), dtype),
            slopes=jnp.zeros(size, dtype),
            step_products=jnp.zeros(size, dtype),
            step_size=jnp.zeros((), dtype),
            objective=jnp.zeros((), dtype),
            excesses=jnp.zeros(recent, dtype),
        )
        if not rescale:
            return base
        return RescaledRNAState(
            base=base,
            scale=scaling.start(params),
            weights=scaling.start(params).diagonal,
            corrections=jnp.ones(size, dtype),
            phase=jnp.zeros((), jnp.int32),
        )

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: ArrayLike | None = None,
        bounds: Any = None,
        l1: PyTree = None,
        preconditioner: Operator | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, RNAState | RescaledRNAState]:
        del extra_args
        checks.has_params(params)
        params = tree.as_inexact(params)
        limits = constraints.parse(params, bounds, l1)
        lam = tree.as_real(ridge, tree.real_dtype(params))
        if not rescale and limits is None and preconditioner is None:
            return _euclidean_update(state, params, updates, value, lam)
        metric = Metric()
        if preconditioner is not None:
            metric = Metric(None, operators.as_square(preconditioner, "preconditioner"))
        return _metric_update(state, params, updates, value, lam, metric, limits)

    return optax.GradientTransformationExtraArgs(init, update)


def for_problem(x0: PyTree) -> optax.GradientTransformationExtraArgs:
    """The default method of `minimize` for these unknowns."""
    unknowns = tree.dimension(x0)
    size = next((size for most, size in _MEMORY_BY_UNKNOWNS if unknowns <= most), 10)
    return rna(size, rescale=True)


def takes_constraints(state: optax.OptState) -> bool:
    """Whether this is the state of an optimizer that holds `rna`, which takes them."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, RNAState))
    return any(isinstance(node, RNAState) for node in nodes)


class _Outcome(NamedTuple):
    """What became of a trial."""

    accept: Array
    shrink: Array  # The share of a rejected step to try next.
    new: Array  # Marks the row of its pair, if that was kept.


def _euclidean_update(
    state: RNAState, params: PyTree, grads: PyTree, value: ArrayLike | None, ridge: Array
) -> tuple[PyTree, RNAState]:
    """With M = I, the step's length and its products with D need no pass over the data."""
    window, trial = secants.observe(state.window, params, grads)
    slopes = stacks.row_inners(window.point_rows, trial.residual, len(window.valid))
    slope = slopes[window.head] * trial.step_unit - trial.curvature
    line, objective = _line(state, trial, slope, value)
    state, outcome = _review(state._replace(window=window), trial, line, objective, slopes)

    window, model = state.window, _model(state)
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


def _metric_update(
    full: RNAState | RescaledRNAState,
    params: PyTree,
    grads: PyTree,
    value: ArrayLike | None,
    ridge: Array,
    metric: Metric,
    limits: Constraints | None,
) -> tuple[PyTree, RNAState | RescaledRNAState]:
    """The same step with a learned scale, a preconditioner or constraints."""
    rescaled = isinstance(full, RescaledRNAState)
    state = full.base if rescaled else full
    learning = rescaled and metric.precondition is None
    if learning:
        metric = metric._replace(weights=full.weights)

    old, size = state.window, len(state.slopes)
    point = optax.tree.cast_like(params, old.point)
    admissible, penalty = True, 0.0
    if limits is not None:
        admissible = old.started | clipping.contains(limits.box, point)
        point = clipping.snap(limits.box, point, old.point)
        penalty = limits.penalty(point)
    window, trial = secants.observe(old, point, grads, metric=metric.apply)
    tried = optax.tree.sub(point, old.point)
    slope = tree.inner(_subgradient(old, limits), tried)
    line, objective = _line(state, trial, slope, value, penalty)

    # Past a concave stretch, the pairs from before it serve again.
    extend = rescaled and limits is None and (trial.curvature < 0) & old.valid.any()
    products = stacks.row_inners(window.residual_rows, trial.step, size)
    state, outcome = _review(
        state._replace(
            window=window, step_products=products * old.residual_scales * trial.step_unit
        ),
        trial,
        line,
        objective,
        stacks.row_inners(window.point_rows, trial.residual, size),
        admissible=admissible,
        keep_pairs=extend,
        fit_power=rescaled,
    )
    window, model = state.window, _model(state)
    residual = _subgradient(window, limits)

    face, corrections = None, 1.0
    if limits is not None:
        face = limits.face(window.point, residual)
        metric = metric._replace(free=jax.tree.map(jnp.less, *face))
    if rescaled:
        corrections = jnp.where(outcome.new, line.correction(), full.corrections)
        full = full._replace(corrections=corrections)
    if learning:
        scale = scaling.learn(full.scale, trial, outcome.new.any())
        full, model = _follow_scale(full, scale, metric, model, window, residual)
        metric = metric._replace(weights=full.weights)
    elif limits is not None:
        model = metric.remeasure(model, window, residual)

    newest, norm = model.newest, metric.norm(residual, window.residual_norm)
    step_size = jnp.where(
        model.valid.any(),
        model.curvatures[newest, newest] / model.gram[newest, newest],
        jnp.where(old.started, state.step_size, tree.reciprocal_or_one(norm)),
    )
    # With as many pairs as unknowns, no direction is left that could bear a longer step.
    may_lengthen = outcome.new[newest] & (model.valid.sum() < tree.dimension(point))
    length = metric.length(trial.step) * trial.step_unit / trial.change_norm
    alpha, beta, h = tree.finite_or_zero(
        directions.choose(
            model,
            ridge,
            step_size=step_size,
            newest_length=jnp.where(may_lengthen, length, 0),
            residual_norm=norm,
            corrections=corrections,
        )
    )
    step = tree.combine(
        (-1, metric.apply(tree.combine((h, residual), (1, window.residual_sum(beta))))),
        (-1, metric.restrict(window.point_sum(alpha))),
    )
    step = _limited(step, window.reach)
    share = jnp.where(outcome.accept, _EXTENSION, jnp.where(old.started, outcome.shrink, 0))
    step = optax.tree.where(~outcome.accept | extend, tree.combine((share, tried)), step)

    origin = optax.tree.where(window.started, window.point, point)
    if limits is None or face is None:
        updates = tree.combine((1, optax.tree.sub(origin, point)), (1, step))
    else:
        target = clipping.descending(face, origin, step, residual)
        target = optax.tree.where(window.started, target, point)
        updates = clipping.updates_to(limits.box, target, params)

    state = state._replace(
        window=window._replace(gram=model.gram, projections=model.projections),
        step_products=jnp.zeros_like(state.step_products),
        step_size=jnp.where(outcome.accept, step_size, state.step_size),
    )
    return updates, full._replace(base=state) if rescaled else state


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


def _model(state: RNAState) -> Model:
    window = state.window
    return Model(
        valid=window.valid,
        ages=secants.ages(window),
        gram=window.gram,
        projections=window.projections,
        curvatures=state.curvatures,
        slopes=state.slopes,
    )


def _line(
    state: RNAState,
    trial: Trial,
    slope: Array,
    value: ArrayLike | None,
    penalty: ArrayLike = 0.0,
) -> tuple[Line, Array]:
    """The objective along the step on trial, and its value at the end."""
    if value is None:
        return Line(slope, trial.curvature, None, jnp.zeros_like(slope)), state.objective
    objective = tree.as_real(value, slope.dtype) + penalty
    eps, difference = tree.eps(value), objective - state.objective
    # The terms that cancel in a value are about as large as it varies over a long step.
    terms = abs(trial.curvature) * (state.window.reach / trial.step_norm) ** 2
    noise = _MAX_CANCELLATION * eps * terms
    return Line(
        slope, trial.curvature, difference, eps * abs(state.objective), noise
    ), objective


def _review(
    state: RNAState,
    trial: Trial,
    line: Line,
    objective: Array,
    slopes: Array,
    *,
    admissible: ArrayLike = True,
    keep_pairs: ArrayLike = False,
    fit_power: bool = False,
) -> tuple[RNAState, _Outcome]:
    """Accepts or rejects the trial, and brings the state up to date.

    Args:
        state: Its window has observed the trial.
        trial: The new point.
        line: The objective along the step to it.
        objective: The value there.
        slopes: The products of the gradient there with the unscaled rows of S.
        admissible: Whether the trial may be accepted at all.
        keep_pairs: Whether to keep the window even if the new pair is not convex.
        fit_power: See `Line.shrink`.
    """
    old = state.window
    finite = jnp.isfinite(trial.residual_norm) & jnp.isfinite(objective)
    accept = finite & admissible & (line.descends(state.excesses.max()) | ~old.started)
    shrink = line._replace(slope=jnp.where(finite, line.slope, jnp.nan)).shrink(fit_power)

    convex = trial.curvature > 0
    window = secants.advance(old, trial, accept, convex)
    valid = window.valid & (convex | keep_pairs | ~accept)
    new = valid & (jnp.arange(len(valid), dtype=jnp.int32) == old.head)

    # The new column of SᴴD is the change in Sᴴr.
    inverse = 1 / trial.change_norm
    slopes = jnp.where(accept, slopes * window.point_scales, state.slopes)
    short_step = trial.curvature * inverse * inverse
    column = jnp.where(new, short_step, (slopes - state.slopes) * inverse)
    curvatures = jnp.where(new[:, None], state.step_products * inverse, state.curvatures)
    curvatures = jnp.where(new, column[:, None], curvatures)

    growth = jnp.where(
        trial.step_norm > 0, _GROWTH_WITHOUT_CURVATURE, _GROWTH_BELOW_ROUNDING
    )
    first = jnp.where(trial.residual_norm > 0, 1 / trial.residual_norm, 0)
    step_size = jnp.where(state.step_size > 0, growth * state.step_size, first)
    step_size = jnp.where(new.any(), short_step, step_size)
    step_size = jnp.where(jnp.isfinite(step_size), step_size, state.step_size)
    return state._replace(
        window=window._replace(valid=valid),
        curvatures=jnp.where(valid[None] & valid[:, None], curvatures, 0),
        slopes=jnp.where(valid, slopes, 0),
        step_size=jnp.where(accept, step_size, abs(shrink) * state.step_size),
        objective=jnp.where(accept, objective, state.objective),
        excesses=safeguard.remember(state.excesses, line.rise, accept & old.started),
    ), _Outcome(accept, shrink, new)
