"""Each leaf is right for its own size, whatever the units of the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrna

pytestmark = pytest.mark.optimized

H, C = np.linspace(0.1, 0.9, 20), np.cos(np.arange(20))
SCALES = 1.0, 1e-8, 1e4, 1e8


def displacement_and_force(x, scale, kind):
    u, f = x
    maps = [
        lambda: (f / scale, scale * (C - H * u)),
        lambda: (C - H * u, f / 10 + scale * C),
        lambda: (C - H * u, (3 * u + 1) - 3 * u - 1),  # The second leaf is mere rounding,
        lambda: (C - H * u, 0.9 * f + C - H * u - u),  # tends to zero,
        lambda: (C - H * u, 0 * f),  # or is zero.
    ]
    return jax.lax.switch(kind, maps)


def solve(scale, kind, f0=0.0):
    x0 = np.zeros(20), np.full(20, f0)
    found = jaxrna.fixed_point(displacement_and_force, x0, args=(scale, kind))
    assert found.success
    assert_allclose(
        found.x[0], C / (1 + H), atol=2e-4 if found.x[0].itemsize == 4 else 1e-6
    )
    return int(found.num_steps)


@pytest.mark.slow
@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("kind", [0, 1], ids=["coupled", "apart"])
def test_the_units_of_a_leaf_change_neither_the_answer_nor_the_cost(kind, bits):
    with jax.enable_x64(bits == 64):
        steps = [solve(scale, kind) for scale in SCALES]
    assert max(steps) <= 1.5 * steps[0]


@pytest.mark.slow
@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("kind", [2, 3, 4], ids=["rounding", "vanishing", "zero"])
def test_a_leaf_whose_answer_is_zero_does_not_block_success(kind, bits):
    with jax.enable_x64(bits == 64):
        assert max(solve(1.0, kind, f0) for f0 in (0.0, 1.0)) < 300


def test_minimize_is_right_in_a_small_leaf_or_says_that_it_is_not(x64):
    def loss(x, scale):
        return H @ (x[0] - C) ** 2 + H @ (x[1] / scale - C) ** 2

    for scale in SCALES:
        found = jaxrna.minimize(loss, (jnp.zeros(20),) * 2, args=(scale,))
        assert found.success or scale in (1e-8, 1e8)
        if found.success:
            assert_allclose([found.x[0], found.x[1] / scale], [C, C], atol=1e-4)
