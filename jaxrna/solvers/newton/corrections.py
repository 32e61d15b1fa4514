"""Newton's correction at a point, by a factorisation or by a Krylov solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrna._internal import leaves, rounding, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree, matmul
from jaxrna.solvers.loop import accuracy
from jaxrna.solvers.loop.driver import Shown
from jaxrna.solvers.newton import dense, iteration, krylov
from jaxrna.solvers.newton.dense import Jacobian
from jaxrna.solvers.newton.equation import Equation, Kind, Local
from jaxrna.solvers.newton.iteration import NewtonSample, NewtonTrial
from jaxrna.solvers.newton.linearization import Linearization

# Of the largest curvature. Along the symmetries of a matrix factorisation, the curvature
# near a minimum is as negative as the gradient is large.
_CLEARLY_NEGATIVE = 0.01


class Measurement(NamedTuple):
    """A trial, whether anything but its correction speaks against it, and its cost."""

    trial: NewtonTrial
    is_refuted: Array
    num_evals: Array | int


def blank(equation: Equation, point: Shown) -> NewtonSample:
    """A sample of this point with no correction, which stands before the first."""
    x, box = point.x, equation.constraints and equation.constraints.box
    if box is not None and equation.kind is Kind.MINIMUM:  # A face has whole arrays.
        box = jax.tree.map(lambda b, x: b + x, box, type(box)(*[tree.zeros(x)] * 2))
    sample = NewtonSample(point, tree.zeros(x), jnp.zeros((), bool), box)
    if not dense.suits(x):
        return sample
    inverse = dense.blank_inverse(x, equation.kind)
    return sample._replace(residual=inverse.core[0], inverse=inverse)


def measure(
    equation: Equation,
    linearization: Linearization,
    x: PyTree,
    last: NewtonSample,
    x0: PyTree,
    budget: Array | int = 0,
) -> Measurement:
    """Evaluates x and finds its correction.

    Args:
        equation: The equation.
        linearization: That of its function.
        x: The point.
        last: The last accepted sample.
        x0: The user's start.
        budget: The most products for a Krylov solve.
    """
    output, product = linearization(x)
    local = equation.at(x, jax.tree.map(jnp.asarray, output))
    product = local.restricted(product)
    if dense.suits(x):
        jacobian = Jacobian.of(product, x, equation.kind, linearization.is_adjoint)
        return _by_factors(equation, local, jacobian, last, x0)
    return _by_iteration(equation, local, product, budget)


def _by_factors(
    equation: Equation, local: Local, jacobian: Jacobian, last: NewtonSample, x0: PyTree
) -> Measurement:
    assert last.inverse is not None and last.residual is not None
    x, matrix, limits = local.point.x, jacobian.plain.matrix, accuracy.correction_limits(x0)
    point, residual = dense.flattened(x), dense.flattened(local.residual)
    sizes = _leaf_sizes(x, x0)
    is_defined = jacobian.is_regular & ~jacobian.has_underflowed
    is_defined &= jnp.isfinite(local.point.residual_norm)

    is_refuted = _has_backward_error(equation.kind, matrix, residual, x, x0)
    if equation.kind is Kind.MINIMUM:
        is_definite, is_saddle = _curvature(jacobian, local, sizes)
        is_defined, is_refuted = is_defined & is_definite, is_refuted | is_saddle
    is_refuted &= ~is_defined

    if equation.linear and equation.linear.exact_b is not None:
        b = dense.flattened(equation.linear.exact_b)
        residual = dense.exact_residual(matrix, point, b)
    elif equation.linear:  # Ax - b may be 0 by rounding, however far x is from the answer.
        noise = tree.eps(x) / 2 * matmul(abs(matrix), abs(point))
        blur = jnp.linalg.norm(
            jacobian.inverse.core * (noise[None] / sizes[:, None]), axis=1
        )
        is_refuted |= is_defined & (blur.max() > limits.tolerable)

    inverse = jacobian.inverse
    vectors = inverse(residual), last.inverse(residual), inverse(last.residual)
    correction, simplified, echo = (dense.unflattened(v, x) for v in vectors)
    sample = NewtonSample(local.point, correction, is_defined, local.box, residual, inverse)
    return Measurement(
        NewtonTrial(sample, simplified, echo), is_refuted, 1 + jacobian.num_products
    )


def _has_backward_error(
    kind: Kind, matrix: Array, residual: Array, x: PyTree, x0: PyTree
) -> Array:
    """Oettli and Prager's test, which alone can refuse a point where J has no inverse."""
    sizes = iteration.entry_sizes(x, x0)
    if kind.may_conserve:  # The loop lets the tail of a Markov chain pass as zero.
        sizes = jnp.maximum(sizes, accuracy.NEAR_ZERO * jnp.minimum(_leaf_sizes(x, x0), 1))
    allowed = accuracy.correction_limits(x0).small * matmul(abs(matrix), sizes)
    if kind is Kind.MAP:
        allowed += rounding.FORMULA * tree.eps(x) * sizes
    return (abs(residual) > allowed).any()


def _leaf_sizes(x: PyTree, x0: PyTree) -> Array:
    """For each entry of `dense.flattened`, the size of its leaf."""

    def spread(number: Array, leaf: Array) -> list[Array]:
        return [jnp.broadcast_to(number, leaf.shape)] * (1 + jnp.iscomplexobj(leaf))

    sizes = leaves.by_entry(iteration.sizes(x, x0), x)
    return dense.flattened(jax.tree.map(spread, sizes, x))


def _curvature(hessian: Jacobian, local: Local, sizes: Array) -> tuple[Array, Array]:
    """Whether the Hessian is positive definite, and whether it clearly curves downwards."""
    matrix, sizes = hessian.plain.matrix, tree.one_if_zero(sizes / sizes.max())
    if local.free is not None:
        sizes = jnp.where(dense.flattened(local.free) > 0, sizes, 0)
    relative = sizes[:, None] * matrix * sizes[None]
    relative *= tree.reciprocal_or_one(abs(relative).max())
    shift = max(_CLEARLY_NEGATIVE, accuracy.correction_limits(local.point.x).small)
    shifted = tree.finite_or_zero(relative) + shift * jnp.eye(len(sizes), dtype=sizes.dtype)
    flags = dense.is_definite(jnp.stack([hessian.final.scaled, shifted]))
    return flags[0], ~flags[1]


def _by_iteration(
    equation: Equation, local: Local, product: Linear, budget: Array | int
) -> Measurement:
    precondition = equation.precondition and local.restricted(equation.precondition)
    found = krylov.correction(equation, product, precondition, local.residual, budget)
    eps, limits = tree.eps(local.residual), accuracy.correction_limits(local.residual)
    is_defined = found.share_left > rounding.CANCELLED * eps  # Else e may be a null vector.
    is_defined &= jnp.isfinite(local.point.residual_norm)
    is_blurred = is_defined & (eps / 2 > limits.tolerable * found.share_left)
    # There is no old inverse to apply, and so nothing that could show a steady Jacobian.
    sample = NewtonSample(local.point, found.correction, is_defined, local.box)
    trial = NewtonTrial(
        sample, simplified=found.correction, echo=tree.zeros(found.correction)
    )
    return Measurement(
        trial, is_blurred & (equation.kind is Kind.LINEAR), 1 + found.num_products
    )
