"""Ellipses, on which the best polynomial is known in closed form."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import checks, sizes, tree
from jaxrna.analysis.ranges import directions
from jaxrna.spectral import polynomials

_ZOOMS = 40  # Grids in the search for an ellipse, which end a millionth of the size.
_ZOOM_FACTOR = 0.7  # Slow enough to follow a narrow valley.
_GRID_SIDE = 17
_BYTES_PER_POINT = 64  # Four complex128 arrays, on the way to a boundary.


class Ellipse(NamedTuple):
    """An ellipse in the complex plane, with foci at `center ± focal_distance`.

    Attributes:
        center: Its centre.
        semi_major: Half its longest diameter.
        focal_distance: Complex in general: imaginary for an upright ellipse.
    """

    center: Array
    semi_major: Array
    focal_distance: Array

    def boundary(self, num_points: int = 256) -> Array:
        """Points all around it."""
        num_points = checks.count("num_points", num_points, 0)
        sizes.require_memory("The points", _BYTES_PER_POINT * num_points, "Ask for fewer")
        turns, focal = directions(num_points), jnp.asarray(self.focal_distance)
        minor = jnp.sqrt(jnp.maximum(self.semi_major**2 - abs(focal) ** 2, 0))
        flat = self.semi_major * np.real(turns) + 1j * minor * np.imag(turns)
        return self.center + flat * jnp.exp(1j * jnp.angle(focal))


def block_ellipse(matrix: ArrayLike) -> Ellipse:
    """The numerical range of a 2 x 2 matrix, whose foci are the eigenvalues."""
    g = checks.matrix("matrix", matrix)
    if g.shape != (2, 2):
        raise ValueError(f"matrix must be 2 x 2, got {g.shape}. See numerical_range.")
    (a, b), (c, d) = g
    focal = jnp.sqrt(((a - d) / 2) ** 2 + b * c + 0j)
    spread = abs(a - d) ** 2 / 2 + abs(b) ** 2 + abs(c) ** 2
    return Ellipse((a + d) / 2, jnp.sqrt(spread + 2 * abs(focal) ** 2) / 2, focal)


def ellipse_bound(
    degree: ArrayLike,
    center: ArrayLike,
    semi_major: ArrayLike,
    focal_distance: ArrayLike,
) -> Array:
    r"""The largest modulus on an ellipse of its Chebyshev polynomial, scaled to p(1) = 1.

    With centre $c$, semi-major axis $a$ and focal distance $d$, it is

    $$T_k(a / |d|) \, / \, \big|T_k((1 - c) / d)\big|.$$

    This bounds the best polynomial of that degree, and `ellipse_is_optimal` says when it
    is the best. The last three arguments are the fields of an `Ellipse`.

    Examples:
        >>> print(f"{jaxrna.analysis.ellipse_bound(5, 0.0, 0.8, 0.76):.4f}")
        0.1084
    """
    focal, gap = jnp.asarray(focal_distance), 1 - jnp.asarray(center)
    checks.require_ordered(focal_distance=abs(focal) * (1 - 1e-6), semi_major=semi_major)
    safe = tree.one_if_zero(focal)
    end = jnp.maximum(semi_major / abs(safe), 1)
    ratio = abs(polynomials.chebyshev_ratio(degree, end, gap / safe))
    return jnp.where(focal == 0, (semi_major / abs(gap)) ** degree, ratio)


def ellipse_is_optimal(
    degree: ArrayLike,
    center: ArrayLike,
    semi_major: ArrayLike,
    focal_distance: ArrayLike,
) -> Array:
    """Whether no polynomial is known to beat `ellipse_bound`.

    It is true for a segment of the real line, for a disc, and where either of Fischer and
    Freund's two conditions holds. Those need a degree of at least 5, real foci, and 1 far
    enough outside the ellipse. False means unproved.
    """
    focal, gap = jnp.asarray(focal_distance), 1 - jnp.asarray(center)
    scale = abs(tree.one_if_zero(focal))
    a, distance = jnp.maximum(semi_major / scale, 1), abs(gap) / scale
    first = distance >= jnp.cosh(2**0.5 * jnp.arccosh(a))
    second = distance >= (2 * a**2 - 1 + jnp.sqrt(2 * a**4 - a**2 + 1)) / (2 * a)
    proved = ((jnp.asarray(degree) >= 5) & (first | second)) | (a == 1)
    level = (focal.imag == 0) & (gap.imag == 0)
    return (abs(gap) > semi_major) & ((focal == 0) | (level & proved))


def enclosing_ellipse(points: ArrayLike, degree: int = 10) -> Ellipse:
    """The ellipse around `points` with the smallest `ellipse_bound` at `degree`.

    It searches, on ever finer grids, those that are symmetric about the real axis.
    """
    points = jnp.ravel(jnp.asarray(points))
    checks.count("len(points)", len(points))
    return _enclose(tree.as_inexact(points), checks.count("degree", degree))


@functools.partial(jax.jit, static_argnums=1)
def _enclose(points: Array, degree: int) -> Ellipse:
    def around(place: Array) -> Ellipse:
        center, focal = place[0], jnp.where(place[1] < 0, 1j, 1) * place[1]
        major = (abs(points - center - focal) + abs(points - center + focal)).max() / 2
        return Ellipse(center, jnp.maximum(major, abs(focal)), focal)

    def score(place: Array) -> Array:
        bound = ellipse_bound(degree, *around(place))
        return jnp.where(jnp.isnan(bound), jnp.inf, bound)

    middle = (points.real.max() + points.real.min()) / 2
    radius = abs(points - middle).max()
    grid = (
        2 * jnp.indices((_GRID_SIDE,) * 2).reshape(2, -1).T / (_GRID_SIDE - 1) - 1
    ).astype(radius.dtype)

    def zoom(k: Array, place: Array) -> Array:
        places = place + radius * _ZOOM_FACTOR ** k.astype(radius.dtype) * grid
        return places[jnp.argmin(jax.vmap(score)(places))]

    return around(lax.fori_loop(0, _ZOOMS, zoom, jnp.stack([middle, 0 * middle])))
