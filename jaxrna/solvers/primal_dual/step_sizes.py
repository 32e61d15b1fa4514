"""The constant step sizes of the Chambolle-Pock method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.primal_dual.splitting import Side, Splitting
from jaxrna.spectral import lanczos

_LANCZOS_STEPS = 20  # With its margin, the estimate is then very likely a bound on ‖A‖².
# With one strongly convex term: its step times its modulus, for a constant step.
_ONE_SIDED_STEP = 0.1
_MAX_STEP_PRODUCT = 1.001  # στ‖A‖² may exceed 1 by the user's rounding of the steps.


class Steps(NamedTuple):
    """The dual step, the primal step and the momentum. None is for us to choose."""

    sigma: PyTree
    tau: PyTree
    theta: Any


class Moduli(NamedTuple):
    """The strong convexity of f* and of g. None or zero says that it is not known."""

    delta: Any
    gamma: Any

    def or_zero(self, like: Array) -> tuple[Array, Array]:
        """Both as numbers."""
        delta, gamma = (jnp.zeros_like(like) if m is None else m for m in self)
        return delta, gamma


def step_product(sides: tuple[Side, Side], x: PyTree, given: Steps) -> lanczos.RitzValues:
    """Estimates στ‖A‖², or its form for diagonal steps. A missing step counts as 1."""
    sigma, tau = (1.0 if step is None else step for step in given[:2])
    root = jax.tree.map(jnp.sqrt, tau)

    def normal(v: PyTree) -> PyTree:
        image = tree.multiply(sigma, sides[1].coupling(tree.multiply(root, v)))
        return tree.combine((-1, tree.multiply(root, sides[0].coupling(image))))

    return lanczos.lanczos(normal, lanczos.random_like(x), _LANCZOS_STEPS)


def require_short(product: float) -> None:
    """Raises if στ‖A‖² is too large for the standard method."""
    if product > _MAX_STEP_PRODUCT:
        raise ValueError(
            f"sigma * tau * ‖operator‖² must be at most 1, got {product:.4g}. Shorten a "
            "step, or leave one out to have it chosen."
        )


def complete(sides: tuple[Side, Side], x: PyTree, given: Steps) -> tuple[Splitting, Any]:
    """Fills in θ = 1, and the longest steps that are safe: equal ones, if none is given.

    Returns also the number of operator calls that this took.
    """
    (sigma, tau, theta), calls = given, 0
    if sigma is None or tau is None:
        found = step_product(sides, x, given)
        missing, calls = 1 / tree.one_if_zero(found.upper), found.num_steps
        if sigma is None and tau is None:
            missing = jnp.sqrt(missing)
        sigma, tau = (missing if step is None else step for step in (sigma, tau))
    theta = jnp.ones((), tree.real_dtype(x)) if theta is None else theta
    return Splitting(sides, (tau, sigma), theta), calls


def longest(split: Splitting, x: PyTree, given: Steps) -> tuple[Splitting, Any]:
    """The completed steps, scaled so that στ‖A‖² is 1, and the calls that this took."""
    if given.sigma is None or given.tau is None:
        return split, 0
    found = step_product(split.sides, x, given)
    factor = 1 / jnp.sqrt(tree.one_if_zero(found.upper))
    return split.with_steps_times(factor, factor), found.num_steps


def for_curvatures(
    equal: Splitting, given: Steps, moduli: Moduli, changing: bool
) -> Splitting:
    r"""Fits the equal steps to the moduli, unless a step was given.

    With both moduli, these are the constants of Chambolle and Pock's Algorithm 3:

    $$\tau = \frac{\sqrt{\delta / \gamma}}{\|A\|}, \quad
    \sigma = \frac{\sqrt{\gamma / \delta}}{\|A\|}, \quad
    \theta = \frac{1}{1 + 2 \sqrt{\gamma \delta} / \|A\|}$$
    """
    if given.sigma is not None or given.tau is not None or not jax.tree.leaves(moduli):
        return equal
    step = equal.steps[0]
    delta, gamma = (step * modulus for modulus in moduli.or_zero(step))
    share = 1.0 if changing else _ONE_SIDED_STEP
    weight = jnp.select(
        [(delta > 0) & (gamma > 0), gamma > 0, delta > 0],
        [jnp.sqrt(gamma) / jnp.sqrt(delta), gamma / share, share / delta],
        jnp.ones_like(step),
    )
    theta = 1 / (1 + 2 * jnp.sqrt(gamma) * jnp.sqrt(delta))
    return equal.weighted(weight)._replace(
        theta=theta if given.theta is None else equal.theta
    )
