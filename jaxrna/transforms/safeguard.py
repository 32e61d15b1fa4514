"""What `anderson` and `accelerate` share: extrapolate, and go back if it did harm."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrna.core import secants, tree
from jaxrna.core.secants import SecantWindow, Trial
from jaxrna.core.tree import PyTree

_REGULARIZATION = 1e-5
_MAX_REGULARIZATION = 100.0
_RECENT_NORMS = 10
_GROWTH = 100.0


class Safeguard(NamedTuple):
    """The record of how extrapolation has fared."""

    recent_norms: Array  # Of the residuals at the last accepted points.
    regularization: Array  # Raised by failures; the setting is its floor.
    extrapolated: Array  # Whether the point on trial came from extrapolation.
    num_failures: Array  # In a row.

    @property
    def damping(self) -> Array:
        """The share of a plain step to take: halved each time one gives a NaN."""
        halvings = jnp.maximum(self.num_failures - 1, 0)
        return jnp.exp2(-halvings.astype(self.regularization.dtype))


def start(params: PyTree) -> Safeguard:
    """A clean record."""
    dtype = tree.real_dtype(params)
    return Safeguard(
        recent_norms=jnp.zeros(_RECENT_NORMS, dtype),
        regularization=jnp.zeros((), dtype),
        extrapolated=jnp.zeros((), bool),
        num_failures=jnp.zeros((), jnp.int32),
    )


def review(
    guard: Safeguard,
    window: SecantWindow,
    trial: Trial,
    setting: ArrayLike | None,
    slack: ArrayLike = 0.0,
) -> tuple[Safeguard, SecantWindow, Array]:
    """Accepts or rejects the trial, and returns the weights θ for the next one.

    A plain step is accepted if it is finite. An extrapolated one must also leave a
    residual no larger than the recent ones, give or take `slack`.
    """
    norm = trial.residual_norm
    grew = guard.extrapolated & (norm > guard.recent_norms.max() + slack)
    accept = jnp.isfinite(norm) & ~grew

    # Restarting a full window beats sliding it, by three times on elliptic problems.
    size = len(window.valid)
    room = jnp.where(accept, jnp.where(window.valid.all(), 2, size), 0)
    window = secants.keep_newest(secants.advance(window, trial, accept), room)

    floor = tree.as_real(_REGULARIZATION if setting is None else setting, norm.dtype)
    ridge = guard.regularization
    raised = jnp.clip(10 * ridge, _REGULARIZATION, _MAX_REGULARIZATION)
    ridge = jnp.where(accept, jnp.where(guard.extrapolated, ridge / 2, ridge), raised)
    ridge = jnp.maximum(ridge, floor)

    theta = secants.solve(window, ridge)
    theta *= secants.shortening(window, theta * window.lengths, _GROWTH)
    recent = jnp.append(guard.recent_norms[1:], norm)
    guard = Safeguard(
        recent_norms=jnp.where(accept, recent, guard.recent_norms),
        regularization=ridge,
        extrapolated=window.valid.any(),
        num_failures=jnp.where(accept, 0, guard.num_failures + 1),
    )
    return guard, window, theta
