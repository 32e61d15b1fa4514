"""Saving an evaluation a step, for a method that ends in optax's zoom line search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import axes
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.driver import Ending, Shown
from jaxrna.solvers.loop.legs import Point
from jaxrna.solvers.minimize import descent
from jaxrna.solvers.minimize.descent import Descent, Objective, Sample, Update
from jaxrna.solvers.solution import Status


class _State(NamedTuple):
    method: optax.OptState
    has_searched: Array  # It is the same throughout a batch, so a branch on it stays one.


def _final_search(state: optax.OptState) -> Any:
    """The line search that ends a chain, and so has evaluated the next point already."""
    while type(state) is tuple and state:
        state = state[-1]
    return state if isinstance(state, optax.ScaleByZoomLinesearchState) else None


def reusing_gradients(
    objective: Objective, method: optax.GradientTransformationExtraArgs, x0: PyTree
) -> Descent:
    """Takes each gradient from the line search, then checks the answer with one more."""
    plain = descent.unconstrained(objective, method, x0)
    if _final_search(jax.eval_shape(method.init, x0)) is None:
        return plain

    def evaluate(x: PyTree, state: _State) -> Sample:
        search, names = _final_search(state.method), axes.varying_in(x)
        known = optax.tree.conj(search.grad), search.value

        def afresh() -> tuple[PyTree, Array]:
            point = objective.evaluate(x)
            return axes.vary(
                (point.residual, point.value.astype(search.value.dtype)), names
            )

        parts = lax.cond(state.has_searched, lambda: axes.vary(known, names), afresh)
        return Sample(Point(x, *parts))

    def update(sample: Sample, state: _State) -> Update:
        # The search ends on the next point, which the loop will count.
        x, inner, num_evals = plain.update(sample, state.method)
        return Update(x, _State(inner, jnp.ones((), bool)), num_evals - 1)

    def finish(best: Shown, status: Array, tolerance: Array) -> Ending:
        final = objective.evaluate(best.x).shown()
        refuted = (status == Status.CONVERGED) & ~(final.residual_norm <= tolerance)
        # One call is this one. The other ended the last search, on a point never counted.
        return Ending(final, jnp.where(refuted, int(Status.STALLED), status), extra_evals=2)

    return Descent(
        lambda: _State(plain.init(), jnp.zeros((), bool)), evaluate, update, finish
    )
