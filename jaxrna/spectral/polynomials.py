"""Chebyshev polynomials: their values, and the recurrence that applies them."""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import checks, sizes, tree
from jaxrna._internal.tree import PyTree

_MAX_DEGREE = 2**31 - 1
_SERIES_TERMS = 12  # Enough for float64, and so many derivatives are exact at ±1.
_SERIES_REACH = 1 / 64  # From ±1 at low degrees; it shrinks with the degree squared.


def _check(degree: ArrayLike) -> None:
    checks.require_nonnegative(degree=degree)
    sizes.require_at_most("degree", degree, _MAX_DEGREE, "JAX counts in int32")


def _series(k: Array, distance: Array) -> Array:
    """T_k(1 + distance), from its Taylor series at 1."""
    total = jnp.ones_like(distance)
    for j in reversed(range(_SERIES_TERMS)):
        ratio = ((k - j) * (k + j) / ((2 * j + 1) * (j + 1))).astype(distance.dtype)
        total = 1 + ratio * distance * total
    return total


@jax.jit
def _split(degree: ArrayLike, z: ArrayLike) -> tuple[Array, Array]:
    """T_k(z) as (φ, m) with T_k(z) = exp(kφ) m, where φ is real and m is of order 1."""
    z = jnp.asarray(tree.as_inexact(z))
    k = jnp.asarray(degree).astype(z.real.dtype)
    left = z.real < 0
    w = jnp.where(left, -z, z)  # T_k is even or odd, and arccosh is accurate near +1.
    is_odd = jnp.asarray(degree) % 2 == 1
    # The derivatives of arccos and arccosh are infinite at 1, so the series takes over.
    # Each branch of a `where` gets an argument at which its derivatives are finite.
    near = abs(w - 1) * (k * k + 1 / _SERIES_REACH) < 1
    series, w = _series(k, jnp.where(near, w - 1, 0)), jnp.where(near, 0.5, w)
    if jnp.iscomplexobj(z):
        # arccosh, in a form whose derivative stays on the same side of the branch cut.
        angle = jnp.log1p(w - 1 + jnp.sqrt(w - 1) * jnp.sqrt(w + 1))
        growth, turn = angle.real, jnp.exp(1j * (k * angle.imag).astype(z.dtype))
        mantissa = (turn + jnp.exp(-2 * k * growth).astype(z.dtype) / turn) / 2
    else:
        outside = w > 1
        growth = jnp.where(outside, jnp.arccosh(jnp.where(outside, w, 2)), 0)
        wave = jnp.cos(k * jnp.arccos(jnp.where(outside, 0, w)))
        mantissa = jnp.where(outside, (1 + jnp.exp(-2 * k * growth)) / 2, wave)
    mantissa = jnp.where(near, series, mantissa)
    return jnp.where(near, 0, growth), jnp.where(left & is_odd, -mantissa, mantissa)


def _join(degree: ArrayLike, growth: Array, mantissa: Array) -> Array:
    k = jnp.asarray(degree).astype(growth.dtype)
    half = jnp.exp(k * growth / 2).astype(mantissa.dtype)
    return mantissa * half * half


def chebyshev_t(degree: ArrayLike, z: ArrayLike) -> Array:
    r"""The Chebyshev polynomial of the first kind at real or complex `z`.

    $$T_0 = 1, \quad T_1 = z, \quad T_{k+1} = 2 z T_k - T_{k-1}$$

    It uses a closed form, so any degree below 2³¹ costs the same.

    Examples:
        >>> print(f"{jaxrna.analysis.chebyshev_t(3, 2.0):.1f}")
        26.0
    """
    _check(degree)
    return _join(degree, *_split(degree, z))


def chebyshev_ratio(degree: ArrayLike, z: ArrayLike, w: ArrayLike) -> Array:
    """T_k(z) / T_k(w), which is finite even where both overflow."""
    _check(degree)
    (top_growth, top), (bottom_growth, bottom) = _split(degree, z), _split(degree, w)
    return _join(degree, top_growth - bottom_growth, top / bottom)


def naive_residual(
    degree: ArrayLike, lower: ArrayLike, upper: ArrayLike, z: ArrayLike
) -> Array:
    r"""The residual polynomial of gradient descent at its best fixed step.

    On $[\mu, L]$ it is $(1 - 2z / (L + \mu))^k$.
    """
    _check(degree)
    checks.interval(lower, upper)
    return (1 - 2 * jnp.asarray(z) / (jnp.asarray(lower) + upper)) ** degree


