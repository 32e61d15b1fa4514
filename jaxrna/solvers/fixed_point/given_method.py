"""`fixed_point` with the user's own optax method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.fixed_point import objective
from jaxrna.solvers.fixed_point.method import Proposal, Restart, Review, Sample
from jaxrna.solvers.fixed_point.objective import Ceiling
from jaxrna.solvers.loop import units
from jaxrna.solvers.loop.rounds import Rounds
from jaxrna.transforms import nesting
from jaxrna.transforms.constraints import Box


class State(NamedTuple):
    """The method's state and, with an objective, the plain step that a trial must match."""

    method: optax.OptState
    ceiling: Ceiling | None = None
    image: PyTree = None


class GivenMethod(NamedTuple):
    """One update of the method, and then `stride - 1` plain steps. See `Method`."""

    x0: PyTree
    box: Box | None
    method: optax.GradientTransformationExtraArgs
    has_objective: bool
    stride: int

    def start(self) -> State:
        state = nesting.init_without_objective(self.method, self.x0)
        if not self.has_objective:
            return State(state)
        return State(state, objective.start(self.x0), self.x0)

    def step(self, sample: Sample, state: State, weights: PyTree | None) -> Proposal:
        x, residual, value, _ = sample.point
        norm = tree.norm(units.weighted(weights, residual))
        updates, inner = self.method.update(residual, state.method, x)
        trial = tree.add(x, updates) if self.box is None else self.box.step(x, updates)
        extra_evals = nesting.extra_evals(inner)
        if state.ceiling is None:
            return Proposal(trial, State(inner), norm, extra_evals=extra_evals)

        # After a rejection, the method starts again from the last plain step.
        rejected = objective.is_exceeded(state.ceiling, value)
        image = optax.tree.where(rejected, state.image, sample.image)
        again = image, self.method.init(image)
        trial, inner = optax.tree.where(rejected, again, (trial, inner))
        state = State(inner, objective.after(state.ceiling, value, ~rejected), image)
        return Proposal(trial, state, norm, rejected, extra_evals=extra_evals)

    def rounds(self, evaluate: Any, show: Any) -> Rounds | None:
        def plain(k: Any, x: PyTree, sample: Sample, *_: Any) -> tuple[PyTree, None]:
            return sample.image, None

        length = self.stride - 1
        return Rounds(lambda _: length, evaluate, show, plain) if length else None

    def extrapolates(self, state: State) -> bool:
        return False

    def mixing(self, state: State) -> float:
        return 1.0

    def will_move(self, state: State, last: Any, now: Any, ends: Any) -> bool:
        return False

    def restart(self, x: PyTree, state: State, review: Review) -> Restart:
        """The user's method is never restarted, and does not come back from a NaN."""
        return Restart(x, state, has_broken_down=~jnp.isfinite(tree.max_abs(x)))
