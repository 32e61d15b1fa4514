"""Maps on which extrapolation gains nothing at first, or ever."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxrna


def affine(x, matrix, shift):
    return matrix @ x + shift


def cascade(x, rate, gain, source):
    return rate * x + gain * jnp.append(0, x[:-1]) + source


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, optax.sgd(1.0)], ids=["default", "plain"])
@given(st.floats(0, 0.9), st.floats(1, 10), st.sampled_from([0.0, 1.0]))
def test_a_residual_that_first_grows_for_long_is_no_stall(method, rate, growth, source):
    """A cascade that spans more than 15 orders of magnitude, or tends to 0, may fail."""
    with jax.enable_x64(True):
        args = rate, growth * (1 - rate), source
        found = jaxrna.fixed_point(
            cascade, np.full(50, 1 - source), args=args, method=method
        )
    right = source * np.cumsum(growth ** np.arange(50)) / (1 - rate)
    if source and right[-1] < 1e15 * right[0]:
        assert found.success
    if found.success:
        assert_allclose(found.x, right, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jaxrna.anderson()], ids=["default", "any root"])
@pytest.mark.parametrize(("players", "most_evals"), [(1, 20), (20, 600)])
def test_descent_and_ascent_in_a_game(method, players, most_evals, x64):
    rng = np.random.default_rng(0)
    payoff, answer = np.diag(rng.uniform(0.3, 1, players)), rng.normal(size=2 * players)
    rotation = np.block([[0 * payoff, payoff], [-payoff, 0 * payoff]])
    for h in (1, 0.3, 0.1, 0.01):
        args = np.eye(2 * players) - h * rotation, h * rotation @ answer
        found = jaxrna.fixed_point(affine, 0 * answer, args=args, method=method)
        assert found.success and found.num_evals <= most_evals
        assert_allclose(found.x, answer, atol=1e-6)


@pytest.mark.slow
def test_cascades_that_magnify_on_the_way(x64):
    def solve(draw):
        rate, gain, answer = draw
        source = answer - cascade(answer, rate, gain, 0)
        return jaxrna.fixed_point(cascade, jnp.zeros(40), args=(rate, gain, source))

    answers = 1 + np.random.default_rng(0).normal(size=(8, 40))
    found = jax.lax.map(solve, (*np.tile([[0.9, 0.99], [0.13, 0.011]], 4), answers))
    assert found.success.all()
    assert_allclose(found.x, answers, atol=1e-3)


@pytest.mark.slow
@pytest.mark.optimized
def test_plain_steps_go_on_where_the_pairs_are_only_rounding():
    """Sinkhorn's iteration in float32, to a marginal error of 1e-3 at a tiny ε."""

    def solve(cost):
        epsilon = 1e-4 * cost.mean()

        def half(f, cost):
            return -epsilon * jax.nn.logsumexp((f[:, None] - cost) / epsilon, 0)

        options = {"rtol": 0, "atol": 1e-3 * epsilon * 128**0.5, "max_steps": 15_000}
        sweep = lambda f: half(half(f, cost), cost.T)  # noqa: E731
        return jaxrna.fixed_point(sweep, jnp.zeros(128), **options).success

    x, y = np.random.default_rng(0).normal(size=(2, 4, 128, 1, 2)).astype("float32")
    costs = ((x - y.swapaxes(1, 2) - 1) ** 2).sum(-1)
    assert jax.lax.map(solve, costs).sum() >= 3
