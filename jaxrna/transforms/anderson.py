"""`anderson`: the secant window on the residuals of a fixed-point map."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import checks, tree
from jaxrna._internal.tree import PyTree
from jaxrna.transforms import attraction, safeguard, secants
from jaxrna.transforms.attraction import Attraction
from jaxrna.transforms.safeguard import Safeguard
from jaxrna.transforms.secants import SecantWindow, Trial

_MAX_OVERSHOOT = 1.5  # In plain steps: walking back from further costs more than a retry.
_MIN_STEP = 0.1  # In plain steps. A shorter one means that the correction has cancelled it.
_NEAR_ROUNDING = 1000  # In epsilons of x. Below it, no step counts as an overshoot.
# Up to this size, twice the memory saves more in steps than it adds to each.
_MAX_SMALL_PROBLEM = 100_000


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

    def init(params: PyTree) -> AndersonState | AttractingAndersonState:
        state = AndersonState(secants.empty(params, size), safeguard.start(params))
        return (
            AttractingAndersonState(*state, attraction.start(params))
            if attracting
            else state
        )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, AndersonState | AttractingAndersonState]:
        del extra_args
        checks.has_params(params)
        beta = tree.as_real(mixing, tree.real_dtype(params))
        window, trial = secants.observe(state.window, params, updates, beta)
        norm, eps = trial.residual_norm, tree.eps(params)
        overshot = _overshot(state, trial, beta, eps)
        if attracting:  # On an expanding map, the way to the fixed point is backwards.
            overshot &= ~state.attraction.abandoned
        guard, window, theta = safeguard.review(
            state.guard,
            window,
            trial,
            regularization,
            rise=norm - window.residual_norm,
            rounding_error=eps * trial.point_norm,
            overshot=overshot,
            stagnating=trial.step_norm / abs(beta) + trial.change_norm < _MIN_STEP * norm,
        )
        step = (-beta * guard.damping, window.residual), (-1, window.point_sum(theta))
        if attracting:
            new = AttractingAndersonState(window, guard, state.attraction)
            return _towards_attractor(new, tree.combine(*step), trial.point, beta)
        back = jnp.where(window.started, 1, 0), optax.tree.sub(window.point, trial.point)
        return tree.combine(*step, back), AndersonState(window, guard)

    return optax.GradientTransformationExtraArgs(init, update)


def for_problem(x0: PyTree) -> optax.GradientTransformationExtraArgs:
    """The default method of `fixed_point`, for a start like this."""
    unknowns = tree.dimension(x0)
    return anderson(20 if 10 < unknowns <= _MAX_SMALL_PROBLEM else 10, attracting=True)


def _overshot(state: AndersonState, trial: Trial, beta: Array, eps: float) -> Array:
    """Whether plain steps would have to walk back from the trial, with little gained.

    Where the residual is bounded, a long leap does not raise it, so only this tells.
    """
    norm = trial.residual_norm
    peak = state.window.residual_norm + state.guard.excesses.max()
    # Near the rounding level, a step backwards is cheap and makes a long, accurate pair.
    clear = norm > _NEAR_ROUNDING * eps * (trial.point_norm - trial.step_norm)
    return clear & (trial.overshoot / beta > _MAX_OVERSHOOT * norm) & (norm > peak / 2)


def _towards_attractor(
    state: AttractingAndersonState, step: PyTree, params: PyTree, beta: Array
) -> tuple[PyTree, AttractingAndersonState]:
    """The updates, given the secant step from the last accepted point."""
    window, guard, last = state
    record, refused, reverse = attraction.review(
        last, window, step, beta, guard.damping < 1
    )
    restart = record.abandoned & ~last.abandoned
    origin = optax.tree.where(restart, record.best_point, window.point)
    updates = tree.combine(
        (jnp.where(restart, 0, jnp.where(refused, jnp.where(reverse, -1, 0), 1)), step),
        (jnp.where(refused & ~restart, -beta * guard.damping, 0), window.residual),
        (jnp.where(window.started, 1, 0), optax.tree.sub(origin, params)),
    )
    guard = guard._replace(extrapolated=guard.extrapolated & ~refused)
    guard = optax.tree.where(restart, safeguard.start(params), guard)
    window = window._replace(
        residual_norm=jnp.where(restart, jnp.inf, window.residual_norm),
        reach=jnp.where(restart, 0, window.reach),
        valid=window.valid & ~restart,
    )
    return updates, AttractingAndersonState(window, guard, record)
