"""`anderson`: the secant window on the residuals of a fixed-point map."""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import checks, rounding, tree
from jaxrna._internal.tree import PyTree
from jaxrna.transforms import attraction, safeguard, secants
from jaxrna.transforms.attraction import Attraction
from jaxrna.transforms.safeguard import Safeguard
from jaxrna.transforms.secants import SecantWindow, Trial

_MIN_STEP = 0.1  # In plain steps. A shorter one means that the correction has cancelled it.


class AndersonState(NamedTuple):
    """State of `anderson`."""

    window: SecantWindow
    guard: Safeguard

    def estimate(self) -> tuple[PyTree, Array]:
        """The last accepted point, and whether there is one."""
        return self.window.point, self.window.started


class AttractingAndersonState(NamedTuple):
    """State of `anderson(attracting=True)`."""

    window: SecantWindow
    guard: Safeguard
    attraction: Attraction

    estimate = AndersonState.estimate


State = TypeVar("State", AndersonState, AttractingAndersonState)


class Proposal(NamedTuple):
    """The next point, which is `origin + step`, and the state that goes with it."""

    origin: PyTree
    step: PyTree
    state: Any
    has_origin: Array  # False until a point with a finite residual has been seen.
    judged: Trial  # The point that was just judged.


def anderson(
    memory_size: int = 10,
    *,
    regularization: ArrayLike | None = None,
    mixing: ArrayLike = 1.0,
    attracting: bool = False,
) -> optax.GradientTransformationExtraArgs:
    r"""Accelerates the iteration x ← g(x), given r = x - g(x) in place of a gradient.

    Use it for maps that are nobody's gradient step: EM, Sinkhorn, value iteration,
    proximal and primal-dual methods. With the recent changes of $x$ and $r$ as the columns
    of $S$ and $D$, scaled so that those of $D$ have norm 1, and $\beta$ the mixing,

    $$\theta = \arg\min_\theta \|r - D\theta\|^2 + \lambda \|\theta\|^2, \qquad
    x^+ = x - S\theta - \beta (r - D\theta).$$

    The next update reverses a trial whose residual is NaN or has risen too far, or that
    overshot and gained little. It then takes a plain step, and raises $\lambda$ for a
    while. `eval_params` gives the last accepted point. As with `rna`, put it last in a
    chain, and do not wrap it in `optax.apply_if_finite`.

    Args:
        memory_size: Pairs to keep, from 1 to 1024. Each costs two copies of the params.
        regularization: The least $\lambda$. Default 1e-5.
        mixing: The plain step is x + mixing * (g(x) - x). Below 1 it damps the map.
        attracting: Whether to seek the fixed point that plain iteration would reach, by
            refusing steps that point against the plain one. Otherwise it finds any fixed
            point: merged clusters in EM, or a saddle of a gradient. If plain iteration
            diverges or cycles, the rule is dropped. It costs one more copy of the params.

    References:
        Anderson, "Iterative Procedures for Nonlinear Integral Equations", 1965.

        Bollapragada, Scieur and d'Aspremont, "Nonlinear Acceleration of Momentum and
        Primal-Dual Algorithms", Algorithm 1.

    Examples:
        >>> method = jaxrna.anderson(5, mixing=0.8)
        >>> print(f"{jaxrna.fixed_point(jnp.cos, 1.0, method=method).x:.3f}")
        0.739
    """
    size = checks.memory_size(memory_size)
    checks.require_nonnegative(regularization=regularization)
    checks.require_nonzero(mixing=mixing)
    attracting = checks.flag("attracting", attracting)

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, AndersonState | AttractingAndersonState]:
        del extra_args
        checks.has_params(params)
        new = propose(state, params, updates, mixing, regularization)
        params = optax.tree.cast_like(tree.as_inexact(params), new.origin)
        back = jnp.where(new.has_origin, 1, 0), optax.tree.sub(new.origin, params)
        return tree.combine((1, new.step), back), new.state

    def init(params: PyTree) -> AndersonState | AttractingAndersonState:
        return start(params, size, attracting)

    return optax.GradientTransformationExtraArgs(init, update)


def start(
    params: PyTree, memory_size: int, attracting: bool, keeps_point: bool = True
) -> Any:
    """The state before the first update. A solver keeps the best point for itself."""
    state = AndersonState(secants.empty(params, memory_size), safeguard.start(params))
    if not attracting:
        return state
    return AttractingAndersonState(*state, attraction.start(params, keeps_point))


