"""Estimates of the ends of a spectrum, from a few products with the operator."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrna._internal import axes, checks, operators, sizes, staging, tree
from jaxrna._internal.operators import Linear, Operator
from jaxrna._internal.tree import PyTree

_SAFETY_MARGIN = 0.02  # Ritz values lie inside the spectrum, and bounds must lie outside.
_BREAKDOWN_ULPS = 16  # A new Lanczos vector this small is rounding error alone.


class Estimate(NamedTuple):
    """What a Lanczos run has found."""

    lowest: Array  # The extreme Ritz values, which lie inside the spectrum.
    highest: Array
    upper: Array  # `highest`, plus its error estimate and a margin.
    solution: PyTree  # Of operator(x) = start: the iterate of conjugate gradients.
    num_steps: Array


class _Run(NamedTuple):
    k: Array
    v: PyTree  # The Lanczos vector, and the same preconditioned.
    z: PyTree
    previous: PyTree
    diagonal: Array
    off_diagonal: Array
    pivot: Array  # The tridiagonal system is eliminated as it grows.
    weight: Array  # The relative residual of `solution`, with a sign.
    direction: PyTree
    solution: PyTree


def normalised(v: PyTree, precondition: Linear) -> tuple[Array, PyTree, PyTree]:
    """The norm √(vᴴMv), and v and Mv over it. It is NaN if M is not positive there."""
    scale = tree.one_if_zero(tree.max_abs(v))
    v = tree.combine((1 / scale, v))
    z = precondition(v)
    norm = jnp.sqrt(tree.inner(v, z))
    return scale * norm, *tree.combine((tree.reciprocal_or_one(norm), (v, z)))


def lanczos(
    apply: Linear,
    start: PyTree,
    num_steps: int,
    precondition: Linear = lambda v: v,
    rtol: Array | float = 0.0,
) -> Estimate:
    """Runs Lanczos on the preconditioned operator, storing no basis.

    It stops early if the Krylov space closes, or `solution` reaches `rtol`.
    """
    size, v, z = normalised(start, precondition)
    blank, zero = jnp.zeros(num_steps, size.dtype), tree.zeros(start)
    one = jnp.ones_like(size)

    def step(run: _Run) -> _Run:
        image, last = apply(run.z), run.off_diagonal[run.k - 1]
        alpha = tree.inner(run.z, image)
        rest = tree.combine((1, image), (-alpha, run.v), (-last, run.previous))
        beta, v, z = normalised(rest, precondition)
        pivot = alpha - last * (last / run.pivot)
        direction = tree.combine((1 / pivot, run.z), (-last / pivot, run.direction))
        return _Run(
            k=run.k + 1,
            v=v,
            z=z,
            previous=run.v,
            diagonal=run.diagonal.at[run.k].set(alpha),
            off_diagonal=run.off_diagonal.at[run.k].set(beta),
            pivot=pivot,
            weight=-run.weight * beta / pivot,
            direction=direction,
            solution=tree.combine((1, run.solution), (size * run.weight, direction)),
        )

    def unfinished(run: _Run) -> Array:
        noise = _BREAKDOWN_ULPS * tree.eps(start) * abs(run.diagonal).max()
        is_open = (run.k == 0) | (run.off_diagonal[run.k - 1] > noise)
        return (run.k < num_steps) & is_open & ~(abs(run.weight) < rtol)

    first = _Run(jnp.zeros((), jnp.int32), v, z, zero, blank, blank, one, one, zero, zero)
    run = lax.while_loop(unfinished, step, axes.vary(first, axes.varying_in((z, rtol))))

    # Unused rows repeat a Rayleigh quotient, which lies between the extreme Ritz values.
    index = jnp.arange(num_steps, dtype=jnp.int32)
    band = jnp.diag(jnp.where(index + 1 < run.k, run.off_diagonal, 0)[:-1], 1)
    diagonal = jnp.where(index < run.k, run.diagonal, run.diagonal[0])
    scale = tree.one_if_zero(abs(diagonal).max())
    values, vectors = jnp.linalg.eigh((jnp.diag(diagonal) + band + band.T) / scale)
    values *= scale
    error = abs(run.off_diagonal[run.k - 1] * vectors[run.k - 1, -1])
    upper = values[-1] + error + _SAFETY_MARGIN * abs(values[-1])
    return Estimate(values[0], values[-1], upper, run.solution, run.k)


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
        start = axes.vary(start, axes.varying_in(apply(start)))
    found = staging.detached(lambda: lanczos(apply, start, num_steps))
    return found.lowest - _SAFETY_MARGIN * abs(found.lowest), found.upper
