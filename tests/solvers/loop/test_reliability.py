"""Hard draws with known answers. Each family holds several parts of the stopping rule."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxrna
from benchmarks import reliability


# Rounding decides a few draws, so the limits have that much slack.
@pytest.mark.parametrize(
    ("name", "bits", "least_right", "most_wrong", "mean_evals"),
    [
        ("minimum", 32, 148, 0, 21),
        ("minimum", 64, 150, 0, 25),
        ("minimum, a leaf at zero", 32, 142, 0, 32),
        ("minimum, mixed units", 32, 126, 3, 35),
        ("map of 6", 32, 130, 6, 17),
        ("map of 30", 64, 139, 0, 138),
        ("map, mixed units", 64, 130, 0, 34),
    ],
)
def test_right_and_wrong_successes(name, bits, least_right, most_wrong, mean_evals):
    right, wrong, num_evals = reliability.outcome(name, bits, 150)
    assert right.sum() >= least_right
    assert wrong.sum() <= most_wrong
    assert np.exp(np.log(num_evals[right]).mean()) <= mean_evals


@pytest.mark.parametrize("bits", [32, 64])
def test_an_objective_with_no_minimum_never_succeeds(bits):
    assert not reliability.outcome("no minimum", bits, 40).wrong.any()


def test_a_restart_after_a_tiny_residual_is_measured_afresh():
    def drift(x):  # Far out the first entry seems fixed, while the second dies away.
        return jnp.stack([x[0] + 1, x[1] / 2])

    def solve(x0):
        return jaxrna.fixed_point(drift, x0, max_steps=3000)

    starts = np.float32(np.random.default_rng(0).normal(size=(30, 2)))
    found = jax.lax.map(solve, starts)
    assert not found.success.any()
    assert_allclose(found.residual_norm[abs(found.x[:, 0]) < 1e6], 1, rtol=0.5)


def test_a_small_slow_leaf_goes_on_beside_one_that_rounding_shakes():
    answer = np.float32(np.linspace(1, 2, 50))

    def step(x):
        return answer - 0.9 * (x[0] - answer), 0.99 * x[1] + 1e-14

    found = jaxrna.fixed_point(step, (np.zeros(50), 0.0), method=optax.sgd(1.0))
    assert found.success
    assert_allclose(found.x[1], 1e-12, rtol=2e-3)
