"""The default method of `solve_linear`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxrna
from tests.helpers import Counted, second_differences, spd

N = 50


def relative_error(x, exact):
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


def products_of_scipy(a, b):
    steps = []
    scipy.sparse.linalg.cg(a, b, rtol=1e-8, maxiter=10_000, callback=steps.append)
    return len(steps)


def test_a_dense_matrix_takes_the_products_of_plain_cg(x64):
    t, noise = np.linspace(0, 1, 200), np.random.default_rng(0).normal(size=200)
    kernel = np.exp(-((t[:, None] - t) ** 2) / 0.08) + 1e-6 * np.eye(200)
    for a in (kernel, spd(np.logspace(-4, 0, 200)), spd(np.linspace(1, 10, 200))):
        found = jaxrna.solve_linear(a, noise, rtol=1e-8)
        assert found.success
        assert found.num_evals <= 1.2 * products_of_scipy(a, noise) + 15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "penalties"), [("float64", (1e8, 1e12, 1e30)), ("float32", (1e3, 1e6))]
)
def test_a_penalised_boundary_gives_the_line(dtype, penalties, x64):
    for p in penalties:
        a, b = second_differences(N).astype(dtype), np.zeros(N, dtype)
        a[0, 0], a[-1, -1], b[0], b[-1] = 1 + p, 1 + p, p, 2 * p
        for m in (np.eye(N, dtype=dtype), np.diag(1 / a.diagonal())):
            found = jaxrna.solve_linear(a, b, preconditioner=m)
            assert found.success
            assert_allclose(found.x, np.linspace(1, 2, N), rtol=1e-4)


@pytest.mark.slow
@given(st.integers(0, 2**16), st.floats(0, 8), st.booleans())
def test_success_means_a_right_answer(seed, decades, is_smooth):
    a = np.float32(spd(np.logspace(-decades, 0, N), seed))
    a, b = (a + a.T) / 2, np.random.default_rng(seed).normal(size=N)
    b = np.float32(a @ b if is_smooth else b)
    found = jaxrna.solve_linear(a, b)
    assert found.success or decades > 4
    if found.success:
        assert relative_error(found.x, np.linalg.solve(np.float64(a), b)) < 5e-3


@pytest.mark.slow
@given(st.integers(0, 2**16), st.sampled_from([1, 10, 45]))
def test_a_consistent_singular_system_gets_its_shortest_solution(seed, nullity):
    a = spd(np.r_[np.zeros(nullity), np.logspace(-2, 0, N - nullity)], seed)
    x = a @ np.random.default_rng(seed).normal(size=N)
    found = jaxrna.solve_linear(np.float32(a), np.float32(a @ x))
    assert found.success
    assert relative_error(found.x, x) < 2e-3


@pytest.mark.slow
def test_each_leaf_is_right_in_its_own_units():
    a, b = np.float32(spd(np.logspace(-2, 0, 20))), np.linspace(1, 2, 20, dtype="float32")
    solve = jax.jit(
        lambda s, t: jaxrna.solve_linear(
            lambda v: (a @ v[0], s * a @ v[1]), (b, t * b[::-1])
        )
    )
    for s, t in ((1.0, 1e-8), (1e-4, 1e-4), (1.0, 0.0)):
        found = solve(s, t)
        assert found.success
        assert relative_error(found.x[0], np.linalg.solve(a, b)) < 1e-3
        exact = t / s * np.linalg.solve(a, b[::-1])
        assert_allclose(found.x[1], exact, atol=1e-3 * abs(exact).max())


@pytest.mark.slow
def test_a_run_that_is_cut_short_has_gained(x64):
    a, b = second_differences(N), np.ones(N)  # The residual of CG rises for 24 steps.
    norms = [jaxrna.solve_linear(a, b, max_steps=k).residual_norm for k in (0, 5, 15)]
    assert norms[0] > norms[1] > norms[2]


@pytest.mark.slow
def test_the_advice_names_the_option_for_an_operator_that_is_not_hermitian(x64):
    found = jaxrna.solve_linear(np.eye(N) - np.roll(np.eye(N), 1, 0) / 1.01, np.arange(N))
    assert not found.success
    assert "hermitian=False" in str(found)


@jax.jit
def solve_diagonal(eigenvalues, b):
    """A large, cheap system: by default, and by plain CG."""
    operator = lambda v: eigenvalues * v  # noqa: E731
    return [jaxrna.solve_linear(operator, b, rtol=1e-8, stride=s) for s in (None, 1)]


@pytest.mark.slow
def test_the_polynomial_is_used_only_where_it_takes_few_more_products(x64):
    even, b = np.linspace(1e-4, 1, 4000) ** 1.5, np.ones(4000)
    found, plain = solve_diagonal(even, b)
    assert found.success
    assert plain.num_steps < found.num_steps <= 1.6 * plain.num_steps
    for others in (np.r_[even[:-1], 1e4], even + 1):  # An outlier; an easy system.
        found, plain = solve_diagonal(others, b)
        assert found.success
        assert found.num_steps <= 1.05 * plain.num_steps


@pytest.mark.slow
def test_an_eigenvalue_that_the_first_steps_miss_is_found_later(x64):
    eigenvalues = np.r_[np.linspace(1e-4, 1, 3999), 5.0]
    found, _ = solve_diagonal(eigenvalues, np.r_[np.ones(3999), 1e-30])
    assert found.success


def test_a_trace_sees_each_step_of_the_polynomial_and_changes_nothing(x64):
    a, b = jnp.asarray(second_differences(N)), np.cos(np.arange(N) ** 2.0)
    counted, options = Counted(lambda v: a @ v), {"stride": 5, "rtol": 1e-9}
    traced = jaxrna.solve_linear(counted, b, trace=True, max_steps=400, **options)
    found = jaxrna.solve_linear(a, b, max_steps=400, **options)
    assert found.success
    assert traced.num_steps == found.num_steps
    assert traced.num_evals == found.num_evals == counted.calls
    assert np.isfinite(traced.trace.residual_norm).sum() == found.num_steps + 1
    assert_allclose(traced.x, found.x, rtol=1e-12)
    assert jaxrna.solve_linear(a, b, max_steps=29, **options).num_steps == 29
