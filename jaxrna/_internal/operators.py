"""Matrices, sparse matrices and linear functions, all as functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxrna._internal import checks, flags, products, tree
from jaxrna._internal.tree import PyTree

Linear = Callable[[PyTree], PyTree]
Operator = Any
"""A dense matrix, a `jax.experimental.sparse` matrix, or a linear function on pytrees."""


def as_function(operator: Operator, name: str = "operator") -> Linear:
    """The function that applies `operator`."""
    if callable(operator):
        return operator
    if hasattr(operator, "tocoo"):
        raise TypeError(
            f"{name} is a SciPy sparse matrix. Convert it with "
            "jax.experimental.sparse.BCOO.from_scipy_sparse."
        )
    shape = getattr(operator, "shape", None)
    if shape is None or len(shape) != 2:
        found = type(operator).__name__ if shape is None else f"shape {shape}"
        raise TypeError(f"{name} must be a matrix or a linear function, got {found}.")

    def apply(v: Any) -> jax.Array:
        if getattr(v, "shape", ())[:1] != shape[1:]:
            raise ValueError(
                f"{name} has shape {shape}, so it needs one array with {shape[1]} rows, "
                f"got {jax.tree.map(jnp.shape, v)}. For a pytree, pass a function."
            )
        ours = *products.full_precision(), (jax.numpy_dtype_promotion, "standard")
        return flags.under(ours, lambda: operator @ v)()

    return apply


def as_square(operator: Operator, name: str = "operator") -> Linear:
    """Likewise, for an operator whose output must fit its input."""
    apply = as_function(operator, name)
    return lambda v: checks.cast_like(f"{name}'s output", apply(v), "its input", v)


def promoted(x: PyTree, operator: Operator) -> PyTree:
    """`x` as floats, and complex in the leaves where its image is."""
    x = tree.as_inexact(x)
    return complex_like(x, jax.eval_shape(lambda v: as_function(operator)(v), x))


def complex_like(x: PyTree, image: PyTree) -> PyTree:
    """`x`, made complex in the leaves where its image under a square operator is."""
    checks.same_shapes("operator's output", image, "its input", x)

    def lift(leaf: jax.Array, out: jax.Array) -> jax.Array:
        needed = jnp.iscomplexobj(out) and not jnp.iscomplexobj(leaf)
        return leaf.astype(out.dtype) if needed else leaf

    return jax.tree.map(lift, x, image)


def adjoint(apply: Linear, like: PyTree) -> Linear:
    """The conjugate transpose of a linear function whose inputs are like `like`."""
    transpose = jax.linear_transpose(apply, like)

    def back(v: PyTree) -> PyTree:
        try:
            return optax.tree.conj(transpose(optax.tree.conj(v))[0])
        except (NotImplementedError, AssertionError) as error:
            raise TypeError(
                f"operator must be linear, in operations that JAX can transpose. {error}"
            ) from error

    return back
