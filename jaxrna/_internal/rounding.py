"""Our guesses at the size of rounding, in one table.

Each is a count of rounding errors, for a number that has been computed in this way. Where
Newton's correction can be found, it measures the noise, and these only end the run.
"""

import jax.numpy as jnp
from jax import Array

from jaxrna._internal import tree
from jaxrna._internal.tree import PyTree

STORED = 0.5  # Rounded once, as x is when it sits on a large constant.
CANCELLED = (
    2  # What is left of terms that should cancel, as in a product with a null vector.
)
FORMULA = 4  # A few operations on each entry.
STEP = 8  # One step of an iteration, or a function of a few formulas.
SUM = 16  # A long sum, such as a likelihood or an inner product.
PRODUCT = 32  # A product with a dense matrix.
CLEAR_CHANGE = 100  # A difference of two residuals that keeps two digits.
COMPUTATION = 200  # Any function at all, once the run has shown that it gets no further.
HIDDEN_TERMS = 1000  # Terms far larger than the result, or a difference of three digits.


def within_precision(factor: float, x: PyTree) -> float:
    """The factor, or 1/√ε if that is less: half precision has few digits to spare."""
    return min(factor, tree.eps(x) ** -0.5)


def clear_share(count: float, x: PyTree) -> float:
    """A relative change that so many rounding errors cannot explain."""
    return within_precision(count, x) * tree.eps(x)


def clear_rise(value: Array, new: Array, x: PyTree) -> Array:
    """How far a value has risen, or 0 if that lies in the last half of its digits."""
    rise, eps = new - value, tree.eps((value, x))
    return jnp.where(abs(rise) <= eps**0.5 * abs(value), 0, rise)
