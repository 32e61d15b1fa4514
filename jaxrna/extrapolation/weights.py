"""The weights c of RNA and CNA, from the inner products of the residuals R.

Both minimise ‖Rc‖² + λ‖R‖²‖c‖² subject to sum(c) = 1. Writing c as the mean plus Pz,
for an orthonormal basis P of the vectors that sum to zero, leaves a ridge regression in
z. That stays well posed when R loses rank, and one factorisation serves every λ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import control, tree
from jaxrna._internal.tree import matmul

NOISE_ULPS = 16  # A singular value of R this far below the largest is rounding error.
_BISECTIONS = 48  # Of log λ, which gives λ to about twelve digits.


def default_regularization(eps: float) -> float:
    """A λ safely above the rounding errors of residuals with machine epsilon `eps`."""
    return 1e-10 if eps < 1e-10 else max(1e-7, eps**2)


class RidgePath(NamedTuple):
    """The regression in z, scaled so that ‖R‖ = 1, and its diagonal form."""

    mean: Array
    basis: Array  # P
    curvature: Array  # PᴴRᴴRP
    slope: Array  # PᴴRᴴR times the mean.
    # The rest is accurate where RᴴR is not, and carries no derivative.
    directions: Array
    eigenvalues: Array  # Zero where they are lost in rounding.
    coordinates: Array  # Of `slope`, along the directions.


def square_root(gram: Array) -> Array:
    """An F with FᴴF = `gram`."""
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(gram))
    return jnp.sqrt(jnp.maximum(values, 0)).astype(gram.dtype)[:, None] * vectors.conj().T


def factorise(gram: Array, root: Array, noise: float, count: ArrayLike) -> RidgePath:
    """Prepares the weights for any λ or τ.

    Args:
        gram: RᴴR.
        root: A square F with FᴴF = RᴴR.
        noise: The relative error of F's singular values.
        count: How many columns of R are in use. The others get no weight.
    """
    size, dtype = len(gram), gram.dtype
    index, count = jnp.arange(size, dtype=jnp.int32), jnp.asarray(count, jnp.int32)
    mean = (index < count).astype(dtype) / jnp.maximum(count, 1).astype(dtype)
    k = np.arange(size)  # Helmert's column k compares entry k with those before it.
    helmert = (np.triu(np.ones((size, size)), 1) - np.diag(k)) / np.sqrt(
        k * k + k + (k == 0)
    )
    basis = jnp.where(index < count, jnp.asarray(helmert, dtype), 0)

    norm = tree.one_if_zero(jnp.linalg.eigvalsh(gram)[-1]).astype(dtype)
    projected = matmul(basis.T, gram / norm)
    root = tree.finite_or_zero(root / jnp.sqrt(lax.stop_gradient(norm)))
    left, singular, right = jnp.linalg.svd(matmul(root, basis))
    singular = jnp.where(singular > noise, singular, 0)
    return RidgePath(
        mean=mean,
        basis=basis,
        curvature=matmul(projected, basis),
        slope=matmul(projected, mean),
        directions=right.conj().T,
        eigenvalues=singular**2,
        coordinates=singular.astype(dtype) * matmul(left.conj().T, matmul(root, mean)),
    )


def _inverses(path: RidgePath, ridge: Array) -> Array:
    shifted = path.eigenvalues + ridge
    return jnp.where(shifted > 0, tree.reciprocal_or_one(shifted), 0).astype(
        path.mean.dtype
    )


def _offset(path: RidgePath, ridge: Array) -> Array:
    """z. Derivatives come from its equation, since an SVD has none at equal values."""
    inverses, v = _inverses(path, lax.stop_gradient(ridge)), path.directions

    def equation(z: Array) -> Array:
        return matmul(path.curvature, z) + ridge.astype(z.dtype) * z + path.slope

    def invert(_: object, b: Array) -> Array:
        return matmul(v, inverses * matmul(v.conj().T, b))

    def tangent_solve(linear: Callable[[Array], Array], b: Array) -> Array:
        return lax.custom_linear_solve(
            linear, b, invert, lambda _, y: invert(_, y.conj()).conj()
        )

    z = -matmul(v, inverses * path.coordinates)
    return lax.custom_root(equation, z, lambda _, known: known, tangent_solve)


def at_regularization(path: RidgePath, regularization: ArrayLike) -> Array:
    """The weights of RNA."""
    ridge = tree.as_real(regularization, path.eigenvalues.dtype)
    # Past this the weights are the mean, and infinity would spoil their derivatives.
    ridge = jnp.minimum(ridge, tree.eps(ridge) ** -2)
    return path.mean + matmul(path.basis, _offset(path, ridge))


def _squared_norm(v: Array) -> Array:
    return jnp.sum((v.conj() * v).real)


def to_tau(path: RidgePath, regularization: ArrayLike) -> Array:
    """The τ at which CNA has the weights of RNA."""
    c = at_regularization(path, regularization)
    ratio = _squared_norm(c - path.mean) / _squared_norm(path.mean)
    return ratio / (jnp.sqrt(1 + ratio) + 1)


def to_regularization(path: RidgePath, tau: ArrayLike) -> Array:
    """The least λ at which RNA obeys the bound of CNA."""
    tau = tree.as_real(tau, path.eigenvalues.dtype)
    eps = tree.eps(tau)
    tau = jnp.minimum(tau, 1 / eps**2)
    room = tau * (2 + tau) * _squared_norm(path.mean)  # For ‖z‖², which falls with λ.

    def fits(ridge: Array) -> Array:
        return _squared_norm(_inverses(path, ridge) * path.coordinates) <= room

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        ok = fits(middle)
        return jnp.where(ok, ends[0], middle), jnp.where(ok, middle, ends[1])

    ends = jnp.full_like(tau, eps**3), jnp.full_like(tau, eps**-2)
    ends = control.fori_loop(_BISECTIONS, halve, ends, reads=(path, tau))
    found = lax.stop_gradient(ends[1])
    slack = fits(jnp.zeros_like(tau))
    found = jnp.where(slack, 0, found)
    tight = ~slack & (tau > 0)

    def equation(ridge: Array) -> Array:
        return jnp.where(tight, _squared_norm(_offset(path, ridge)) - room, ridge - found)

    def tangent_solve(linear: Callable[[Array], Array], b: Array) -> Array:
        return b / linear(jnp.ones_like(b))

    return lax.custom_root(equation, found, lambda _, known: known, tangent_solve)


def choose(
    path: RidgePath, regularization: ArrayLike | None, tau: ArrayLike | None, eps: float
) -> Array:
    """The weights of CNA if `tau` is given, and else those of RNA."""
    if tau is not None:
        regularization = to_regularization(path, tau)
    elif regularization is None:
        regularization = default_regularization(eps)
    return at_regularization(path, regularization)
