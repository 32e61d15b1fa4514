"""Derivatives of a solution, from the equation that it solves.

If r(x, θ) = 0, then ∂r/∂x · dx = -∂r/∂θ · dθ. No step of the solver is differentiated
or stored.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrna._internal import checks, flags, products, staging, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates.output import Output
from jaxrna.solvers.loop import stopping
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.newton import active_set, inverses
from jaxrna.solvers.newton.equation import Equation, Kind
from jaxrna.solvers.solution import Solution, Status


def differentiable(
    found: Solution,
    equation: Equation,
    x0: PyTree,
    limits: Limits,
    adjoint_steps: ArrayLike | None = None,
) -> Solution:
    """Gives `x`, `value` and `aux` of a detached solution their derivatives.

    Unlike `lax.custom_root`, this traces the linear solver only if it is needed.
    """
    if equation.kind is Kind.MINIMUM and equation.constraints is not None:
        reduced = Partial(
            active_set.reduced, equation.evaluate, equation.constraints, found.x
        )
        found = dataclasses.replace(found, aux=(found.x, found.aux))
        found = differentiable(
            found, Equation(Kind.MINIMUM, reduced), x0, limits, adjoint_steps
        )
        return dataclasses.replace(found, x=found.aux[0], aux=found.aux[1])
    start = x0 if inverses.sees_the_start(equation, x0, adjoint_steps) else None
    if checks.is_concrete(equation.evaluate, start):
        return found
    settings = equation._replace(evaluate=None), limits, adjoint_steps, found.status
    x, value, aux = _root(
        staging.hold(equation.evaluate, trace_numbers=True),
        start,
        staging.hold(staging.detach(settings)),
        (found.x, found.value, found.aux),
    )
    return dataclasses.replace(found, x=x, value=value, aux=aux)


@jax.custom_jvp
def _root(evaluate: PyTree, start: PyTree, settings: PyTree, known: PyTree) -> PyTree:
    del evaluate, start, settings
    return known


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    # The function's own rules for derivatives are traced only now.
    return flags.under(products.full_precision(), _tangents)(primals, tangents)


def _tangents(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    x, value, aux = known = _root(*primals)
    equation, limits, adjoint_steps, status = staging.release(staging.detach(primals[2]))
    leaves, structure = jax.tree.flatten(primals[0])
    changes = dict(enumerate(jax.tree.leaves(tangents[0])))
    changes = {i: t for i, t in changes.items() if not isinstance(t, SymbolicZero)}
    parameters = {i: leaves[i] for i in changes}

    def evaluate(parameters: dict[int, Any], x: PyTree) -> Output:
        merged = (parameters.get(i, leaf) for i, leaf in enumerate(leaves))
        return staging.release(structure.unflatten(merged))(x)

    def residual(parameters: dict[int, Any], x: PyTree) -> PyTree:
        return evaluate(parameters, x).vector

    direct = jax.jvp(lambda p: evaluate(p, x), (parameters,), (changes,))[1]
    start = _start_tangent(tangents[1], x, status)
    task = inverses.Task(equation, residual, parameters, x, limits, adjoint_steps)
    dx = inverses.solved(task, tree.combine((-1, direct.vector)), start)
    # At a minimum the value does not move with x, so its derivative needs no solve.
    is_minimum = equation.kind is Kind.MINIMUM
    d_value = direct.value.astype(value.dtype) if is_minimum else None
    if adjoint_steps is None:
        has_failed, causes = _has_failed(status, limits), (changes, start)
        dx, d_value = (_nan_if(has_failed, causes, d) for d in (dx, d_value))

    def rest(parameters: dict[int, Any], x: PyTree) -> tuple[Any, Any]:
        output = evaluate(parameters, x)
        if value is None or is_minimum:
            return None, output.aux
        return output.value.astype(value.dtype), output.aux

    if not jax.tree.leaves((aux, None if is_minimum else value)):
        return known, (dx, d_value, aux)
    other, d_aux = jax.jvp(rest, (parameters, x), (changes, dx))[1]
    return known, (dx, d_value if is_minimum else other, d_aux)


def _start_tangent(tangent: PyTree, x: PyTree, status: Array) -> PyTree:
    """None if the start is constant. It counts for nothing in a run that was cut short."""
    if all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangent)):
        return None
    is_cut_short = (status == Status.MAX_STEPS) | (status == Status.STOPPED)

    def kept(t: Any, x: Array) -> Array:
        return 0 * x if isinstance(t, SymbolicZero) else jnp.where(is_cut_short, 0, t)

    return jax.tree.map(kept, tangent, tree.zeros(x))


def _has_failed(status: Array, limits: Limits) -> Array:
    """A small `max_steps` is a budget, as in training, and its best point will do."""
    ran_out = (status == Status.MAX_STEPS) & jnp.greater_equal(
        limits.max_steps, stopping.MAX_STEPS
    )
    return ran_out | (status == Status.STALLED) | (status == Status.NON_FINITE)


def _nan_if(has_failed: Array, causes: PyTree, tangent: PyTree) -> PyTree:
    """The tangent, or NaN after a failure, unless all its `causes` are zero.

    Likewise, in reverse, unless the cotangent is zero. A product with NaN could not tell,
    but the `solve` of a linear system may be any function, so this solves the identity.
    """
    if tangent is None:
        return None
    signals = [tree.widen(t.real).sum() for t in jax.tree.leaves(causes)]

    def spoiled(x: PyTree, is_moved: Array) -> PyTree:
        return jax.tree.map(lambda x: jnp.where(has_failed & is_moved, jnp.nan, x), x)

    def forward(_: Any, pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        # Apart, since JAX cannot stack a batch on an explicit mesh with what it shares.
        is_moved = (tree.max_abs(pair[0]) != 0) | (tree.max_abs(pair[1]) != 0)
        return spoiled(pair[0], is_moved), pair[1]

    def backward(_: Any, pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return pair[0], spoiled(pair[1], tree.max_abs(pair[0]) != 0)

    return inverses.on_pairs(lambda x: x, (tangent, signals), forward, backward)