def chebyshev_residual(
    degree: ArrayLike, lower: ArrayLike, upper: ArrayLike, z: ArrayLike
) -> Array:
    r"""The polynomial with P(0) = 1 that is smallest on [lower, upper], at `z`.

    $$P_k(z) = T_k\Big(\frac{L + \mu - 2z}{L - \mu}\Big) \Big/
    T_k\Big(\frac{L + \mu}{L - \mu}\Big) \quad \text{on } [\mu, L]$$
    """
    naive = naive_residual(degree, lower, upper, z)
    total, width = jnp.asarray(upper) + lower, jnp.asarray(upper) - lower
    safe = tree.one_if_zero(width)
    ratio = chebyshev_ratio(degree, (total - 2 * jnp.asarray(z)) / safe, total / safe)
    return jnp.where(width == 0, naive, ratio)


def decay_rate(lower: ArrayLike, upper: ArrayLike) -> Array:
    """The φ with T_k((upper + lower) / (upper - lower)) = cosh(kφ)."""
    return 2 * jnp.arctanh(jnp.sqrt(jnp.asarray(lower) / upper))


def chebyshev_bound(degree: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Array:
    """The largest modulus of `chebyshev_residual` on [lower, upper].

    Examples:
        >>> print(f"{jaxrna.analysis.chebyshev_bound(6, 1.0, 10.0):.4f}")
        0.0393
    """
    _check(degree)
    checks.interval(lower, upper)
    rate = decay_rate(lower, upper)
    k = jnp.asarray(degree).astype(rate.dtype)
    decay = jnp.exp(-k * jnp.where(k == 0, 0, rate))
    return 2 * decay / (1 + decay**2)


def coefficients(
    k: Array, lower: Array, upper: Array, imaginary: Array | float = 0.0
) -> tuple[Array, Array]:
    """The step size and the momentum of step k = 0, 1, ... of Chebyshev's iteration.

    For an ellipse with centre d and foci d ± c, they depend on T_k / T_(k+1) at d / c. With
    ρ = c / (d + √(d² - c²)), T_j is (1 + ρ^2j) / 2ρ^j. So only ρ² is needed, which is real
    even for a tall ellipse, and nothing can overflow or gather rounding error.
    """
    semi_axis = upper / 2 - lower / 2
    # (d + √(d² - c²)) / 2, in a form that neither cancels nor overflows.
    root = jnp.hypot(jnp.sqrt(lower) * jnp.sqrt(upper), imaginary)
    half = lower / 4 + upper / 4 + root / 2
    rho_squared = (semi_axis - imaginary) / half * ((semi_axis + imaginary) / half) / 4

    def scaled_t(j: Array) -> Array:  # 2 ρ^j T_j
        return 1 + lax.pow(rho_squared, j)

    after = scaled_t(optax.safe_increment(k))
    step = scaled_t(k) / after / half
    momentum = rho_squared * scaled_t(jnp.maximum(k - 1, 0)) / after
    return jnp.where(k > 0, step, step / 2), jnp.where(k > 0, momentum, 0)


def fourth_kind_coefficients(k: Array, upper: Array) -> tuple[Array, Array]:
    """The same for polynomials of the fourth kind, which need no lower bound."""
    n = k.astype(upper.dtype)
    return (8 * n + 4) / (2 * n + 3) / upper, jnp.maximum(2 * n - 1, 0) / (2 * n + 3)


def step_and_momentum(
    k: Array, lower: Array, upper: Array, imaginary: Array | float = 0.0
) -> tuple[Array, Array]:
    """`coefficients` or, since they fail on an interval from 0, the fourth kind's."""
    known = (lower != 0) | (imaginary != 0)
    first = coefficients(k, jnp.where(known, lower, upper / 2), upper, imaginary)
    fourth = fourth_kind_coefficients(k, upper)
    return jnp.where(known, first[0], fourth[0]), jnp.where(known, first[1], fourth[1])


def next_direction(
    k: Array,
    lower: Array,
    upper: Array,
    direction: PyTree,
    residual: PyTree,
    imaginary: Array | float = 0.0,
) -> PyTree:
    """Step k of Chebyshev's iteration, from the last step and the residual."""
    step, momentum = step_and_momentum(k, lower, upper, imaginary)
    return tree.combine((momentum, direction), (step, residual))
