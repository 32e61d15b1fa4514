"""Limits on the sizes that users control, so that one too large is refused at once."""

import math
import os
from typing import Any

import jax
import numpy as np

from jaxrna._internal import checks

# Of a dense matrix that we factor. This one takes 800 MB and minutes in float64.
MAX_MATRIX_SIDE = 10_000


def require_at_most(name: str, value: Any, limit: int, reason: str) -> None:
    """Raises if any entry of `value` is above `limit`. Tracers pass."""
    if checks.is_concrete(value) and np.any(np.asarray(value) > limit):
        raise ValueError(f"{name} must be at most {limit:,}, got {value}: {reason}.")


def least_shape(x: Any) -> tuple[int, ...]:
    """The shape, with 1 for each length that `jax.export` leaves symbolic."""
    return tuple(1 if jax.export.is_symbolic_dim(n) else n for n in getattr(x, "shape", ()))


def in_bytes(tree: Any) -> int:
    """The memory that arrays of these shapes and dtypes take."""
    return sum(math.prod(least_shape(x)) * x.dtype.itemsize for x in jax.tree.leaves(tree))


def require_memory(what: str, needed: int, advice: str) -> None:
    """Raises if so many bytes would not fit on all devices together."""
    if needed > (limit := _memory()):
        raise ValueError(
            f"{what} would take {needed / 2**30:,.1f} GiB, and the limit is the devices' "
            f"memory, {limit / 2**30:,.1f} GiB. {advice}."
        )


def _memory() -> float:
    """In bytes. It is infinite where the platform does not tell."""
    if jax.default_backend() != "cpu":
        stats = jax.local_devices()[0].memory_stats() or {}
        return stats.get("bytes_limit", math.inf) * jax.device_count()
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * jax.process_count()
