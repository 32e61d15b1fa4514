"""How much extrapolation can gain: minimax polynomials, and bounds built on them.

These work in float64 whatever JAX's setting, since coefficients cancel heavily. So they
take and return NumPy arrays, and cannot be traced.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import Polynomial

from jaxrna._internal import checks, tree
from jaxrna.analysis.ranges import directions, numerical_range
from jaxrna.extrapolation import weights

_CROUZEIX = 1 + 2**0.5
_ROUNDS = 1000
_GAP = 2e-3
_OUTLINE_POINTS = 2048


def minimax_polynomial(
    points: ArrayLike, degree: int, tau: float | None = None
) -> tuple[np.ndarray, float]:
    """The real polynomial with p(1) = 1 whose largest modulus on `points` is least.

    Returns its coefficients, lowest power first, and that modulus, which is within about
    0.5% of the optimum. It runs in float64, and cannot be traced.

    Args:
        points: Real or complex. To stand for a region, sample its boundary densely.
        degree: At most about 25.
        tau: If given, the norm of the coefficients is at most (1 + τ)/√(degree + 1).

    Examples:
        >>> points = jnp.linspace(0.0, 0.9, 200)
        >>> print(f"{jaxrna.analysis.minimax_polynomial(points, 3)[1]:.3f}")
        0.275
    """
    z, size = (
        np.ravel(np.asarray(points, complex)),
        checks.count("degree", degree, 0) + 1,
    )
    checks.require_nonnegative(tau=tau)
    if not len(z) or not np.isfinite(z).all():
        raise ValueError(f"points must be finite and not empty, got {points}.")
    # Powers centred on the points are far better conditioned, but τ bounds the plain ones.
    middle = (np.real(z).max() + np.real(z).min()) / 2
    shift = middle if tau is None and abs(1 - middle) > 1e-3 else 0.0
    variable = Polynomial([-shift, 1]) / (1 - shift)
    with jax.enable_x64(True):
        c, peak = _lawson(np.vander(variable(z), size, increasing=True), tau)
    coefficients = Polynomial(np.asarray(c))(variable).coef
    return np.pad(coefficients, (0, size - len(coefficients))), float(peak)


@jax.jit
def _lawson(powers: Array, tau: Any) -> tuple[Array, Array]:
    """Lawson's algorithm: least squares, with weight moving to the worst points."""
    size = powers.shape[1]

    def refine(state: tuple[Any, ...]) -> tuple[Any, ...]:
        k, w, best, peak, _ = state
        rows = jnp.sqrt(w)[:, None] * powers
        rows = jnp.concatenate([rows.real, rows.imag, jnp.zeros((size, size))])
        root = jnp.linalg.qr(rows, mode="r")
        path = weights.factorise(root.T @ root, root, tree.eps(root), size)
        c = weights.choose(path, 0.0, tau, tree.eps(root))
        errors = abs(powers @ c.astype(powers.dtype))
        best, peak = (
            jnp.where(errors.max() < peak, c, best),
            jnp.minimum(errors.max(), peak),
        )
        floor = jnp.sqrt(w @ errors**2)  # No polynomial does better than this.
        return k + 1, w * errors / tree.one_if_zero(w @ errors), best, peak, floor

    def is_open(state: tuple[Any, ...]) -> Array:
        k, _, _, peak, floor = state
        return (k < _ROUNDS) & (peak > (1 + _GAP) * floor)

    even = jnp.full(len(powers), 1 / len(powers))
    return lax.while_loop(is_open, refine, (0, even, jnp.zeros(size), jnp.inf, 0.0))[2:4]


def _outline(matrix: ArrayLike) -> np.ndarray:
    """Points along a polygon of tangents, which contains the numerical range."""
    with jax.enable_x64(True):
        touching = np.asarray(numerical_range(np.asarray(matrix, complex)))
    normals = directions(len(touching))
    heights = np.real(normals.conj() * touching)
    step = normals[1]
    corners = normals * (
        heights + 1j * (np.roll(heights, -1) - heights * step.real) / step.imag
    )
    corners = np.append(corners, corners[0])
    along = np.append(0, np.cumsum(abs(np.diff(corners))))
    samples = np.linspace(0, along[-1], _OUTLINE_POINTS)
    return np.append(corners, np.interp(samples, along, corners))


def crouzeix_bound(matrix: ArrayLike, degree: int, tau: float | None = None) -> float:
    """Bounds ‖p(G)‖ for the best polynomial with p(1) = 1, from the numerical range of G.

    It is 1 + √2 times the value of `minimax_polynomial` on the range; the factor is
    conjectured to be 2. With `degree + 1` steps of x ← Gx + b, extrapolation reduces the
    residual by at least this. If 1 is inside the range, it promises nothing.
    """
    return _CROUZEIX * minimax_polynomial(_outline(matrix), degree, tau)[1]


class PerturbationBound(NamedTuple):
    """Two terms whose sum bounds the residual after extrapolating a noisy run.

    Attributes:
        acceleration: What is left with no noise. It falls as τ grows.
        stability: What the noise adds. It rises with τ.
    """

    acceleration: float
    stability: float


def perturbation_bound(
    matrix: ArrayLike,
    first_residual: ArrayLike,
    errors: ArrayLike,
    tau: float,
    *,
    mixing: float = 1.0,
) -> PerturbationBound:
    """Bounds the noiseless residual at `extrapolate(history, tau=tau, mixing=mixing)`.

    It holds for the plain iteration `x[k+1] = G x[k] + b + errors[k]`, not with momentum.

    Args:
        matrix: G.
        first_residual: `G x[0] + b - x[0]`.
        errors: One row for each step.
        tau: The τ of `cna_weights`.
        mixing: That of `extrapolate`.
    """
    outline, g, noise = _outline(matrix), np.asarray(matrix), np.asarray(errors)
    if noise.ndim != 2 or noise.shape[1] != len(g):
        raise ValueError(f"errors must have shape (steps, {len(g)}), got {noise.shape}.")
    eye, drift, polynomial = np.eye(len(g)), [np.zeros(len(g))], np.zeros(g.shape)
    for error in noise:
        drift.append(g @ drift[-1] + error)
    for coefficient in minimax_polynomial(outline, len(noise) - 1, tau)[0][::-1]:
        polynomial = g @ polynomial + coefficient * eye

    gain, worst, residual_noise, step_noise = (
        float(np.linalg.norm(m, 2))
        for m in (eye + mixing * (g - eye), polynomial, np.diff(drift, axis=0), noise)
    )
    return PerturbationBound(
        acceleration=gain * worst * float(np.linalg.norm(np.asarray(first_residual))),
        stability=(gain * residual_noise + step_noise) * (1 + tau) / len(noise) ** 0.5,
    )
