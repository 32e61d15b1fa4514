"""The numerical range W(G): the set of all vᴴGv over unit vectors v."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import checks
from jaxrna._internal.tree import matmul

_MAX_ANGLES = 10**6  # Each pair of them takes an eigendecomposition.


def numerical_abscissa(matrix: ArrayLike) -> Array:
    """The largest real part in the numerical range.

    Below 1, the point 1 is outside the range, and extrapolation is sure to help.
    """
    g = checks.matrix("matrix", matrix)
    return jnp.linalg.eigvalsh((g + g.conj().T) / 2)[-1]


def directions(num_angles: int) -> np.ndarray:
    """Evenly spaced complex numbers of modulus 1, from 1 anticlockwise."""
    return np.exp(2j * np.pi * np.arange(num_angles) / num_angles)


def numerical_range(matrix: ArrayLike, num_angles: int = 128) -> Array:
    """Points on the boundary of the numerical range, anticlockwise from the rightmost.

    The range is convex, and these are its furthest points in `num_angles` directions. A
    straight edge, such as all of a Hermitian matrix's range, shows by its ends alone.

    Examples:
        >>> shift = jnp.array([[0.0, 1.0], [0.0, 0.0]])  # Its range is a disc.
        >>> print(abs(jaxrna.analysis.numerical_range(shift, 4)).round(3))
        [0.5 0.5 0.5 0.5]
    """
    turns = directions(checks.count("num_angles", num_angles, maximum=_MAX_ANGLES))
    g = checks.matrix("matrix", matrix)
    if len(turns) % 2:
        return _extremes(g, turns)[0]
    return _extremes(g, turns[: len(turns) // 2]).ravel()


@jax.jit
def _extremes(g: Array, turns: Array) -> Array:
    """The furthest points along each direction, and in a second row those against it."""
    g = lax.complex(g.real, g.imag)

    def points(turn: Array) -> Array:
        turned = turn.conj() * g
        vectors = jnp.linalg.eigh((turned + turned.conj().T) / 2)[1]
        v = jnp.stack([vectors[:, -1], vectors[:, 0]], axis=1)
        return (v.conj() * matmul(g, v)).sum(axis=0)

    return lax.map(points, turns.astype(g.dtype)).T
