"""`fixed_point` with the user's own optax method."""

from typing import Any, NamedTuple

import optax
from jax import Array

from jaxrna._internal.tree import PyTree
from jaxrna.solvers.fixed_point import objective
from jaxrna.solvers.fixed_point.objective import Ceiling
from jaxrna.solvers.loop.rounds import Round
from jaxrna.solvers.loop.solver import Measurement, add, method_step
from jaxrna.transforms import nesting
from jaxrna.transforms.constraints import Box


class State(NamedTuple):
    """The method's state and, with an objective, the plain step that a trial must match."""

    method: optax.OptState
    ceiling: Ceiling | None
    image: PyTree


class GivenMethod(NamedTuple):
    """One update of the method, and then `stride - 1` plain steps."""

    x0: PyTree
    box: Box | None
    method: optax.GradientTransformation
    has_objective: bool
    stride: int | None

    def init(self) -> State:
        """The state before the first step."""
        state = nesting.wrap(self.method).init(self.x0)
        if nesting.has_line_search(state):
            raise ValueError(
                "This method has a line search, which needs an objective with a gradient. "
                "Use it with minimize, or choose another method, such as jaxrna.anderson()."
            )
        if not self.has_objective:
            return State(state, None, None)
        return State(state, objective.start(self.x0), self.x0)

    def inspect(self, _: PyTree, state: State, found: Measurement) -> Measurement:
        """Keeps a rejected point from the stopping rule."""
        return objective.screened(state.ceiling, found)

    def extrapolate(self, x: PyTree, state: State, found: Measurement) -> Round:
        """The method's next point. After a rejection, it starts again from a plain step."""
        move = add if self.box is None else self.box.step
        step = method_step(self.method, x, state.method, found.residual, move)
        trial, new = step.x, State(step.state, None, None)
        if state.ceiling is not None:
            rejected = objective.is_exceeded(state.ceiling, found.value)
            image = optax.tree.where(
                rejected, state.image, move(x, optax.tree.scale(-1, found.residual))
            )
            again = image, nesting.wrap(self.method).init(image)
            trial, inner = optax.tree.where(rejected, again, (trial, step.state))
            new = State(
                inner, objective.after(state.ceiling, found.value, ~rejected), image
            )
        return Round(trial, new, None, self.stride or 1, step.num_evals)

    def advance(
        self, _: Array, __: PyTree, momentum: None, image: PyTree, ___: Any
    ) -> tuple[PyTree, None]:
        """A plain step."""
        return image, momentum
