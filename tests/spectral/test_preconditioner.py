import jax
import numpy as np
import pytest
from numpy.polynomial import Chebyshev
from numpy.testing import assert_allclose

import jaxrna
from tests.helpers import spd

pytestmark = pytest.mark.usefixtures("x64")
EIGENVALUES = np.linspace(1, 400, 100)


def residual_polynomial(kind, degree):
    m = jaxrna.chebyshev_preconditioner(np.diag(EIGENVALUES), (1, 400), degree, kind=kind)
    return 1 - EIGENVALUES * m(np.ones(100))


@pytest.mark.parametrize("degree", [1, 7])
def test_each_kind_equals_its_closed_form(degree):
    t = Chebyshev.basis(degree, domain=(1, 400))
    assert_allclose(residual_polynomial("first", degree), t(EIGENVALUES) / t(0), atol=1e-12)
    angle, n = np.arcsin(np.sqrt(EIGENVALUES / 400)), 2 * degree + 1
    fourth = np.sin(n * angle) / (n * np.sin(angle))
    assert_allclose(residual_polynomial("fourth", degree), fourth, atol=1e-12)


@pytest.mark.parametrize("kind", ["first", "fourth"])
def test_it_is_transposable_and_speeds_up_cg(kind):
    a, b = spd(EIGENVALUES), np.ones(100)
    m = jaxrna.chebyshev_preconditioner(a, (1, 400), 12, kind=kind)
    assert_allclose(jax.linear_transpose(m, b)(b)[0], m(b), atol=1e-12)
    a = jax.numpy.asarray(a)
    plain, fast = (jax.scipy.sparse.linalg.cg(a, b, M=M, maxiter=8)[0] for M in (None, m))
    assert np.linalg.norm(a @ fast - b) < 1e-2 * np.linalg.norm(a @ plain - b)
