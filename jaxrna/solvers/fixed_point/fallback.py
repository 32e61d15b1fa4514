"""Which iteration to run: the fastest that still makes progress."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

_CLEAR_FALL = 0.9  # On a cascade of stages, extrapolation can gain a little for ever.
# Extrapolations without a clear fall. Anderson's method on a lasso takes up to 200 to find
# the support. A round holds at least ten steps.
_PATIENCE = 300
_PATIENCE_IN_ROUNDS = 30
_NEAR_ROUNDING = 1000  # In epsilons of x. From here, no other mode would gain more.


class Mode(enum.IntEnum):
    """Each gives way to the next, and the last two take turns.

    Plain iteration begins again from the start, so that it ends where a user's loop would.
    """

    ROUNDS = 0
    EVERY_STEP = 1
    PLAIN = 2


class Fallback(NamedTuple):
    """The mode, and the record of its progress."""

    mode: Array
    level: Array  # The residual norm at the last progress.
    peak: Array  # The highest norm in this mode.
    num_idle: Array
    patience: Array  # It doubles at each turn, or a slow spiral would never get far.


def start(mode: Mode, dtype: DTypeLike) -> Fallback:
    """A clean record."""
    zero, none = jnp.zeros((), jnp.int32), jnp.zeros((), dtype)
    return Fallback(zero + int(mode), none + jnp.inf, none, zero, zero + _PATIENCE)


def after(
    record: Fallback, norm: Array, first_norm: Array, rounding: Array, reweighted: Array
) -> tuple[Fallback, Array]:
    """The record after one extrapolation, and whether the mode has changed.

    Args:
        record: The record so far.
        norm: The residual norm, or NaN if the point was rejected.
        first_norm: That at the start.
        rounding: The norm of x, times the machine epsilon.
        reweighted: Whether the next norms will be in other units.
    """
    is_plain, in_rounds = record.mode == Mode.PLAIN, record.mode == Mode.ROUNDS
    # The residual of a map that is far from normal grows for a long time before it falls.
    progress = (norm < _CLEAR_FALL * record.level) | (is_plain & (norm > record.peak))
    is_done = (norm <= _NEAR_ROUNDING * rounding) & (norm < first_norm / 2)
    num_idle = jnp.where(progress | is_done, 0, record.num_idle + 1)
    changes = num_idle > jnp.where(in_rounds, _PATIENCE_IN_ROUNDS, record.patience)
    # On such a map, extrapolation can reach an x so large that it rounds away the residual.
    is_astray = (norm <= _NEAR_ROUNDING * rounding) & (rounding > first_norm / 2)
    changes |= is_astray & ~is_plain & (record.peak > 0)
    return Fallback(
        mode=jnp.where(changes, record.mode + jnp.where(is_plain, -1, 1), record.mode),
        level=jnp.where(
            changes | reweighted, jnp.inf, jnp.where(progress, norm, record.level)
        ),
        peak=jnp.where(changes, 0, jnp.fmax(record.peak, norm)),
        num_idle=jnp.where(changes, 0, num_idle),
        patience=jnp.where(changes & is_plain, 2 * record.patience, record.patience),
    ), changes
