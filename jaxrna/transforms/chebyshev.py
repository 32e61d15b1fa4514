"""Chebyshev acceleration, for a spectrum with known bounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxrna._internal import checks, tree
from jaxrna._internal.tree import PyTree
from jaxrna.spectral import polynomials


class ChebyshevState(NamedTuple):
    """State of `scale_by_chebyshev`."""

    degree: Array
    direction: PyTree


def scale_by_chebyshev(
    lower: ArrayLike, upper: ArrayLike, *, imaginary: ArrayLike | None = None
) -> optax.GradientTransformationExtraArgs:
    r"""Momentum whose coefficients are the best for curvatures in [lower, upper].

    With $\mu$ and $L$ the bounds and $b$ = `imaginary`, the ellipse has its centre at
    $m = (L + \mu) / 2$, and its foci at $m \pm c$, where $c^2 = (L - m)^2 - b^2$. With
    $g_k$ the gradient, and $t_k$ the Chebyshev polynomial $T_k$ at $m / c$, it returns
    $d_0 = g_0 / m$ and then

    $$d_k = \frac{t_{k-1}}{t_{k+1}} d_{k-1}
    + \frac{2}{c} \frac{t_k}{t_{k+1}} g_k.$$

    The result points uphill, as optax's `scale_by_*` do: follow it with
    `optax.scale(-1)`, or use `chebyshev`. Entries of a gradient that are not finite are
    taken as zero.

    Args:
        lower: A lower bound on the Hessian's eigenvalues. One too high only slows it.
            0 says that it is unknown, and the residual then falls only as 1/k.
        upper: An upper bound. An eigenvalue above `lower + upper` makes it diverge.
        imaginary: For complex eigenvalues, the imaginary semi-axis of an ellipse that
            holds them, and meets the real axis at `lower` and `upper`. Default 0.

    References:
        Lecture 6 of the Berkeley course EE227C, on Chebyshev polynomials. For the
        ellipse, Theorem 3.3 of the paper cited at `rna_weights`.
    """
    checks.interval(lower, upper)
    # `optax.inject_hyperparams` would put a default of 0.0 in the state.
    height = 0.0 if imaginary is None else imaginary
    checks.require_real(imaginary=height)
    checks.require_nonnegative(imaginary=height)
    checks.require_finite(imaginary=height)

    def init(params: PyTree) -> ChebyshevState:
        return ChebyshevState(jnp.zeros((), jnp.int32), tree.zeros(params))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, ChebyshevState]:
        del params, extra_args
        dtype = tree.real_dtype(updates)
        low, high, tall = (_real_or_nan(x, dtype) for x in (lower, upper, height))
        residual = tree.finite_or_zero(updates)
        direction = polynomials.next_direction(
            state.degree, low, high, state.direction, residual, tall
        )
        return direction, ChebyshevState(optax.safe_increment(state.degree), direction)

    return optax.GradientTransformationExtraArgs(init, update)


def _real_or_nan(setting: ArrayLike, dtype: DTypeLike) -> Array:
    """A traced setting cannot be refused, so one with an imaginary part spoils the step."""
    real = tree.as_real(setting, dtype)
    return (
        jnp.where(jnp.imag(setting) == 0, real, jnp.nan)
        if jnp.iscomplexobj(setting)
        else real
    )


def chebyshev(
    lower: ArrayLike, upper: ArrayLike, *, imaginary: ArrayLike | None = None
) -> optax.GradientTransformationExtraArgs:
    """Chebyshev's iteration, $x_{k+1} = x_k - d_k$, with $d_k$ from `scale_by_chebyshev`.

    Use it on a quadratic or nearly quadratic objective, or on a map; with J its Jacobian,
    the bounds are then those of I - J. It takes no inner product, and keeps one copy of the
    params. Far from quadratic it can diverge. `spectrum_bounds` estimates the bounds of a
    Hermitian operator, and `analysis.diagnose` the ellipse of any map.

    Args:
        lower: A lower bound on the eigenvalues. One too high only slows it. 0 says that
            it is unknown, and the residual then falls only as 1/k.
        upper: An upper bound. An eigenvalue above `lower + upper` makes it diverge.
        imaginary: For complex eigenvalues, the imaginary semi-axis of an ellipse that
            holds them, and meets the real axis at `lower` and `upper`. Default 0.

    Examples:
        >>> g = lambda x: jnp.array([0.0, 0.5, 0.99]) * x + 1
        >>> method = jaxrna.chebyshev(0.01, 1.0)
        >>> print(jaxrna.fixed_point(g, jnp.zeros(3), method=method).x.round(1))
        [  1.   2. 100.]
    """
    return optax.chain(
        scale_by_chebyshev(lower, upper, imaginary=imaginary), optax.scale(-1)
    )
