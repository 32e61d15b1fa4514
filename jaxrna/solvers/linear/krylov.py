"""What the iterations on a correction share: CG, BiCGStab(2) and Chebyshev's.

A leg solves Ae = r for the true residual r at its origin, and updates a residual of its own
on the way. That spares x a rounding error at every step. The checkpoint takes the true
residual again, which costs one product.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree
from jaxrna.solvers.linear.checkpoint import LinearRecord
from jaxrna.solvers.linear.system import System
from jaxrna.solvers.loop.driver import Shown, Start, Verdict


def start(
    system: System, x: PyTree, state: Any, sample: Any, extra_evals: int = 0
) -> Start:
    """A run that begins with a checkpoint."""
    return Start(
        x, state, LinearRecord.start(system), system.num_probes + extra_evals, sample
    )


def verdict(
    x: PyTree,
    state: Any,
    record: LinearRecord,
    status: Array,
    residual: PyTree,
    num_steps: Array,
) -> Verdict:
    """The verdict of a checkpoint. The product at the start is the loop's first count."""
    return Verdict(x, state, record, status, jnp.int32(num_steps > 0), tree.norm(residual))


def corrected(origin: PyTree, scale: Array | float, error: PyTree) -> PyTree:
    """`origin - scale * error`, for the entries of the error that are finite."""
    return tree.combine((1, origin), (-scale, tree.finite_or_zero(error)))


def normalised(residual: PyTree) -> tuple[Array, PyTree]:
    """The norm of a residual and its direction, in which no square can overflow."""
    scale = tree.one_if_zero(tree.norm(residual))
    return scale, tree.combine((tree.reciprocal(scale), residual))


def showing(
    error_of: Callable[[Any, Any], PyTree],
) -> Callable[[PyTree, Any, Any], Shown]:
    """`Solver.show`, from the sample's residual and the state's origin and scale."""

    def show(_: PyTree, sample: Any, state: Any) -> Shown:
        x = corrected(state.origin, state.scale, error_of(sample, state))
        return Shown(x, state.scale * tree.norm(sample.residual))

    return show


def scrambled(like: PyTree, seed: Array) -> PyTree:
    """A vector with no pattern, which compiles far faster than random numbers do."""

    def of_leaf(leaf: Array) -> Array:
        iota = functools.partial(lax.broadcasted_iota, "uint32", leaf.shape)
        index, sharding = jnp.uint32(0), jax.typeof(leaf).sharding
        for axis, size in enumerate(leaf.shape):
            index = index * size + iota(axis, out_sharding=sharding)
        index += jnp.uint32(seed)
        # Knuth's multiplicative hash, of the square of the index.
        hashed = (index * index + 1) * jnp.uint32(2654435761) * (2 * jnp.uint32(seed) + 1)
        return leaf + (hashed.astype("float32") / 2.0**32 - 0.5).astype(leaf.dtype)

    return jax.tree.map(of_leaf, like)
