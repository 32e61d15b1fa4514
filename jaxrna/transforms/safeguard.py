"""What `anderson` and `accelerate` share: extrapolate, and go back if it did harm."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.transforms import secants
from jaxrna.transforms.secants import SecantWindow, Trial

_REGULARIZATION = 1e-5  # Low enough to cost few steps, and high enough for float32.
_MAX_REGULARIZATION = 100.0  # By here the correction is as good as switched off.
_RECENT_POINTS = 10  # How many accepted points a trial is compared with.
_MIN_CORRECTION = 0.1  # As a share of the last step. A smaller one is not worth reversing.
_MAX_STEP_GROWTH = 100.0  # Reversing a longer step would lose the digits of its origin.
_MAX_SHORT_WINDOW = 10  # Up to this size, a restart keeps two pairs.
_SHARE_KEPT = 0.4  # Of a longer window's pairs.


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


def accept_or_reject(
    guard: Safeguard,
    window: SecantWindow,
    trial: Trial,
    setting: ArrayLike | None,
    *,
    rise: Array,
    rounding_error: ArrayLike = 0.0,
    overshot: ArrayLike = False,
    stagnating: ArrayLike = False,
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
        rounding_error: How much of that may be rounding. The last gains on a slow map
            in float32 are no larger.
        overshot: Whether to reject an extrapolation however low it ends.
        stagnating: Whether the trial has only repeated the last point, as on a rotation,
            where one pair gains nothing. A plain step then adds a new direction.
    """
    has_pairs = window.valid.any()
    stagnating = has_pairs & stagnating
    too_high = rise > guard.excesses.max() / 2 + rounding_error
    harmful = guard.extrapolated & ((too_high & ~stagnating) | overshot)
    accept = jnp.isfinite(trial.residual_norm) & ~harmful
    excesses = remember(guard.excesses, rise, accept & window.started)

    ridge = guard.regularization
    raised = jnp.clip(10 * ridge, _REGULARIZATION, _MAX_REGULARIZATION)
    ridge = jnp.where(has_pairs, ridge / 2, ridge)
    ridge = jnp.where(accept, ridge, raised)
    floor = _REGULARIZATION if setting is None else setting
    ridge = jnp.maximum(ridge, tree.as_real(floor, ridge.dtype))

    # Restarting a full window beats sliding it, by three times on elliptic problems.
    # More pairs than dimensions could only contradict each other.
    size = len(window.valid)
    most = min(size, tree.dimension(window.point))
    kept = 2 if size <= _MAX_SHORT_WINDOW else int(_SHARE_KEPT * size)
    room = jnp.where(
        accept, jnp.where(window.valid.all() & ~stagnating, min(kept, most), most), 0
    )
    window = secants.keep_newest(secants.advance(window, trial, accept, ~stagnating), room)
    theta = jnp.where(stagnating, 0, secants.solve(window, ridge))
    lengths = theta * window.lengths
    return (
        Safeguard(
            excesses=excesses,
            regularization=ridge,
            extrapolated=abs(lengths).sum() > _MIN_CORRECTION * trial.step_norm,
            num_failures=jnp.where(accept, 0, guard.num_failures + 1),
        ),
        window,
        theta * secants.shortening(window, lengths, _MAX_STEP_GROWTH),
    )
