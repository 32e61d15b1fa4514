"""Limits on the sizes that users control, so that one too large is refused at once."""

from typing import Any

import numpy as np

from jaxrna._internal import checks

# Of a dense matrix that we factor. This one takes 800 MB and minutes in float64.
MAX_MATRIX_SIDE = 10_000


def require_at_most(name: str, value: Any, limit: int, reason: str) -> None:
    """Raises if any entry of `value` is above `limit`. Tracers pass."""
    if checks.is_concrete(value) and np.any(np.asarray(value) > limit):
        raise ValueError(f"{name} must be at most {limit:,}, got {value}: {reason}.")
