"""The default method of `fixed_point`: Anderson's, with what a solver can add to it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import rounding, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.fixed_point import objective, restarts, signs
from jaxrna.solvers.fixed_point.method import MapSample, Restart, Review
from jaxrna.solvers.fixed_point.objective import Ceiling
from jaxrna.solvers.fixed_point.restarts import Mode, Settings
from jaxrna.solvers.fixed_point.signs import Guard
from jaxrna.solvers.loop import ellipse, units
from jaxrna.solvers.loop.ellipse import Schedule
from jaxrna.solvers.loop.legs import Ends, Point
from jaxrna.solvers.loop.method import Update
from jaxrna.solvers.loop.rounds import CheapStep, Rounds
from jaxrna.transforms import anderson
from jaxrna.transforms.anderson import AttractingAndersonState
from jaxrna.transforms.constraints import Box
from jaxrna.transforms.secants import Trial

# After a round that multiplies the residual by more, one mode dominates it.
_CLEAR_RISE = 2
# A slope across a round can be anything, if the map is far from normal or has blown up.
# In rounds the mixing never rises again, so it must not fall too far.
_MAX_STRETCH_OF_ROUND = 4

_Momentum = PyTree  # The point before the newest.


class DefaultState(NamedTuple):
    """What is carried from one extrapolation to the next."""

    anderson: AttractingAndersonState  # Of the weighted point and residual.
    settings: Settings
    signs: Guard
    slope: Array  # The largest ‖Δr‖ / ‖Δx‖ of this leg.
    ceiling: Ceiling | None
    schedule: Schedule | None  # None if there are no rounds.


class Anderson(NamedTuple):
    """The method, for one problem. See `MapMethod`.

    Attributes:
        x0: The start.
        box: The bounds.
        memory_size: The pairs to keep.
        has_objective: Whether each point has a value.
        stride: The length of a round, or None to learn it. With 1 there are no rounds.
        max_mixing: Above 1 only for a residual whose units are not those of x.
    """

    x0: PyTree
    box: Box | None
    memory_size: int
    has_objective: bool
    stride: int | None
    max_mixing: float = 1.0

    def init(self) -> DefaultState:
        x0, dtype, in_rounds = self.x0, tree.real_dtype(self.x0), self.stride != 1
        return DefaultState(
            anderson=anderson.start(
                x0, self.memory_size, attracting=True, keeps_point=False
            ),
            settings=restarts.start(Mode.ROUNDS if in_rounds else Mode.EVERY_STEP, dtype),
            signs=signs.start(x0, self.box),
            slope=jnp.zeros((), dtype),
            ceiling=objective.start(x0) if self.has_objective else None,
            schedule=Schedule.start(dtype) if in_rounds else None,
        )

    def update(
        self, sample: MapSample, state: DefaultState, weights: PyTree | None
    ) -> Update:
        (mode, mixing, *_), ceiling = state.settings, state.ceiling
        is_plain = mode == Mode.PLAIN
        rejected = ceiling is not None and objective.is_exceeded(
            ceiling, sample.point.value
        )
        x, residual = (units.weighted(weights, v) for v in sample.point[:2])
        new = anderson.propose(
            state.anderson, x, residual, mixing, rejected=rejected, measures_move=True
        )
        window, guard, _ = inner = new.state

        # The last accepted point, its plain step, and the trial, in the units of x.
        image = tree.combine((1, window.point), (-mixing, window.residual))
        points = window.point, image, tree.add(window.point, new.step)
        x, image, trial = (units.unweighted(weights, v) for v in points)
        noise = tree.eps(x) * new.judged.point_norm
        if weights is not None:
            noise /= tree.max_abs(weights)
        kept, trial = signs.guarded(state.signs, self.box, trial, x, image, noise)
        if self.box is not None:
            trial = signs.within(self.box, trial, x, image)

        accepted, schedule = guard.num_failures == 0, state.schedule
        if ceiling is not None:
            ceiling = objective.after(ceiling, sample.point.value, accepted | is_plain)
            ceiling = objective.restarted(ceiling, is_plain)
        if schedule is not None:
            may_leap = ceiling is None or ~ceiling.is_plain
            schedule, inner = schedule.after(
                state.anderson, new, self.stride, mode == Mode.ROUNDS, may_leap
            )
        slope = _slope(state.anderson, new.judged)
        if state.schedule is not None:
            seen = jnp.fmax(slope, _slope_of_rise(state.anderson, new.judged))
            most = _MAX_STRETCH_OF_ROUND / mixing
            slope = jnp.where(state.schedule.num_cheap > 0, jnp.minimum(seen, most), slope)
        slope = jnp.fmax(state.slope, slope)
        return Update(
            x=optax.tree.where(is_plain, sample.image, trial),
            state=DefaultState(inner, state.settings, kept, slope, ceiling, schedule),
            norm=new.judged.residual_norm,
            is_excluded=rejected,
            needs_restart=~window.started & ~is_plain,
        )

    def rounds(self, evaluate: Any, show: Any) -> Rounds | None:
        if self.stride == 1:
            return None

        def chebyshev(keeps_signs: bool) -> CheapStep:
            def step(
                k: Array, x: PyTree, sample: MapSample, last: _Momentum, state: DefaultState
            ) -> tuple[PyTree, _Momentum]:
                assert state.schedule is not None
                held_back = 1 - state.settings.mixing
                image = tree.combine((1, sample.image), (held_back, sample.point.residual))
                y = ellipse.step(k, image, last, state.schedule.width)
                if keeps_signs:
                    y = signs.fraction_to_boundary(state.signs, self.box, y, x, image)
                return signs.within(self.box, y, x, image), x

            return step

        return Rounds(
            length=lambda state: state.schedule.num_cheap,
            evaluate=evaluate,
            show=show,
            step=chebyshev(keeps_signs=True),
            begin=lambda x, _: (x, x),
            fast_step=chebyshev(keeps_signs=False),
            is_fast=lambda state: ~state.signs.is_active,
        )

    def extrapolates(self, state: DefaultState) -> Array:
        return state.settings.mode != Mode.PLAIN

    def mixing(self, state: DefaultState) -> Array:
        return state.settings.mixing

    def unmixed(self, state: DefaultState) -> DefaultState:
        """With a mixing of 1, for a caller that has multiplied its residual by the last."""
        mixing = state.settings.mixing
        return state._replace(
            anderson=anderson.in_new_units(state.anderson, mixing != 1),
            settings=state.settings._replace(mixing=jnp.ones_like(mixing)),
        )

    def forgetting(self, state: DefaultState, is_due: Array) -> DefaultState:
        """With no history if that `is_due`, so that the next point is taken as a start."""
        return state._replace(
            anderson=anderson.forget(state.anderson, is_due),
            ceiling=state.ceiling and objective.restarted(state.ceiling, is_due),
            schedule=state.schedule and state.schedule.restarted(is_due),
        )

    def will_move(self, state: DefaultState, last: Point, now: Point, ends: Ends) -> Array:
        return signs.any_grows(state.signs, last, now, ends) & ~state.settings.plain_fails

    def restart(self, x: PyTree, state: DefaultState, review: Review) -> Restart:
        (window, _, record), old, schedule = state.anderson, state.settings, state.schedule
        length = jnp.int32(1) if schedule is None else schedule.num_cheap + 1
        settings = restarts.after(
            old, review, state.slope, length, record.abandoned, self.max_mixing
        )
        is_switched, is_plain = settings.mode != old.mode, settings.mode == Mode.PLAIN
        has_changed = review.is_reweighted | (settings.mixing != old.mixing)
        is_due = is_switched | (~is_plain & (has_changed | ~window.started))
        is_due, is_switched, is_plain = tree.once(is_due, is_switched, is_plain)

        state = state._replace(
            anderson=anderson.in_new_units(state.anderson, review.is_reweighted),
            settings=settings,
            signs=signs.released(state.signs, self.x0),
            slope=jnp.zeros_like(state.slope),
        )
        state = self.forgetting(state, is_due)
        goes_on = is_plain & review.is_at_rounding & ~review.will_move
        origin = optax.tree.where(is_plain & ~goes_on, self.x0, review.best)
        return Restart(
            x=optax.tree.where(is_due, origin, x),
            state=state,
            is_new_iteration=is_switched & ~goes_on,
            gives_up=restarts.gives_up(old, settings, review),
        )


def _slope(old: AttractingAndersonState, new: Trial) -> Array:
    """‖Δr‖ / ‖Δx‖ for the step to the point that was just judged, or else 0."""
    share = rounding.clear_share(rounding.HIDDEN_TERMS, new.point)
    is_clear = new.move_norm > share * new.point_norm
    is_clear &= old.window.started & jnp.isfinite(new.residual_norm)
    return tree.finite_or_zero(jnp.where(is_clear, new.change_norm / new.move_norm, 0))


def _slope_of_rise(old: AttractingAndersonState, new: Trial) -> Array:
    """‖Δr‖² / ⟨Δr, Δx⟩ across a round that has raised the residual, or else 0.

    This is |λ|² / Re λ for the mode that grew, and a plain step is stable on that mode if
    the mixing times this is below 2. The slow modes that make up most of Δx drop out.
    """
    slope = new.change_norm / new.move_along_change
    has_risen = new.residual_norm > _CLEAR_RISE * old.window.residual_norm
    return jnp.where(has_risen & (slope > 0), slope, 0)
