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
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import axes, control, staging, tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates import joining
from jaxrna.solvers.loop import accuracy, batching
from jaxrna.solvers.loop.driver import Shown
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.newton import corrections, dense, iteration, krylov
from jaxrna.solvers.newton.corrections import Measurement
from jaxrna.solvers.newton.equation import Equation, Kind
from jaxrna.solvers.newton.iteration import NewtonSample
from jaxrna.solvers.newton.linearization import Linearization, Linearizer, linearizer
from jaxrna.solvers.solution import Solution, Status

# Each correction at a quartic minimum is two thirds of the last. A Krylov solve costs more.
_MAX_CORRECTIONS, _MAX_KRYLOV_CORRECTIONS = 30, 8
_LEAST_DAMPING = 1 / 16  # For a peak whose height is off by half.
_MAX_RESCUE = 0.5  # Of its size. A run that has stalled further out may have no answer.


class _Result(NamedTuple):
    point: Shown
    status: Array
    num_evals: Array


class _Check(NamedTuple):
    newton: iteration.NewtonState
    is_running: Array
    is_right: Array
    num_evals: Array


def judged(found: Solution, equation: Equation, x0: PyTree, limits: Limits) -> Solution:
    """The solution with its final status, unless a tolerance of the user's has decided."""
    if limits.rtol is not None or tree.dimension(x0) == 0:
        return found
    point = Shown(found.x, found.residual_norm, found.value, found.aux)
    data = staging.detach((_Result(point, found.status, found.num_evals), x0, limits.atol))
    parts = staging.detach(
        {"equation": equation, "linearize": linearizer(equation.evaluate, x0)}
    )
    point, status, num_evals = _judged(*data, **parts)
    return dataclasses.replace(found, **point._asdict(), status=status, num_evals=num_evals)


@staging.compiled
def _judged(
    found: _Result, x0: PyTree, atol: Array, *, equation: Equation, linearize: Linearizer
) -> _Result:
    linearization = linearize()
    if linearization is None or (
        linearization.is_adjoint and not (dense.suits(x0) or equation.is_hermitian)
    ):
        return found
    _, start, constraints = joining.joined(equation.evaluate, x0, equation.constraints)
    if start is x0 or equation.precondition is not None:
        return _verdict(found, x0, atol, equation, linearization)
    found = found._replace(point=found.point._replace(x=start.pack_alike(found.point.x)))
    equation = equation._replace(constraints=constraints)
    found = _verdict(found, start, atol, equation, linearization.packed_as(start))
    return found._replace(point=found.point._replace(x=found.point.x.unpack()))


def _verdict(
    found: _Result,
    x0: PyTree,
    atol: Array,
    equation: Equation,
    linearization: Linearization,
) -> _Result:
    found, is_dense = control.marked(found, (found, x0)), dense.suits(x0)
    norm = found.point.residual_norm
    is_due = (found.status == Status.CONVERGED) & ~(
        norm <= Limits(atol=atol).tolerance(norm)
    )

    def measure(x: PyTree, last: NewtonSample, is_wanted: Array) -> Measurement:
        budget = jnp.where(is_wanted, krylov.budget(equation, found.num_evals), 0)
        return corrections.measure(equation, linearization, x, last, x0, budget)

    if is_dense:  # A Krylov solve may miss a direction, so it never rescues a run.
        is_due |= found.status == Status.STALLED
    if is_dense or not equation.kind.may_conserve:
        return _corrected(found, is_due, measure, equation, x0)
    # A step along a null space would change what the map conserves, so this only refuses.
    trial, _, cost = measure(
        found.point.x, corrections.blank(equation, found.point), is_due
    )
    is_large = (
        iteration.error_of(trial.sample, x0) > accuracy.correction_limits(x0).tolerable
    )
    is_refused = is_due & trial.sample.is_defined & is_large
    status = jnp.where(is_refused, int(Status.STALLED), found.status)
    return _Result(found.point, status, found.num_evals + jnp.where(is_due, cost, 0))


def _corrected(
    found: _Result,
    is_due: Array,
    measure: Callable[[PyTree, NewtonSample, Array], Measurement],
    equation: Equation,
    x0: PyTree,
) -> _Result:
    """Takes Newton's steps from the loop's point, until they give a verdict."""
    point, has_passed = found.point, found.status == Status.CONVERGED
    most = _MAX_CORRECTIONS if dense.suits(x0) else _MAX_KRYLOV_CORRECTIONS
    small = accuracy.correction_limits(x0).small

    def correct(count: Array, old: _Check) -> _Check:
        x, is_first = iteration.next_point(old.newton, x0), count == 0
        trial, is_refuted, cost = measure(x, old.newton.sample, old.is_running)
        like: PyTree = trial._replace(sample=old.newton.sample)
        trial = optax.tree.cast_like(trial, like)
        newton = iteration.update(old.newton, trial, x0, equation.kind is Kind.MINIMUM)
        is_defined = newton.sample.is_defined
        is_refuted &= is_first | trial.sample.is_defined
        # A run that has stalled needs a proof. One that has passed needs only no objection.
        is_small = (newton.error <= small) & ~newton.hides_entries
        is_right = newton.is_root | (has_passed & (is_small | ~is_defined))
        is_over = is_right | is_refuted | ~is_defined | (count + 1 >= most)
        is_over |= newton.damping < _LEAST_DAMPING
        is_over |= ~has_passed & is_first & ~(newton.error < _MAX_RESCUE)
        new = _Check(newton, ~is_over, is_right & ~is_refuted, old.num_evals + cost)
        return optax.tree.where(axes.true_unless_batched(old.is_running), new, old)

    newton = iteration.start(corrections.blank(equation, point))
    first = _Check(newton, is_due, has_passed, found.num_evals)
    _, last = batching.while_loop(lambda c: c.is_running, correct, jnp.int32(0), first)

    verdict = jnp.where(last.is_right, int(Status.CONVERGED), int(Status.STALLED))
    status = jnp.where(is_due, verdict, found.status).astype(found.status.dtype)
    moved = last.newton.sample.point
    has_moved = tree.max_abs(optax.tree.sub(moved.x, point.x)) > 0
    takes = has_moved & (last.is_right | _is_better(moved, point, equation.kind))
    return _Result(optax.tree.where(takes, moved, point), status, last.num_evals)


def _is_better(new: Shown, old: Shown, kind: Kind) -> Array:
    """As a failed solve ranks its points."""
    if kind is Kind.MINIMUM:
        return new.value < old.value
    return new.residual_norm < old.residual_norm
