"""Chebyshev's iteration for given bounds, with no inner product between checks.

It runs in cycles, each of which solves for a correction to x. That spares x a rounding
error at every step. Between them, the residual is compared with the polynomial's promise.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.linear.system import System
from jaxrna.solvers.loop.solver import Measurement, Residual, Solver, Step
from jaxrna.spectral import polynomials

_MAX_CYCLE = 64  # The most steps between checks. A longer cycle saves little more.
_LOWER_MARGIN = 0.9  # Every estimate of the lowest eigenvalue is too high.
_FIRST_LOWER_SHARE = 0.1  # Of the upper bound: the first guess at an unknown lower one.
_MAX_LOWER_DROP = 100  # In one correction, since a cycle with too low a bound is long.
_MAX_RATE = 40  # Equal bounds promise an infinite rate; exp(-40) is below any rounding.
# The rest compare logarithms of the residual's reduction with what the bounds promise.
_MIN_ACHIEVED_SHARE = 0.75  # Below this, the lower bound is too high.
_MAX_SHORTFALL = 5  # Beyond this, all that lies within the bounds has died out.
_MAX_RISE = 1  # More means that the bounds are wrong.


class _State(NamedTuple):
    lower: Array
    upper: Array
    degree: Array  # Of the polynomial applied since the last restart.
    direction: PyTree
    restart_norm: Array  # Norms are those of the preconditioned problem.
    last_norm: Array
    gave_up: Array


def solver(
    system: System, bounds: tuple[Any, Any], each_step: bool, hermitian: bool
) -> Solver:
    """Solves a system whose spectrum has these bounds. A lower one of 0 is unknown.

    Only a Hermitian operator must keep the polynomial's promise, so only there does a slow
    fall prove that a given lower bound is too high.
    """
    dtype = tree.real_dtype(system.b)
    lower, upper = (tree.as_real(end, dtype) for end in bounds)

    def cycle(state: _State, residual: PyTree, length: Array) -> tuple[PyTree, PyTree]:
        def direct(k: Array, last: PyTree, r: PyTree) -> PyTree:
            return polynomials.next_direction(
                state.degree + k, state.lower, upper, last, system.precondition(r)
            )

        def one(k: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            error, last = carry
            direction = direct(k, last, optax.tree.sub(residual, system.operator(error)))
            return optax.tree.add(error, direction), direction

        first = direct(jnp.zeros_like(length), state.direction, residual)
        return lax.fori_loop(jnp.int32(1), length, one, (first, first))

    def step(x: PyTree, state: _State, found: Measurement, steps_left: Array) -> Step:
        norm = _norm(found.residual, system.precondition)
        reduction = system.target(x, found.residual).reduction
        state = _with_corrected_bound(state, norm, correct_lower=hermitian | (lower == 0))
        gave_up = state.gave_up | jnp.isnan(reduction)
        longest = jnp.minimum(steps_left, jnp.where(gave_up | each_step, 1, _MAX_CYCLE))
        length = jnp.clip(_steps_to(reduction, state), 1, longest.astype(jnp.int32))
        error, direction = cycle(state, found.residual, length)
        x = tree.combine((1, x), (jnp.where(gave_up, 0, -1), tree.finite_or_zero(error)))
        state = state._replace(degree=state.degree + length, direction=direction)
        return Step(x, state._replace(gave_up=gave_up), length, length)

    def measure(x: PyTree, state: _State) -> Measurement:
        return Measurement(system.residual(x), gave_up=state.gave_up)

    guess = jnp.where(lower == 0, _FIRST_LOWER_SHARE * upper, lower)
    zeros, inf = tree.zeros(system.b), jnp.full((), jnp.inf, dtype)
    first = _State(guess, upper, jnp.int32(0), zeros, inf, inf, jnp.zeros((), bool))
    return system.judged(
        Solver(Residual.LINEAR, lambda: Step(system.x0, first), step, measure)
    )


def _norm(v: PyTree, precondition: Linear) -> Array:
    """√(vᴴMv), which is NaN if M is not positive there."""
    scale = tree.one_if_zero(tree.max_abs(v))
    v = tree.combine((1 / scale, v))
    return scale * jnp.sqrt(tree.inner(v, precondition(v)))


def _log_cosh(x: Array) -> Array:
    return jnp.logaddexp(x, -x) - jnp.log(jnp.full_like(x, 2))


def _rate(state: _State) -> Array:
    return jnp.minimum(polynomials.decay_rate(state.lower, state.upper), _MAX_RATE)


def _with_corrected_bound(state: _State, norm: Array, correct_lower: Array) -> _State:
    """Lowers `lower` to fit the residual, or gives up if no lower bound explains it."""
    k, fresh = state.degree.astype(norm.dtype), state.degree == 0
    promised = _log_cosh(k * _rate(state))  # Both are logarithms of a reduction.
    achieved = jnp.where(fresh, 0, jnp.log(state.restart_norm / norm))
    grew = ~(achieved >= -_MAX_RISE) | jnp.isnan(norm)
    # Once all that is within the bounds has died out, the rest can only fall.
    stuck = (promised > achieved + _MAX_SHORTFALL) & (norm >= state.last_norm)
    failed = grew | (stuck & ~fresh)

    # Solve P_k(a) = exp(-achieved) for the eigenvalue a below the bounds.
    excess = jnp.maximum(promised - achieved, 0)
    angle = (excess + jnp.log1p(jnp.sqrt(-jnp.expm1(-2 * excess)))) / jnp.maximum(k, 1)
    eigenvalue = state.lower - (state.upper - state.lower) * jnp.sinh(angle / 2) ** 2
    eigenvalue = jnp.maximum(eigenvalue, state.lower / _MAX_LOWER_DROP)
    slow = (achieved < _MIN_ACHIEVED_SHARE * promised) & (promised > 1)
    slow &= correct_lower & ~failed
    lower = jnp.where(slow, _LOWER_MARGIN * eigenvalue, state.lower)
    fresh |= slow
    return state._replace(
        lower=lower,
        degree=jnp.where(fresh, 0, state.degree),
        restart_norm=jnp.where(fresh, norm, state.restart_norm),
        last_norm=norm,
        gave_up=state.gave_up | failed,
    )


def _steps_to(aim: Array, state: _State) -> Array:
    """The next cycle's length: to reduce the residual by `aim`, if the promise is kept.

    It at most doubles the degree, so that divergence is seen long before it overflows.
    """
    k, rate = state.degree.astype(aim.dtype), _rate(state)
    needed = (_log_cosh(k * rate) - jnp.log(aim / 2)) / rate - k
    return jnp.fmin(jnp.ceil(needed), k).astype(jnp.int32)
