"""`anderson`: the secant window on the residuals of a fixed-point map."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import checks, tree
from jaxrna._internal.tree import PyTree
from jaxrna.transforms import safeguard, secants
from jaxrna.transforms.safeguard import Safeguard
from jaxrna.transforms.secants import SecantWindow, Trial

_MAX_OVERSHOOT = 1.5  # Both are in plain steps.
_STAGNANT = 0.1


class AndersonState(NamedTuple):
    """State of `anderson`."""

    window: SecantWindow
    guard: Safeguard

    def estimate(self) -> tuple[PyTree, Array]:
        """The last accepted point, and whether there is one."""
        return self.window.point, self.window.started


def anderson(
    memory_size: int = 10,
    *,
    regularization: ArrayLike | None = None,
    mixing: ArrayLike = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """Accelerates the iteration x ← g(x), given x - g(x) in place of a gradient.

    Use it for maps that are nobody's gradient step: EM, Sinkhorn, value iteration,
    proximal and primal-dual methods. It seeks any fixed point, so on a gradient it may
    find a saddle; there, use `rna` or `accelerate`.

    The next update undoes a trial whose residual is NaN or has risen too far, or that
    overshot and gained little. It then takes a plain step, and extrapolates more cautiously
    for a while. `eval_params` gives the last accepted point. As with `rna`, put it last in
    a chain, and do not wrap it in `optax.apply_if_finite`.

    Args:
        memory_size: Pairs to keep, from 1 to 1024. Each costs two copies of the params.
        regularization: Least ridge on the weights of the normalised pairs. Default 1e-5.
        mixing: The plain step is x + mixing * (g(x) - x). Below 1 it damps the map.

    Examples:
        >>> method = jaxrna.anderson(5, mixing=0.8)
        >>> print(f"{jaxrna.fixed_point(jnp.cos, 1.0, method=method).x:.3f}")
        0.739
    """
    size = checks.memory_size(memory_size)
    checks.require_nonnegative(regularization=regularization)
    checks.require_nonzero(mixing=mixing)

    def init(params: PyTree) -> AndersonState:
        return AndersonState(secants.empty(params, size), safeguard.start(params))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, AndersonState]:
        del extra_args
        checks.has_params(params)
        beta = tree.as_real(mixing, tree.real_dtype(params))
        window, trial = secants.observe(state.window, params, updates, beta)
        norm, eps = trial.residual_norm, tree.eps(params)
        guard, window, theta = safeguard.review(
            state.guard,
            window,
            trial,
            regularization,
            rise=norm - window.residual_norm,
            slack=eps * trial.point_norm,  # The rounding in x - g(x).
            wild=_overshot(state, trial, beta, eps),
            # The correction has cancelled the plain step, and would do so for ever.
            doubtful=trial.step_norm / abs(beta) + trial.change_norm < _STAGNANT * norm,
        )
        updates = tree.combine(
            (-beta * guard.damping, window.residual),
            (-1, window.point_sum(theta)),
            (
                jnp.where(window.started, 1, 0),
                optax.tree.sub(window.point, trial.point),
            ),
        )
        return updates, AndersonState(window, guard)

    return optax.GradientTransformationExtraArgs(init, update)


def _overshot(state: AndersonState, trial: Trial, beta: Array, eps: float) -> Array:
    """Whether plain steps would have to walk back from the trial, with little gained.

    Where the residual is bounded, a wild leap does not raise it, so only this tells.
    """
    norm = trial.residual_norm
    peak = state.window.residual_norm + state.guard.excesses.max()
    # Near the rounding level, a step backwards is cheap and makes a long, accurate pair.
    clear = norm > 1000 * eps * (trial.point_norm - trial.step_norm)
    return clear & (trial.overshoot / beta > _MAX_OVERSHOOT * norm) & (norm > peak / 2)
