"""`accelerate`: the secant window around another optimizer."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxrna.core import checks, secants, tree
from jaxrna.core.secants import SecantWindow
from jaxrna.core.tree import PyTree
from jaxrna.transforms import nesting, safeguard
from jaxrna.transforms.safeguard import Safeguard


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
    """DOC"""
    optimizer = nesting.wrap(inner)
    size = checks.memory_size(memory_size)
    checks.nonnegative(regularization=regularization)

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
        slopes = tree.inner(window.point_rows, trial.residual)
        guard, window, theta = safeguard.review(
            state.guard, window, trial, regularization
        )
        # Uphill, the nearest zero of the gradient is a saddle.
        downhill = jnp.sum(theta * slopes * window.point_scales) > 0
        theta = jnp.where(downhill, theta, 0)
        guard = guard._replace(extrapolated=downhill)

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
