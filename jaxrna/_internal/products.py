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
_ALGORITHMS = {"F8": 2, "BF16": 7, "F16": 10, "TF32": 10}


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
    if isinstance(precision, lax.DotAlgorithmPreset) and "_X" not in precision.name:
        yield from (n for name, n in _ALGORITHMS.items() if name in precision.name)
    elif isinstance(precision, tuple):
        yield from (_FORMATS[side] for side in precision if side in _FORMATS)
