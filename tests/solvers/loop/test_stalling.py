"""The stall detector, fed with made-up runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrna.solvers.loop.stalling import StallDetector

STEPS = np.arange(1, 1001, dtype="int32")


@jax.jit
def _flags(norms, values, movements):
    def step(stalls, row):
        step, norm, value, movement = row
        stalls = stalls.after(step, jnp.stack([norm, value]), movement, jnp.ones(()), 1e-7)
        return stalls, (stalls.stalled, stalls.stays_non_finite)

    rows = jnp.broadcast_arrays(STEPS, norms, values, movements)
    return jax.lax.scan(step, StallDetector.start(jnp.ones(2)), rows)[1]


@pytest.mark.parametrize(
    ("norms", "values", "movements", "stalled_at", "non_finite_at"),
    [
        (0.98**STEPS, np.nan, 1e-9, None, None),
        (1 + np.sin(STEPS) / 20, np.nan, 0.1, None, None),
        (1.0, 1 - STEPS / 1e4, 1e-9, None, None),
        (1.0, np.nan, 0.0, 20, None),
        (1.0, 1.0, 0.1, 100, None),
        (np.maximum(0.5**STEPS, 2.0**-30), np.nan, 0.1, 160, None),
        (np.where(STEPS % 60 == 5, 1, np.nan), np.nan, 0.1, None, 55),
    ],
    ids=["falling", "wandering", "descending", "still", "level", "noise floor", "NaN"],
)
def test_only_steps_at_rounding_count(norms, values, movements, stalled_at, non_finite_at):
    flags = _flags(
        *(np.float32(x) + np.zeros(1000, "f") for x in (norms, values, movements))
    )
    first = [int(STEPS[np.argmax(flag)]) if flag.any() else None for flag in flags]
    assert first == [stalled_at, non_finite_at]
