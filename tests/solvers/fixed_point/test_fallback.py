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
from jaxrna.solvers.fixed_point import fallback
from jaxrna.solvers.fixed_point.fallback import Mode


def affine(x, matrix, shift):
    return matrix @ x + shift


def cascade(x, rate, gain, source):
    return rate * x + gain * jnp.append(0, x[:-1]) + source


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, optax.sgd(1.0)], ids=["default", "plain"])
@given(st.floats(0, 0.9), st.floats(1, 10), st.sampled_from([0.0, 1.0]))
def test_a_residual_that_first_grows_for_long_is_no_stall(method, rate, growth, source):
    """The answer's entries, or those on the way to 0, span up to 50 orders of magnitude."""
    with jax.enable_x64(True):
        args = rate, growth * (1 - rate), source
        found = jaxrna.fixed_point(
            cascade, np.full(50, 1 - source), args=args, method=method
        )
    assert found.success
    right = source * np.cumsum(growth ** np.arange(50)) / (1 - rate)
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


@jax.jit
def _switches(norms, rounding):
    def step(record, norm):
        return fallback.after(record, norm, jnp.float32(1), rounding, jnp.array(False))

    return jax.lax.scan(step, fallback.start(Mode.EVERY_STEP, jnp.float32), norms)[1]


def test_creeping_gains_give_way_and_each_turn_is_longer():
    """A slow spiral needs the longer turns, and a cascade the switch."""
    norms = np.float32(0.99999 ** np.arange(4000))
    turns = np.diff(np.flatnonzero(_switches(norms, np.float32(1e-7))), prepend=0)
    assert len(turns) >= 5
    assert np.all(turns[2:] > 1.9 * turns[:-2])


@pytest.mark.slow
def test_a_run_that_has_come_near_rounding_is_not_begun_again():
    assert not _switches(np.full(4000, 1e-5, "float32"), np.float32(1e-7)).any()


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
