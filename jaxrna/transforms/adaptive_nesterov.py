"""Nesterov's method, taking RNA's estimate whenever it decreases the objective enough."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import checks, stacks, staging, tree
from jaxrna._internal.tree import PyTree
from jaxrna.extrapolation import records
from jaxrna.extrapolation.records import Records
from jaxrna.transforms.published import Setting, at_step

# Nesterov's own gradients may rise at first, so the guard allows this much above the rate.
_ENVELOPE_FACTOR = 2.0


class AdaptiveNesterovState(NamedTuple):
    """State of `adaptive_nesterov`."""

    num_updates: Array
    records: Records
    main_iterate: PyTree
    best_point: PyTree  # The point with the smallest gradient so far.
    best_norm: Array
    envelope: Array  # The most that the rate allows `best_norm` to be by now.
    extrapolating: Array
    num_extra_evals: Array

    def estimate(self) -> tuple[PyTree, Array]:
        """The main iterate, and whether there is one."""
        return self.main_iterate, jnp.isfinite(self.best_norm)


def adaptive_nesterov(
    smoothness: ArrayLike,
    strong_convexity: ArrayLike,
    memory_size: int = 10,
    *,
    regularization: Setting = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Nesterov's method with RNA in place of its gradient step, where that is as good.

    Let $e$ be the estimate of `online_rna` with a step of $1/L$, let
    $\beta = (\sqrt L - \sqrt\mu) / (\sqrt L + \sqrt\mu)$, and
    $z = (e + \beta x_k) / (1 + \beta)$. Then

    $$x_{k+1} = \begin{cases}
    z & \text{if } f(z) \le f(y_k) - \|\nabla f(y_k)\|^2 / 2L, \\
    y_k - \nabla f(y_k) / L & \text{otherwise,} \end{cases}
    \qquad y_{k+1} = x_{k+1} + \beta (x_{k+1} - x_k).$$

    Use it when you know both constants and need a guarantee; `rna` is usually faster.
    `update` needs `value=` and `value_fn=`, and calls the latter once.

    The published test does not keep Nesterov's worst-case rate, so a guard does. With
    κ = smoothness / strong_convexity, it extrapolates only while the smallest gradient up
    to step k is below 2 (1 - 1/√κ)^(k/2) times the first, and the latest below √κ times
    that. Otherwise it goes back to the point with the smallest gradient, and is
    Nesterov's method from then on.

    Args:
        smoothness: An upper bound L on the curvature.
        strong_convexity: A positive lower bound μ. One far too high trips the guard.
        memory_size: Records to keep, from 1 to 1024. Each is two copies of the params.
        regularization: λ, or a schedule of the number of updates so far.

    References:
        Bollapragada, Scieur and d'Aspremont, "Nonlinear Acceleration of Momentum and
        Primal-Dual Algorithms", Algorithm 3.

    Examples:
        >>> loss = lambda x: jnp.sum(jnp.array([0.01, 1.0]) * (x - 1) ** 2) / 2
        >>> method = jaxrna.adaptive_nesterov(1.0, 0.01)
        >>> print(jaxrna.minimize(loss, jnp.zeros(2), method=method).x.round(1))
        [1. 1.]
    """
    size = checks.memory_size(memory_size)
    checks.require_positive(smoothness=smoothness, strong_convexity=strong_convexity)
    checks.require_ordered(strong_convexity=strong_convexity, smoothness=smoothness)
    checks.require_nonnegative(regularization=regularization)

    def init(params: PyTree) -> AdaptiveNesterovState:
        dtype = tree.real_dtype(params)
        return AdaptiveNesterovState(
            num_updates=jnp.zeros((), jnp.int32),
            records=records.empty(params, size),
            main_iterate=tree.zeros(params),
            best_point=tree.zeros(params),
            best_norm=jnp.full((), jnp.inf, dtype),
            envelope=jnp.full((), jnp.inf, dtype),
            extrapolating=jnp.ones((), bool),
            num_extra_evals=jnp.ones((), jnp.int32),
        )

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: ArrayLike | None = None,
        value_fn: Callable[..., Array] | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, AdaptiveNesterovState]:
        checks.has_params(params)
        if value is None or value_fn is None:
            raise ValueError(
                "adaptive_nesterov tests the objective: use it with minimize, or call "
                "update(grads, state, params, value=value, value_fn=objective)."
            )
        y, dtype = tree.as_inexact(params), state.envelope.dtype
        h = 1 / tree.as_real(smoothness, dtype)
        q = jnp.sqrt(h * tree.as_real(strong_convexity, dtype))
        beta = (1 - q) / (1 + q)
        started, norm = jnp.isfinite(state.best_norm), tree.norm(updates).astype(dtype)
        x = optax.tree.where(started, state.main_iterate, y)

        kept = records.append(state.records, y, updates)
        c = records.solve(kept, at_step(regularization, state.num_updates), None)
        z = tree.combine(
            (1, y),
            (beta / (1 + beta), optax.tree.sub(x, y)),
            (1 / (1 + beta), stacks.offset(c, kept.point_rows, y)),
            (-h / (1 + beta), stacks.weighted_sum(c, kept.gradient_rows)),
        )
        tested = tree.as_real(staging.bind_named(value_fn, extra_args)(z), dtype)
        enough = tested <= tree.as_real(value, dtype) - h * norm * norm / 2
        plain = tree.combine((1, y), (-h, updates))
        x_next = optax.tree.where(state.extrapolating & enough, z, plain)

        envelope = jnp.where(
            started, state.envelope * jnp.sqrt(1 - q), _ENVELOPE_FACTOR * norm
        )
        best_norm = jnp.fmin(state.best_norm, norm)
        outside = jnp.maximum(best_norm, q * norm) > envelope
        gives_up = state.extrapolating & jnp.isfinite(norm) & outside
        best = optax.tree.where((norm < state.best_norm) | ~started, y, state.best_point)
        go_back = gives_up | ~jnp.isfinite(norm)
        x, x_next = optax.tree.where(go_back, (best, best), (x, x_next))
        updates = tree.combine(
            (1, optax.tree.sub(x_next, y)), (beta, optax.tree.sub(x_next, x))
        )
        return updates, state._replace(
            num_updates=optax.safe_increment(state.num_updates),
            records=kept,
            main_iterate=x_next,
            best_point=best,
            best_norm=best_norm,
            envelope=envelope,
            extrapolating=state.extrapolating & ~gives_up,
        )

    return optax.GradientTransformationExtraArgs(init, update)
