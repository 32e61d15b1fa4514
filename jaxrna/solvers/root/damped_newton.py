"""A few equations: damped Newton's method, with a dense Jacobian.

It and Anderson's method fail on different problems, so `root` tries this one first.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates.output import Function
from jaxrna.solvers.loop import legs
from jaxrna.solvers.loop.driver import (
    RUNNING,
    Ending,
    Shown,
    Solver,
    Start,
    Step,
    Verdict,
    first_status,
)
from jaxrna.solvers.loop.fallback import Attempts
from jaxrna.solvers.loop.legs import Least, Point
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.newton import corrections, iteration
from jaxrna.solvers.newton.corrections import Measurement
from jaxrna.solvers.newton.equation import Equation, Kind
from jaxrna.solvers.newton.linearization import Linearizer
from jaxrna.solvers.root.solver import for_equation
from jaxrna.solvers.solution import Status
from jaxrna.transforms.constraints import Constraints

_LEAST_DAMPING = 1e-7  # Far out on tanh x, the correction is a million times too long.
_MAX_STEPS = 200  # Towards a triple root in float64 it takes about 50.


class _DampedState(NamedTuple):
    newton: iteration.NewtonState
    least: Least
    status: Array


def solver(
    functions: tuple[Function, Linearizer],
    data: tuple[PyTree, Constraints | None],
    limits: Limits,
) -> Solver | Attempts:
    """Finds a root by Newton's method or, if that fails, by Anderson's from the start."""
    (function, linearize), (x0, bounds) = functions, data
    anderson = for_equation(function, (x0, bounds, None), limits)
    if (linearization := linearize()) is None:
        return anderson
    equation, dtype = Equation(Kind.ROOT, function, bounds), tree.real_dtype(x0)

    def start() -> Start:
        aux = legs.blank(x0, lambda: Point(x0, x0, aux=function(x0).aux)).aux
        nan = jnp.full((), jnp.nan, dtype)
        point = Shown(x0, nan, aux=aux)
        newton = iteration.start(corrections.blank(equation, point))
        state = _DampedState(newton, Least(point, nan), jnp.int32(RUNNING))
        return Start(x0, state, point._replace(value=nan))

    def evaluate(x: PyTree, state: _DampedState) -> Measurement:
        return corrections.measure(equation, linearization, x, state.newton.sample, x0)

    def show(_: PyTree, found: Measurement, __: Any) -> Shown:
        return found.trial.sample.point

    def step(_: PyTree, found: Measurement, state: _DampedState, num_steps: Array) -> Step:
        now, is_first = found.trial.sample.point, num_steps == 0
        newton, norm = iteration.update(state.newton, found.trial, x0), now.residual_norm
        least = state.least.after(now, limits, num_steps)
        is_root = newton.is_root & (limits.rtol is None)
        has_failed = ~newton.sample.is_defined | (newton.damping < _LEAST_DAMPING)
        has_failed |= state.newton.is_probing | (num_steps >= _MAX_STEPS)
        is_valid = bounds is None or bounds.is_valid()
        status = first_status(
            (is_first & ~(jnp.isfinite(norm) & is_valid), Status.NON_FINITE),
            (is_root | least.passes, Status.CONVERGED),
            (has_failed, Status.STALLED),
        )
        state = _DampedState(newton, least, status)
        x = iteration.next_point(newton, x0)
        return Step(x, state, status != RUNNING, found.num_evals - 1)

    def checkpoint(x: PyTree, state: _DampedState, *_: Any) -> Verdict:
        newton, least = state.newton, state.least
        is_root = newton.is_root & (limits.rtol is None) & ~least.passes
        best = optax.tree.where(is_root, newton.sample.point, least.point)
        record = best._replace(value=_gain(newton.sample.inverse))
        return Verdict(x, state, record, state.status)

    return Attempts(Solver(start, evaluate, show, step, checkpoint, Ending), anderson)


def _gain(inverse: Any) -> Array:
    """A multiple of the identity that is as large as J⁻¹ is in its weakest direction."""
    sizes = jnp.linalg.norm(inverse.core, axis=1)
    return tree.one_if_zero(jnp.sign(jnp.trace(inverse.core)) * sizes.min())
