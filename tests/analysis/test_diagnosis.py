"""`diagnose` against dense linear algebra."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxrna
from jaxrna import analysis
from tests.helpers import affine, contraction


def diagnose(g):
    """Every matrix here is 200 x 200, so that they share the compiled programs."""
    return analysis.diagnose(affine, np.zeros(len(g)), args=(g, 1.0))


@pytest.mark.parametrize("seed", range(3))
def test_a_nonsymmetric_map(seed):
    g = contraction(200, 1.2, seed)[0]
    found = diagnose(g)
    assert_allclose(found.spectral_radius, abs(np.linalg.eigvals(g)).max(), atol=2e-3)
    assert_allclose(found.numerical_abscissa, np.linalg.eigvalsh(g + g.T)[-1] / 2, 1e-3)
    assert found.stride == 1
    assert "Estimates" in str(found)


@pytest.mark.slow
@pytest.mark.parametrize(("kappa", "stride"), [(10, 5), (100, 34)])
def test_the_stride_that_nesterovs_method_needs(kappa, stride, x64):
    momentum = (kappa**0.5 - 1) / (kappa**0.5 + 1)
    hessian = np.diag(np.linspace(1 / kappa, 1, 100))
    found = diagnose(analysis.nesterov_operator(hessian, 1.0, momentum))
    assert found.stride == stride
    assert f"stride={stride}" in str(found)


def test_eigenvalues_around_a_circle_leave_little_to_gain():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(200, 200)))[0]
    found = diagnose(0.99 * rotation)
    assert 0.8 < found.speedup < 1.7
    assert "Little is to be gained" in str(found)
    assert "to help" not in " ".join(str(found).split())


@pytest.mark.slow
@pytest.mark.parametrize("radius", [0.99, 0.999])  # The second outlasts the plain trial.
def test_the_speedup_is_that_of_real_runs(radius, x64):
    g, start = np.diag(np.linspace(0, radius, 200)), np.zeros(200)
    plain, fast = (
        jaxrna.fixed_point(affine, start, args=(g, 1.0), method=method, rtol=1e-4)
        for method in (optax.sgd(1.0), None)
    )
    found = diagnose(g)
    assert 1 / 2 < found.speedup / (plain.num_evals / fast.num_evals) < 2
    assert "to help" in " ".join(str(found).split())


@jax.jit
def solve_on(ellipse, g):
    method = jaxrna.chebyshev(**ellipse)
    return jaxrna.fixed_point(affine, 0 * g[0], args=(g, 1.0), method=method, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("width", "height"), [(0.999, 0.0), (0.99, 0.3), (0.9, 0.9), (0.5, 3.0)]
)
def test_chebyshev_converges_on_the_ellipse_nearly_as_on_the_true_one(width, height):
    turns = np.exp(1j * np.linspace(0, np.pi, 100))
    real, imaginary = np.diag(width * turns.real), np.diag(height * turns.imag)
    g = np.block([[real, imaginary], [-imaginary, real]])
    found, true = diagnose(g), {"lower": 1 - width, "upper": 1 + width, "imaginary": height}
    ours, best = (solve_on(ellipse, g) for ellipse in (found.ellipse, true))
    assert ours.success and ours.num_evals < 1.2 * best.num_evals
    assert "chebyshev(lower=" in str(found)


def test_a_diagnosis_stored_without_an_ellipse_opens():
    old = object.__new__(analysis.Diagnosis)
    vars(old).update(spectral_radius=0.5, numerical_abscissa=0.5, stride=1, speedup=3.0)
    opened = pickle.loads(pickle.dumps(old))
    assert "ellipse" not in str(opened)
    assert hash(opened) == hash(analysis.Diagnosis(0.5, 0.5, 1, 3.0, {"lower": 1.0}))


def test_divergent_constant_and_singular_steps():
    growing = diagnose(2 * np.eye(200))
    assert (growing.stride, growing.speedup, growing.ellipse) == (None, np.inf, None)
    assert "does not converge" in str(growing)
    assert diagnose(np.zeros((200, 200))).spectral_radius == 0
    assert "not finite" in str(analysis.diagnose(jnp.sqrt, 0.0))


@pytest.mark.slow
def test_a_pytree_far_too_large_for_a_matrix():
    found = analysis.diagnose(lambda x: {"w": x["w"] / 2}, {"w": np.ones(30_000)})
    assert found.ellipse["lower"] == pytest.approx(0.5, rel=0.01)
    assert_allclose([found.spectral_radius, found.numerical_abscissa], 0.5, rtol=1e-3)
