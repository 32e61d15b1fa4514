"""What a solver hands to the loop."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.solution import Solution
from jaxrna.transforms import nesting


class Residual(enum.Enum):
    """What kind of quantity a solver brings to zero."""

    GRADIENT = enum.auto()
    """The gradient of an objective. The best point has the least value."""
    MAP = enum.auto()
    """x - g(x), which has the units of x, and is rounded as coarsely."""
    LINEAR = enum.auto()
    """Ax - b, whose units are not those of x. It needs an `rtol`."""


class Step(NamedTuple):
    """A new point, and what it took to get there.

    Attributes:
        x: The point.
        state: All else that the solver carries to its next step.
        num_steps: How many steps this counts as, for `max_steps`.
        num_evals: The calls of the user's function, with the one that will measure `x`.
    """

    x: PyTree
    state: Any
    num_steps: Array | int = 1
    num_evals: Array | int = 1


class Measurement(NamedTuple):
    """What a solver finds at a point.

    Attributes:
        residual: What is to be brought to zero, as a tree like the point.
        value: The objective, if there is one.
        aux: What to return if this point is returned.
        details: Whatever else the solver needs for its next step.
        veto: Says whether the solver knows that this point is no solution, however small
            its residual. It is called only with no `rtol`, on points that nearly pass.
            It may give two answers: the second holds once the run has stalled.
        is_auxiliary: A flag for each leaf, true if only the veto asks for its accuracy.
            Multipliers are such leaves, since they need not be unique.
        gave_up: Whether the solver can get no further, which ends the run as a stall does.
        is_judged: False for a point within a round, which is reported and nothing more.
        counts: If the leaves are vectors that end in padding, their sizes without it.
        best: The best point so far and its value, which the loop adds for `step`.
        shown: Fields of the `Iterate` that the user sees, in place of the loop's own.
    """

    residual: PyTree
    value: Any = None
    aux: Any = None
    details: Any = None
    veto: Callable[[], Array] | None = None
    is_auxiliary: Any = None
    gave_up: Array | None = None
    is_judged: Array | None = None
    counts: Array | None = None
    best: Any = None
    shown: dict[str, Any] | None = None

    def carried(self) -> "Measurement":
        """The part that the next step is given."""
        return Measurement(self.residual, self.value, details=self.details)


class Solver(NamedTuple):
    """How to start, to step and to finish, and the measurement by which a point is judged.

    Attributes:
        kind: The kind of residual.
        start: Gives the first point.
        step: `step(x, state, measurement, steps_left)` gives the next one.
        measure: `measure(x, state)`. It is apart from `step`, so that with `jit=False` the
            user's function can run in Python between two compiled calls.
        finish: Completes the solution, given the largest residual norm that would pass.
    """

    kind: Residual
    start: Callable[[], Step]
    step: Callable[[PyTree, Any, Measurement, Array], Step]
    measure: Callable[[PyTree, Any], Measurement]
    finish: Callable[[Solution, Array], Solution] = lambda solution, _: solution


def add(x: PyTree, updates: PyTree) -> PyTree:
    """`x + updates`, in the dtypes of `x`."""
    return tree.combine((1, x), (1, updates))


def method_step(
    method: optax.GradientTransformation,
    x: PyTree,
    state: optax.OptState,
    residual: PyTree,
    move: Callable[[PyTree, PyTree], PyTree] = add,
    **extra_args: Any,
) -> Step:
    """One update of an optax method, which gets the residual as its gradient."""
    updates, state = nesting.wrap(method).update(residual, state, x, **extra_args)
    return Step(move(x, updates), state, num_evals=1 + nesting.extra_evals(state))
