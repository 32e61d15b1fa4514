"""The precision of matrix products and convolutions in a user's function.

By default a GPU rounds their factors to 10 bits and a TPU to 7, where float32 has 23.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from jaxrna._internal.flags import Flags

_PRODUCTS = ("dot_general", "conv_general_dilated")
# The coarsest that each name may mean on a device.
_FORMATS = {lax.Precision.DEFAULT: 7, lax.Precision.HIGH: 10}
# For a preset, by the start of its name.
_FACTORS = {"ANY": 2, "BF16": 7, "F16": 10, "TF32": 10}
_FLOAT32_BITS = 23


def full_precision() -> Flags:
    """The flag for the highest precision, unless the user has chosen one."""
    flag = jax.default_matmul_precision
    return ((flag, "highest"),) if flag.value is None else ()


def roundoff(equations: Iterable[JaxprEqn]) -> float:
    """The largest relative error that a choice of low precision allows, or else 0."""
    bits = [count for equation in equations for count in _mantissa_bits(equation)]
    return 2.0 ** -(min(bits) + 1) if bits else 0.0


def _mantissa_bits(equation: JaxprEqn) -> Iterable[int]:
    if equation.primitive.name == "reduce_precision":
        yield equation.params["mantissa_bits"]
    if equation.primitive.name not in _PRODUCTS:
        return
    dtype = equation.invars[0].aval.dtype  # pyright: ignore[reportAttributeAccessIssue]
    if not jnp.issubdtype(dtype, jnp.inexact) or jnp.finfo(dtype).bits > 32:
        return  # No device rounds the factors in float64.
    if jnp.finfo(dtype).bits < 32:
        yield jnp.finfo(dtype).nmant
    precision = equation.params["precision"]
    if isinstance(precision, lax.DotAlgorithmPreset | lax.DotAlgorithm):
        yield from (bits for bits in _of_algorithm(precision) if bits < _FLOAT32_BITS)
    elif isinstance(precision, tuple):
        yield from (_FORMATS[side] for side in precision if side in _FORMATS)


def _of_algorithm(algorithm: lax.DotAlgorithmPreset | lax.DotAlgorithm) -> Iterable[int]:
    """The bits that it keeps of the factors, and of their sum."""
    if algorithm is lax.DotAlgorithmPreset.DEFAULT:
        return [_FORMATS[lax.Precision.DEFAULT]]
    if isinstance(algorithm, lax.DotAlgorithm):
        types = algorithm.lhs_precision_type, algorithm.rhs_precision_type
        factors = min(jnp.finfo(dtype).nmant for dtype in types)
        passes = algorithm.num_primitive_operations
    else:
        factors = _FACTORS.get(algorithm.name.partition("_")[0], _FLOAT32_BITS)
        passes = int(algorithm.name.partition("_X")[2] or 1)
    # Three passes split each factor into two parts, and six or nine into three.
    parts = 1 if passes < 3 else 2 if passes < 6 else 3
    total = jnp.finfo(algorithm.accumulation_type or "float32").nmant
    return [parts * (factors + 1) - 1, total]
