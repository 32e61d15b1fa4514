"""`rna`: the secant window as a whole optimizer."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxrna._internal import checks, stacks, tree
from jaxrna._internal.tree import PyTree, matmul
from jaxrna.transforms import safeguard, secants
from jaxrna.transforms.secants import SecantWindow, Trial

_REGULARIZATION = 1e-6
_STALENESS_PENALTY = 0.02  # A pair's λ grows by this times its asymmetry squared.
_MAX_ASYMMETRY = 0.3  # Beyond this no quadratic fits the window.
_STIFF = 100.0  # The ratio of the long Barzilai-Borwein step to the short one.
_LONG_STEP_SHARE = 0.1
_ARMIJO = 1e-4
_RECENT_VALUES = 20
_GROWTH = 10.0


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


class _Step(NamedTuple):
    """The step -(S α + D β + h r)."""

    alpha: Array
    beta: Array
    h: Array


def rna(
    memory_size: int = 10, *, regularization: ArrayLike | None = None
) -> optax.GradientTransformationExtraArgs:
    """Minimises a smooth function from its full-batch gradients, with no tuning.

    Use it where you would use L-BFGS. It moves to the combination of recent points with
    the smallest predicted gradient, then takes a gradient step. Where no quadratic fits
    those points it takes the L-BFGS step from the same memory.

    There is no inner line search: a bad trial is undone by the next update, so `params`
    may be a trial, and `eval_params` gives the last accepted point. Pass `value=` to
    `update` if you can. Without it, changes in value are estimated from the gradients.

    It does not suit minibatch gradients; see `offline_rna`. Put it last in a chain,
    since rescaling its updates spoils the undoing, and do not wrap it in
    `optax.apply_if_finite`, which hides the NaN trial that it would have undone.

    Args:
        memory_size: Pairs to keep, from 1 to 1024. Each costs two copies of the params.
        regularization: Ridge on the weights of the normalised pairs. Default 1e-6.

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

    def init(params: PyTree) -> RNAState:
        dtype = tree.real_dtype(params)
        return RNAState(
            window=secants.empty(params, size),
            curvatures=jnp.zeros((size, size), dtype),
            slopes=jnp.zeros(size, dtype),
            step_products=jnp.zeros(size, dtype),
            step_size=jnp.zeros((), dtype),
            objective=jnp.zeros((), dtype),
            excesses=jnp.zeros(_RECENT_VALUES, dtype),
        )

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: ArrayLike | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, RNAState]:
        del extra_args
        checks.has_params(params)
        state, accept, shrink = _review(state, params, updates, value)
        step = _propose(state, tree.as_real(ridge, state.objective.dtype))
        window = state.window

        products = -(
            matmul(step.alpha, state.curvatures)
            + matmul(window.gram, step.beta)
            + step.h * window.projections
        )
        products = jnp.where(accept, products, shrink * state.step_products)
        alpha, beta, h = (jnp.where(accept, part, 0) for part in step)
        updates = tree.combine(
            (-h, window.residual),
            (-1, window.point_sum(alpha)),
            (-1, window.residual_sum(beta)),
            (
                jnp.where(window.started, 1 - shrink, 0),
                tree.combine((1, window.point), (-1, params)),
            ),
        )
        return updates, state._replace(step_products=products)

    return optax.GradientTransformationExtraArgs(init, update)


def _review(
    state: RNAState, params: PyTree, grads: PyTree, value: ArrayLike | None
) -> tuple[RNAState, Array, Array]:
    """Accepts or rejects the trial. Returns also the share of it to try if rejected."""
    window, trial = secants.observe(state.window, params, grads)
    slopes = stacks.row_inners(window.point_rows, trial.residual, len(window.valid))
    slope = slopes[window.head] * trial.step_unit - trial.curvature  # At the step's start.

    rise = slope + trial.curvature / 2  # The trapezoid rule: exact on a quadratic.
    objective, shortest = state.objective, 0.1
    if value is not None:
        objective = tree.as_real(value, rise.dtype)
        measured = objective - state.objective
        shortest = jnp.where(
            abs(measured - rise) < 0.01 * rise, 0, jnp.full_like(rise, 0.1)
        )
        # Near a minimum the values agree to rounding, and the gradients know better.
        blurred = abs(measured) <= 8 * tree.eps(value) * abs(state.objective)
        rise = jnp.where(blurred, rise, measured)

    finite = jnp.isfinite(trial.residual_norm) & jnp.isfinite(objective)
    descends = rise <= state.excesses.max() + _ARMIJO * slope
    accept = finite & (descends | ~window.started)
    shrink = jnp.clip(slope / (2 * (slope - rise)), shortest, 0.5)
    shrink = jnp.where(finite & jnp.isfinite(shrink), shrink, 0.1)

    state = state._replace(
        objective=jnp.where(accept, objective, state.objective),
        excesses=safeguard.remember(state.excesses, rise, accept & window.started),
        step_size=jnp.where(accept, 1, shrink) * state.step_size,
        window=window,
    )
    return _absorb(state, trial, accept, slopes), accept, shrink


