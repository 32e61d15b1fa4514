"""A Chebyshev polynomial of an operator, as an approximate inverse."""

from typing import Literal

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import checks, operators, sizes, tree
from jaxrna._internal.operators import Linear, Operator
from jaxrna._internal.tree import PyTree
from jaxrna.spectral import polynomials

MAX_DEGREE = 10**6


def chebyshev_preconditioner(
    operator: Operator,
    bounds: tuple[ArrayLike, ArrayLike],
    degree: int,
    *,
    kind: Literal["first", "fourth"] = "first",
) -> Linear:
    """A fixed polynomial in `operator` that approximates its inverse.

    The result `M` maps b to the iterate that `degree` Chebyshev steps reach from zero on
    `operator(x) = b`, with `degree - 1` products and no inner product. It is linear and
    transposable, and positive definite if the upper bound holds. As a smoother, use
    `x + M(b - operator(x))`.

    Args:
        operator: A Hermitian positive definite matrix, sparse matrix or linear function.
        bounds: `(lower, upper)`, the part of the spectrum to invert.
        degree: That of the residual polynomial, 1 - a M(a). At most a million.
        kind: "first" has the smallest worst residual within the bounds. "fourth" ignores
            `lower` and damps in proportion to the eigenvalue, which suits multigrid.
            With `lower` = 0, both mean the fourth.

    Examples:
        >>> a = jnp.diag(jnp.linspace(1.0, 100.0, 50))
        >>> m = jaxrna.chebyshev_preconditioner(a, (1.0, 100.0), 8)
        >>> x, _ = jax.scipy.sparse.linalg.cg(a, jnp.ones(50), M=m)
        >>> print(f"{x[0]:.3f}")
        1.000
    """
    if kind not in ("first", "fourth"):
        raise ValueError(f"kind must be 'first' or 'fourth', got {kind!r}.")
    ends = checks.bounds(bounds)
    degree = checks.count("degree", degree)
    sizes.require_at_most("degree", degree, MAX_DEGREE, "use solve_linear for long runs")
    apply = operators.as_square(operator)

    def precondition(b: PyTree) -> PyTree:
        b = operators.promoted(b, operator)
        lower, upper = (tree.as_real(end, tree.real_dtype(b)) for end in ends)
        lower = lower if kind == "first" else jnp.zeros_like(lower)
        return chebyshev_steps(apply, lower, upper, degree)(b)

    return jax.tree_util.Partial(precondition)


def chebyshev_steps(
    apply: Linear,
    lower: Array,
    upper: Array,
    degree: int,
    precondition: Linear = lambda v: v,
) -> Linear:
    """Maps b to the iterate that `degree` Chebyshev steps on apply(x) = b reach from 0."""
    steps = jnp.arange(degree, dtype=jnp.int32)
    sizes, momenta = polynomials.step_and_momentum(steps, lower, upper)

    def approximate(b: PyTree) -> PyTree:
        def step(carry: PyTree, weights: tuple[Array, Array]) -> tuple[PyTree, None]:
            (x, last), (size, momentum) = carry, weights
            residual = precondition(optax.tree.sub(b, apply(x)))
            change = optax.tree.sub(x, last)
            return (tree.combine((1, x), (momentum, change), (size, residual)), x), None

        x = tree.combine((sizes[0], precondition(b)))
        zero = optax.tree.scale(0, x)  # `tree.zeros` is not linear, and has no transpose.
        # In pairs, the two points end in the buffers where they began, and are not copied.
        return lax.scan(step, (x, zero), (sizes[1:], momenta[1:]), unroll=2)[0][0]

    return approximate
