"""What `anderson` and `accelerate` share: extrapolate, and go back if it did harm."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.transforms import secants
from jaxrna.transforms.secants import SecantWindow, Trial

_REGULARIZATION = 1e-5
_MAX_REGULARIZATION = 100.0
_RECENT_POINTS = 10
_SLIGHT = 0.1
_GROWTH = 100.0


class Safeguard(NamedTuple):
    """The record of how extrapolation has fared."""

    excesses: Array  # See `remember`.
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
        excesses=jnp.zeros(_RECENT_POINTS, dtype),
        regularization=jnp.zeros((), dtype),
        extrapolated=jnp.zeros((), bool),
        num_failures=jnp.zeros((), jnp.int32),
    )


def remember(excesses: Array, rise: Array, moved: Array) -> Array:
    """How far a measure lay above its present level at the last accepted points."""
    shifted = jnp.append(excesses[1:] - rise, jnp.zeros_like(rise))
    return jnp.where(moved, shifted, excesses)


def review(
    guard: Safeguard,
    window: SecantWindow,
    trial: Trial,
    setting: ArrayLike | None,
    *,
    rise: Array,
    slack: ArrayLike = 0.0,
    wild: ArrayLike = False,
    doubtful: ArrayLike = False,
) -> tuple[Safeguard, SecantWindow, Array]:
    """Accepts or rejects the trial, and returns the weights θ for the next one.

    A plain step is accepted if it is finite. An extrapolated one may rise only half way to
    the highest recent point, so that no cycle can last.

    Args:
        guard: The record so far.
        window: The window that observed the trial.
        trial: The new point.
        setting: The user's regularization.
        rise: How much higher the trial is than the last accepted point.
        slack: How much of that may be rounding.
        wild: Whether to reject an extrapolation however low it ends.
        doubtful: Whether to grow more cautious even if the trial is accepted.
    """
    harmful = guard.extrapolated & ((rise > guard.excesses.max() / 2 + slack) | wild)
    accept = jnp.isfinite(trial.residual_norm) & ~harmful
    excesses = remember(guard.excesses, rise, accept & window.started)

    ridge, informed = guard.regularization, window.valid.any()
    raised = jnp.clip(10 * ridge, _REGULARIZATION, _MAX_REGULARIZATION)
    ridge = jnp.where(informed, ridge / 2, ridge)
    ridge = jnp.where(~accept | (informed & doubtful), raised, ridge)
    floor = _REGULARIZATION if setting is None else setting
    ridge = jnp.maximum(ridge, tree.as_real(floor, ridge.dtype))

    # Restarting a full window beats sliding it, by three times on elliptic problems.
    # More pairs than dimensions could only contradict each other.
    most = min(len(window.valid), tree.dimension(window.point))
    room = jnp.where(accept, jnp.where(window.valid.all(), min(2, most), most), 0)
    window = secants.keep_newest(secants.advance(window, trial, accept), room)
    theta = secants.solve(window, ridge)
    lengths = theta * window.lengths
    return (
        Safeguard(
            excesses=excesses,
            regularization=ridge,
            # A slight correction counts as none, so caution wastes no step on undoing.
            extrapolated=abs(lengths).sum() > _SLIGHT * trial.step_norm,
            num_failures=jnp.where(accept, 0, guard.num_failures + 1),
        ),
        window,
        theta * secants.shortening(window, lengths, _GROWTH),
    )
