"""The default method of `fixed_point`: Anderson's, with what a solver can add to it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.fixed_point import objective, restarts, signs
from jaxrna.solvers.fixed_point.method import Proposal, Restart, Review, Sample
from jaxrna.solvers.fixed_point.objective import Ceiling
from jaxrna.solvers.fixed_point.restarts import Mode, Settings
from jaxrna.solvers.fixed_point.signs import Guard
from jaxrna.solvers.loop import ellipse, units
from jaxrna.solvers.loop.accuracy import clear_share
from jaxrna.solvers.loop.ellipse import Schedule
from jaxrna.solvers.loop.legs import Ends, Point
from jaxrna.solvers.loop.rounds import CheapStep, Rounds
from jaxrna.transforms import anderson, attraction
from jaxrna.transforms.anderson import AttractingAndersonState
from jaxrna.transforms.constraints import Box
from jaxrna.transforms.secants import Trial

_CLEAR_MOVE = 1000  # In epsilons of x. Across a shorter step, a slope may be all rounding.

# After a round that multiplies the residual by more, one mode dominates it.
_CLEAR_RISE = 2
# A slope across a round can be anything, if the map is far from normal or has blown up.
# In rounds the mixing never rises again, so it must not fall too far.
_MAX_STRETCH_OF_ROUND = 4

_Momentum = PyTree  # The point before the newest.


class State(NamedTuple):
    """What is carried from one extrapolation to the next."""

    anderson: AttractingAndersonState  # Of the weighted point and residual.
    settings: Settings
    signs: Guard
    slope: Array  # The largest ‖Δr‖ / ‖Δx‖ of this leg.
    ceiling: Ceiling | None
    schedule: Schedule | None  # None if there are no rounds.


class Anderson(NamedTuple):
    """The method, for one problem. See `Method`.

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

    def start(self) -> State:
        x0, dtype, in_rounds = self.x0, tree.real_dtype(self.x0), self.stride != 1
        inner = anderson.start(x0, self.memory_size, attracting=True)
        return State(
            anderson=inner._replace(attraction=attraction.start(x0, keeps_point=False)),
            settings=restarts.start(Mode.ROUNDS if in_rounds else Mode.EVERY_STEP, dtype),
            signs=signs.start(x0, self.box),
            slope=jnp.zeros((), dtype),
            ceiling=objective.start(x0) if self.has_objective else None,
            schedule=Schedule.start(dtype) if in_rounds else None,
        )

    def step(self, sample: Sample, state: State, weights: PyTree | None) -> Proposal:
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
        rounding = tree.eps(x) * new.judged.point_norm
        if weights is not None:
            rounding /= tree.max_abs(weights)
        kept, trial = signs.guarded(state.signs, self.box, trial, x, image, rounding)
        if self.box is not None:
            trial = signs.within(self.box, trial, x, image)

        accepted, schedule = guard.num_failures == 0, state.schedule
        if ceiling is not None:
            ceiling = objective.after(ceiling, sample.point.value, accepted | is_plain)
            ceiling = ceiling._replace(is_plain=ceiling.is_plain | is_plain)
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
        return Proposal(
            x=optax.tree.where(is_plain, sample.image, trial),
            state=State(inner, state.settings, kept, slope, ceiling, schedule),
            norm=new.judged.residual_norm,
            is_excluded=rejected,
            needs_restart=~window.started & ~is_plain,
        )

    def rounds(self, evaluate: Any, show: Any) -> Rounds | None:
        if self.stride == 1:
            return None

        def chebyshev(keeps_signs: bool) -> CheapStep:
            def step(
                k: Array, x: PyTree, sample: Sample, last: _Momentum, state: State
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

    def extrapolates(self, state: State) -> Array:
        return state.settings.mode != Mode.PLAIN

    def mixing(self, state: State) -> Array:
        return state.settings.mixing

    def unmixed(self, state: State) -> State:
        """With a mixing of 1, for a caller that has multiplied its residual by the last."""
        mixing, inner = state.settings.mixing, state.anderson
        record = attraction.in_new_units(inner.attraction, mixing != 1)
        return state._replace(
            anderson=inner._replace(attraction=record),
            settings=state.settings._replace(mixing=jnp.ones_like(mixing)),
        )

    def forgetting(self, state: State, is_due: Array) -> State:
        """With no history if that `is_due`, so that the next point is taken as a start."""
        return state._replace(
            anderson=anderson.forget(state.anderson, is_due),
            ceiling=state.ceiling and objective.restarted(state.ceiling, is_due),
            schedule=state.schedule and state.schedule.restarted(is_due),
        )

    def will_move(self, state: State, last: Point, now: Point, ends: Ends) -> Array:
        return signs.any_grows(state.signs, last, now, ends) & ~state.settings.has_escaped

    def restart(self, x: PyTree, state: State, review: Review) -> Restart:
        (window, _, record), old, schedule = state.anderson, state.settings, state.schedule
        length = jnp.int32(1) if schedule is None else schedule.num_cheap + 1
        settings = restarts.after(
            old, review, state.slope, length, record.abandoned, self.max_mixing
        )
        is_switched, is_plain = settings.mode != old.mode, settings.mode == Mode.PLAIN
        has_changed = review.is_reweighted | (settings.mixing != old.mixing)
        is_due = is_switched | (~is_plain & (has_changed | ~window.started))
        is_due, is_switched, is_plain = tree.once(is_due, is_switched, is_plain)

        record = attraction.in_new_units(record, review.is_reweighted)
        state = state._replace(
            anderson=state.anderson._replace(attraction=record),
            settings=settings,
            signs=signs.released(state.signs, self.x0),
            slope=jnp.zeros_like(state.slope),
        )
        state = self.forgetting(state, is_due)
        goes_on = is_plain & review.is_at_rounding & ~review.is_repelled
        origin = optax.tree.where(is_plain & ~goes_on, self.x0, review.best)
        return Restart(
            x=optax.tree.where(is_due, origin, x),
            state=state,
            is_new_iteration=is_switched & ~goes_on,
            gives_up=restarts.gives_up(old, settings, review),
        )


def _slope(old: AttractingAndersonState, new: Trial) -> Array:
    """‖Δr‖ / ‖Δx‖ for the step to the point that was just judged, or else 0."""
    is_clear = new.move_norm > clear_share(_CLEAR_MOVE, new.point) * new.point_norm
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
