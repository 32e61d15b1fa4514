"""What a solver hands to the driver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.old_loop.success import Point, SuccessTest
from jaxrna.solvers.solution import Iterate, Solution


class Evaluation(NamedTuple):
    """One call of the user's function.

    Attributes:
        residual: What is to be brought to zero.
        value: The objective, if there is one.
        aux: The function's second output.
        details: Whatever else the solver's own hooks need at the next step.
    """

    residual: PyTree
    value: Any = None
    aux: Any = None
    details: Any = None


def _add(x: PyTree, updates: PyTree, _: Evaluation) -> PyTree:
    return tree.combine((1, x), (1, updates))


class Problem(NamedTuple):
    """A residual to bring to zero, and the method that is to do it.

    Attributes:
        start: The first point.
        method: It gets each residual as its gradient.
        evaluate: Computes the residual at a point.
        success: Sets up the success test, from the first point.
        extra_args: The method's keywords, from the point, its evaluation and the number of
            steps left.
        move: The next point, from the last one, the updates and the last evaluation.
        evaluate_next: Replaces `evaluate` after the start, given also the method's state.
        evals_per_step: How many calls of the user's function that takes.
        steps_taken: Reads from the method's state how many steps its last update made.
        is_measured: Whether an evaluation is new, or repeats the last residual.
        show: Turns an iterate into what a callback or a trace function should see.
        finish: Completes the solution, given the largest residual norm that passes.
    """

    start: PyTree
    method: optax.GradientTransformation
    evaluate: Callable[[PyTree], Evaluation]
    success: Callable[[Point], SuccessTest]
    extra_args: Callable[[PyTree, Evaluation, Array], dict[str, Any]] = lambda *_: {}
    move: Callable[[PyTree, PyTree, Evaluation], PyTree] = _add
    evaluate_next: Callable[[PyTree, Any], Evaluation] | None = None
    evals_per_step: int = 1
    steps_taken: Callable[[Any], Array | int] = lambda _: 1
    is_measured: Callable[[Evaluation], Array | bool] = lambda _: True
    show: Callable[[Iterate], Iterate] = lambda now: now
    finish: Callable[[Solution, Array], Solution] = lambda solution, _: solution
