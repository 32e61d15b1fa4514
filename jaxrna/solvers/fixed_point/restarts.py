"""What comes next, for the default method: its mixing, and which iteration to run."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxrna._internal import rounding
from jaxrna.solvers.fixed_point.method import Review

# With L the largest ‖Δr‖ / ‖Δx‖ of a leg, a plain step multiplies some error by about
# 1 - mixing · L. Extrapolation makes up for that up to the first of these products, and
# plain steps are stable up to the second. Below the third, steps are too short.
_MAX_STRETCH, _MAX_STABLE_STRETCH, _MIN_STRETCH = 4, 2, 0.1
_STRETCH_IN_ROUNDS = 1.6  # What a new mixing aims at there. Otherwise it aims at 1.
_MAX_DAMPING = 1000  # In one restart, since a map may be far steeper away from its answer.
# Extrapolations with no progress. Anderson's method on a lasso takes up to 200 to find the
# support. A round holds at least ten steps.
_PATIENCE, _PATIENCE_IN_ROUNDS = 300, 30


class Mode(enum.IntEnum):
    """Each gives way to the next, and the last two take turns.

    Plain iteration begins again from the start, so that it ends where a user's loop would,
    unless the run is already down to rounding.
    """

    ROUNDS = 0
    EVERY_STEP = 1
    PLAIN = 2


class Settings(NamedTuple):
    """What only a restart changes."""

    mode: Array
    mixing: Array  # The plain step is x + mixing · (g(x) - x).
    patience: Array  # It doubles at each turn, or a slow spiral would never get far.
    plain_fails: Array  # Whether plain iteration has overflowed, or left the domain.
    turned_plain: Array  # The step at which plain iteration last began, or 0.


def start(mode: Mode, dtype: DTypeLike) -> Settings:
    """The map as it is."""
    mixing, no = jnp.ones((), dtype), jnp.zeros((), bool)
    return Settings(jnp.int32(mode), mixing, jnp.int32(_PATIENCE), no, jnp.int32(0))


def after(
    settings: Settings,
    review: Review,
    slope: Array,
    round_length: Array,
    diverges: Array,
    max_mixing: float,
) -> Settings:
    """The settings for the next leg.

    Args:
        settings: Those of the last leg.
        review: What the checkpoint has found.
        slope: The largest ‖Δr‖ / ‖Δx‖ of the leg's steps, or 0 if none is known.
        round_length: The steps in a round, if there are rounds.
        diverges: Whether plain iteration has been seen to lead to no fixed point.
        max_mixing: The most that the mixing may rise to.
    """
    is_plain, in_rounds = settings.mode == Mode.PLAIN, settings.mode == Mode.ROUNDS
    idle, stretch = review.progress.idle_steps(review.num_steps), settings.mixing * slope

    overshoots = (stretch > _MAX_STRETCH) & ~review.has_fallen
    # Rounds are made of plain steps, and a run that has halted may be in a cycle of them.
    needs_stability = in_rounds | review.progress.has_halted(review.num_steps)
    overshoots |= (stretch > _MAX_STABLE_STRETCH) & needs_stability
    # Across whole rounds x moves along slow modes, whose slopes say nothing of the others.
    is_off = overshoots | ((stretch < _MIN_STRETCH) & (slope > 0) & ~in_rounds)
    wanted = jnp.where(in_rounds, _STRETCH_IN_ROUNDS, 1)
    # In half precision, a step that is damped more rounds to nothing and shows no slope.
    damping = rounding.within_precision(_MAX_DAMPING, review.best)
    fitted = jnp.clip(wanted / slope, settings.mixing / damping, max_mixing)
    mixing = jnp.where(is_off & ~is_plain & ~review.is_reweighted, fitted, settings.mixing)

    patience = jnp.where(in_rounds, _PATIENCE_IN_ROUNDS * round_length, settings.patience)
    gives_way = ((idle > patience) & ~review.is_at_rounding) | review.is_too_far
    # At rounding the pairs are noise, and extrapolation only averages the recent points.
    # A residual that is the same at all of them then falls faster under plain steps.
    is_stable = (settings.mode == Mode.EVERY_STEP) & (mixing == 1) & ~settings.plain_fails
    gives_way |= (idle > patience) & is_stable
    gives_way |= in_rounds & diverges & (mixing == settings.mixing)
    gives_way |= ~is_plain & diverges & review.will_move
    fails = is_plain & ~review.has_point
    gives_way |= fails
    return Settings(
        mode=settings.mode + jnp.where(gives_way, jnp.where(is_plain, -1, 1), 0),
        mixing=mixing,
        patience=jnp.where(gives_way & is_plain, 2, 1) * settings.patience,
        plain_fails=settings.plain_fails | fails,
        turned_plain=jnp.where(
            gives_way & (settings.mode == Mode.EVERY_STEP),
            review.num_steps,
            settings.turned_plain,
        ),
    )


def gives_up(old: Settings, new: Settings, review: Review) -> Array:
    """Whether both iterations have had another turn, and the run has not fallen."""
    has_had_turns = (old.turned_plain > 0) & (new.turned_plain > old.turned_plain)
    return has_had_turns & (review.last_fall <= old.turned_plain)
