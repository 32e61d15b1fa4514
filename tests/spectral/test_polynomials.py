import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Chebyshev
from numpy.testing import assert_allclose

from jaxrna import analysis

pytestmark = pytest.mark.usefixtures("x64")


@given(st.integers(0, 40))
def test_chebyshev_t_equals_numpy(degree):
    real = np.array([-3, -1, -0.7, 0, 0.2, 1, 1.001, 2])
    for z in (real, real + 0j, real + 0.3j, real - 2j):
        expected = Chebyshev.basis(degree)(z)
        assert_allclose(analysis.chebyshev_t(degree, z), expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
def test_chebyshev_t_has_derivatives_of_any_order_everywhere(dtype):
    z = np.array([-2, -1, -1 + 1e-9, 0, 0.3, 0.98, 1 - 1e-12, 1, 1 + 1e-7, 1.02, 2], dtype)
    if dtype is complex:
        z = np.append(z, [2j, -2j, 1 + 1e-9j, -0.5 + 1j, 3 - 1j])

    @jax.jit
    def derivatives(degree):
        found, f = [], lambda z: analysis.chebyshev_t(degree, z)
        for _ in range(3):
            f = lambda z, f=f: jax.jvp(f, (z,), (np.ones(z.shape, dtype),))[1]  # noqa: E731
            found.append(f(z))
        return found

    for degree in (0, 1, 3, 20):
        expected = [Chebyshev.basis(degree).deriv(order)(z) for order in (1, 2, 3)]
        assert_allclose(derivatives(degree), expected, rtol=1e-8, atol=1e-8)


def test_the_second_derivative_at_1_in_reverse_mode():
    assert jax.grad(jax.grad(lambda z: analysis.chebyshev_t(3, z)))(np.float32(1)) == 24


def test_nan_and_huge_degrees():
    assert np.isnan(analysis.chebyshev_t(3, np.nan))
    assert analysis.chebyshev_t(2**24 + 1, np.float32(-1)) == -1
    for degree in (2**32, np.int64(2**32)):
        with pytest.raises(ValueError, match="degree must be at most"):
            analysis.chebyshev_bound(degree, 1.0, 10.0)


@pytest.mark.parametrize(
    ("degree", "best", "naive"), [(3, 0.2749906, 0.5477085), (6, 0.0392957, 0.2999846)]
)
def test_reference_values(degree, best, naive):
    z = np.linspace(1, 10, 1001)
    assert_allclose(analysis.chebyshev_bound(degree, 1, 10), best, atol=1e-7)
    assert_allclose(
        abs(analysis.chebyshev_residual(degree, 1, 10, z)).max(), best, atol=1e-7
    )
    assert_allclose(abs(analysis.naive_residual(degree, 1, 10, z)).max(), naive, atol=1e-7)


@given(st.integers(0, 200), st.floats(5.1, 1e6))
def test_the_simple_bound_holds(degree, kappa):
    epsilon = 2 / (kappa - 1)
    assert analysis.chebyshev_bound(degree, 1.0, kappa) <= 2 * (1 + epsilon**0.5) ** -degree


def test_high_degrees_and_empty_intervals_stay_finite():
    z = np.float32([0, 1, 5, 10])
    ends = np.float32(1), np.float32(10)
    assert_allclose(analysis.chebyshev_residual(10**6, *ends, z), [1, 0, 0, 0])
    assert analysis.chebyshev_bound(10**6, *ends) == 0
    assert_allclose(analysis.chebyshev_residual(2, 5, 5, z), (1 - z / 5) ** 2, atol=1e-6)
    assert_allclose(analysis.chebyshev_bound(np.arange(2), 3, 3), [1, 0])
