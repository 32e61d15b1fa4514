"""Keeps a change to a user's NumPy array from changing the answer of an earlier call.

A compiled call returns before it has run, and may read a NumPy array in place. So a small
array is copied, and a call that is given a large one returns only when it has finished.
"""

from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")

_MAX_COPIED_BYTES = 2**20  # Up to here, a copy costs less than tracing the function.


def copied(leaf: T) -> T:
    """A copy of a NumPy array. Anything else is returned as it is."""
    return leaf.copy(order="K") if isinstance(leaf, np.ndarray) else leaf


def secured(leaf: Any) -> Any:
    """A leaf that is safe to pass to a call whose results go through `awaited`."""
    if not _is_large(leaf):
        return copied(leaf)
    return jax.device_put(copied(leaf)) if _is_transformed_eagerly() else leaf


def awaited(results: T, inputs: Iterable[Any]) -> T:
    """The results of a call, once it has no more need of its large NumPy inputs."""
    return jax.block_until_ready(results) if any(map(_is_large, inputs)) else results


def placed(leaf: Any, sharding: Any) -> Any:
    """A secured leaf on these devices, sharing no memory with a user's NumPy array."""
    if isinstance(leaf, Tracer):
        return leaf
    array = awaited(jnp.array(leaf), [leaf]) if _is_large(leaf) else jnp.asarray(leaf)
    return jax.device_put(array, sharding)


def _is_large(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.nbytes > _MAX_COPIED_BYTES


def is_transformed() -> bool:
    """Whether this runs under `jit`, `vmap` or `grad`."""
    with eval_context():
        plain = get_opaque_trace_state()
    return get_opaque_trace_state() != plain


def _is_transformed_eagerly() -> bool:
    """Whether this is under `vmap` or `grad` alone, where nothing can be waited for."""
    return is_transformed() and not isinstance(jax.device_put(0), Tracer)
