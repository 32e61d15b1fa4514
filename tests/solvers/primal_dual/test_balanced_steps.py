"""What the default gains, in steps and in memory, and how it chooses its stride."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose

import jaxrna
from benchmarks.problems import data, saddles
from jaxrna import prox


@pytest.mark.slow
def test_denoising_in_any_units_with_or_without_curvature():
    problem = saddles.denoising(48)
    found = problem.solve()
    assert found.success
    least = problem.objective(
        problem.solve(max_steps=10 * int(found.num_steps), rtol=0.0).x
    )
    assert problem.objective(found.x) < least * (1 + 1e-5)
    plain = problem.solve(
        method=optax.sgd(1.0), rtol=0.0, max_steps=3 * int(found.num_steps)
    )
    assert problem.objective(found.x) < problem.objective(plain.x)
    assert problem.solve(strong_convexity_g=1.0).num_steps == found.num_steps

    for options in ({}, {"rtol": 1e-4}):
        steps = problem.solve(**options).num_steps
        for scale in (1e-4, 1e4):
            scaled = saddles.denoising(48, scale).solve(**options)
            assert scaled.success
            assert steps / 2 <= scaled.num_steps <= 2 * steps
            assert_allclose(scaled.x, found.x, atol=2 / 255)

    warm = problem._replace(x0=found.x).solve(y0=found.dual)
    assert warm.success
    assert warm.num_steps <= 30


@pytest.mark.slow
def test_a_picture_takes_at_most_sixteen_copies():
    assert saddles.copies_in_memory(saddles.denoising(256).compiled()) <= 16


@pytest.mark.slow
def test_madelon_needs_no_curvature(x64):
    problem = saddles.logistic(data.madelon(), 100.0)._replace(settings={})
    least = saddles.least_logistic_loss(data.madelon(), 100.0)
    found = problem.solve()
    assert found.success
    assert found.num_steps < 400  # Equal steps take over 500.
    assert problem.objective(found.x) - least < 1e-11


@pytest.mark.parametrize(
    ("operator", "size", "expected"),
    [
        (np.ones((300, 200)), 200, 1),
        (jax.jit(lambda x: np.ones((300, 200)) @ x), 200, 1),
        (sparse.eye(200), 200, 10),
        (jnp.diff, 200, 10),
        (jnp.diff, 20, 1),
        (lambda x: jnp.convolve(x, np.ones(25), "same"), 200, 4),
    ],
    ids=["dense", "jitted", "sparse", "stencil", "tiny", "convolution"],
)
@pytest.mark.slow
def test_the_stride_follows_the_cost(operator, size, expected):
    proxes, x0 = (prox.l1(0.1), prox.squared_l2(center=1.0)), np.cos(np.arange(size) ** 2)
    default, same, other = (
        jaxrna.primal_dual(operator, *proxes, x0, rtol=0, max_steps=25, stride=stride).x
        for stride in (None, expected, expected + 1)
    )
    assert np.array_equal(default, same)
    assert not np.array_equal(default, other)
