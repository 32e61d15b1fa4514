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

_LANCZOS_STEPS = 12
_SHORTFALL = 0.75  # The share of the promised digits below which `lower` is too high.
_LOWER_MARGIN = 0.9
_MAX_STRIKES = 3


class _State(NamedTuple):
    lower: Array
    upper: Array  # Zero until it is estimated.
    degree: Array  # Of the polynomial applied since the last restart.
    direction: PyTree
    restart_norm: Array  # Norms are those of the preconditioned problem.
    last_norm: Array
    estimate_norm: Array
    num_strikes: Array  # Signs that no bounds will do.
    cycle_length: Array
    num_extra_evals: Array


def adaptive_chebyshev(
    apply: Linear, precondition: Linear, bounds: tuple[Any, Any] | None, max_cycle: int
) -> optax.GradientTransformationExtraArgs:
    """The method of `solve_linear`.

    `update` takes `tolerance` and `steps_left`, to end a cycle where it should. When it
    gives up, it returns zeros, which the driver reports as a stall.
    """

    def init(params: PyTree) -> _State:
        dtype, zero = tree.real_dtype(params), jnp.zeros((), jnp.int32)
        lower, upper = (tree.as_real(end, dtype) for end in bounds or (0, 0))
        inf = jnp.full((), jnp.inf, dtype)
        return _State(
            lower, upper, zero, tree.zeros(params), inf, inf, inf, zero, zero, zero
        )

    def cycle(state: _State, residual: PyTree, length: Array) -> tuple[PyTree, _State]:
        def turn(k: Array, direction: PyTree, r: PyTree) -> PyTree:
            size, momentum = polynomials.coefficients(state.degree + k, *state[:2])
            return tree.combine((momentum, direction), (-size, precondition(r)))

        def step(k: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            correction, direction = carry
            direction = turn(k, direction, optax.tree.add(residual, apply(correction)))
            return optax.tree.add(correction, direction), direction

        first = turn(jnp.zeros_like(length), state.direction, residual)
        correction, direction = lax.fori_loop(jnp.int32(1), length, step, (first, first))
        return correction, state._replace(
            degree=state.degree + length,
            direction=direction,
            cycle_length=length,
            num_extra_evals=length - 1,
        )

    def estimate(state: _State, residual: PyTree, aim: Array) -> tuple[PyTree, _State]:
        found = lanczos.lanczos(apply, residual, _LANCZOS_STEPS, precondition, aim / 2)
        lowest = jnp.where(state.upper > 0, state.lower, jnp.inf)
        helped = (found.highest > state.upper) | (state.last_norm < state.estimate_norm / 2)
        strikes = jnp.where(helped, 0, state.num_strikes + 1)
        return tree.combine((-1, found.solution)), state._replace(
            lower=jnp.minimum(lowest, _LOWER_MARGIN * found.lowest),
            upper=jnp.maximum(state.upper, found.upper),
            degree=jnp.zeros_like(state.degree),
            estimate_norm=jnp.minimum(state.estimate_norm, state.last_norm),
            num_strikes=jnp.where(found.lowest > 0, strikes, _MAX_STRIKES),
            cycle_length=jnp.ones_like(state.degree),
            num_extra_evals=found.num_steps,
        )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, _State]:
        del params
        norm = lanczos.normalised(updates, precondition)[0]
        aim = extra_args["tolerance"] / tree.norm(updates)
        state, troubled = _review(state, norm, adapt=bounds is None)
        if bounds is not None:
            state = state._replace(
                num_strikes=jnp.where(troubled, _MAX_STRIKES, state.num_strikes)
            )
        given_up = state.num_strikes >= _MAX_STRIKES

        longest = jnp.minimum(extra_args["steps_left"], jnp.where(given_up, 1, max_cycle))
        length = jnp.clip(_steps_to(aim, state), 1, longest.astype(jnp.int32))
        if bounds is None:
            correction, state = lax.cond(
                ((state.upper == 0) | troubled) & ~given_up,
                lambda: estimate(state, updates, aim),
                lambda: cycle(state, updates, length),
            )
        else:
            correction, state = cycle(state, updates, length)
        still = optax.tree.zeros_like(correction)
        return optax.tree.where(given_up, still, tree.finite_or_zero(correction)), state

    return optax.GradientTransformationExtraArgs(init, update)


def _log_cosh(x: Array) -> Array:
    return jnp.logaddexp(x, -x) - jnp.log(jnp.full_like(x, 2))


def _rate(state: _State) -> Array:
    return jnp.minimum(polynomials.decay_rate(state.lower, state.upper), 40)


def _review(state: _State, norm: Array, adapt: bool) -> tuple[_State, Array]:
    """Compares the residual with the polynomial's promise, and lowers `lower` to fit.

    Returns also whether there is trouble that no lower bound explains.
    """
    k, fresh = state.degree.astype(norm.dtype), state.degree == 0
    promised = _log_cosh(k * _rate(state))  # Both are logarithms of a reduction.
    achieved = jnp.where(fresh, 0, jnp.log(state.restart_norm / norm))
    grew = ~(achieved >= (0 if adapt else -1)) | jnp.isnan(norm)
    # Once all that is within the bounds has died out, the rest can only fall.
    stuck = (promised > achieved + 5) & (norm >= state.last_norm)
    troubled = grew | (stuck & ~fresh)

    lower = state.lower
    if adapt:
        # Solve P_k(a) = exp(-achieved) for the eigenvalue a below the bounds.
        excess = jnp.maximum(promised - achieved, 0)
        angle = (excess + jnp.log1p(jnp.sqrt(-jnp.expm1(-2 * excess)))) / jnp.maximum(k, 1)
        culprit = lower - (state.upper - lower) * jnp.sinh(angle / 2) ** 2
        slow = (achieved < _SHORTFALL * promised) & (promised > 1) & ~troubled
        lower = jnp.where(slow, _LOWER_MARGIN * jnp.maximum(culprit, lower / 100), lower)
        fresh |= slow
    return state._replace(
        lower=lower,
        degree=jnp.where(fresh, 0, state.degree),
        restart_norm=jnp.where(fresh, norm, state.restart_norm),
        last_norm=norm,
    ), troubled


def _steps_to(aim: Array, state: _State) -> Array:
    """The next cycle's length: to reduce the residual by `aim`, if the promise is kept.

    It at most doubles the degree, so that divergence is seen long before it overflows.
    """
    k, rate = state.degree.astype(aim.dtype), _rate(state)
    needed = (_log_cosh(k * rate) - jnp.log(aim / 2)) / rate - k
    return jnp.fmin(jnp.ceil(needed), k).astype(jnp.int32)
