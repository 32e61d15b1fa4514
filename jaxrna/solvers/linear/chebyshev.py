"""Chebyshev's iteration for given bounds, which takes no inner product within a leg.

So a leg is one round of cheap steps. Each checkpoint compares the residual with what the
polynomial has promised.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.linear import checkpoint, krylov
from jaxrna.solvers.linear.checkpoint import LinearRecord
from jaxrna.solvers.linear.system import System
from jaxrna.solvers.loop.driver import Shown, Solver, Start, Step, Verdict
from jaxrna.solvers.loop.rounds import Rounds
from jaxrna.spectral import polynomials

_LONGEST_LEG = 65  # 64 cheap steps and the last. A longer one saves little more.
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


class _PolynomialState(NamedTuple):
    polynomial: _Polynomial  # As it was at the start of the leg.
    origin: PyTree
    residual: PyTree  # At the origin.
    first_step: Array
    length: Array


class _Position(NamedTuple):
    error: PyTree  # x is origin - error.
    direction: PyTree  # The step that has led here.


def solver(system: System, bounds: tuple[Any, Any]) -> Solver:
    """Solves a Hermitian system with these bounds. A lower one that is 0 is unknown."""
    dtype = system.tolerance.dtype
    lower, upper = (tree.as_real(end, dtype) for end in bounds)

    def start() -> Start:
        guess = jnp.where(lower == 0, _FIRST_LOWER_SHARE * upper, lower)
        zeros, inf, zero = tree.zeros(system.b), jnp.full((), jnp.inf, dtype), jnp.int32(0)
        polynomial = _Polynomial(guess, upper, zero, inf, inf)
        state = _PolynomialState(polynomial, system.start(), zeros, zero, zero)
        return krylov.start(system, _Position(zeros, zeros), state, zeros)

    def evaluate(point: _Position, state: _PolynomialState) -> PyTree:
        return optax.tree.sub(state.residual, system.operator(point.error))

    def show(point: _Position, residual: PyTree, state: _PolynomialState) -> Shown:
        return Shown(krylov.corrected(state.origin, 1, point.error), tree.norm(residual))

    def direction_at(
        k: Array, point: _Position, residual: PyTree, p: _Polynomial
    ) -> PyTree:
        return polynomials.next_direction(
            p.degree + k, p.lower, p.upper, point.direction, system.precondition(residual)
        )

    def cheap_step(
        k: Array, point: _Position, residual: PyTree, _: None, state: _PolynomialState
    ) -> tuple[_Position, None]:
        direction = direction_at(k, point, residual, state.polynomial)
        return _Position(optax.tree.add(point.error, direction), direction), None

    def step(
        point: _Position, residual: PyTree, state: _PolynomialState, num_steps: Array
    ) -> Step:
        point, _ = cheap_step(num_steps - state.first_step, point, residual, None, state)
        return Step(point, state, jnp.ones((), bool))

    def review(
        point: _Position, state: _PolynomialState, record: LinearRecord, num_steps: Array
    ) -> Verdict:
        # The loop's point is one step ahead, and the next leg begins with that step.
        x = krylov.corrected(state.origin, 1, optax.tree.sub(*point))
        residual, old = system.residual(x), state.polynomial
        old = old._replace(degree=old.degree + num_steps - state.first_step)
        polynomial, has_failed = _fitted(old, _norm(residual, system.precondition))
        record, status, target = checkpoint.review(
            system, record, x, residual, met_aim=False, gives_up=has_failed
        )
        fresh = direction_at(-polynomial.degree, point, residual, polynomial)
        direction = optax.tree.where(polynomial.degree == 0, fresh, point.direction)
        length = jnp.clip(_steps_to(target.aim / target.norm, polynomial), 1, _LONGEST_LEG)
        state = _PolynomialState(polynomial, x, residual, num_steps, length)
        point = _Position(direction, direction)
        return krylov.verdict(point, state, record, status, residual, num_steps)

    rounds = Rounds(lambda state: state.length - 1, evaluate, show, cheap_step)
    return Solver(start, evaluate, show, step, review, checkpoint.finish, rounds)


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
    has_halted = (promised > achieved + _MAX_SHORTFALL) & (norm >= state.last_norm)
    failed = grew | (has_halted & ~fresh)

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
