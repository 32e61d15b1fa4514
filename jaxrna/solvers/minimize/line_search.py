"""Saving an evaluation a step, for a method that ends in optax's zoom line search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import control
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.driver import Ending, Shown
from jaxrna.solvers.loop.legs import Point
from jaxrna.solvers.loop.method import Method, Update
from jaxrna.solvers.minimize.descent import DescentSample, Objective
from jaxrna.solvers.solution import Status


class _LineSearchState(NamedTuple):
    method: optax.OptState
    has_searched: Array  # It is the same throughout a batch, so a branch on it stays one.


def _final_search(state: optax.OptState) -> Any:
    """The line search that ends a chain, and so has evaluated the next point already."""
    while type(state) is tuple and state:
        state = state[-1]
    return state if isinstance(state, optax.ScaleByZoomLinesearchState) else None


def ends(method: optax.GradientTransformation, x0: PyTree) -> bool:
    """Whether such a search ends the method."""
    return _final_search(jax.eval_shape(method.init, x0)) is not None


def reusing_gradients(objective: Objective, plain: Method) -> Method:
    """Takes each gradient from the line search. See `confirmed` for the last."""

    def evaluate(x: PyTree, state: _LineSearchState) -> DescentSample:
        search = _final_search(state.method)
        known = optax.tree.conj(search.grad), search.value

        def afresh() -> tuple[PyTree, Array]:
            point = objective.evaluate(x)
            return point.residual, point.value.astype(search.value.dtype)

        parts = control.cond(state.has_searched, lambda: known, afresh, reads=x)
        return DescentSample(Point(x, *parts))

    def update(x: PyTree, sample: DescentSample, state: _LineSearchState) -> Update:
        new = plain.update(x, sample, state.method)
        # The search ends on the next point, which the loop will count.
        searched = _LineSearchState(new.state, jnp.ones((), bool))
        return Update(new.x, searched, new.extra_evals - 1)

    def init() -> _LineSearchState:
        return _LineSearchState(plain.init(), jnp.zeros((), bool))

    return Method(init, evaluate, update)


def confirmed(objective: Objective, best: Shown, status: Array, tolerance: Array) -> Ending:
    """Checks the answer with a gradient of our own, whose norm must be within this."""
    final = objective.evaluate(best.x).shown()
    refuted = (status == Status.CONVERGED) & ~(final.residual_norm <= tolerance)
    # One call is this one. The other ended the last search, on a point never counted.
    return Ending(final, jnp.where(refuted, int(Status.STALLED), status), extra_evals=2)
