"""Solving for many small leaves as one vector, since a step has kernels for each leaf."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.packing import Packed, unpacked
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop.solver import Measurement, Solver
from jaxrna.solvers.solution import Solution

_MAX_JOINED_SIZE = 4096  # Beyond this, a leaf's arithmetic costs more than its kernels.


def joiner(x0: PyTree) -> Callable[[PyTree], PyTree]:
    """Packs trees like `x0`, if that pays. `packing.unpacked` undoes it."""
    num_small = sum(leaf.size <= _MAX_JOINED_SIZE for leaf in jax.tree.leaves(x0))
    # On several devices a leaf may be sharded, unknown to its type, and would be gathered.
    if num_small <= tree.MANY_LEAVES or jax.device_count() > 1:
        return lambda x: x
    return lambda x: Packed.of(x, _MAX_JOINED_SIZE)


def showing_apart(solver: Solver) -> Solver:
    """A solver whose points may be packed, made to show and return the user's tree."""

    def measure(x: PyTree, state: Any) -> Measurement:
        return solver.measure(x, state)._replace(shown={"x": unpacked(x)})

    def finish(solution: Solution, tolerance: Array) -> Solution:
        solution = solver.finish(solution, tolerance)
        return dataclasses.replace(solution, x=unpacked(solution.x))

    return solver._replace(measure=measure, finish=finish)
