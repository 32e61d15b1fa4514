"""Chebyshev's iteration in cycles, correcting its bounds between them.

One update is one cycle, so the driver's norms are taken once a cycle. A cycle solves for
a correction to x, which spares x a rounding error at every step.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.spectral import lanczos, polynomials

_LANCZOS_STEPS = 12  # Enough to find the top of the spectrum, which must not be missed.
_LOWER_MARGIN = 0.9  # Every estimate of the lowest eigenvalue is too high.
_FIRST_LOWER_SHARE = 0.1  # Of a given upper bound: the first guess at an unknown lower one.
_MAX_LOWER_DROP = 100  # In one correction, since a cycle with too low a bound is long.
_MAX_FAILURES = 3  # Estimates in a row that do not help, before it gives up.
_MAX_RATE = 40  # Equal bounds promise an infinite rate; exp(-40) is below any rounding.
# The rest compare logarithms of the residual's reduction with what the bounds promise.
_MIN_ACHIEVED_SHARE = 0.75  # Below this, the lower bound is too high.
_MAX_SHORTFALL = 5  # Beyond this, all that lies within the bounds has died out.
_MAX_RISE = 1  # Under bounds that cannot be corrected. More means that they are wrong.


class _State(NamedTuple):
    lower: Array
    upper: Array  # Zero until it is estimated.
    degree: Array  # Of the polynomial applied since the last restart.
    direction: PyTree
    restart_norm: Array  # Norms are those of the preconditioned problem.
    last_norm: Array
    estimate_norm: Array
    num_failures: Array  # Estimates in a row that did not help.
    cycle_length: Array
    num_extra_evals: Array


def adaptive_chebyshev(
    apply: Linear, precondition: Linear, bounds: tuple[Any, Any] | None, max_cycle: int
) -> optax.GradientTransformationExtraArgs:
    """The method of `solve_linear`.

    `update` takes `tolerance` and `steps_left`, to end a cycle where it should. When it
    gives up, it returns zeros, which the driver reports as a stall.

    With no `bounds` it estimates both. A lower bound of 0 says that this one is unknown.
    """
    correct_lower = bounds is None or jnp.asarray(bounds[0]) == 0

    def init(params: PyTree) -> _State:
        dtype, zero = tree.real_dtype(params), jnp.zeros((), jnp.int32)
        lower, upper = (tree.as_real(end, dtype) for end in bounds or (0, 0))
        lower = jnp.where(lower == 0, _FIRST_LOWER_SHARE * upper, lower)
        inf = jnp.full((), jnp.inf, dtype)
        return _State(
            lower, upper, zero, tree.zeros(params), inf, inf, inf, zero, zero, zero
        )

    def cycle(state: _State, residual: PyTree, length: Array) -> tuple[PyTree, _State]:
        def direct(k: Array, last: PyTree, r: PyTree) -> PyTree:
            return polynomials.next_direction(
                state.degree + k, state.lower, state.upper, last, precondition(r)
            )

        def step(k: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            correction, direction = carry
            direction = direct(k, direction, optax.tree.sub(residual, apply(correction)))
            return optax.tree.add(correction, direction), direction

        first = direct(jnp.zeros_like(length), state.direction, residual)
        correction, direction = lax.fori_loop(jnp.int32(1), length, step, (first, first))
        return tree.combine((-1, correction)), state._replace(
            degree=state.degree + length,
            direction=direction,
            cycle_length=length,
            num_extra_evals=length - 1,
        )

    def estimate(state: _State, residual: PyTree, aim: Array) -> tuple[PyTree, _State]:
        found = lanczos.lanczos(apply, residual, _LANCZOS_STEPS, precondition, aim / 2)
        lowest = jnp.where(state.upper > 0, state.lower, jnp.inf)
        helped = (found.highest > state.upper) | (state.last_norm < state.estimate_norm / 2)
        failures = jnp.where(helped, 0, state.num_failures + 1)
        return tree.combine((-1, found.solution)), state._replace(
            lower=jnp.minimum(lowest, _LOWER_MARGIN * found.lowest),
            upper=jnp.maximum(state.upper, found.upper),
            degree=jnp.zeros_like(state.degree),
            estimate_norm=jnp.minimum(state.estimate_norm, state.last_norm),
            num_failures=jnp.where(found.lowest > 0, failures, _MAX_FAILURES),
            cycle_length=jnp.ones_like(state.degree),
            num_extra_evals=found.num_steps,
        )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, _State]:
        del params
        norm = lanczos.normalised(updates, precondition)[0]
        aim = extra_args["tolerance"] / tree.norm(updates)
        state, failed = _review(
            state, norm, correct_lower, 0 if bounds is None else _MAX_RISE
        )
        if bounds is not None:
            state = state._replace(
                num_failures=jnp.where(failed, _MAX_FAILURES, state.num_failures)
            )
        given_up = state.num_failures >= _MAX_FAILURES

        longest = jnp.minimum(extra_args["steps_left"], jnp.where(given_up, 1, max_cycle))
        length = jnp.clip(_steps_to(aim, state), 1, longest.astype(jnp.int32))
        if bounds is None:
            correction, state = lax.cond(
                ((state.upper == 0) | failed) & ~given_up,
                lambda: estimate(state, updates, aim),
                lambda: cycle(state, updates, length),
            )
        else:
            correction, state = cycle(state, updates, length)
        zeros = optax.tree.zeros_like(correction)
        return optax.tree.where(given_up, zeros, tree.finite_or_zero(correction)), state

    return optax.GradientTransformationExtraArgs(init, update)


def _log_cosh(x: Array) -> Array:
    return jnp.logaddexp(x, -x) - jnp.log(jnp.full_like(x, 2))


def _rate(state: _State) -> Array:
    return jnp.minimum(polynomials.decay_rate(state.lower, state.upper), _MAX_RATE)


def _review(
    state: _State, norm: Array, correct_lower: Array | bool, max_rise: float
) -> tuple[_State, Array]:
    """Compares the residual with the polynomial's promise, and lowers `lower` to fit.

    Returns also whether the cycle failed in a way that no lower bound explains.
    """
    k, fresh = state.degree.astype(norm.dtype), state.degree == 0
    promised = _log_cosh(k * _rate(state))  # Both are logarithms of a reduction.
    achieved = jnp.where(fresh, 0, jnp.log(state.restart_norm / norm))
    grew = ~(achieved >= -max_rise) | jnp.isnan(norm)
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
    ), failed


def _steps_to(aim: Array, state: _State) -> Array:
    """The next cycle's length: to reduce the residual by `aim`, if the promise is kept.

    It at most doubles the degree, so that divergence is seen long before it overflows.
    """
    k, rate = state.degree.astype(aim.dtype), _rate(state)
    needed = (_log_cosh(k * rate) - jnp.log(aim / 2)) / rate - k
    return jnp.fmin(jnp.ceil(needed), k).astype(jnp.int32)
