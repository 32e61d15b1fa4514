"""Saving an evaluation a step, for a method that ends in optax's zoom line search."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers import descent
from jaxrna.solvers.descent import Objective
from jaxrna.solvers.loop import reporting
from jaxrna.solvers.loop.solver import Measurement, Solver, Step
from jaxrna.solvers.solution import Solution, Status


def _final_search(state: optax.OptState) -> Any:
    """The line search that ends a chain, and so has evaluated the next point already."""
    while type(state) is tuple and state:
        state = state[-1]
    return state if isinstance(state, optax.ScaleByZoomLinesearchState) else None


def _with_final_search(state: Any, search: optax.OptState) -> optax.OptState:
    if type(state) is not tuple:
        return search
    return *state[:-1], _with_final_search(state[-1], search)


def reusing_gradients(
    objective: Objective, method: optax.GradientTransformation, x0: PyTree
) -> Solver:
    """Takes each gradient from the line search, then checks the answer with one more."""
    plain = descent.solver(objective, method, x0)
    if _final_search(jax.eval_shape(method.init, x0)) is None:
        return plain

    def start() -> Step:
        state, found = method.init(x0), objective.evaluate(x0)
        search = _final_search(state)
        search = search._replace(
            value=found.value.astype(search.value.dtype),
            grad=optax.tree.conj(found.residual),
        )
        return Step(x0, _with_final_search(state, search))

    def step(x: PyTree, state: Any, found: Measurement, steps_left: Array) -> Step:
        new = plain.step(x, state, found, steps_left)
        return new._replace(num_evals=new.num_evals - 1)

    def measure(_: PyTree, state: optax.OptState) -> Measurement:
        search = _final_search(state)
        return Measurement(optax.tree.conj(search.grad), search.value)

    def finish(solution: Solution, tolerance: Array) -> Solution:
        final = objective.evaluate(solution.x)
        norm = tree.norm(final.residual)
        refuted = solution.success & ~(norm <= tolerance)
        return dataclasses.replace(
            reporting.with_evals(solution, after=1),
            value=tree.widen(final.value),
            aux=final.aux,
            residual_norm=norm,
            status=jnp.where(refuted, int(Status.STALLED), solution.status),
        )

    return Solver(plain.kind, start, step, measure, finish)
