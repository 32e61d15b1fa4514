"""An estimate of what a traced function costs, from a count of its operations."""

import itertools
import math
from collections.abc import Iterator

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxrna._internal.sizes import least_shape

_FACTORISATIONS = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}
# The cost of these is not known when tracing, and is seldom small.
_UNKNOWN_COST = {"while", "pure_callback", "io_callback", "ffi_call", "pallas_call"}
# These view an array, or touch a part of it, so its size says nothing of their cost.
_MOVES = {"dynamic_slice", "dynamic_update_slice", "reshape", "slice", "transpose"}


def of_jaxpr(jaxpr: Jaxpr, size: int, fused: float = 0.0) -> float:
    """Roughly, the multiplications that do not fuse into a pass over `size` entries.

    Those that do fuse count for the share `fused`.
    """
    return sum(_of_equation(equation, size, fused) for equation in jaxpr.eqns)


def _of_equation(equation: JaxprEqn, size: int, fused: float) -> float:
    name, params = equation.primitive.name, equation.params
    if name in _UNKNOWN_COST:
        return math.inf
    if inner := [of_jaxpr(jaxpr, size, fused) for jaxpr in jaxprs_in_params(params)]:
        return max(inner) * max(params.get("length", 1), 1)
    share = 0 if name in _MOVES else fused
    return _of_operation(equation, size) or share * _of_operation(equation, 0)


def of_each_operation(jaxpr: Jaxpr) -> Iterator[float]:
    """The multiplications of each operation that computes, taking every loop once."""
    for equation in jaxpr.eqns:
        if inner := list(jaxprs_in_params(equation.params)):
            yield from itertools.chain(*map(of_each_operation, inner))
        elif equation.primitive.name not in _MOVES:
            yield _of_operation(equation, 0)


def _of_operation(equation: JaxprEqn, size: int) -> float:
    name, params = equation.primitive.name, equation.params
    shapes = [least_shape(v.aval) for v in (*equation.invars, *equation.outvars)]
    sizes: list[int] = [math.prod(shape) for shape in shapes]
    largest = max(sizes, default=0)
    if name == "dot_general":
        contracted = params["dimension_numbers"][0][0]
        return sizes[-1] * math.prod(shapes[0][axis] for axis in contracted)
    if name == "conv_general_dilated":
        features = shapes[1][params["dimension_numbers"].rhs_spec[0]]
        return sizes[-1] * min(sizes[1], sizes[0]) / max(features, 1)
    if name in ("fft", "sort"):
        return largest * math.log2(largest + 1)
    if name in _FACTORISATIONS:
        return largest * min(shapes[0][-2:])
    return largest if largest > size else 0
