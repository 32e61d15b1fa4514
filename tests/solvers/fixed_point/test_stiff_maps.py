"""Maps whose plain step overshoots, and errors that hide behind large entries."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import jaxrna
from benchmarks.problems import large
from tests.helpers import second_differences

pytestmark = pytest.mark.optimized

BUMP = np.exp(-50 * (np.linspace(0, 1, 100) - 0.4) ** 2)


def implicit_step(u, c, k):
    return BUMP - c * second_differences(100) @ u + k * (u - u**3)


def test_an_implicit_step_of_a_stiff_equation(x64):
    for c, k in itertools.product((10.0, 100.0), (0.0, 0.5)):
        found = jaxrna.fixed_point(implicit_step, BUMP, args=(c, k))
        peer = scipy.optimize.root(
            lambda u, *args: implicit_step(u, *args) - u, BUMP, (c, k)
        )
        assert found.success and found.num_evals <= 450, (c, k)
        assert_allclose(found.x, peer.x, atol=1e-6)


@pytest.mark.slow
def test_a_steep_map_that_levels_off_is_damped_out_of_its_cycle():
    def solve(slope, x0):
        return jaxrna.fixed_point(lambda x: x - slope * jnp.arctan(x - 1), x0)

    grid = np.meshgrid(np.geomspace(3, 300, 20), np.linspace(3, 20, 10))
    found = jax.vmap(solve)(*map(jnp.ravel, grid))
    assert found.success.all()
    assert_allclose(found.x, 1, rtol=1e-5)


@pytest.mark.slow
def test_rounds_solve_a_stencil_that_is_relaxed_until_it_expands(x64):
    p, n = large.swirl(64), 64 * 64
    step = jax.jit(lambda x: p.fun(x.reshape(64, 64), *p.args).ravel())
    b = np.array(step(np.zeros(n)))
    a = scipy.sparse.linalg.LinearOperator((n, n), lambda x: x - np.array(step(x)) + b)
    right = scipy.sparse.linalg.bicgstab(a, b, rtol=1e-11)[0]

    def relaxed(u, factor):
        return u + factor * (p.fun(u, *p.args) - u)

    for factor in (1.02, 1.2, 1.9, 10.0):
        found = jaxrna.fixed_point(relaxed, p.x0, args=(factor,))
        assert found.success and found.num_evals < 4000, factor
        assert_allclose(np.ravel(found.x), right, atol=1e-5 * right.max())


@pytest.mark.parametrize(
    "method",
    [None, pytest.param(optax.sgd(1.0), marks=pytest.mark.slow)],
    ids=["default", "plain"],
)
def test_small_entries_are_right_beside_huge_ones(method, x64):
    for huge in (-1e9, -1e20, 3e12):
        answer, rates = np.cos(np.arange(40)), np.linspace(0.3, 0.95, 40)
        answer[::13], rates[::13] = huge, 0.5
        found = jaxrna.fixed_point(
            lambda x, a, rates: a + rates * (x - a),
            np.zeros(40),
            args=(answer, rates),
            method=method,
        )
        assert found.success, huge
        assert_allclose(found.x, answer, rtol=1e-4)


def test_a_leaf_in_half_precision_does_not_loosen_the_test_of_another():
    answer = np.float32([1, 2, 3])
    start = jnp.zeros(3, "float32"), jnp.ones(3, "bfloat16")
    found = jaxrna.fixed_point(
        lambda x: (0.8 * x[0] + 0.2 * answer, x[1]), start, method=optax.sgd(1.0)
    )
    assert found.success
    assert_allclose(found.x[0], answer, rtol=3e-4)


def test_an_answer_far_below_the_start_is_not_taken_for_zero(x64):
    found = jaxrna.fixed_point(lambda x: jnp.tanh(x) / 2 + 1e-13, 1.0)
    assert found.success
    assert_allclose(found.x, 2e-13, rtol=1e-5)


@pytest.mark.slow
def test_a_picture_whose_pixels_change_sign_is_not_held_back(x64):
    p = large.inpainting(64)
    signed, shifted = (
        jaxrna.fixed_point(
            p.fun, p.x0 + shift, args=(p.args[0], p.args[1] + shift), rtol=1e-6
        )
        for shift in (0.0, -0.5)  # From a start of zero, no entry has a sign to keep.
    )
    assert signed.success and shifted.success
    assert signed.num_evals < 1.5 * shifted.num_evals
