"""Hard draws with known answers. Each family holds several parts of the stopping rule."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxrna
from benchmarks import reliability
from benchmarks.report import geometric_mean

pytestmark = pytest.mark.optimized


# Rounding decides a few draws, so the limits have that much slack.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bits", "count", "least_right", "most_wrong", "mean_evals"),
    [
        ("minimum", 32, 150, 148, 0, 21),
        ("minimum", 64, 150, 150, 0, 25),
        ("minimum, a leaf at zero", 32, 300, 287, 0, 32),
        ("minimum, mixed units", 32, 150, 126, 3, 35),
        ("map of 6", 32, 150, 130, 6, 17),
        ("map of 30", 64, 150, 139, 0, 138),
        ("map, mixed units", 64, 150, 130, 0, 34),
    ],
)
def test_right_and_wrong_successes(name, bits, count, least_right, most_wrong, mean_evals):
    right, wrong, num_evals = reliability.outcome(name, bits, count)
    assert right.sum() >= least_right
    assert wrong.sum() <= most_wrong
    judged = 33 if name == "map of 30" else 9  # The evaluations of one correction.
    assert geometric_mean(num_evals[right] - judged) <= mean_evals


@pytest.mark.slow
@pytest.mark.parametrize("bits", [32, 64])
def test_an_objective_with_no_minimum_never_succeeds(bits):
    assert not reliability.outcome("no minimum", bits, 100).wrong.any()


def test_a_step_back_from_a_tiny_residual_is_measured_afresh():
    def drift(x):  # Far out the first entry seems fixed, while the second dies away.
        return jnp.stack([x[0] + 1, x[1] / 2])

    def out_and_back(_, k, x):
        return jnp.where(k < 5, jnp.array([1e8, 1e-36]), jnp.array([64.0, 0])) - x, k + 1

    method = optax.GradientTransformation(lambda _: jnp.int32(0), out_and_back)
    found = jaxrna.fixed_point(drift, jnp.zeros(2), method=method, max_steps=6, trace=True)
    assert not found.success
    assert found.trace.residual_norm[6] > 1e-3


@pytest.mark.slow
def test_a_small_slow_leaf_goes_on_beside_one_that_rounding_shakes():
    answer = np.float32(np.linspace(1, 2, 50))

    def step(x):
        return answer - 0.6 * (x[0] - answer), 0.99 * x[1] + 1e-14

    found = jaxrna.fixed_point(step, (np.zeros(50), 0.0), method=optax.sgd(1.0))
    assert found.success
    assert_allclose(found.x[1], 1e-12, rtol=2e-3)
