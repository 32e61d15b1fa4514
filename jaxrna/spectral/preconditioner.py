"""A Chebyshev polynomial of an operator, as an approximate inverse."""

from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrna._internal import checks, operators, tree
from jaxrna._internal.operators import Linear, Operator
from jaxrna._internal.tree import PyTree
from jaxrna.spectral import polynomials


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
        degree: That of the residual polynomial, 1 - a M(a).
        kind: "first" has the smallest worst residual within the bounds. "fourth" ignores
            `lower` and damps in proportion to the eigenvalue, which suits multigrid.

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
    steps = jnp.arange(checks.count("degree", degree), dtype=jnp.int32)
    apply = operators.as_square(operator)

    def precondition(b: PyTree) -> PyTree:
        b = operators.promoted(b, operator)
        lower, upper = (tree.as_real(end, tree.real_dtype(b)) for end in ends)
        if kind == "first":
            sizes, momenta = polynomials.coefficients(steps, lower, upper)
        else:
            sizes, momenta = polynomials.fourth_kind_coefficients(steps, upper)

        def step(carry: PyTree, rates: tuple[Array, Array]) -> tuple[PyTree, None]:
            (x, d), (size, momentum) = carry, rates
            d = tree.combine((momentum, d), (size, b), (-size, apply(x)))
            return (tree.combine((1, x), (1, d)), d), None

        first = tree.combine((sizes[0], b))
        return lax.scan(step, (first, first), (sizes[1:], momenta[1:]))[0][0]

    return jax.tree_util.Partial(precondition)
