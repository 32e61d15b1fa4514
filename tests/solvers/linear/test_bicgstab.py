"""`solve_linear` with `hermitian=False`, on systems that are small or costly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrna
from tests.helpers import Counted, contraction, spd

pytestmark = pytest.mark.optimized


def relative_error(x, exact):
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


def test_bounds_do_not_make_a_system_hermitian(x64):
    a, b = np.eye(50) + 3 * (np.eye(50, k=1) - np.eye(50, k=-1)), np.ones(50)
    found = jaxrna.solve_linear(a, b, bounds=(1, 7), hermitian=False)
    assert found.success
    assert_allclose(found.x, np.linalg.solve(a, b), atol=1e-6)


def test_a_diagonal_that_spans_six_decades_in_float32():
    successes = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        diagonal, b = (
            np.float32(10 ** rng.uniform(-3, 3, 40)),
            np.float32(rng.normal(size=40)),
        )
        found = jaxrna.solve_linear(np.diag(diagonal), b, hermitian=False)
        assert not found.success or relative_error(found.x, b / diagonal) < 5e-3, seed
        successes.append(bool(found.success))
    assert sum(successes) >= 16


@pytest.mark.slow
def test_rows_and_columns_in_other_units(x64):
    successes = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        scales, b = 10 ** rng.uniform(-2, 2, 40), rng.normal(size=40)
        a = scales[:, None] * spd(np.logspace(-1, 0, 40), seed) * scales
        found = jaxrna.solve_linear(a, b, hermitian=False)
        assert not found.success or relative_error(found.x, np.linalg.solve(a, b)) < 1e-4, (
            seed
        )
        successes.append(bool(found.success))
    assert sum(successes) >= 16


@pytest.mark.slow
def test_small_singular_systems_stay_out_of_their_null_space(x64):
    for size in (2, 3, 7):
        for seed in range(20):
            rng = np.random.default_rng(seed)
            moves = rng.random((size, size))
            a = np.eye(size) - moves / moves.sum(
                0
            )  # Its range is the vectors that sum to 0.
            x = a @ rng.normal(size=size)
            found = jaxrna.solve_linear(a, a @ x, hermitian=False)
            assert found.success, (size, seed)
            assert relative_error(found.x, x) < 1e-6, (size, seed)


def test_a_step_is_a_cycle_of_four_products():
    a = np.float32(1e15 * (np.eye(30) - contraction(30)[0]))
    counted, b = Counted(lambda v: a @ v), jnp.ones(30)
    found = jaxrna.solve_linear(
        counted, b, hermitian=False, trace=True, max_steps=50, rtol=1e-5
    )
    assert found.success
    assert found.num_evals == counted.calls == found.trace.num_evals[-1]
    assert np.median(np.diff(found.trace.num_evals[: int(found.num_steps)])) == 4
    assert_allclose(
        found.trace.residual_norm[found.num_steps], found.residual_norm, rtol=1e-6
    )
    assert_allclose(jax.device_get(a @ found.x), 1, atol=1e-4)
