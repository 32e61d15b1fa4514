"""Which iteration solves a system."""

from typing import Any

from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.linear import bicgstab, chebyshev, conjugate_gradients, richardson
from jaxrna.solvers.linear.system import System
from jaxrna.solvers.loop import ellipse
from jaxrna.solvers.loop.driver import Solver
from jaxrna.solvers.loop.stopping import Limits

Bounds = tuple[Any, Any] | None


def build(
    functions: tuple[Linear, Linear | None],
    data: tuple[PyTree, PyTree, Bounds],
    limits: Limits,
    *,
    hermitian: bool,
    stride: int | None = None,
    is_of_map: bool = False,
) -> Solver:
    """The solver for an operator and its preconditioner, and for b, x0 and the bounds."""
    (operator, precondition), (b, x0, bounds) = functions, data
    system = System.of(
        operator, b, limits, x0=x0, precondition=precondition, is_of_map=is_of_map
    )
    if hermitian and bounds is not None and stride is None:
        return chebyshev.solver(system, bounds)
    if hermitian:
        return conjugate_gradients.solver(system, stride, bounds)
    if stride is None and not ellipse.pays(lambda v: system.precondition(operator(v)), b):
        return bicgstab.solver(system)
    return richardson.solver(system, stride, bounds and 2 / (bounds[0] + bounds[1]))
