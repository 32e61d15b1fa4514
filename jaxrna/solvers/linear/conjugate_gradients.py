"""Conjugate gradients, around a Chebyshev polynomial where that pays.

If the operator is as cheap as a stencil, the inner products and updates of CG cost more
than it does. A polynomial preconditioner of degree k takes few more products in all, and
a k-th of the rest. It needs only the top of the spectrum, which the first steps find.

The iteration runs in cycles, on a residual that it updates. After each cycle the loop
checks the true one, and if rounding has parted the two, the iteration restarts from it.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import axes, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.linear.system import System, Target
from jaxrna.solvers.loop import rounds
from jaxrna.solvers.loop.solver import Measurement, Residual, Solver, Step
from jaxrna.spectral.preconditioner import chebyshev_steps

_CYCLE = 64  # Iterations between checks, each of which costs about five of them.
_FIRST_CYCLE = 16  # Plain iterations that are enough to find the top of the spectrum.
_DEGREE = 17  # Odd, so that it is positive definite even if the top was missed.
# Its interval starts at this share of top / degree². Then it takes about 8% more products
# than plain CG on an ill-conditioned system. A smaller share would slow the others.
_LOWER_SHARE = 0.5
# The polynomial pays only if an inner product reads a long vector, and the operator costs
# less than about so many multiplications for each entry.
_MIN_SIZE = 1024
_MAX_COST = 16
# It gains nothing on a system that the first cycle has brought down by this much.
_FAST_FALL = 0.01
# Nor where a few eigenvalues stand far above the rest, as with a penalty. If they fill
# [0, top], the pivots of CG tend to top / 4. Their geometric mean must reach this share.
_MIN_PIVOT = 1 / 12
_MAX_TOP = 4  # The polynomial maps its interval below 2, so it has missed an eigenvalue.


class _Run(NamedTuple):
    """CG on Ae = r from e = 0, where r is a residual scaled to norm 1."""

    k: Array  # The iterations so far.
    error: PyTree
    residual: PyTree
    direction: PyTree
    rho: Array  # rᴴMr
    pivot: Array  # 1 / α, which is positive unless the iteration has broken down.
    norm: Array  # Of the residual, with the target's weights.
    # The residual of CG may rise for many steps. That of a mean of its iterates, with the
    # weights 1 / norm², only falls. So the mean is returned if the run is cut short.
    mean: PyTree
    total_weight: Array
    top: Array  # A bound on the eigenvalues that the run has met.
    log_pivots: Array


class _Cycle(NamedTuple):
    error: PyTree  # These two are the run's at the start of the cycle.
    residual: PyTree
    target: Target
    aim: Array  # It ends when the run's norm reaches this, or its count reaches `end`.
    end: Array
    is_over: Array


class _State(NamedTuple):
    run: _Run
    origin: PyTree  # x is origin - scale * run.error.
    scale: Array
    restart_norm: Array  # At the last restart that rounding forced.
    upper: Array  # For the polynomial.
    condition: Array  # The largest condition number that a cycle has shown.
    in_polynomial: Array
    cycle: _Cycle
    num_unshown: Array  # Steps of the last iteration that a trace has yet to see.
    gave_up: Array


def solver(
    system: System, stride: int | None, bounds: tuple[Any, Any] | None, each_step: bool
) -> Solver:
    """Solves a Hermitian positive definite system.

    Args:
        system: The system.
        stride: The degree of the polynomial, or None to choose by the operator's cost.
        bounds: Those of the spectrum, if they are known.
        each_step: Whether the loop must see every step. The iterates are the same.
    """
    degree = _degree(system) if stride is None else stride
    dtype = tree.real_dtype(system.b)
    lower, upper = (tree.as_real(end, dtype) for end in bounds or (0, 0))

    def pays(run: _Run) -> Array:
        is_ready = (run.k >= _FIRST_CYCLE) & (run.pivot > 0)
        if stride is not None:
            return is_ready
        pivot = jnp.exp(run.log_pivots / run.k.astype(dtype))
        is_slow = tree.norm(run.residual) > _FAST_FALL
        return is_ready & is_slow & (pivot > _MIN_PIVOT * run.top)

    def begin(x: PyTree, state: _State, residual: PyTree, steps_left: Array) -> _State:
        """Goes on with the run, or restarts it, or gives up."""
        run, was = state.run, state.in_polynomial
        target = system.target(x, residual, state.condition)
        norm = target.norm_of(tree.combine((state.scale, run.residual)))
        has_drifted = ~(target.norm_of(residual) <= 2 * norm) & (run.k > 0)
        is_broken = ~(run.pivot > 0) | (was & (run.top > _MAX_TOP))
        in_polynomial = jnp.zeros((), bool)
        if degree > 1:
            in_polynomial = jnp.where(was, ~is_broken, pays(run)) & (steps_left >= degree)
        gave_up = state.gave_up | jnp.isnan(target.reduction) | (is_broken & ~was)
        gave_up |= has_drifted & ~is_broken & ~(target.norm < state.restart_norm / 2)
        state = state._replace(
            restart_norm=jnp.where(
                has_drifted & ~is_broken, target.norm, state.restart_norm
            ),
            upper=jnp.where(
                was | (bounds is not None), state.upper, state.upper.clip(run.top)
            ),
            in_polynomial=in_polynomial,
            gave_up=gave_up,
        )
        restarts = has_drifted | (in_polynomial != was) | (run.k == 0) | gave_up
        state = optax.tree.where(restarts, _restarted(state, x, residual), state)

        target = target._replace(weights=tree.combine((state.scale, target.weights)))
        run = state.run._replace(norm=target.norm_of(state.run.residual))
        is_first = (run.k == 0) & ~in_polynomial & (degree > 1)
        length = jnp.where(gave_up, 0, jnp.where(is_first, _FIRST_CYCLE, _CYCLE))
        length = jnp.minimum(length, steps_left // jnp.where(in_polynomial, degree, 1))
        aim = run.norm * jnp.minimum(target.reduction, 0.5)
        cycle = _Cycle(
            run.error, run.residual, target, aim, run.k + length, jnp.zeros((), bool)
        )
        return state._replace(run=run, cycle=cycle)

    def advance(state: _State, end: Array) -> _Run:
        """Iterates until the cycle is over, or the count reaches `end`."""

        def repeat(precondition: Linear, is_chosen: Array, run: _Run) -> _Run:
            return lax.while_loop(
                lambda run: is_chosen & (run.k < end) & _goes_on(state, run),
                functools.partial(
                    _iterate, system.operator, precondition, state.cycle.target
                ),
                axes.vary(run, axes.varying_in(state)),
            )

        run = repeat(system.precondition, ~state.in_polynomial, state.run)
        if degree == 1:
            return run
        ends = jnp.maximum(lower, _LOWER_SHARE * state.upper / degree**2), state.upper
        polynomial = chebyshev_steps(system.operator, *ends, degree, system.precondition)
        return repeat(polynomial, state.in_polynomial, run)

    def step(x: PyTree, state: _State, found: Measurement, steps_left: Array) -> Step:
        begun = begin(x, state, found.residual, steps_left)
        state = optax.tree.where(_is_checked(state), begun, state) if each_step else begun
        count, is_waiting = state.run.k, state.num_unshown > 0
        run = advance(
            state, count + jnp.int32(~is_waiting) if each_step else state.cycle.end
        )

        products = (run.k - count) * jnp.where(state.in_polynomial, degree, 1)
        cycle = state.cycle._replace(is_over=~_goes_on(state, run))
        shown = system.condition(
            *optax.tree.sub((run.error, cycle.residual), (cycle.error, run.residual))
        )
        shown = jnp.where(cycle.is_over & (run.pivot > 0), shown, 0)
        state = state._replace(
            run=run, cycle=cycle, condition=jnp.fmax(state.condition, shown)
        )
        if each_step:
            unshown = state.num_unshown + products
            state = state._replace(num_unshown=jnp.maximum(unshown - 1, 0))
            products = jnp.minimum(unshown, 1)
        is_cut_short = (products >= steps_left) & (run.norm > cycle.aim) | ~(run.pivot > 0)
        error = optax.tree.where(is_cut_short, run.mean, run.error)
        x = tree.combine((1, state.origin), (-state.scale, tree.finite_or_zero(error)))
        return Step(
            x, state, jnp.maximum(products, 1), products + jnp.int32(_is_checked(state))
        )

    def measure(x: PyTree, state: _State) -> Measurement:
        residual = (
            system.residual(x)
            if not each_step
            else lax.cond(
                _is_checked(state),
                lambda: system.residual(x),
                lambda: tree.combine((state.scale, state.run.residual)),
            )
        )
        return Measurement(
            residual,
            veto=lambda: system.may_be_wrong(x, residual, state.condition),
            gave_up=state.gave_up,
            is_judged=_is_checked(state) if each_step else None,
        )

    x0, no, inf = system.x0, jnp.zeros((), bool), jnp.full((), jnp.inf, dtype)
    first = _State(
        run=_fresh(system.b),
        origin=x0,
        scale=jnp.ones((), dtype),
        restart_norm=inf,
        upper=upper,
        condition=jnp.zeros((), dtype),
        in_polynomial=no,
        cycle=_Cycle(x0, x0, system.target(x0, system.b), inf, jnp.int32(0), ~no),
        num_unshown=jnp.int32(0),
        gave_up=no,
    )
    return system.judged(Solver(Residual.LINEAR, lambda: Step(x0, first), step, measure))


def _degree(system: System) -> int:
    if tree.dimension(system.b) < _MIN_SIZE:
        return 1
    cost = rounds.relative_cost(lambda v: system.precondition(system.operator(v)), system.b)
    return _DEGREE if cost <= _MAX_COST else 1


def _is_checked(state: _State) -> Array:
    return state.cycle.is_over & (state.num_unshown == 0)


def _goes_on(state: _State, run: _Run) -> Array:
    is_sound = (run.pivot > 0) & ~(state.in_polynomial & (run.top > _MAX_TOP))
    return is_sound & (run.k < state.cycle.end) & (run.norm > state.cycle.aim)


def _fresh(residual: PyTree) -> _Run:
    zeros, one = tree.zeros(residual), jnp.ones((), tree.real_dtype(residual))
    none = jnp.zeros_like(one)
    return _Run(
        jnp.int32(0), zeros, residual, zeros, one, one, one, zeros, none, none, none
    )


def _restarted(state: _State, x: PyTree, residual: PyTree) -> _State:
    scale = tree.one_if_zero(tree.norm(residual))
    run = _fresh(tree.combine((tree.reciprocal(scale), residual)))
    return state._replace(run=run, origin=x, scale=scale)


def _iterate(operator: Linear, precondition: Linear, target: Target, run: _Run) -> _Run:
    z = precondition(run.residual)
    rho = tree.inner(run.residual, z)
    beta = jnp.where(run.k > 0, rho / run.rho, 0)
    direction = tree.combine((1, z), (beta, run.direction))
    image = operator(direction)
    pivot = jnp.where(rho > 0, tree.inner(direction, image) / rho, 0)
    alpha = jnp.where(pivot > 0, 1 / pivot, 0)
    error = tree.combine((1, run.error), (alpha, direction))
    residual = tree.combine((1, run.residual), (-alpha, image))
    norm = target.norm_of(residual)

    total = jnp.where(run.k > 0, run.total_weight, run.norm**-2)
    share = 1 / (1 + total * norm**2)
    # The Lanczos matrix is BᴴB, with √pivot on B's diagonal and √(β pivot) beside it.
    diagonal = jnp.where(run.k > 0, jnp.maximum(pivot, run.pivot), pivot)
    top = (jnp.sqrt(diagonal) + jnp.sqrt(beta * run.pivot)) ** 2
    return _Run(
        k=run.k + 1,
        error=error,
        residual=residual,
        direction=direction,
        rho=rho,
        pivot=pivot,
        norm=norm,
        mean=tree.combine((1 - share, run.mean), (share, error)),
        total_weight=total + norm**-2,
        top=jnp.maximum(run.top, top),
        log_pivots=run.log_pivots + jnp.log(pivot),
    )
