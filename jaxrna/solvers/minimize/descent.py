"""An optax method on a smooth objective: how it evaluates a point, and how it steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.driver import Ending, Shown
from jaxrna.solvers.loop.legs import Point
from jaxrna.transforms import nesting


class Objective(NamedTuple):
    """A function to minimise.

    Attributes:
        evaluate: Gives the value and aux, with the direction of ascent as the residual.
        value_fn: The value alone, for a line search.
    """

    evaluate: Callable[[PyTree], Point]
    value_fn: Callable[[PyTree], Array]

    def extra_args(self, point: Point) -> dict[str, Any]:
        """The keywords that optax's methods expect, at a point."""
        gradient = optax.tree.conj(point.residual)
        return {"value": point.value, "grad": gradient, "value_fn": self.value_fn}


class Sample(NamedTuple):
    """A point as it is judged and, with constraints, the smooth part of the objective."""

    point: Point
    smooth: Point | None = None


class Update(NamedTuple):
    """The next point, the method's state, and its own calls of the function."""

    x: PyTree
    state: Any
    extra_evals: Array


class Descent(NamedTuple):
    """A method, bound to an objective.

    Attributes:
        init: Gives the first state.
        evaluate: `evaluate(x, state)`.
        update: `update(sample, state)`.
        finish: `finish(point, status, tolerance)`, given the largest norm that would pass.
    """

    init: Callable[[], Any]
    evaluate: Callable[[PyTree, Any], Sample]
    update: Callable[[Sample, Any], Update]
    finish: Callable[[Shown, Array, Array], Ending] = lambda x, status, _: Ending(x, status)


def unconstrained(
    objective: Objective, method: optax.GradientTransformationExtraArgs, x0: PyTree
) -> Descent:
    """One update of the method for each gradient."""

    def update(sample: Sample, state: Any) -> Update:
        return apply(method, sample.point, state, **objective.extra_args(sample.point))

    return Descent(
        lambda: method.init(x0), lambda x, _: Sample(objective.evaluate(x)), update
    )


def apply(
    method: optax.GradientTransformationExtraArgs,
    point: Point,
    state: optax.OptState,
    move: Callable[[PyTree, PyTree], PyTree] = tree.add,
    **extra_args: Any,
) -> Update:
    """One update of an optax method, which gets the residual as its gradient."""
    updates, state = method.update(point.residual, state, point.x, **extra_args)
    return Update(move(point.x, updates), state, nesting.extra_evals(state))
