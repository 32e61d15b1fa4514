"""The solver for an objective: a descent, its lean step, and the checkpoint."""

import functools

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import checks, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.coordinates import joining
from jaxrna.solvers.coordinates.output import Function, Output
from jaxrna.solvers.loop import accuracy, legs, memory
from jaxrna.solvers.loop.driver import Ending, Solver, Start, Step
from jaxrna.solvers.loop.legs import Point
from jaxrna.solvers.loop.method import Method
from jaxrna.solvers.loop.stopping import Limits
from jaxrna.solvers.minimize import checkpoint, constrained, descent, gradients, line_search
from jaxrna.solvers.minimize.checkpoint import DescentRecord, DescentState
from jaxrna.solvers.minimize.descent import DescentSample, Objective
from jaxrna.transforms import nesting, rna
from jaxrna.transforms.constraints import Constraints


def for_objective(
    function: Function,
    data: tuple[PyTree, Constraints | None],
    limits: Limits,
    *,
    method: optax.GradientTransformation | None,
    precondition: Linear | None,
    needs_aux: bool,
) -> Solver:
    """Finds a minimum.

    Args:
        function: Gives the gradient and the value.
        data: The start, and the bounds and the penalty.
        limits: The user's tolerances.
        method: The user's own method.
        precondition: An approximation of the inverse Hessian.
        needs_aux: Whether someone watches the aux of every point.
    """
    function, (x0, penalty) = functools.partial(checked, function), data
    if method is None and precondition is None:
        function, x0, penalty = joining.joined(function, x0, penalty)
    wrapped = nesting.wrap(method or rna.rna(memory.default_size(x0), rescale=True))
    if precondition is not None:
        wrapped = constrained.preconditioned(wrapped, precondition, x0)
    objective = Objective(
        functools.partial(point_of, function), gradients.value_function(function)
    )
    if penalty is None:
        chosen = descent.unconstrained(objective, wrapped, x0)
    else:
        chosen = constrained.descent(objective, wrapped, x0, penalty)
    # A line search does not keep the aux of its points.
    may_reuse = method is not None and penalty is None and not needs_aux
    if reuses := may_reuse and line_search.ends(wrapped, x0):
        chosen = line_search.reusing_gradients(objective, chosen)

    def start() -> Start:
        inner = chosen.init()
        blank = legs.blank(x0, lambda: chosen.evaluate(x0, inner).point)
        state, record = checkpoint.start(blank, inner)
        if penalty is not None:
            state = state._replace(is_level=jax.tree.map(lambda x: x != x, tree.zeros(x0)))
        return Start(x0, state, record)

    def finish(record: DescentRecord, status: Array) -> Ending:
        best = record.best.shown(record.norm)
        if not reuses:
            return Ending(best, status)
        noise = accuracy.small_residual(x0) * record.first.norm
        tolerance = limits.as_good_as(best.residual_norm, record.first.norm, noise)
        return line_search.confirmed(objective, best, status, tolerance)

    return Solver(
        start=start,
        evaluate=lambda x, state: chosen.evaluate(x, state.method),
        show=lambda x, sample, _: sample.point.shown(),
        step=functools.partial(_step, chosen, penalty),
        checkpoint=functools.partial(checkpoint.checkpoint, x0, limits, method is None),
        finish=finish,
    )


def checked(function: Function, x: PyTree) -> Output:
    """The output, in the dtypes of x. It raises if the output does not fit."""
    gradient, value, aux = function(x)
    gradient = checks.cast_like("The gradient", gradient, "x0", x)
    return Output(gradient, checks.real_scalar(value), aux)


def point_of(function: Function, x: PyTree) -> Point:
    """Evaluates the objective. The residual is the direction of steepest ascent."""
    gradient, value, aux = function(x)
    return Point(x, optax.tree.conj(gradient), value, aux)


def _step(
    chosen: Method,
    penalty: Constraints | None,
    x: PyTree,
    sample: DescentSample,
    state: DescentState,
    num_steps: Array,
) -> Step:
    """One update of the method. The leg keeps the point if it is the best so far."""
    point, leg, is_level = sample.point, state.leg, state.is_level
    new = chosen.update(x, sample, state.method)

    norm, size = tree.norms(point.residual, x, scales=jnp.stack([leg.scale, leg.scale]))
    is_finite = jnp.isfinite(norm) & jnp.isfinite(size) & jnp.isfinite(point.value)
    is_low = tree.widen(point.value) <= state.ceiling
    passes = is_finite & is_low & (norm <= leg.tolerance)
    is_better = checkpoint.is_lower(point.value, norm, leg.best.value, leg.norm)
    is_better = passes | (is_finite & (is_better | ~leg.has_point))
    norm = jnp.where(is_finite, norm, jnp.inf)
    leg, is_over = leg.after(point, norm, num_steps, is_better=is_better, passes=passes)
    if penalty is not None and sample.smooth is not None:
        here = constrained.level_on_bounds(penalty.box, sample.smooth)
        is_level = optax.tree.where(is_better, here, is_level)
    state = state._replace(method=new.state, leg=leg, is_level=is_level)
    return Step(new.x, state, is_over, new.extra_evals)
