"""What a solver asks of its method, and how an optax transformation answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.transforms import nesting


class Update(NamedTuple):
    """The next point and state. A method for a map also says what it made of the last."""

    x: PyTree
    state: Any
    extra_evals: Array | int = 0  # The method's own calls of the function.
    norm: Any = None  # Of the weighted residual.
    is_excluded: Array | bool = False  # Whether that point has raised the objective.
    needs_restart: Array | bool = False


class Method(NamedTuple):
    """A method, bound to a problem.

    Attributes:
        init: Gives the first state.
        evaluate: `evaluate(x, state)` calls the user's function, and gives a sample.
        update: `update(x, sample, state)`.
    """

    init: Callable[[], Any]
    evaluate: Callable[[PyTree, Any], Any]
    update: Callable[[PyTree, Any, Any], Update]


def by_optax(
    method: optax.GradientTransformation,
    x: PyTree,
    residual: PyTree,
    state: optax.OptState,
    move: Callable[[PyTree, PyTree], PyTree] = tree.add,
    **extra_args: Any,
) -> Update:
    """One update of an optax method, which gets the residual as its gradient."""
    updates, state = nesting.wrap(method).update(residual, state, x, **extra_args)
    return Update(move(x, updates), state, nesting.extra_evals(state))
