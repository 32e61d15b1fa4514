"""`accelerate`: the secant window around another optimizer."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import checks, stacks, tree
from jaxrna._internal.tree import PyTree
from jaxrna.transforms import nesting, safeguard, secants
from jaxrna.transforms.safeguard import Safeguard
from jaxrna.transforms.secants import SecantWindow


class AccelerateState(NamedTuple):
    """State of `accelerate`."""

    window: SecantWindow
    guard: Safeguard
    inner_state: optax.OptState
    num_extra_evals: Array

    def estimate(self) -> tuple[PyTree, Array]:
        """The last accepted point, and whether there is one."""
        return self.window.point, self.window.started


def accelerate(
    inner: optax.GradientTransformation,
    memory_size: int = 10,
    *,
    regularization: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Speeds up any optimizer on deterministic, full-batch gradients.

    It combines recent points into the one with the smallest predicted gradient, and lets
    `inner` step from there with that gradient. With the recent changes of $x$ and of its
    gradient $g$ as the columns of $S$ and $D$, scaled so that those of $D$ have norm 1,

    $$\theta = \arg\min_\theta \|g - D\theta\|^2 + \lambda \|\theta\|^2, \qquad
    x^+ = x - S\theta + \mathrm{inner}(g - D\theta).$$

    It combines only downhill, and the next update reverses a trial that seems to have
    raised the objective. So `params` may be a trial, and `eval_params` gives the last
    accepted point. It needs no `value=`.

    On minibatch gradients it backs off and is about as good as `inner`; use `offline_rna`
    there. Decoupled weight decay inside it, as in `optax.adamw`, does not work: the decay
    moves the point that the gradients aim at. Put the decay into the loss, or chain
    `optax.add_decayed_weights` before this. As with `rna`, put it last in a chain, and do
    not wrap it in `optax.apply_if_finite`.

    Args:
        inner: Any optax optimizer. It gets all extra arguments; for a line search, `value`
            and `grad` are evaluated again at the combined point.
        memory_size: Pairs to keep, from 1 to 1024. Each costs two copies of the params.
        regularization: The least $\lambda$. Default 1e-5.

    References:
        Bollapragada, Scieur and d'Aspremont, "Nonlinear Acceleration of Momentum and
        Primal-Dual Algorithms", equation 48.

    Examples:
        >>> loss = lambda x: jnp.sum(jnp.array([0.01, 1.0]) * (x - 1) ** 2)
        >>> method = jaxrna.accelerate(optax.sgd(0.1))
        >>> solution = jaxrna.minimize(loss, jnp.zeros(2), method=method, max_steps=20)
        >>> print(solution.success, solution.x.round(1))
        True [1. 1.]
    """
    optimizer = nesting.wrap(inner)
    size = checks.memory_size(memory_size)
    checks.require_nonnegative(regularization=regularization)

    def init(params: PyTree) -> AccelerateState:
        return AccelerateState(
            window=secants.empty(params, size),
            guard=safeguard.start(params),
            inner_state=optimizer.init(params),
            num_extra_evals=jnp.zeros((), jnp.int32),
        )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, AccelerateState]:
        checks.has_params(params)
        window, trial = secants.observe(state.window, params, updates)
        slopes = stacks.row_inners(window.point_rows, trial.residual, size)
        guard, window, theta = safeguard.accept_or_reject(
            state.guard,
            window,
            trial,
            regularization,
            # By the trapezoid rule.
            rise=slopes[window.head] * trial.step_unit - trial.curvature / 2,
            # Noisy gradients grow half the time, which all but ends extrapolation.
            stagnating=trial.residual_norm > window.residual_norm,
        )
        # Uphill, the nearest zero of the gradient is a saddle.
        downhill = jnp.sum(theta * slopes * window.point_scales) > 0
        theta = jnp.where(downhill, theta, 0)
        guard = guard._replace(extrapolated=guard.extrapolated & downhill)

        back = optax.tree.sub(window.point, trial.point)
        jump = tree.combine(
            (jnp.where(window.started, 1, 0), back), (-1, window.point_sum(theta))
        )
        grads = tree.combine((1, window.residual), (-1, window.residual_sum(theta)))
        point = optax.tree.add(trial.point, jump)
        step, inner_state, evals = nesting.step_from(
            optimizer, state.inner_state, point, grads, extra_args
        )
        updates = tree.combine((1, jump), (guard.damping, step))
        return updates, AccelerateState(window, guard, inner_state, evals)

    return optax.GradientTransformationExtraArgs(init, update)
