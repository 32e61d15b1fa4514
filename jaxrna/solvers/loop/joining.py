"""Solving for many small leaves as one vector, since a step has kernels for each leaf."""

import dataclasses

import jax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.packing import Packed, unpacked
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.problem import Evaluation, Problem
from jaxrna.solvers.solution import Solution

_MAX_JOINED_SIZE = 4096  # Beyond this, a leaf's arithmetic costs more than its kernels.


def small_leaves(problem: Problem) -> Problem:
    """The same problem on fewer leaves. Its method must treat all unknowns alike."""
    sizes = [leaf.size for leaf in jax.tree.leaves(problem.start)]
    num_small = sum(size <= _MAX_JOINED_SIZE for size in sizes)
    # On several devices a leaf may be sharded, unknown to its type, and would be gathered.
    if num_small <= tree.MANY_LEAVES or jax.device_count() > 1:
        return problem

    def join(x: PyTree) -> Packed:
        return Packed.of(x, _MAX_JOINED_SIZE)

    def evaluate(x: Packed) -> Evaluation:
        found = problem.evaluate(x.unpack())
        return found._replace(residual=join(found.residual))

    def finish(solution: Solution, tolerance: Array) -> Solution:
        apart = dataclasses.replace(solution, x=unpacked(solution.x))
        return problem.finish(apart, tolerance)

    return problem._replace(
        start=join(problem.start),
        evaluate=evaluate,
        show=lambda now: problem.show(now._replace(x=unpacked(now.x))),
        finish=finish,
    )
