"""A small linear solve: a factorisation, and then iterative refinement.

A Jacobian that is formed in float32 may keep only a digit of its inverse. Refinement gets
back the accuracy of its products, and shows whether that is enough.
"""

import jax.numpy as jnp
from jax import Array

from jaxrna._internal import control, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree, matmul
from jaxrna.solvers.loop import accuracy
from jaxrna.solvers.newton import dense
from jaxrna.solvers.newton.conservation import Split
from jaxrna.solvers.newton.dense import GroupInverse, Jacobian
from jaxrna.solvers.newton.equation import Kind

_MAX_REFINEMENTS = 30
_LEAST_SHRINK = 0.9  # A correction that shrinks by less is noise.
# The null part of b, as a share of it, is about as large as the residual of the solve.
_LEAST_NULL_SHARE = 1e-7


def split(
    kind: Kind, is_exact: bool, point: PyTree, matvec: Linear, b: PyTree
) -> tuple[Split, Array]:
    """A `Splitter`, given the solution and whether J is a matrix with exact entries."""
    jacobian = Jacobian.of(matvec, control.marked(point, b), kind)
    rhs, plain, limits = dense.flattened(b), jacobian.plain, accuracy.correction_limits(b)
    group_inverse, projector, conserved = _if_singular(jacobian)

    def inverse(v: Array) -> Array:
        return jnp.where(jacobian.is_regular, jacobian.inverse(v), matmul(group_inverse, v))

    x = inverse(rhs)

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, last, _ = carry
        if is_exact:
            residual = dense.exact_residual(plain.matrix, x, rhs)
        else:
            residual = dense.flattened(matvec(dense.unflattened(x, b))) - rhs
        correction = inverse(residual)
        # If b lies in the null space, then x is nothing but rounding.
        reach = jnp.maximum(abs(x), matmul(abs(group_inverse), abs(rhs)))
        length, size = (abs(v / plain.columns).max() for v in (correction, reach))
        share = jnp.where(length == 0, 0, length / size)
        shrinks = share < _LEAST_SHRINK * last
        goes_on = shrinks & (share > limits.tiny) & (count < _MAX_REFINEMENTS)
        x = jnp.where(shrinks, x - correction, x)
        return count + 1, x, share, goes_on

    is_right = jnp.isfinite(plain.matrix).all()
    if len(rhs) > 1:
        is_doubtful = ~(plain.doubt <= limits.small / 10)
        first = jnp.int32(0), x, jnp.where(is_doubtful, jnp.inf, 0 * x[0]), is_doubtful
        _, x, share, _ = control.while_loop(lambda c: c[-1], refine, first, reads=x)
        is_right &= share <= limits.small

    allowed = max(_LEAST_NULL_SHARE, 2 * accuracy.small_residual(b))
    leak = abs(matmul(conserved, rhs)).max()
    is_in_range = leak <= allowed * abs(plain.rows * rhs).max() * len(rhs) ** 0.5
    x, null = (dense.unflattened(v, b) for v in (x, matmul(projector, rhs)))
    return Split(x, null, is_in_range), is_right


def _if_singular(jacobian: Jacobian) -> GroupInverse:
    """Zeros for a regular Jacobian. Only a batch with a singular one pays for an SVD."""
    zeros = GroupInverse(*[tree.zeros(jacobian.plain.matrix)] * 3)

    def either() -> GroupInverse:
        return tree.where_changed(
            jacobian.is_regular, zeros, jacobian.plain.group_inverse()
        )

    return control.if_any(~jacobian.is_regular, either, zeros, reads=jacobian)
