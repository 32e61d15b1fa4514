"""An optax method on a smooth objective, as a solver for the loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import optax
from jax import Array

from jaxrna._internal.packing import unpacked
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import joining
from jaxrna.solvers.loop.solver import Measurement, Residual, Solver, Step, method_step


class Objective(NamedTuple):
    """A function to minimise.

    Attributes:
        evaluate: Gives the value and aux, with the direction of ascent as the residual.
        value_fn: The value alone, for a line search.
    """

    evaluate: Callable[[PyTree], Measurement]
    value_fn: Callable[[PyTree], Array]

    def extra_args(self, found: Measurement) -> dict[str, Any]:
        """The keywords that optax's methods expect, at a measured point."""
        gradient = optax.tree.conj(found.residual)
        return {"value": found.value, "grad": gradient, "value_fn": self.value_fn}


def solver(
    objective: Objective, method: optax.GradientTransformation, x0: PyTree
) -> Solver:
    """One update of the method for each gradient."""

    def step(x: PyTree, state: Any, found: Measurement, _: Array) -> Step:
        return method_step(method, x, state, found.residual, **objective.extra_args(found))

    def start() -> Step:
        return Step(x0, method.init(x0))

    return Solver(Residual.GRADIENT, start, step, lambda x, _: objective.evaluate(x))


def on_joined_leaves(
    objective: Objective, method: optax.GradientTransformation, x0: PyTree
) -> Solver:
    """The same with fewer leaves, for a method that treats all unknowns alike."""
    join = joining.joiner(x0)

    def evaluate(x: PyTree) -> Measurement:
        found = objective.evaluate(unpacked(x))
        return found._replace(residual=join(found.residual))

    joined = Objective(evaluate, lambda x: objective.value_fn(unpacked(x)))
    return joining.showing_apart(solver(joined, method, join(x0)))
