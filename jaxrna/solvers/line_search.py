"""Saving an evaluation a step, for a method that ends in optax's zoom line search."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import reporting
from jaxrna.solvers.loop.problem import Evaluation, Problem
from jaxrna.solvers.solution import Solution, Status


def _final_search(state: optax.OptState) -> Any:
    """The line search that ends a chain, and so has evaluated the next point already."""
    while type(state) is tuple and state:
        state = state[-1]
    return state if isinstance(state, optax.ScaleByZoomLinesearchState) else None


def reusing_gradients(problem: Problem) -> Problem:
    """Takes each gradient from the line search, then checks the answer with one more."""
    search = _final_search(jax.eval_shape(problem.method.init, problem.start))
    if search is None:
        return problem

    def evaluate(x: PyTree) -> Evaluation:
        found = problem.evaluate(x)
        return Evaluation(found.residual, found.value.astype(search.value.dtype))

    def reuse(_: PyTree, state: optax.OptState) -> Evaluation:
        search = _final_search(state)
        return Evaluation(optax.tree.conj(search.grad), search.value)

    def finish(solution: Solution, tolerance: Array) -> Solution:
        final = problem.evaluate(solution.x)
        norm = tree.norm(final.residual)
        refuted = solution.success & ~(norm <= tolerance)
        return dataclasses.replace(
            reporting.with_evals(solution, after=1),
            value=tree.widen(final.value),
            aux=final.aux,
            residual_norm=norm,
            status=jnp.where(refuted, int(Status.STALLED), solution.status),
        )

    return problem._replace(
        evaluate=evaluate, evaluate_next=reuse, evals_per_step=0, finish=finish
    )
