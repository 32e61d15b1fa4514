"""The user's tolerances and limit on the steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import checks, rounding, tree

MAX_STEPS = 10_000
_MAX_COUNT = 2**30  # Steps are counted in int32.


class Limits(NamedTuple):
    """The user's stopping rule, and the rounding that they have chosen for products."""

    rtol: ArrayLike | None = None
    atol: ArrayLike = 0.0
    max_steps: ArrayLike = MAX_STEPS
    roundoff: ArrayLike = 0.0  # Of each factor in a product.

    def tolerance(self, reference: Array) -> Array:
        """`atol + rtol * reference`, or -1 if only the test of accuracy is to decide."""
        atol = tree.as_real(self.atol, reference.dtype)
        if self.rtol is None:
            return jnp.where(atol > 0, atol, -1)
        return atol + tree.as_real(self.rtol, reference.dtype) * reference

    def as_good_as(self, best: Array, reference: Array, noise: Array) -> Array:
        """The largest residual norm of a point that may stand in for the best one."""
        tolerance = self.tolerance(reference)
        return jnp.maximum(tolerance, 2 * best + noise) if self.rtol is None else tolerance

    def noise(self, share: Array | float, like: Array) -> Array:
        """This relative noise in a residual, or that of the products if it is more."""
        return jnp.maximum(
            share, rounding.FORMULA * tree.as_real(self.roundoff, like.dtype)
        )


def limits(rtol: ArrayLike | None, atol: ArrayLike, max_steps: Any) -> Limits:
    """Checks the user's stopping rule."""
    checks.require_numbers(rtol=0 if rtol is None else rtol, atol=atol)
    checks.require_nonnegative(rtol=rtol, atol=atol)
    return Limits(rtol, atol, _count("max_steps", max_steps))


def adjoint_steps(steps: Any) -> ArrayLike | None:
    """Checks the user's limit on the linear solve in a derivative."""
    return None if steps is None else _count("adjoint_steps", steps)


def _count(name: str, steps: Any) -> Any:
    checks.require_numbers(**{name: steps})
    if checks.is_concrete(steps):
        steps = np.asarray(steps).item()  # A Python number, which cannot wrap.
    if isinstance(steps, int | float) and steps >= 0:
        steps = int(min(steps, _MAX_COUNT))
    elif isinstance(steps, Array):
        steps = jnp.minimum(steps.astype(float), _MAX_COUNT).astype(jnp.int32)
    checks.require_nonnegative(**{name: steps})
    return steps
