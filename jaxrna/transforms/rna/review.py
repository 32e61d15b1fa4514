"""Accepting or rejecting a trial, and taking its pair into the state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import tree
from jaxrna.transforms import safeguard, secants
from jaxrna.transforms.rna.states import RNAState
from jaxrna.transforms.rna.trials import Line
from jaxrna.transforms.secants import Trial

_GROWTH_WITHOUT_CURVATURE = 2.0  # Of the step size, while no pair gives one.
_GROWTH_BELOW_ROUNDING = 1e3  # The same, after a step too short to move the point.
_MAX_CANCELLATION = 1e3  # Slack for a guess at the rounding error that a value hides.


class Outcome(NamedTuple):
    """What became of a trial."""

    accept: Array
    shrink: Array  # The share of a rejected step to try next.
    new: Array  # Marks the row of its pair, if that was kept.


def line_to(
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


def settle(
    state: RNAState,
    trial: Trial,
    line: Line,
    objective: Array,
    slopes: Array,
    *,
    admissible: ArrayLike = True,
    keep_pairs: ArrayLike = False,
    fit_power: bool = False,
) -> tuple[RNAState, Outcome]:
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
    ), Outcome(accept, shrink, new)
