"""Chebyshev's iteration for given bounds, which takes no inner product within a leg.

Each checkpoint compares the residual with what the polynomial has promised.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.linear import checkpoint, krylov
from jaxrna.solvers.linear.checkpoint import Record
from jaxrna.solvers.linear.system import System
from jaxrna.solvers.loop.driver import Shown, Solver, Start, Step, Verdict
from jaxrna.spectral import polynomials

_LONGEST_LEG = 64  # A longer one saves little more.
_LOWER_MARGIN = 0.9  # Every estimate of the lowest eigenvalue is too high.
_FIRST_LOWER_SHARE = 0.1  # Of the upper bound: the first guess at an unknown lower one.
_MAX_LOWER_DROP = 100  # In one correction, since a leg with too low a bound is long.
_MAX_RATE = 40  # Equal bounds promise an infinite rate; exp(-40) is below any rounding.
# The rest compare logarithms of the residual's reduction with what the bounds promise.
_MIN_ACHIEVED_SHARE = 0.75  # Below this, the lower bound is too high.
_MAX_SHORTFALL = 5  # Beyond this, all that lies within the bounds has died out.
_MAX_RISE = 1  # More means that the bounds are wrong.


class _Polynomial(NamedTuple):
    lower: Array
    upper: Array
    degree: Array  # Applied since the last restart.
    restart_norm: Array  # Norms are those of the preconditioned problem.
    last_norm: Array


class _State(NamedTuple):
    polynomial: _Polynomial  # As it was at the start of the leg.
    origin: PyTree  # x is origin - error, where the error is the loop's point.
    residual: PyTree  # At the origin.
    direction: PyTree
    first_step: Array
    deadline: Array


def solver(system: System, bounds: tuple[Any, Any]) -> Solver:
    """Solves a Hermitian system with these bounds. A lower one that is 0 is unknown."""
    dtype = system.tolerance.dtype
    lower, upper = (tree.as_real(end, dtype) for end in bounds)

    def start() -> Start:
        guess = jnp.where(lower == 0, _FIRST_LOWER_SHARE * upper, lower)
        zeros, inf, zero = tree.zeros(system.b), jnp.full((), jnp.inf, dtype), jnp.int32(0)
        polynomial = _Polynomial(guess, upper, zero, inf, inf)
        state = _State(polynomial, system.start(), zeros, zeros, zero, zero)
        return krylov.start(system, zeros, state, zeros)

    def evaluate(error: PyTree, state: _State) -> PyTree:
        return optax.tree.sub(state.residual, system.operator(error))

    def show(error: PyTree, residual: PyTree, state: _State) -> Shown:
        return Shown(krylov.corrected(state.origin, 1, error), tree.norm(residual))

    def direction_at(degree: Array, residual: PyTree, state: _State) -> PyTree:
        ends, last = state.polynomial[:2], state.direction
        return polynomials.next_direction(
            degree, *ends, last, system.precondition(residual)
        )

    def step(error: PyTree, residual: PyTree, state: _State, num_steps: Array) -> Step:
        degree = state.polynomial.degree + num_steps - state.first_step
        direction = direction_at(degree, residual, state)
        state = state._replace(direction=direction)
        return Step(optax.tree.add(error, direction), state, num_steps >= state.deadline)

    def review(error: PyTree, state: _State, record: Record, num_steps: Array) -> Verdict:
        # The loop's point is one step ahead, and the next leg begins with that step.
        x = krylov.corrected(state.origin, 1, optax.tree.sub(error, state.direction))
        residual, old = system.residual(x), state.polynomial
        old = old._replace(degree=old.degree + num_steps - state.first_step)
        polynomial, has_failed = _fitted(old, _norm(residual, system.precondition))
        record, status, target = checkpoint.review(
            system, record, x, residual, met_aim=False, gives_up=has_failed
        )
        state = state._replace(polynomial=polynomial)
        fresh = direction_at(jnp.zeros_like(old.degree), residual, state)
        direction = optax.tree.where(polynomial.degree == 0, fresh, state.direction)
        length = jnp.clip(_steps_to(target.aim / target.norm, polynomial), 1, _LONGEST_LEG)
        state = _State(polynomial, x, residual, direction, num_steps, num_steps + length)
        return krylov.verdict(direction, state, record, status, residual, num_steps)

    return Solver(start, evaluate, show, step, review, checkpoint.finish)


def _norm(v: PyTree, precondition: Linear) -> Array:
    """√(vᴴMv), which is NaN if M is not positive there."""
    scale = tree.one_if_zero(tree.max_abs(v))
    v = tree.combine((1 / scale, v))
    return scale * jnp.sqrt(tree.inner(v, precondition(v)))


def _log_cosh(x: Array) -> Array:
    return jnp.logaddexp(x, -x) - jnp.log(jnp.full_like(x, 2))


def _rate(state: _Polynomial) -> Array:
    return jnp.minimum(polynomials.decay_rate(state.lower, state.upper), _MAX_RATE)


def _fitted(state: _Polynomial, norm: Array) -> tuple[_Polynomial, Array]:
    """Lowers `lower` to fit the residual. Says also whether no lower bound explains it."""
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
    slow &= ~failed & (state.lower < state.upper)  # Equal bounds ask for a fixed step.
    lower = jnp.where(slow, _LOWER_MARGIN * eigenvalue, state.lower)
    fresh |= slow
    return state._replace(
        lower=lower,
        degree=jnp.where(fresh, 0, state.degree),
        restart_norm=jnp.where(fresh, norm, state.restart_norm),
        last_norm=norm,
    ), failed


def _steps_to(aim: Array, state: _Polynomial) -> Array:
    """The next leg's length: to reduce the residual by `aim`, if the promise is kept.

    It at most doubles the degree, so that divergence is seen long before it overflows.
    """
    k, rate = state.degree.astype(aim.dtype), _rate(state)
    needed = (_log_cosh(k * rate) - jnp.log(aim / 2)) / rate - k
    return jnp.fmin(jnp.ceil(needed), k).astype(jnp.int32)
