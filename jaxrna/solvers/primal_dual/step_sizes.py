"""The step sizes of the Chambolle-Pock method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrna._internal import checks, operators, staging, tree
from jaxrna._internal.operators import Linear, Operator
from jaxrna._internal.tree import PyTree
from jaxrna.spectral import lanczos

_LANCZOS_STEPS = 20
# With one strongly convex term: its step times its modulus, for a constant step.
_ONE_SIDED_STEP = 0.1


class Steps(NamedTuple):
    """The dual step, the primal step and the momentum. None is for us to choose."""

    sigma: PyTree
    tau: PyTree
    theta: Any


class Moduli(NamedTuple):
    """The strong convexity of f* and of g, where known."""

    delta: Any
    gamma: Any


def roots(steps: PyTree) -> PyTree:
    """The square roots of a step."""
    return jax.tree.map(jnp.sqrt, steps)


def _squared_norm(apply: Linear, x: PyTree, sigma: PyTree, tau: PyTree) -> lanczos.Estimate:
    """Estimates στ‖A‖², or its form for diagonal steps."""

    def scaled(v: PyTree) -> PyTree:
        return tree.multiply(roots(sigma), apply(tree.multiply(roots(tau), v)))

    back = operators.adjoint(scaled, x)
    return lanczos.lanczos(
        lambda v: back(scaled(v)), lanczos.random_like(x), _LANCZOS_STEPS
    )


@staging.compiled
def _least_product(x: PyTree, sigma: PyTree, tau: PyTree, *, operator: Operator) -> Array:
    x, sigma, tau = tree.as_inexact((x, sigma, tau))
    return _squared_norm(operators.as_function(operator), x, sigma, tau).highest


def check(operator: Operator, x0: PyTree, given: Steps, moduli: Moduli) -> None:
    """Raises if steps given for a matrix are too long for the standard method."""
    sigma, tau, theta = given
    if callable(operator) or sigma is None or tau is None or jax.tree.leaves(moduli):
        return
    if not checks.is_concrete(operator, given) or (theta is not None and theta != 1):
        return
    with jax.ensure_compile_time_eval():
        like = jax.tree.map(lambda x: jnp.zeros(jnp.shape(x), jnp.result_type(x)), x0)
        product = float(_least_product(like, sigma, tau, operator=operator))
    if product > 1.001:
        raise ValueError(
            f"sigma * tau * ‖operator‖² must be at most 1, got {product:.4g}. Shorten a "
            "step, or leave one out to have it chosen."
        )


def choose(
    apply: Linear, x: PyTree, given: Steps, moduli: Moduli, changing: bool
) -> tuple[Steps, Array | int]:
    """Fills in what was not given. Returns also the operator calls that this took."""
    dtype = tree.real_dtype(x)
    (sigma, tau, theta), (delta, gamma) = jax.tree.map(
        lambda v: tree.as_real(v, dtype), (given, moduli)
    )
    one, calls, momentum = jnp.ones((), dtype), 0, 1.0
    if sigma is None or tau is None:
        known = (one if step is None else step for step in (sigma, tau))
        found = _squared_norm(apply, x, *known)
        bound, calls = tree.one_if_zero(found.upper), found.num_steps
        if sigma is None and tau is None:
            tau = _primal_step(jnp.sqrt(bound), delta, gamma, changing)
            sigma = 1 / (tau * bound)
            if delta is not None and gamma is not None:
                momentum = 1 / (1 + 2 * jnp.sqrt(gamma * delta / bound))
        else:
            sigma, tau = (1 / bound if step is None else step for step in (sigma, tau))
    return Steps(sigma, tau, one * momentum if theta is None else theta), calls


def _primal_step(norm: Array, delta: Any, gamma: Any, changing: bool) -> Array:
    share = 1.0 if changing else _ONE_SIDED_STEP
    if gamma is None:
        return 1 / norm if delta is None else delta / (share * norm**2)
    return share / gamma if delta is None else jnp.sqrt(delta / gamma) / norm


def damping(step: PyTree, modulus: Any, ratio: Array) -> Array:
    """The θ of the changing steps, once `step` has been multiplied by `ratio`."""
    least = jnp.stack([s.min() for s in jax.tree.leaves(step)]).min()
    return 1 / jnp.sqrt(1 + 2 * tree.as_real(modulus, ratio.dtype) * least * ratio)
