"""Newton's correction confirms, corrects or refuses the answer that the loop has found.

The loop estimates the error from the directions in which it has moved. The error of a warm
start lies in the others, and J⁻¹r finds it there.

    small                                       success
    large, and shrinks until it is small        success, at the last point
    large, and does not shrink                  STALLED
    large, where J may have a null space        STALLED, and x stays
    not defined                                 the loop's verdict, unless it is refuted
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import axes, staging, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.loop import accuracy, batching
from jaxrna.solvers.loop.driver import Shown
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.newton import corrections, dense, iteration, krylov
from jaxrna.solvers.newton.equation import Equation, Kind
from jaxrna.solvers.newton.linearization import Linearizer, linearizer
from jaxrna.solvers.solution import Solution, Status

# Each correction at a quartic minimum is two thirds of the last. A Krylov solve costs more.
_MAX_CORRECTIONS, _MAX_KRYLOV_CORRECTIONS = 30, 8
_LEAST_DAMPING = 1 / 16  # For a peak whose height is off by half.
_MAX_RESCUE = 0.5  # Of its size. A run that has stalled further out may have no answer.


class _Check(NamedTuple):
    newton: iteration.State
    is_running: Array
    is_right: Array
    num_evals: Array


def judged(found: Solution, equation: Equation, x0: PyTree, limits: Limits) -> Solution:
    """The solution with its final status, unless a tolerance of the user's has decided."""
    if limits.rtol is not None or tree.dimension(x0) == 0:
        return found
    point = Shown(found.x, found.residual_norm, found.value, found.aux)
    data = staging.detach((point, found.status, found.num_evals, x0, limits.atol))
    parts = staging.detach(
        {"equation": equation, "linearize": linearizer(equation.evaluate, x0)}
    )
    point, status, num_evals = _judged(*data, **parts)
    return dataclasses.replace(found, **point._asdict(), status=status, num_evals=num_evals)


@staging.compiled
def _judged(
    point: Shown,
    status: Array,
    num_evals: Array,
    x0: PyTree,
    atol: Array,
    *,
    equation: Equation,
    linearize: Linearizer,
) -> tuple[Shown, Array, Array]:
    linearization, is_dense = linearize(), dense.suits(x0)
    if linearization is None or (
        linearization.is_adjoint and not (is_dense or equation.is_hermitian)
    ):
        return point, status, num_evals
    may_move = is_dense or not equation.kind.may_conserve
    most = (_MAX_CORRECTIONS if is_dense else _MAX_KRYLOV_CORRECTIONS) if may_move else 1
    small, budget = accuracy.correction_limits(x0).small, krylov.budget(equation, num_evals)
    has_passed = status == Status.CONVERGED
    is_within = point.residual_norm <= Limits(atol=atol).tolerance(point.residual_norm)
    is_due = (has_passed & ~is_within) | ((status == Status.STALLED) & may_move)

    def correct(count: Array, old: _Check) -> _Check:
        x = iteration.next_point(old.newton, x0)
        trial, is_refuted, cost = corrections.measure(
            equation, linearization, x, old.newton.sample, x0, budget
        )
        trial = optax.tree.cast_like(trial, trial._replace(sample=old.newton.sample))
        newton = iteration.update(old.newton, trial, x0, equation.kind is Kind.MINIMUM)
        is_defined = newton.sample.is_defined
        # A run that has stalled needs a proof. One that has passed needs only no objection.
        is_right = jnp.where(
            has_passed, (newton.error <= small) | ~is_defined, newton.is_root
        )
        is_right &= ~is_refuted | (count > 0) & ~trial.sample.is_defined
        is_hopeless = ~has_passed & (count == 0) & ~(newton.error < _MAX_RESCUE)
        is_hopeless |= ~is_defined | (newton.damping < _LEAST_DAMPING) | (count + 1 >= most)
        is_hopeless |= is_refuted & (count == 0)
        new = _Check(newton, ~is_right & ~is_hopeless, is_right, old.num_evals + cost)
        return optax.tree.where(axes.true_unless_batched(old.is_running), new, old)

    newton = iteration.start(corrections.blank(equation, point))
    first = _Check(newton, is_due, has_passed, num_evals)
    first = axes.vary(first, axes.varying_in((equation, linearization, x0)))
    _, last = batching.while_loop(lambda c: c.is_running, correct, jnp.int32(0), first)

    verdict = jnp.where(last.is_right, int(Status.CONVERGED), int(Status.STALLED))
    status = jnp.where(is_due, verdict, status).astype(status.dtype)
    moved = last.newton.sample.point
    has_moved = tree.max_abs(optax.tree.sub(moved.x, point.x)) > 0
    takes = has_moved & (last.is_right | _is_better(moved, point, equation.kind))
    return optax.tree.where(takes, moved, point), status, last.num_evals


def _is_better(new: Shown, old: Shown, kind: Kind) -> Array:
    """As a failed solve ranks its points."""
    if kind is Kind.MINIMUM:
        return new.value < old.value
    return new.residual_norm < old.residual_norm
