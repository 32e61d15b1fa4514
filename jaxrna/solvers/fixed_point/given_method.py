"""`fixed_point` with the user's own optax method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.fixed_point import objective
from jaxrna.solvers.fixed_point.method import MapSample, Restart, Review
from jaxrna.solvers.fixed_point.objective import Ceiling
from jaxrna.solvers.loop import units
from jaxrna.solvers.loop.method import Update, by_optax
from jaxrna.solvers.loop.rounds import Rounds
from jaxrna.transforms import nesting
from jaxrna.transforms.constraints import Box


class GivenState(NamedTuple):
    """The method's state and, with an objective, the plain step that a trial must match."""

    method: optax.OptState
    ceiling: Ceiling | None = None
    image: PyTree = None


class GivenMethod(NamedTuple):
    """One update of the method, and then `stride - 1` plain steps. See `MapMethod`."""

    x0: PyTree
    box: Box | None
    method: optax.GradientTransformationExtraArgs
    has_objective: bool
    stride: int

    def init(self) -> GivenState:
        state = nesting.init_without_objective(self.method, self.x0)
        if not self.has_objective:
            return GivenState(state)
        return GivenState(state, objective.start(self.x0), self.x0)

    def update(
        self, sample: MapSample, state: GivenState, weights: PyTree | None
    ) -> Update:
        x, residual, value, _ = sample.point
        norm = tree.norm(units.weighted(weights, residual))
        move = tree.add if self.box is None else self.box.step
        trial, inner, extra_evals, *_ = by_optax(
            self.method, x, residual, state.method, move
        )
        if state.ceiling is None:
            return Update(trial, GivenState(inner), extra_evals, norm)

        # After a rejection, the method starts again from the last plain step.
        rejected = objective.is_exceeded(state.ceiling, value)
        image = optax.tree.where(rejected, state.image, sample.image)
        again = image, self.method.init(image)
        trial, inner = optax.tree.where(rejected, again, (trial, inner))
        state = GivenState(inner, objective.after(state.ceiling, value, ~rejected), image)
        return Update(trial, state, extra_evals, norm, is_excluded=rejected)

    def rounds(self, evaluate: Any, show: Any) -> Rounds | None:
        def plain(k: Any, x: PyTree, sample: MapSample, *_: Any) -> tuple[PyTree, None]:
            return sample.image, None

        length = self.stride - 1
        return Rounds(lambda _: length, evaluate, show, plain) if length else None

    def extrapolates(self, state: GivenState) -> bool:
        return False

    def mixing(self, state: GivenState) -> float:
        return 1.0

    def will_move(self, state: GivenState, last: Any, now: Any, ends: Any) -> bool:
        return False

    def restart(self, x: PyTree, state: GivenState, review: Review) -> Restart:
        """The user's method is never restarted, and does not come back from a NaN."""
        return Restart(x, state, is_non_finite=~jnp.isfinite(tree.max_abs(x)))
