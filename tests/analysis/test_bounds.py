"""Ellipses, minimax polynomials, and the bounds that rest on them."""

import re

import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose

import jaxrna
from jaxrna import analysis
from tests.helpers import affine, contraction

seeds = st.integers(0, 2**16)


def test_the_reference_ellipse_and_the_limits_of_its_formula():
    assert_allclose(analysis.ellipse_bound(5, 0.0, 0.8, 0.76), 0.1083602, rtol=1e-5)
    assert_allclose(analysis.ellipse_bound(5, 0.2, 0.4, 0.0), 0.5**5, rtol=1e-5)
    segment = analysis.ellipse_bound(6, 0.45, 0.45, 0.45)
    assert_allclose(segment, analysis.chebyshev_bound(6, 0.1, 1.0), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [5, 12])
@pytest.mark.parametrize(
    "shape", [(0.0, 0.8, 0.76), (0.45, 0.45, 0.45), (0.2, 0.5, 0.0), (-0.3, 0.9, 0.8)]
)
def test_minimax_recovers_the_closed_forms(shape, degree, x64):
    points = np.asarray(analysis.Ellipse(*shape).boundary(600))
    coefficients, peak = analysis.minimax_polynomial(points, degree)
    assert analysis.ellipse_is_optimal(degree, *shape)
    assert_allclose(peak, analysis.ellipse_bound(degree, *shape), rtol=0.01)
    assert_allclose(abs(Polynomial(coefficients)(points)).max(), peak, rtol=1e-3)
    assert_allclose(coefficients.sum(), 1)


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "tau"), [(20, None), (20, 1e30), (40, None)])
def test_a_minimax_polynomial_has_the_modulus_that_it_states(degree, tau, recwarn):
    points = np.linspace(0.5, 0.95, 300)
    coefficients, peak = analysis.minimax_polynomial(points, degree, tau)
    assert_allclose(abs(np.polyval(coefficients[::-1], points)).max(), peak, rtol=0.01)
    assert_allclose(coefficients.sum(), 1, atol=peak / 100)
    assert peak < analysis.chebyshev_bound(12, 0.05, 0.5)
    if (degree, tau) == (20, None):
        assert re.search(r"can reach 4\.\d+e-06", str(recwarn.pop(RuntimeWarning).message))


def test_a_degree_beyond_the_limit_is_refused():
    with pytest.raises(ValueError, match="degree must be at most 256"):
        analysis.crouzeix_bound(np.eye(2) / 2, 10**6)


def test_optimality_is_not_claimed_near_1_or_at_low_degree():
    assert not analysis.ellipse_is_optimal(5, 0.0, 0.97, 0.8)
    assert not analysis.ellipse_is_optimal(4, 0.0, 0.8, 0.76)
    assert not analysis.ellipse_is_optimal(5, 0.0, 1.1, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("tau", [0.0, 0.5, 5.0])
def test_constrained_minimax_equals_scipys(tau):
    powers = np.vander(np.linspace(0, 0.9, 60), 5, increasing=True)
    radius = (1 + tau) / 5**0.5
    constraints = [
        {"type": "eq", "fun": lambda v: v[1:].sum() - 1},
        {"type": "ineq", "fun": lambda v: radius**2 + 1e-12 - v[1:] @ v[1:]},
        {"type": "ineq", "fun": lambda v: v[0] + np.r_[powers, -powers] @ v[1:]},
    ]
    start = np.r_[1, np.full(5, 0.2)]
    expected = scipy.optimize.minimize(lambda v: v[0], start, constraints=constraints).fun
    coefficients, peak = analysis.minimax_polynomial(powers[:, 1], 4, tau)
    assert np.linalg.norm(coefficients) <= radius * (1 + 1e-6)
    assert_allclose(peak, expected, rtol=0.01)


@pytest.mark.parametrize("shape", [(0.1, 0.7, 0.6), (0.3, 0.8, 0.7j)])
def test_the_best_ellipse_around_an_ellipse_is_itself(shape, x64):
    points = analysis.Ellipse(*shape).boundary()
    found = analysis.enclosing_ellipse(points)
    center, major, focal = found
    assert (
        abs(points - center - focal) + abs(points - center + focal) <= 2.001 * major
    ).all()
    assert analysis.ellipse_bound(10, *found) <= 1.01 * analysis.ellipse_bound(10, *shape)


@settings(max_examples=8)
@given(seeds, st.sampled_from([None, 1.0]))
def test_extrapolation_obeys_crouzeixs_bound(seed, tau):
    g, b = contraction(8, 0.95, seed)
    with jax.enable_x64(True):
        history = jaxrna.record(affine, np.zeros(8), 6, args=(g, b))
        penalty = {"tau": tau} if tau else {"regularization": 0.0}
        x = np.asarray(jaxrna.extrapolate(history, mixing=0.0, **penalty))
    bound = analysis.crouzeix_bound(g, 5, tau)
    assert np.linalg.norm(affine(x, g, b) - x) / np.linalg.norm(b) <= bound < 1.5


@pytest.mark.slow
@settings(max_examples=8)
@given(seeds, st.floats(0, 10), st.floats(-6, 0), st.floats(0.2, 1))
def test_a_noisy_run_obeys_the_perturbation_bound(seed, tau, decades, mixing):
    g, b = contraction(8, 0.95, seed)
    errors = 10**decades * np.random.default_rng(seed).normal(size=(6, 8))
    run = [np.zeros(8)]
    for error in errors:
        run.append(affine(run[-1], g, b) + error)
    with jax.enable_x64(True):
        history = jaxrna.History.from_iterates(run)
        x = np.asarray(jaxrna.extrapolate(history, tau=tau, mixing=mixing))
    bound = analysis.perturbation_bound(g, b, errors, tau, mixing=mixing)
    assert np.linalg.norm(affine(x, g, b) - x) <= sum(bound)
    assert bound.stability < 100 * 10**decades * (1 + tau)
