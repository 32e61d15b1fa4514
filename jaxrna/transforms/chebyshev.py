"""Chebyshev acceleration, for a spectrum with known bounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import checks, tree
from jaxrna._internal.tree import PyTree
from jaxrna.spectral import polynomials


class ChebyshevState(NamedTuple):
    """State of `scale_by_chebyshev`."""

    degree: Array
    direction: PyTree


def scale_by_chebyshev(
    lower: ArrayLike, upper: ArrayLike
) -> optax.GradientTransformationExtraArgs:
    """Momentum whose coefficients are the best for curvatures in [lower, upper].

    The result points uphill, as optax's `scale_by_*` do: follow it with
    `optax.scale(-1)`, or use `chebyshev`. Entries of a gradient that are not finite are
    taken as zero.

    Args:
        lower: A lower bound on the Hessian's eigenvalues. One too high only slows it.
        upper: An upper bound. An eigenvalue above `lower + upper` makes it diverge.
    """
    checks.interval(lower, upper)

    def init(params: PyTree) -> ChebyshevState:
        return ChebyshevState(jnp.zeros((), jnp.int32), tree.zeros(params))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, ChebyshevState]:
        del params, extra_args
        ends = (tree.as_real(end, tree.real_dtype(updates)) for end in (lower, upper))
        step, momentum = polynomials.coefficients(state.degree, *ends)
        direction = tree.combine(
            (momentum, state.direction), (step, tree.finite_or_zero(updates))
        )
        return direction, ChebyshevState(optax.safe_increment(state.degree), direction)

    return optax.GradientTransformationExtraArgs(init, update)


def chebyshev(lower: ArrayLike, upper: ArrayLike) -> optax.GradientTransformationExtraArgs:
    """Chebyshev's iteration: `scale_by_chebyshev`, then a change of sign.

    Use it on a quadratic or nearly quadratic objective, or on a map whose Jacobian J has
    real eigenvalues; then the bounds are those of I - J. It takes no inner product, and
    keeps one copy of the params. Far from quadratic it can diverge. `spectrum_bounds`
    estimates the bounds.

    Args:
        lower: A lower bound on the eigenvalues. One too high only slows it.
        upper: An upper bound. An eigenvalue above `lower + upper` makes it diverge.

    Examples:
        >>> g = lambda x: jnp.array([0.0, 0.5, 0.99]) * x + 1
        >>> method = jaxrna.chebyshev(0.01, 1.0)
        >>> print(jaxrna.fixed_point(g, jnp.zeros(3), method=method).x.round(1))
        [  1.   2. 100.]
    """
    return optax.chain(scale_by_chebyshev(lower, upper), optax.scale(-1))
