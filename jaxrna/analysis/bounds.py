"""How much extrapolation can gain: minimax polynomials, and bounds built on them.

These work in float64 whatever JAX's setting, since coefficients cancel heavily. So they
take and return NumPy arrays, and cannot be traced.
"""

import bisect
import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import Polynomial

from jaxrna._internal import checks, sizes, tree
from jaxrna.analysis.ranges import directions, numerical_range
from jaxrna.extrapolation import weights

_CROUZEIX = 1 + 2**0.5  # The constant that Crouzeix and Palencia proved.
_MAX_DEGREE = 256  # Each round factors a matrix with a column for each power.
_MAX_ROUNDS = 1000  # Lawson's algorithm converges only linearly.
_RELATIVE_GAP = 2e-3  # Between its upper and lower bound, at which it stops.
_OUTLINE_POINTS = 2048
_MAX_ROUNDING_SHARE = 0.01  # Of a stated modulus, so that users can reproduce it.
_NEGLIGIBLE = 1e-13  # A rounding error that any polynomial with p(1) = 1 may have.
_TAUS = 10.0 ** np.arange(-1, 14)  # Bounds on the coefficients to fall back on.


def minimax_polynomial(
    points: ArrayLike, degree: int, tau: float | None = None
) -> tuple[np.ndarray, float]:
    """The real polynomial with p(1) = 1 whose largest modulus on `points` is least.

    Returns its coefficients, lowest power first, and that modulus. Up to a degree of about
    25, this is within about 0.5% of the optimum. It runs in float64, and cannot be traced.

    The best polynomial may have such large coefficients that rounding them spoils it. Then
    this warns, and returns the best it finds with coefficients small enough to evaluate.

    Args:
        points: Real or complex. To stand for a region, sample its boundary densely.
        degree: At most 256.
        tau: If given, the norm of the coefficients is at most (1 + τ)/√(degree + 1).

    Examples:
        >>> points = jnp.linspace(0.0, 0.9, 200)
        >>> print(f"{jaxrna.analysis.minimax_polynomial(points, 3)[1]:.3f}")
        0.275
    """
    z = np.ravel(np.asarray(points, complex))
    coefficients, peak = _minimax(z, degree, tau)
    if _is_reproducible(coefficients, z, peak):
        return coefficients, _modulus(coefficients, z)

    @functools.cache
    def bounded(bound: float) -> tuple[np.ndarray, float]:
        return _minimax(z, degree, bound if tau is None else min(bound, tau))

    def is_too_large(bound: float) -> bool:
        return not _is_reproducible(bounded(bound)[0], z, bounded(bound)[1])

    first_too_large = bisect.bisect_left(_TAUS, True, lo=1, key=is_too_large)
    smaller = bounded(_TAUS[first_too_large - 1])[0]
    reached = _modulus(smaller, z)
    if reached > (1 + _MAX_ROUNDING_SHARE) * peak:
        warnings.warn(
            f"A polynomial of degree {degree} can reach {peak:.3g} on these points, but "
            f"its coefficients, up to {abs(coefficients).max():.0e}, cancel beyond what "
            "float64 holds. Returning one with smaller coefficients, which reaches "
            f"{reached:.3g}. Lower the degree, or give tau.",
            RuntimeWarning,
            stacklevel=2,
        )
    return smaller, reached


def _modulus(coefficients: np.ndarray, z: np.ndarray) -> float:
    return float(abs(Polynomial(coefficients)(z)).max())


def _is_reproducible(coefficients: np.ndarray, z: np.ndarray, peak: float) -> bool:
    """Whether rounding in the sum of powers, at `z` and at 1, is small beside `peak`."""
    terms = _modulus(abs(coefficients), np.append(abs(z), 1))
    rounding = np.finfo(float).eps * terms
    return bool(rounding <= max(_MAX_ROUNDING_SHARE * min(peak, 1), _NEGLIGIBLE))


def _minimax(z: np.ndarray, degree: int, tau: float | None) -> tuple[np.ndarray, float]:
    """The coefficients, and the modulus that they would have without rounding."""
    size = checks.count("degree", degree, 0) + 1
    sizes.require_at_most("degree", degree, _MAX_DEGREE, "ellipse_bound takes any degree")
    checks.require_nonnegative(tau=tau)
    if not len(z) or not np.isfinite(z).all():
        raise ValueError(f"points must be finite and not empty, got {z}.")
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
        best = jnp.where(errors.max() < peak, c, best)
        peak = jnp.minimum(errors.max(), peak)
        floor = jnp.sqrt(w @ errors**2)  # No polynomial does better than this.
        return k + 1, w * errors / tree.one_if_zero(w @ errors), best, peak, floor

    def is_open(state: tuple[Any, ...]) -> Array:
        k, _, _, peak, floor = state
        return (k < _MAX_ROUNDS) & (peak > (1 + _RELATIVE_GAP) * floor)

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
    r"""Bounds ‖p(G)‖ for the best polynomial with p(1) = 1, from the numerical range of G.

    $$\min_{p(1) = 1} \|p(G)\|
    \le (1 + \sqrt 2) \min_{p(1) = 1} \max_{z \in W(G)} |p(z)|$$

    The right side is `minimax_polynomial` on the range, and Crouzeix conjectured that the
    factor can be 2. With `degree + 1` steps of x ← Gx + b, extrapolation reduces the
    residual by at least this. If 1 is inside the range, it promises nothing.
    """
    return _CROUZEIX * _minimax(_outline(matrix), degree, tau)[1]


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
    r"""Bounds the noiseless residual at `extrapolate(history, tau=tau, mixing=mixing)`.

    It holds for the plain iteration `x[k+1] = G x[k] + b + errors[k]`, not with momentum.
    With $\eta$ the mixing, $p$ the `minimax_polynomial` for $\tau$, $E$ the errors, and $P$
    what they add to the residuals, it is

    $$\|I + \eta (G - I)\| \, \big(\|p(G)\| \|r_0\| + \|P\| \|c\|\big) + \|E\| \|c\|,
    \quad \|c\| \le \frac{1 + \tau}{\sqrt N}.$$

    This is Theorem 5.5 of Bollapragada, Scieur and d'Aspremont, with the last term moved
    outside the first factor, where the proof puts it.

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
    for coefficient in _minimax(outline, len(noise) - 1, tau)[0][::-1]:
        polynomial = g @ polynomial + coefficient * eye

    gain, worst, residual_noise, step_noise = (
        float(np.linalg.norm(m, 2))
        for m in (eye + mixing * (g - eye), polynomial, np.diff(drift, axis=0), noise)
    )
    return PerturbationBound(
        acceleration=gain * worst * float(np.linalg.norm(np.asarray(first_residual))),
        stability=(gain * residual_noise + step_noise) * (1 + tau) / len(noise) ** 0.5,
    )
