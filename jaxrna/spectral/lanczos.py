"""Estimates of the ends of a spectrum, from a few products with the operator."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxrna._internal import (
    axes,
    checks,
    control,
    operators,
    rounding,
    sizes,
    staging,
    tree,
)
from jaxrna._internal.operators import Linear, Operator
from jaxrna._internal.tree import PyTree

_SAFETY_MARGIN = 0.02  # Ritz values lie inside the spectrum, and bounds must lie outside.


class RitzValues(NamedTuple):
    """What a Lanczos run has found."""

    lowest: Array  # The extreme Ritz values, which lie inside the spectrum.
    highest: Array
    upper: Array  # `highest`, plus its error estimate and a margin.
    num_steps: Array


class _LanczosRun(NamedTuple):
    k: Array
    v: PyTree
    previous: PyTree
    diagonal: Array
    off_diagonal: Array


def _normalised(v: PyTree) -> tuple[Array, PyTree]:
    norm = tree.norm(v)
    return norm, tree.combine((tree.reciprocal_or_one(norm), v))


def lanczos(apply: Linear, start: PyTree, num_steps: int) -> RitzValues:
    """Runs Lanczos, storing no basis. It stops early if the Krylov space closes."""
    size, v = _normalised(start)
    blank = jnp.zeros(num_steps, size.dtype)

    def step(run: _LanczosRun) -> _LanczosRun:
        image, last = apply(run.v), run.off_diagonal[run.k - 1]
        alpha = tree.inner(run.v, image)
        rest = tree.combine((1, image), (-alpha, run.v), (-last, run.previous))
        beta, v = _normalised(rest)
        diagonals = run.diagonal.at[run.k].set(alpha), run.off_diagonal.at[run.k].set(beta)
        return _LanczosRun(run.k + 1, v, run.v, *diagonals)

    def unfinished(run: _LanczosRun) -> Array:
        noise = rounding.SUM * tree.eps(start) * abs(run.diagonal).max()
        is_open = (run.k == 0) | (run.off_diagonal[run.k - 1] > noise)
        return (run.k < num_steps) & is_open

    first = _LanczosRun(jnp.zeros((), jnp.int32), v, tree.zeros(start), blank, blank)
    run = control.while_loop(unfinished, step, first, reads=v)

    # Unused rows repeat a Rayleigh quotient, which lies between the extreme Ritz values.
    index = jnp.arange(num_steps, dtype=jnp.int32)
    band = jnp.diag(jnp.where(index + 1 < run.k, run.off_diagonal, 0)[:-1], 1)
    diagonal = jnp.where(index < run.k, run.diagonal, run.diagonal[0])
    scale = tree.one_if_zero(abs(diagonal).max())
    values, vectors = jnp.linalg.eigh((jnp.diag(diagonal) + band + band.T) / scale)
    values *= scale
    error = abs(run.off_diagonal[run.k - 1] * vectors[run.k - 1, -1])
    upper = values[-1] + error + _SAFETY_MARGIN * abs(values[-1])
    return RitzValues(values[0], values[-1], upper, run.k)


def random_like(like: PyTree, key: Array | None = None) -> PyTree:
    """Normal entries, sharded like `like`, and the same at each call without a key."""
    zeros = tree.zeros(like)
    noise = optax.tree.random_like(jax.random.key(0) if key is None else key, zeros)
    return optax.tree.add(zeros, noise)


def spectrum_bounds(
    operator: Operator, like: PyTree, *, num_steps: int = 20, key: Array | None = None
) -> tuple[Array, Array]:
    """Estimates the least and the greatest eigenvalue of a Hermitian operator.

    `upper` has a safety margin, and is very likely a true bound. `lower` has a small one
    too, but is too high for an ill-conditioned operator unless `num_steps` is several
    times √(upper / lower). That slows `chebyshev` but does not break it, and
    `solve_linear` corrects it as it runs. Neither result has a derivative.

    Args:
        operator: A matrix, a sparse matrix or a linear function on pytrees.
        like: A pytree with the shapes and dtypes of the operator's input.
        num_steps: The most products to take, up to 10,000.
        key: For the random start. Without one, every call gives the same answer.

    Examples:
        The curvature of a loss, through Hessian-vector products:

        >>> loss = lambda w: jnp.sum(jnp.arange(1.0, 10.0) * w**2) / 2
        >>> w = jnp.ones(9)
        >>> hvp = lambda v: jax.jvp(jax.grad(loss), (w,), (v,))[1]
        >>> lower, upper = jaxrna.spectrum_bounds(hvp, w)
        >>> print(f"{lower:.1f} {upper:.1f}")
        1.0 9.2
    """
    num_steps = checks.count("num_steps", num_steps)
    reason = "it factors a matrix of that size"
    sizes.require_at_most("num_steps", num_steps, sizes.MAX_MATRIX_SIDE, reason)
    return _bounds(like, key, operator=operator, num_steps=num_steps)


@staging.compiled
def _bounds(
    like: PyTree, key: Array | None, *, operator: Operator, num_steps: int
) -> tuple[Array, Array]:
    start = random_like(operators.promoted(like, operator), key)
    apply = operators.as_square(operator)
    if axes.in_shard_map():
        start = control.marked(start, apply(start))
    found = staging.detached(lambda: lanczos(apply, start, num_steps))
    return found.lowest - _SAFETY_MARGIN * abs(found.lowest), found.upper
