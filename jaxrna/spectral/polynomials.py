"""Chebyshev polynomials: their values, and the recurrence that applies them."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import checks, tree


def _split(degree: ArrayLike, z: ArrayLike) -> tuple[Array, Array]:
    """T_k(z) as (φ, m) with T_k(z) = exp(kφ) m, where |m| ≤ 1 and φ is real."""
    z = jnp.asarray(tree.as_inexact(z))
    k = jnp.asarray(degree).astype(z.real.dtype)
    left = z.real < 0
    w = jnp.where(left, -z, z)  # T_k is even or odd, and arccosh is accurate near +1.
    sign = jnp.where(left & (k % 2 == 1), -1, jnp.ones_like(k)).astype(z.dtype)
    if jnp.iscomplexobj(z):
        angle = jnp.arccosh(w)
        turn = jnp.exp(1j * (k * angle.imag).astype(z.dtype))
        decay = jnp.exp(-2 * k * angle.real).astype(z.dtype)
        return angle.real, sign * (turn + decay / turn) / 2
    # Each branch gets an argument at which its derivative is finite; ±1 gets the tangent.
    growth = jnp.where(w > 1, jnp.arccosh(jnp.where(w > 1, w, 2)), 0)
    wave = jnp.cos(k * jnp.arccos(jnp.where(w < 1, w, 0)))
    outside = jnp.where(w > 1, (1 + jnp.exp(-2 * k * growth)) / 2, 1 + k * k * (w - 1))
    return growth, sign * jnp.where(w < 1, wave, outside)


def _join(degree: ArrayLike, growth: Array, mantissa: Array) -> Array:
    k = jnp.asarray(degree).astype(growth.dtype)
    half = jnp.exp(k * growth / 2).astype(mantissa.dtype)
    return mantissa * half * half


def chebyshev_t(degree: ArrayLike, z: ArrayLike) -> Array:
    """The Chebyshev polynomial of the first kind at real or complex `z`.

    Examples:
        >>> print(f"{jaxrna.analysis.chebyshev_t(3, 2.0):.1f}")
        26.0
    """
    checks.require_nonnegative(degree=degree)
    return _join(degree, *_split(degree, z))


def chebyshev_ratio(degree: ArrayLike, z: ArrayLike, w: ArrayLike) -> Array:
    """T_k(z) / T_k(w), which is finite even where both overflow."""
    checks.require_nonnegative(degree=degree)
    (top_growth, top), (bottom_growth, bottom) = _split(degree, z), _split(degree, w)
    return _join(degree, top_growth - bottom_growth, top / bottom)


def naive_residual(
    degree: ArrayLike, lower: ArrayLike, upper: ArrayLike, z: ArrayLike
) -> Array:
    """The residual polynomial of gradient descent at its best fixed step."""
    checks.require_nonnegative(degree=degree)
    checks.interval(lower, upper)
    return (1 - 2 * jnp.asarray(z) / (jnp.asarray(lower) + upper)) ** degree


def chebyshev_residual(
    degree: ArrayLike, lower: ArrayLike, upper: ArrayLike, z: ArrayLike
) -> Array:
    """The polynomial with P(0) = 1 that is smallest on [lower, upper], at `z`."""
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
    checks.require_nonnegative(degree=degree)
    checks.interval(lower, upper)
    rate = decay_rate(lower, upper)
    k = jnp.asarray(degree).astype(rate.dtype)
    decay = jnp.exp(-k * jnp.where(k == 0, 0, rate))
    return 2 * decay / (1 + decay**2)


def coefficients(k: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The step size and the momentum of step k = 0, 1, ... of Chebyshev's iteration.

    They depend on T_k / T_(k+1). Its closed form cannot overflow as T_k does, and gathers
    no rounding error as its recurrence does.
    """
    low, high = jnp.sqrt(lower), jnp.sqrt(upper)
    rho = (high - low) / (high + low)
    n, rate = k.astype(rho.dtype), decay_rate(lower, upper)

    def bend(j: Array) -> Array:  # 2 ρ^j T_j
        return 1 + jnp.exp(-2 * j * jnp.where(j > 0, rate, 0))

    step = 4 / (high + low) ** 2 * bend(n) / bend(n + 1)
    momentum = rho**2 * bend(n - 1) / bend(n + 1)
    return jnp.where(k > 0, step, step / 2), jnp.where(k > 0, momentum, 0)


def fourth_kind_coefficients(k: Array, upper: Array) -> tuple[Array, Array]:
    """The same for polynomials of the fourth kind, which need no lower bound."""
    n = k.astype(upper.dtype)
    return (8 * n + 4) / (2 * n + 3) / upper, jnp.maximum(2 * n - 1, 0) / (2 * n + 3)
