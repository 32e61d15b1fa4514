"""Linear systems with a row for each pair of a window.

Each has two forms: the library's call, and plain arithmetic for a GPU's graph.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxrna._internal import axes

# Plain arithmetic takes a kernel for every few rows, so a long memory keeps the library.
_MAX_PLAIN_ROWS = 32

_Solve = Callable[[Array, Array], Array]


@jax.jit
def definite(matrix: Array, rhs: Array) -> Array:
    """The solution for a symmetric matrix, or NaN if that is not positive definite."""
    return _either(_by_cholesky, _by_elimination, matrix, rhs)


@functools.partial(jax.jit, static_argnames="transposed")
def lower_triangular(matrix: Array, rhs: Array, transposed: bool = False) -> Array:
    """The solution for the lower triangle of a matrix, or for that triangle's transpose."""
    library = functools.partial(solve_triangular, lower=True, trans=int(transposed))
    plain = functools.partial(_by_substitution, transposed=transposed)
    return _either(library, plain, matrix, rhs)


def _either(library: _Solve, plain: _Solve, matrix: Array, rhs: Array) -> Array:
    if len(rhs) > _MAX_PLAIN_ROWS:
        return library(matrix, rhs)
    return axes.in_one_graph(matrix, rhs, usual=library, uncut=plain)


def _by_cholesky(matrix: Array, rhs: Array) -> Array:
    # LAPACK reads by columns, so the transpose spares a copy.
    return cho_solve((lax.linalg.cholesky(matrix.T, symmetrize_input=False), True), rhs)


def _by_elimination(matrix: Array, rhs: Array) -> Array:
    """Gauss and Jordan's method. A definite matrix has positive pivots, in any order."""
    rows = lax.iota("int32", len(rhs))[:, None]

    def clear(k: Array, table: Array) -> Array:
        row, column = _at(table, k, 0), _at(table, k, 1)
        pivot = _at(row, k, 1)
        row /= jnp.where(pivot > 0, pivot, jnp.nan)
        return jnp.where(rows == k, row, table - column * row)

    return _unrolled(len(rhs), clear, jnp.column_stack([matrix, rhs]))[:, -1]


def _by_substitution(matrix: Array, rhs: Array, transposed: bool) -> Array:
    """Takes each unknown, once it is known, out of all the equations that remain."""
    last, diagonal = len(rhs) - 1, jnp.diagonal(matrix)
    strict = jnp.tril(matrix, -1)
    strict = (strict.T if transposed else strict) / diagonal[:, None]

    def take_out(turn: Array, x: Array) -> Array:
        k = last - turn if transposed else turn
        return x - _at(strict, k, 1)[:, 0] * _at(x, k, 0)

    return _unrolled(last, take_out, rhs / diagonal)


def _at(array: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_slice_in_dim(array, index, 1, axis, allow_negative_indices=False)


def _unrolled(turns: int, body: Callable[[Array, Array], Array], start: Array) -> Array:
    """A loop that is traced once, and is written out only if this form is compiled."""
    indices = lax.iota("int32", turns)
    return lax.scan(lambda x, k: (body(k, x), None), start, indices, unroll=True)[0]