def _absorb(state: RNAState, trial: Trial, accept: Array, slopes: Array) -> RNAState:
    """Brings the window, SᴴD, Sᴴr and the step size up to date."""
    convex = trial.curvature > 0
    window = secants.advance(state.window, trial, accept, convex)
    window = window._replace(valid=window.valid & (convex | ~accept))
    new = (secants.ages(window) == 0) & (window.head != state.window.head)
    new |= accept & window.valid & (len(new) == 1)

    inverse = 1 / trial.change_norm
    slopes = jnp.where(accept, slopes * window.point_scales, state.slopes)
    short_step = trial.curvature * inverse * inverse
    column = jnp.where(new, short_step, (slopes - state.slopes) * inverse)
    row = state.step_products * inverse
    curvatures = jnp.where(new[:, None], row, state.curvatures)
    curvatures = jnp.where(new, column[:, None], curvatures)
    curvatures = jnp.where(window.valid[None] & window.valid[:, None], curvatures, 0)

    # With no curvature to go by, lengthen the step: fast while it is lost in rounding.
    longer = jnp.where(window.reach > 0, 2 * state.step_size, 1e3 * state.step_size)
    first = jnp.where(trial.residual_norm > 0, 1 / trial.residual_norm, 0)
    step_size = jnp.where(state.step_size > 0, longer, first)
    step_size = jnp.where(new.any(), short_step, step_size)
    return state._replace(
        window=window,
        curvatures=curvatures,
        slopes=jnp.where(window.valid, slopes, 0),
        step_size=jnp.where(accept & jnp.isfinite(step_size), step_size, state.step_size),
    )


def _propose(state: RNAState, regularization: Array) -> _Step:
    """The next step from the accepted point, worked out from small matrices alone."""
    window, c = state.window, state.curvatures
    newest = secants.ages(window)[0]  # Ages are a permutation that is its own inverse.
    # SᴴD is symmetric on a quadratic, so its asymmetry says how stale a pair is.
    roots = jnp.sqrt(tree.one_if_zero(jnp.diagonal(c)))
    asymmetry = abs(c[:, newest] - c[newest]) / (roots * roots[newest])
    theta = secants.solve(window, regularization + _STALENESS_PENALTY * asymmetry**2)

    # Where a few stiff directions dominate, combining has removed them from the gradient,
    # so what is left bears far more than the short step.
    long_step = (window.lengths[newest] / roots[newest]) ** 2
    stiff = window.valid.any() & (long_step > _STIFF * state.step_size)
    h = jnp.where(stiff, _LONG_STEP_SHARE * long_step, state.step_size)
    step = _Step(theta, -h * theta, h)

    norm = window.residual_norm
    descent = matmul(theta, state.slopes - h * window.projections) + h * norm * norm
    trusted = (asymmetry.max() < _MAX_ASYMMETRY) & (descent >= 0)
    step = lax.cond(trusted, lambda: step, lambda: _lbfgs_step(state))

    lengths = jnp.append(step.alpha * window.lengths, step.h * norm)
    factor = jnp.where(window.reach > 0, secants.shortening(window, lengths, _GROWTH), 1)
    return _Step(*(tree.finite_or_zero(factor * part) for part in step))


def _lbfgs_step(state: RNAState) -> _Step:
    """The two-loop recursion, with each loop as one triangular solve."""
    window, h = state.window, state.step_size
    ages = secants.ages(window)  # Sorts the rows newest first, and back again.
    curvatures = state.curvatures + jnp.diag(~window.valid).astype(h.dtype)
    lower = curvatures[ages[:, None], ages]
    a = solve_triangular(lower, state.slopes[ages], lower=True)[ages]
    rhs = jnp.diagonal(curvatures) * a - h * (window.projections - matmul(window.gram, a))
    rhs = jnp.where(window.valid, rhs, 0)
    return _Step(solve_triangular(lower, rhs[ages], lower=True, trans=1)[ages], -h * a, h)