def propose(
    state: Any,
    point: PyTree,
    residual: PyTree,
    mixing: ArrayLike = 1.0,
    regularization: ArrayLike | None = None,
    *,
    rejected: ArrayLike = False,
    measures_move: bool = False,
) -> Proposal:
    """Accepts or rejects a point, and extrapolates from the last one that was accepted.

    Args:
        state: The state of `anderson`.
        point: The point on trial.
        residual: Its residual.
        mixing: As for `anderson`.
        regularization: As for `anderson`.
        rejected: Whether the caller has a reason to reject the point.
        measures_move: Whether the caller wants the trial's `move_norm`.
    """
    beta, eps = tree.as_real(mixing, tree.real_dtype(point)), tree.eps(point)
    window, trial = secants.observe(
        state.window, point, residual, beta, None, measures_move
    )
    norm, attracting = trial.residual_norm, isinstance(state, AttractingAndersonState)
    overshot = _overshot(state, trial, beta, eps)
    if attracting:  # On an expanding map, or a cascade of stages, the way is backwards.
        overshot &= ~state.attraction.abandoned
    guard, window, theta = safeguard.accept_or_reject(
        state.guard._replace(extrapolated=state.guard.extrapolated | rejected),
        window,
        trial,
        regularization,
        rise=norm - window.residual_norm,
        rounding_error=eps * trial.point_norm,
        overshot=overshot | rejected,
        stagnating=trial.step_norm / abs(beta) + trial.change_norm < _MIN_STEP * norm,
    )
    plain = -beta * guard.damping
    step = tree.combine((plain, window.residual), (-1, window.point_sum(theta)))
    if not attracting:
        state = AndersonState(window, guard)
        return Proposal(window.point, step, state, window.started, trial)

    record, refused, reverse = attraction.allow_or_refuse(
        state.attraction, window, step, beta, guard.damping < 1
    )
    restart = record.abandoned & ~state.attraction.abandoned
    origin = window.point
    if record.best_point is not None:
        origin = optax.tree.where(restart, record.best_point, origin)
    step = tree.combine(
        (jnp.where(restart, 0, jnp.where(refused, jnp.where(reverse, -1, 0), 1)), step),
        (jnp.where(refused & ~restart, plain, 0), window.residual),
    )
    guard = guard._replace(extrapolated=guard.extrapolated & ~refused)
    state = forget(AttractingAndersonState(window, guard, record), restart)
    return Proposal(origin, step, state, window.started, trial)


def forget(state: State, wanted: Array) -> State:
    """Clears the history if `wanted`, so that any finite point is accepted next."""
    window = state.window._replace(
        residual_norm=jnp.where(wanted, jnp.inf, state.window.residual_norm),
        reach=jnp.where(wanted, 0, state.window.reach),
        valid=state.window.valid & ~wanted,
    )
    guard = optax.tree.where(wanted, safeguard.start(window.point), state.guard)
    return state._replace(window=window, guard=guard)


def put_on_trial(state: State, wanted: Array) -> State:
    """Treats the next point as extrapolated, if `wanted`, since the caller has moved it.

    If that point fails, a plain step is then not to blame, and is not damped.
    """
    guard = state.guard._replace(
        extrapolated=state.guard.extrapolated | wanted,
        num_failures=jnp.where(wanted, 0, state.guard.num_failures),
    )
    return state._replace(guard=guard)


def in_new_units(state: AttractingAndersonState, wanted: Array) -> AttractingAndersonState:
    """Forgets the norms of earlier residuals, if `wanted`."""
    return state._replace(attraction=attraction.in_new_units(state.attraction, wanted))


def _overshot(state: AndersonState, trial: Trial, beta: Array, eps: float) -> Array:
    """Whether plain steps would have to walk back from the trial, with little gained.

    From 10, x - tanh x jumps to -4e7, where plain steps move by only 1. Its residual is
    bounded, so the leap does not raise that, and only this tells.
    """
    norm = trial.residual_norm
    peak = state.window.residual_norm + state.guard.excesses.max()
    # Where x sits on a large constant, rounding makes steps look like overshoots.
    clear = norm > rounding.HIDDEN_TERMS * eps * (trial.point_norm - trial.step_norm)
    return clear & (trial.overshoot / beta > norm) & (norm > peak / 2)
