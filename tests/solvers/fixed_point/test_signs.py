"""Weights of a multiplicative update stay alive, and other unknowns stay free."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrna
from benchmarks.problems import monotone

pytestmark = pytest.mark.optimized


@pytest.mark.parametrize("options", [{}, {"bounds": (0, None)}, {"stride": 5}], ids=str)
def test_em_finds_the_best_weights(options, x64):
    counts = []
    for seed in range(40):
        p = monotone.mixture_weights(seed).problem
        found = jaxrna.fixed_point(p.fun, p.x0, args=p.args, **options)
        if found.success:  # The problem is convex, so these conditions prove the answer.
            w, (likelihoods,) = np.array(found.x), p.args
            assert w.min() >= 0
            assert (likelihoods / (likelihoods @ w)[:, None]).mean(0).max() < 1 + 1e-4
            counts.append(int(found.num_evals))
    assert len(counts) >= 37
    assert np.median(counts) < (400 if "stride" in options else 150)


def test_a_tiny_weight_that_grows_is_waited_for(x64):
    def replicator(w):
        return w * jnp.array([1.0, 1.2]) / (w @ jnp.array([1.0, 1.2]))

    found = jaxrna.fixed_point(replicator, np.array([1.0, 1e-20]))
    assert found.success
    assert_allclose(found.x, [0, 1], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("lower", "most_steps"), [(-np.inf, 40), (0.0, 40)])
def test_an_answer_may_change_sign_or_lie_on_a_bound(lower, most_steps, x64):
    rates, answer = np.array([0.999, 0.99, 0.9]), np.array([-1.0, 2, -3])
    found = jaxrna.fixed_point(
        lambda x: answer + rates * (x - answer), np.ones(3), bounds=(lower, None)
    )
    assert found.success and found.num_steps <= most_steps
    assert_allclose(found.x, np.maximum(answer, lower), rtol=1e-6)


@pytest.mark.slow
def test_tiny_entries_of_an_additive_map_do_not_block_success(x64):
    def queue(p):
        moved = 0.2 * jnp.append(0, p[:-1]) + 0.3 * jnp.append(p[1:], 0)
        return (0.5 * p + moved).at[0].add(0.3 * p[0]).at[-1].add(0.2 * p[-1])

    found = jaxrna.fixed_point(queue, np.full(200, 1 / 200))
    assert found.success and found.num_steps < 1200
    assert_allclose(found.x, (2 / 3) ** np.arange(200) / 3, atol=1e-6)
