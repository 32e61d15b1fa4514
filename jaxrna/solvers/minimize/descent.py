"""An optax method on a smooth objective: how it evaluates a point, and how it steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import optax
from jax import Array

from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.legs import Point
from jaxrna.solvers.loop.method import Method, Update, by_optax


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


class DescentSample(NamedTuple):
    """A point as it is judged and, with constraints, the smooth part of the objective."""

    point: Point
    smooth: Point | None = None


def unconstrained(
    objective: Objective, method: optax.GradientTransformationExtraArgs, x0: PyTree
) -> Method:
    """One update of the method for each gradient."""

    def update(x: PyTree, sample: DescentSample, state: Any) -> Update:
        point = sample.point
        return by_optax(method, x, point.residual, state, **objective.extra_args(point))

    return Method(
        lambda: method.init(x0), lambda x, _: DescentSample(objective.evaluate(x)), update
    )
