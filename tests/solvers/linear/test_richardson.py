"""`solve_linear` with `hermitian=False`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxrna
from tests.helpers import Counted, contraction, second_differences

pytestmark = pytest.mark.usefixtures("x64")
N = 40
B = np.cos(np.arange(N) ** 2.0)
SKEW = np.eye(N, k=1) - np.eye(N, k=-1)
MATRICES = {
    "advection": second_differences(N) + 0.4 * SKEW,
    "mostly skew": np.eye(N) + 3 * SKEW,
    "a cycle": np.eye(N) - 0.95 * np.roll(np.eye(N), 1, 0),
    "dense": np.eye(N) - contraction(N, 1.5)[0],
    "tiny": 1e-30 * (2 * np.eye(N) + SKEW),
    "the identity": np.eye(N),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MATRICES)
def test_eigenvalues_with_positive_real_parts(name):
    found = jaxrna.solve_linear(MATRICES[name], B, hermitian=False)
    exact = np.linalg.solve(MATRICES[name], B)
    assert found.success
    assert_allclose(found.x, exact, atol=1e-5 * abs(exact).max())


def test_a_system_on_which_bicgstab_breaks_down():
    a, b = MATRICES["a cycle"], np.eye(N)[0]
    peer = jax.scipy.sparse.linalg.bicgstab(jnp.asarray(a), b, tol=1e-8)[0]
    assert not np.linalg.norm(a @ peer - b) < 1e-3
    assert_allclose(a @ jaxrna.solve_linear(a, b, hermitian=False).x, b, atol=1e-6)


@pytest.mark.slow
def test_rounds_on_a_large_system_with_one_strong_row():
    diagonal = np.r_[np.full(3999, 2.05), 5.5]

    def operator(u):
        return diagonal * u - 1.3 * jnp.pad(u, 1)[:-2] - 0.7 * jnp.pad(u, 1)[2:]

    b, bands = np.ones(4000), np.stack([np.full(4000, -0.7), diagonal, np.full(4000, -1.3)])
    found = jaxrna.solve_linear(operator, b, hermitian=False, rtol=1e-8)
    assert found.success
    assert found.residual_norm == pytest.approx(np.linalg.norm(operator(found.x) - b), 1e-4)
    assert_allclose(found.x, scipy.linalg.solve_banded((1, 1), bands, b), rtol=1e-5)


@pytest.mark.slow
def test_a_complex_preconditioner_and_its_adjoint_in_a_gradient():
    a = (1 + 3j) * MATRICES["advection"]
    m = np.linalg.inv(a + 0.1 * np.eye(N))

    def loss(b, solve):
        return jnp.sum(solve(b) ** 2).imag

    def ours(b):
        return jaxrna.solve_linear(a, b, preconditioner=m, hermitian=False, rtol=1e-9).x

    exact = jax.grad(loss)(B + 1j, lambda b: jnp.linalg.solve(a, b))
    assert_allclose(jax.grad(loss)(B + 1j, ours), exact, rtol=1e-5)


@pytest.mark.slow
def test_many_leaves_with_a_stride_and_a_trace():
    counted = Counted(
        lambda v: list((MATRICES["dense"] @ jnp.concatenate(v)).reshape(10, 4))
    )
    options = {"hermitian": False, "stride": 3, "trace": True, "max_steps": 500}
    found = jaxrna.solve_linear(counted, list(B.reshape(10, 4)), **options)
    assert found.success
    assert found.num_evals == counted.calls + 42  # The judge's products are not calls.
    assert found.trace.residual_norm[0] == pytest.approx(np.linalg.norm(B))
    assert_allclose(MATRICES["dense"] @ np.concatenate(found.x), B, atol=1e-6)
