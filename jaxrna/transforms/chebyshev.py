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
    r"""Momentum whose coefficients are the best for curvatures in [lower, upper].

    With $\mu$ and $L$ the bounds, $g_k$ the gradient, and $t_k$ the Chebyshev polynomial
    $T_k$ at $(L + \mu) / (L - \mu)$, it returns $d_0 = 2 g_0 / (L + \mu)$ and then

    $$d_k = \frac{t_{k-1}}{t_{k+1}} d_{k-1}
    + \frac{4}{L - \mu} \frac{t_k}{t_{k+1}} g_k.$$

    The result points uphill, as optax's `scale_by_*` do: follow it with
    `optax.scale(-1)`, or use `chebyshev`. Entries of a gradient that are not finite are
    taken as zero.

    Args:
        lower: A lower bound on the Hessian's eigenvalues. One too high only slows it.
            0 says that it is unknown, and the residual then falls only as 1/k.
        upper: An upper bound. An eigenvalue above `lower + upper` makes it diverge.

    References:
        Lecture 6 of the Berkeley course EE227C, on Chebyshev polynomials.
    """
    checks.interval(lower, upper)

    def init(params: PyTree) -> ChebyshevState:
        return ChebyshevState(jnp.zeros((), jnp.int32), tree.zeros(params))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, ChebyshevState]:
        del params, extra_args
        dtype = tree.real_dtype(updates)
        lower_bound, upper_bound = tree.as_real(lower, dtype), tree.as_real(upper, dtype)
        residual = tree.finite_or_zero(updates)
        direction = polynomials.next_direction(
            state.degree, lower_bound, upper_bound, state.direction, residual
        )
        return direction, ChebyshevState(optax.safe_increment(state.degree), direction)

    return optax.GradientTransformationExtraArgs(init, update)


def chebyshev(lower: ArrayLike, upper: ArrayLike) -> optax.GradientTransformationExtraArgs:
    """Chebyshev's iteration, $x_{k+1} = x_k - d_k$, with $d_k$ from `scale_by_chebyshev`.

    Use it on a quadratic or nearly quadratic objective, or on a map whose Jacobian J has
    real eigenvalues; then the bounds are those of I - J. It takes no inner product, and
    keeps one copy of the params. Far from quadratic it can diverge. `spectrum_bounds`
    estimates the bounds.

    Args:
        lower: A lower bound on the eigenvalues. One too high only slows it. 0 says that
            it is unknown, and the residual then falls only as 1/k.
        upper: An upper bound. An eigenvalue above `lower + upper` makes it diverge.

    Examples:
        >>> g = lambda x: jnp.array([0.0, 0.5, 0.99]) * x + 1
        >>> method = jaxrna.chebyshev(0.01, 1.0)
        >>> print(jaxrna.fixed_point(g, jnp.zeros(3), method=method).x.round(1))
        [  1.   2. 100.]
    """
    return optax.chain(scale_by_chebyshev(lower, upper), optax.scale(-1))
