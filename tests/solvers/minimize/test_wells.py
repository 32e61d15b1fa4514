"""A run that rises into a higher well still ends at a minimum, and at its lowest point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxrna

pytestmark = pytest.mark.optimized


def wells(x):
    return jnp.sum((x - 1) ** 2 / 4 - jnp.cos(4 * (x - 1)))


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jaxrna.rna()], ids=["default", "rna"])
def test_random_starts_among_many_wells(method, x64):
    def solve(x0):
        return jaxrna.minimize(wells, x0, method=method, max_steps=100)

    found = jax.lax.map(solve, np.random.default_rng(0).uniform(-3, 4, (300, 2)))
    offsets = np.array(found.x) - 1
    assert np.all(found.success)
    assert_allclose(offsets / 2 + 4 * np.sin(4 * offsets), 0, atol=1e-6)
    assert np.all(1 / 2 + 16 * np.cos(4 * offsets) > 0)


def test_a_higher_well_on_the_bounds(x64):
    def s368(x):  # Of CUTEst.
        return (x**3).sum() ** 2 - (x**2).sum() * (x**4).sum()

    values = []
    found = jaxrna.minimize(
        s368,
        jnp.arange(1, 9) / 9,
        bounds=(0, 1),
        callback=lambda now: values.append(now.value),
    )
    assert found.success
    assert_allclose(np.array(found.value), min(values), rtol=1e-12)
    for nudge in np.random.default_rng(0).uniform(-0.01, 0.01, (5, 8)):
        nearby = np.clip(found.x + nudge, 0, 1)
        peer = scipy.optimize.minimize(s368, nearby, bounds=scipy.optimize.Bounds(0, 1))
        assert peer.fun >= min(values) - 1e-9
