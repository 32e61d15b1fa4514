"""An ellipse fitted to the eigenvalues of I - J, from products with J alone.

Chebyshev's iteration on a guessed ellipse leaves an error made of the eigenvectors that
the guess serves worst. Arnoldi's method finds their eigenvalues, for the next guess.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxrna._internal import stacks, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree
from jaxrna.analysis.ellipses import enclosing_ellipse
from jaxrna.spectral import lanczos
from jaxrna.transforms.chebyshev import ChebyshevState, scale_by_chebyshev

PLAIN = {"lower": 1.0, "upper": 1.0, "imaginary": 0.0}  # The iteration as it is.

_FITS = 8
_TRIAL_STEPS = 400  # Enough to show the rate up to a condition number of about 1e5.
_ARNOLDI_STEPS = 20  # Each stores a copy of the unknowns.
_DEGREE = 40  # At which the fit is best. Much higher, the bound would underflow.
_MARGIN = 1.02  # Arnoldi's estimates fall short of the largest eigenvalues.


class Probe(NamedTuple):
    """What a trial of an ellipse has shown."""

    growth: Array  # The logarithm of the factor on the error, in the trial's second half.
    hessenberg: Array  # Arnoldi's matrix for J, from the error that was left.


def find_ellipse(run: Callable[[dict[str, float], int], Probe]) -> dict[str, float] | None:
    """The ellipse that converged fastest, if any did. `run` is `probe` for one Jacobian."""
    found, points, best, least = run(PLAIN, 0), np.zeros(0, complex), None, 0.0
    for _ in range(_FITS):
        # No ellipse can serve a point beyond 1, but it may be no true eigenvalue.
        new = _ritz_values(np.asarray(found.hessenberg))
        points = np.append(points, new[np.real(new) < 1])
        if not len(points):
            break
        ellipse = _fit(points)
        if best and np.allclose(list(ellipse.values()), list(best.values()), _MARGIN - 1):
            break
        found = run(ellipse, _TRIAL_STEPS)
        if found.growth < least:
            best, least = ellipse, float(found.growth)
    return best


def probe(jacobian: Linear, like: PyTree, ellipse: dict[str, Any], steps: Array) -> Probe:
    """Runs Chebyshev's iteration on a random error, and then Arnoldi's method."""
    method, error = scale_by_chebyshev(**ellipse), lanczos.random_like(like)

    def advance(k: Array, carry: tuple[PyTree, Any, Array]) -> tuple[PyTree, Any, Array]:
        error, state, growth = carry
        residual = optax.tree.sub(error, jacobian(error))
        direction = method.update(residual, state)[0]
        error = optax.tree.sub(error, direction)
        # With the momentum, the norm cannot pass through zero as the error's alone may.
        size = tree.norm((error, direction))
        error, direction = tree.combine((tree.reciprocal_or_one(size), (error, direction)))
        growth += jnp.where(2 * k >= steps, jnp.log(size), 0)
        return error, ChebyshevState(optax.safe_increment(state.degree), direction), growth

    start = error, method.init(error), jnp.zeros((), tree.real_dtype(error))
    error, _, growth = lax.fori_loop(0, steps, advance, start)
    return Probe(growth, _arnoldi(jacobian, error))


def _arnoldi(apply: Linear, start: PyTree) -> Array:
    """The Hessenberg matrix, with one more row than columns."""
    size = _ARNOLDI_STEPS + 1

    def unit(v: PyTree) -> PyTree:
        return tree.combine((tree.reciprocal_or_one(tree.norm(v)), v))

    def extend(basis: PyTree, k: Array) -> tuple[PyTree, Array]:
        v, column = apply(stacks.get_row(basis, k)), 0
        for _ in range(2):  # One pass of Gram-Schmidt would lose orthogonality.
            shares = stacks.row_inners(basis, v, size)
            v = tree.combine((1, v), (-1, stacks.weighted_sum(shares, basis)))
            column += shares
        column = jnp.asarray(column).at[k + 1].set(tree.norm(v))
        return stacks.set_row(basis, k + 1, unit(v)), column

    basis = stacks.set_row(tree.zeros(start, size), 0, unit(start))
    return lax.scan(extend, basis, jnp.arange(_ARNOLDI_STEPS, dtype=jnp.int32))[1].T


def _ritz_values(hessenberg: np.ndarray) -> np.ndarray:
    if not np.isfinite(hessenberg).all():
        return np.zeros(0)
    # Where the Krylov space closes, the later vectors are rounding error alone.
    noise = np.finfo(hessenberg.dtype).eps ** 0.75 * abs(hessenberg).max()
    size = 1 + np.argmax(np.append(np.diagonal(hessenberg, -1)[:-1] <= noise, True))
    return np.linalg.eigvals(hessenberg[:size, :size])


def _fit(points: np.ndarray) -> dict[str, float]:
    """From eigenvalues of J to the settings of `chebyshev`, which describe I - J."""
    points = np.append(points, 1 - _MARGIN * (1 - points))
    padded = np.resize(points, 2 * _FITS * _ARNOLDI_STEPS)  # So that it compiles once.
    center, major, focal = map(complex, enclosing_ellipse(padded, _DEGREE))
    minor = max(major.real**2 - abs(focal) ** 2, 0) ** 0.5
    width, height = (minor, major.real) if focal.imag else (major.real, minor)
    middle = 1 - center.real
    return {"lower": max(middle - width, 0.0), "upper": middle + width, "imaginary": height}
