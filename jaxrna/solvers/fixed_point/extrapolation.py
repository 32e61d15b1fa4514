"""The default method of `fixed_point`: Anderson's, with all that a solver can add to it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.fixed_point import ellipse, fallback, objective, signs, units
from jaxrna.solvers.fixed_point.ellipse import Ellipse
from jaxrna.solvers.fixed_point.fallback import Fallback, Mode
from jaxrna.solvers.fixed_point.objective import Ceiling
from jaxrna.solvers.fixed_point.units import Units
from jaxrna.solvers.loop.rounds import Round
from jaxrna.solvers.loop.solver import Measurement, add
from jaxrna.transforms import anderson, attraction
from jaxrna.transforms.anderson import AttractingAndersonState
from jaxrna.transforms.constraints import Box


class State(NamedTuple):
    """What is carried from one extrapolation to the next."""

    anderson: AttractingAndersonState
    units: Units | None
    signs: PyTree | None
    fallback: Fallback
    ceiling: Ceiling | None
    ellipse: Ellipse | None  # None if there are no rounds.


class Anderson(NamedTuple):
    """The method, for one problem.

    Attributes:
        x0: The start.
        box: The bounds.
        memory_size: The pairs to keep.
        has_objective: Whether each measurement has a value.
        stride: The length of a round, or None to learn it. With 1 there are no rounds.
        keeps_signs: Whether an entry that has never changed sign is kept off zero.
    """

    x0: PyTree
    box: Box | None
    memory_size: int
    has_objective: bool
    stride: int | None
    keeps_signs: bool

    def init(self) -> State:
        """The state before the first step."""
        x0, dtype = self.x0, tree.real_dtype(self.x0)
        in_rounds = self.stride != 1
        mode = Mode.ROUNDS if in_rounds else Mode.EVERY_STEP
        return State(
            anderson=anderson.start(x0, self.memory_size, attracting=True),
            units=units.start(x0),
            signs=signs.start(x0) if self.keeps_signs else None,
            fallback=fallback.start(mode, dtype),
            ceiling=objective.start(x0) if self.has_objective else None,
            ellipse=ellipse.start(dtype) if in_rounds else None,
        )

    def inspect(self, x: PyTree, state: State, found: Measurement) -> Measurement:
        """Tells the stopping rule which points cannot be the answer."""
        window = state.anderson.window

        def veto() -> Array:
            last = (
                units.unweighted(state.units, v) for v in (window.point, window.residual)
            )
            return signs.any_grows(state.signs, (x, found.residual), (*last,))

        screened = objective.screened(state.ceiling, found)
        return screened._replace(veto=veto) if self.keeps_signs else screened

    def extrapolate(self, x: PyTree, state: State, found: Measurement) -> Round:
        """Accepts or rejects the point x, and begins the way to the next one."""
        rejected = state.ceiling is not None and objective.is_exceeded(
            state.ceiling, found.value
        )
        trial, new, accepted, rounding = self._propose(x, found.residual, state, rejected)
        if state.ceiling is not None:
            ceiling = objective.after(state.ceiling, found.value, accepted)
            is_plain = ceiling.is_plain | ~new.anderson.window.started
            new = new._replace(ceiling=ceiling._replace(is_plain=is_plain))
        if state.ellipse is None:
            return Round(trial, new, None, 1)
        norms = state.anderson.window.residual_norm, new.anderson.window.residual_norm
        shape = ellipse.after(state.ellipse, accepted, norms, rounding, self.stride)
        return self._round(trial, new, shape)

    def _round(self, x: PyTree, state: State, shape: Ellipse) -> Round:
        """The round from x. It is a single step after a restart, or a plain step's NaN."""
        window, guard, _ = state.anderson
        is_round = (
            (state.fallback.mode == Mode.ROUNDS) & window.started & (guard.damping == 1)
        )
        length = jnp.where(is_round, self.stride or ellipse.round_length(shape.width), 1)
        is_chebyshev = is_round & (shape.width < 1)
        if state.ceiling is not None:
            is_chebyshev &= ~state.ceiling.is_plain
        # Chebyshev steps are on trial too. If they fail, a plain step is not to blame.
        guard = guard._replace(
            extrapolated=guard.extrapolated | is_chebyshev,
            num_failures=jnp.where(is_chebyshev, 0, guard.num_failures),
        )
        state = state._replace(anderson=state.anderson._replace(guard=guard), ellipse=shape)
        width = jnp.where(is_chebyshev, shape.width, 1)
        return Round(x, state, (x, width), length)

    def advance(
        self, k: Array, x: PyTree, momentum: Any, image: PyTree, state: State
    ) -> tuple[PyTree, Any]:
        """A Chebyshev step from x. An entry that would become NaN stays where it is."""
        last, width = momentum
        beyond = ellipse.weight(k, width) - 1
        y = tree.combine((1, image), (beyond, optax.tree.sub(image, last)))
        y = signs.limit(y, x, image, state.signs, self.box)
        y = jax.tree.map(lambda y, x: jnp.where(jnp.isnan(y), x, y), y, x)
        return y, (x, width)

    def _propose(
        self, x: PyTree, residual: PyTree, state: State, rejected: Array | bool
    ) -> tuple[PyTree, State, Array, Array]:
        """The next point, the state for it, whether x was accepted, and its rounding."""
        x, residual = (units.weighted(state.units, v) for v in (x, residual))
        new = anderson.propose(state.anderson, x, residual, rejected=rejected)
        window, guard, record = new.state
        accepted, rounding = guard.num_failures == 0, tree.eps(x) * new.point_norm
        norm = jnp.where(accepted, window.residual_norm, jnp.nan)
        weights, reweighted = units.balance(state.units, x, residual, new.point_norm, norm)
        progress, switched = fallback.after(
            state.fallback, norm, record.first_norm, rounding, reweighted
        )

        image = units.unweighted(state.units, optax.tree.sub(window.point, window.residual))
        kept = signs.after(state.signs, image) if self.keeps_signs else None
        point = units.unweighted(state.units, window.point)
        trial = units.unweighted(state.units, add(new.origin, new.step))
        trial = signs.limit(trial, point, image, kept, self.box)

        # A cleared history starts from a point whose residual is known to be finite.
        restarts = switched | reweighted | ~window.started
        is_plain = progress.mode == Mode.PLAIN
        best = record.best_point
        if weights is not None:
            best = optax.tree.where(reweighted & ~switched, window.point, best)
        best = optax.tree.where(
            switched & is_plain, self.x0, units.unweighted(state.units, best)
        )
        inner = new.state._replace(attraction=attraction.in_new_units(record, reweighted))
        inner = anderson.forget(inner, restarts | is_plain)
        state = state._replace(anderson=inner, units=weights, signs=kept, fallback=progress)
        return optax.tree.where(restarts, best, trial), state, accepted, rounding
