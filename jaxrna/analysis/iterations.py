"""The matrices by which momentum and primal-dual methods act on a quadratic."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import checks
from jaxrna._internal.tree import matmul
from jaxrna.analysis.ranges import numerical_abscissa
from jaxrna.sweeps.results import Sweep
from jaxrna.sweeps.sweep import sweep

_EIGENVALUES = 257  # Samples of the spectrum, over which to take the worst case.
_BATCH_SIZE = 256  # Points of a stability map at once, which bounds its memory.


def nesterov_operator(hessian: ArrayLike, step: ArrayLike, momentum: ArrayLike) -> Array:
    """The Jacobian of Nesterov's method on (x, y).

    One step is `x⁺ = y - step * gradient(y)`, then `y⁺ = x⁺ + momentum * (x⁺ - x)`.
    """
    h = checks.matrix("hessian", hessian)
    eye = jnp.eye(len(h), dtype=h.dtype)
    a = eye - step * h
    return jnp.block([[0 * eye, a], [-eye * momentum, a + a * momentum]])


def nesterov_abscissa(condition_number: ArrayLike, power: int = 1) -> Array:
    """The worst numerical abscissa of a power of Nesterov's operator, as usually tuned.

    For the operator itself it passes 1 at a condition number of 3.68. Extrapolating the
    pairs (x, y) then needs `record(..., stride=power)` with a power that brings it below.
    """
    checks.require_ordered(one=1, condition_number=condition_number)
    kappa = jnp.asarray(condition_number) * 1.0
    beta = (jnp.sqrt(kappa) - 1) / (jnp.sqrt(kappa) + 1)

    # The range is the hull of the ranges of one 2 x 2 block for each eigenvalue.
    @functools.partial(jnp.vectorize, signature="(),()->()")
    def block(eigenvalue: Array, beta: Array) -> Array:
        return _abscissa(nesterov_operator(eigenvalue[None, None], 1.0, beta), power)

    eigenvalues = jnp.geomspace(1 / kappa, 1.0, _EIGENVALUES)
    return block(eigenvalues, beta).max(axis=0)


def _abscissa(operator: Array, power: int) -> Array:
    with jax.default_matmul_precision("highest"):
        return numerical_abscissa(
            jnp.linalg.matrix_power(operator, checks.count("power", power))
        )


def primal_dual_operator(
    matrix: ArrayLike,
    sigma: ArrayLike,
    tau: ArrayLike,
    mu: ArrayLike,
    theta: ArrayLike = 0.0,
) -> Array:
    """The Jacobian of Chambolle and Pock's method on ‖Ax - b‖²/2 + μ‖x‖²/2.

    The dual step comes first. It acts on (y, x) if `theta` is a plain 0, and otherwise on
    (y, x, x̄), where x̄ is the point after momentum.
    """
    a = checks.matrix("matrix", matrix, square=False)
    m, n = a.shape
    two_blocks = checks.is_concrete(theta) and theta == 0
    eye = jnp.eye(m + (n if two_blocks else 2 * n), dtype=a.dtype)
    y, x, ahead = eye[:m], eye[m : m + n], eye[-n:]
    y_next = (y + sigma * matmul(a, ahead)) / (1 + sigma)
    x_next = (x - tau * matmul(a.conj().T, y_next)) / (1 + tau * mu)
    rows = [y_next, x_next] + ([] if two_blocks else [x_next + theta * (x_next - x)])
    return jnp.concatenate(rows)


def stability_map(
    matrix: ArrayLike,
    sigmas: ArrayLike,
    taus: ArrayLike,
    mu: ArrayLike,
    *,
    theta: float = 0.0,
    power: int = 1,
) -> Sweep:
    """The numerical abscissa of a power of `primal_dual_operator` over a grid of steps.

    Extrapolation is sure to help where it is below 1. `jaxrna.plot.heatmap` draws it.
    """
    grid = {"sigma": sigmas, "tau": taus, "theta": [theta], "power": [power]}
    args = _singular_blocks(checks.matrix("matrix", matrix, square=False)), mu
    runs = sweep(
        _stability, grid, args=args, static=("theta", "power"), batch_size=_BATCH_SIZE
    )
    return Sweep({k: runs.grid[k] for k in ("sigma", "tau")}, runs.results[:, :, 0, 0])


def _singular_blocks(a: Array) -> Array:
    """A tiny matrix for each singular value, with a zero row or column if `a` needs one.

    In the singular vectors the operator falls apart into the operators of these.
    """
    m, n = a.shape
    shape = jnp.eye(1 + (m > n), 1 + (n > m), dtype=a.real.dtype)
    return jnp.linalg.svd(a, compute_uv=False)[:, None, None] * shape[None]


def _stability(
    blocks: Array, mu: Array, sigma: Array, tau: Array, theta: float, power: int
) -> Array:
    def of_block(block: Array) -> Array:
        return _abscissa(primal_dual_operator(block, sigma, tau, mu, theta), power)

    return jax.vmap(of_block)(blocks).max()
