"""The user's tolerances and limit on the steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrna._internal import checks, tree
from jaxrna._internal.tree import PyTree

MAX_STEPS = 10_000
_MAX_COUNT = 2**30  # Steps are counted in int32.


class Limits(NamedTuple):
    """The user's stopping rule."""

    rtol: ArrayLike | None = None
    atol: ArrayLike = 0.0
    max_steps: ArrayLike = MAX_STEPS


def limits(rtol: ArrayLike | None, atol: ArrayLike, max_steps: Any) -> Limits:
    """Checks the user's stopping rule."""
    if checks.is_concrete(max_steps):
        max_steps = np.asarray(max_steps).item()  # A Python number, which cannot wrap.
    if isinstance(max_steps, int | float) and max_steps >= 0:
        max_steps = int(min(max_steps, _MAX_COUNT))
    elif isinstance(max_steps, Array):
        max_steps = jnp.minimum(max_steps.astype(float), _MAX_COUNT).astype(jnp.int32)
    checks.require_nonnegative(rtol=rtol, atol=atol, max_steps=max_steps)
    return Limits(rtol, atol, max_steps)


def default_rtol(x: PyTree) -> float:
    """About half the digits of the coarsest leaf."""
    eps = tree.eps(x)
    return 1e-8 if eps < 1e-10 else 1e-4 if eps < 1e-5 else eps**0.5


def tolerance(rule: Limits, reference: Array, x: PyTree) -> Array:
    """`atol + rtol * reference`."""
    rtol = default_rtol(x) if rule.rtol is None else rule.rtol
    atol, rtol = (tree.as_real(t, reference.dtype) for t in (rule.atol, rtol))
    return atol + rtol * reference
