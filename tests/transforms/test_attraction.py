"""`fixed_point` finds what plain iteration finds, and more only where that fails."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxrna

DATA = np.r_[np.linspace(-3, -1, 50), np.linspace(1, 3, 50)]


def em_step(means):
    shares = jax.nn.softmax(-((DATA[:, None] - means) ** 2) / 4, axis=1)
    return DATA @ shares / shares.sum(0)


@pytest.mark.slow
def test_em_never_merges_its_clusters(x64):
    starts = 0.5 * np.random.default_rng(0).normal(size=(100, 2))
    ours, plain, any_root = (
        jax.vmap(lambda x0, m=m: jaxrna.fixed_point(em_step, x0, method=m))(starts)
        for m in (None, optax.sgd(1.0), jaxrna.anderson())
    )
    assert ours.success.all()
    assert_allclose(ours.x, plain.x, atol=1e-5)
    assert ours.num_steps.sum() < plain.num_steps.sum()
    assert (np.ptp(any_root.x, axis=1) < 0.1).sum() > 50


@pytest.mark.parametrize(
    ("gain", "x0", "expected"),
    [(1.5, 0.1, 0.8585596), (1.5, -1e-7, -0.8585596), (1.001, 1e-3, 0.0547230)],
)
def test_a_repeller_is_left_quickly(gain, x0, expected, x64):
    found = jaxrna.fixed_point(lambda m, gain: jnp.tanh(gain * m), x0, args=(gain,))
    assert found.success
    assert found.num_steps < 50
    assert_allclose(found.x, expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("slopes", [[3, 1.5, 0.5], [1.001, 0.99, -0.9], [-5, 2, 0]])
def test_an_expanding_map_is_solved(slopes, bits):
    slopes = np.array(slopes, float)
    with jax.enable_x64(bits == 64):
        found = jaxrna.fixed_point(lambda x, a: a * x + 1, np.zeros(3), args=(slopes,))
    assert found.success
    assert_allclose(found.x, 1 / (1 - slopes), rtol=1e-3 if bits == 32 else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "step",
    [
        lambda x: jnp.tanh(np.array([[1.2, -0.6], [0.6, 1.2]]) @ x),
        lambda x: -2 * jnp.log1p(-x),
    ],
    ids=["cycles", "leaves its domain"],
)
def test_a_repeller_will_do_if_plain_iteration_finds_nothing(step):
    found = jaxrna.fixed_point(step, np.array([0.3, 0.1]))
    assert found.success
    assert_allclose(found.x, 0, atol=1e-6)
