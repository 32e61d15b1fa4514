"""An estimate of what a traced function costs, from a count of its operations."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from jax import export
from jax.extend.core import Jaxpr, JaxprEqn

from jaxrna._internal.platforms import jaxprs_on_cpu
from jaxrna._internal.sizes import least_shape

_FACTORISATIONS = {"cholesky", "eig", "eigh", "lu", "qr", "svd"}
# The cost of these is not known when tracing, and is seldom small.
_OPAQUE = {"pure_callback", "io_callback", "ffi_call", "pallas_call"}
_OPAQUE_COST = 1e12  # More than any known work beside it.
# These view an array, or touch a part of it, so its size says nothing of their cost.
_MOVES = {"dynamic_slice", "dynamic_update_slice", "reshape", "slice", "transpose"}


def of_jaxpr(jaxpr: Jaxpr, size: int, fused: float = 0.0) -> float:
    """Roughly, the multiplications that do not fuse into a pass over `size` entries.

    Those that do fuse count for the share `fused`.
    """
    return sum(_of_equation(equation, size, fused) for equation in jaxpr.eqns)


def _of_equation(equation: JaxprEqn, size: int, fused: float) -> float:
    name, params = equation.primitive.name, equation.params
    if name in _OPAQUE or name == "while":
        return math.inf
    if inner := [of_jaxpr(jaxpr, size, fused) for jaxpr in jaxprs_on_cpu(equation)]:
        return max(inner) * max(params.get("length", 1), 1)
    share = 0 if name in _MOVES else fused
    return _of_operation(equation, size) or share * _of_operation(equation, 0)


class Work(NamedTuple):
    """What a jaxpr takes, with one turn of each `while`, and each costliest branch."""

    operations: float = 0
    multiplications: float = 0
    reads: float = 0  # The entries of all operands.
    loops: frozenset[int] = frozenset()  # The entries that each `while` carries.

    @classmethod
    def of(cls, jaxpr: Jaxpr) -> "Work":
        """The total for a jaxpr."""
        return _combined(sum, [cls(), *map(_work, jaxpr.eqns)])


def _combined(join: Callable[..., float], parts: list[Work]) -> Work:
    *counts, loops = zip(*parts, strict=True)
    return Work(*map(join, counts), loops=frozenset().union(*loops))


def _work(equation: JaxprEqn) -> Work:
    name, params = equation.primitive.name, equation.params
    if name in _OPAQUE:
        return Work(1, _OPAQUE_COST)
    if inner := list(map(Work.of, jaxprs_on_cpu(equation))):
        *counts, loops = _combined(max, inner)
        if name == "while":
            loops |= {_entries(equation.outvars)}
        length = params.get("length", 1)
        turns = 1 if export.is_symbolic_dim(length) else length
        return Work(*(turns * count for count in counts), loops=loops)
    if name in _MOVES:
        return Work()
    return Work(1, _of_operation(equation, 0), _entries(equation.invars))


def _entries(variables: Iterable[Any]) -> int:
    return sum(math.prod(least_shape(v.aval)) for v in variables)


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
    if name == "triangular_solve":
        return sizes[-1] * shapes[0][-1]
    if name in _FACTORISATIONS:
        return largest * min(shapes[0][-2:])
    return largest if largest > size else 0
