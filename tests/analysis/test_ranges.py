"""Numerical ranges, and the operators whose ranges matter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from benchmarks.problems.maps import unit_sonar
from jaxrna import analysis
from tests.helpers import spd

seeds = st.integers(0, 2**16)


def complex_normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def heights(points):
    """How far the points reach in each of 128 directions."""
    turns = np.exp(-2j * np.pi * np.arange(128) / 128)
    return (turns[:, None] * np.asarray(points)).real.max(axis=1)


@given(seeds)
def test_the_range_holds_every_rayleigh_quotient(seed):
    g, v = complex_normal(seed, 4, 4), complex_normal(seed + 1, 4, 500)
    quotients = (v.conj() * (g @ v)).sum(0) / (abs(v) ** 2).sum(0)
    reach = heights(analysis.numerical_range(g))
    assert (heights(np.r_[quotients, np.linalg.eigvals(g)]) <= reach + 1e-4).all()
    assert_allclose(analysis.numerical_abscissa(g), reach[0], atol=1e-4)


def test_a_jordan_block_gives_a_disc():
    boundary = analysis.numerical_range(np.eye(5, k=1))
    assert_allclose(abs(boundary), np.cos(np.pi / 6), rtol=1e-5)


@given(seeds)
def test_a_two_by_two_block_gives_its_ellipse(seed):
    g = complex_normal(seed, 2, 2)
    ellipse = analysis.block_ellipse(g).boundary(2000)
    assert_allclose(heights(ellipse), heights(analysis.numerical_range(g)), atol=1e-3)


def test_nesterovs_operator_is_the_jacobian_of_its_step(x64):
    h = spd([0.1, 0.5, 1.0])

    def step(z):
        x = z[3:] - 0.7 * h @ z[3:]
        return jnp.append(x, x + 0.4 * (x - z[:3]))

    expected = jax.jacobian(step)(np.ones(6))
    assert_allclose(analysis.nesterov_operator(h, 0.7, 0.4), expected, atol=1e-14)


@pytest.mark.parametrize("theta", [0.0, 0.6])
def test_the_primal_dual_operator_is_the_jacobian_of_its_step(theta, x64):
    a, (sigma, tau, mu) = complex_normal(0, 3, 2).real, (0.5, 0.3, 0.1)

    def step(z):
        y = (z[:3] + sigma * (a @ z[-2:] - 1)) / (1 + sigma)
        x = (z[3:5] - tau * y @ a) / (1 + tau * mu)
        return jnp.r_[y, x, x + theta * (x - z[3:5])][: len(z)]

    expected = jax.jacobian(step)(np.ones(7 if theta else 5))
    found = analysis.primal_dual_operator(a, sigma, tau, mu, theta)
    assert_allclose(found, expected, atol=1e-14)


def test_nesterovs_abscissa_and_its_powers(x64):
    found = analysis.nesterov_abscissa(np.array([2, 10, 100, 3.6787]))
    assert_allclose(found, [0.6286797, 1.3935192, 1.8040909, 1], atol=1e-5)
    for kappa, power in ((10, 5), (100, 34), (1000, 158)):
        before, after = (analysis.nesterov_abscissa(kappa, p) for p in (power - 1, power))
        assert after < 1 <= before


@pytest.mark.slow
def test_arrow_hurwicz_on_sonar(x64):
    for mu, expected in ((1e-3, 0.9990005), (0.1, 0.9090905)):
        g = analysis.primal_dual_operator(unit_sonar()[0], 4.0, 1.0, mu)
        assert_allclose(analysis.numerical_abscissa(g), expected, atol=1e-7)


def test_the_stability_map(x64):
    a = complex_normal(0, 3, 2).real
    runs = analysis.stability_map(a, [0.1, 1.0, 4.0], [0.2, 2.0], 0.1, power=5)
    g = np.linalg.matrix_power(analysis.primal_dual_operator(a, 4.0, 0.2, 0.1), 5)
    assert runs.shape == runs.results.shape == (3, 2)
    assert_allclose(runs.results[2, 0], np.linalg.eigvalsh(g + g.T)[-1] / 2)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "theta"), [((5, 3), 0.0), ((3, 5), 1.0), ((3, 3), 0.5)])
def test_the_stability_map_equals_that_of_the_whole_operator(shape, theta, x64):
    a, steps = np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j], [0.02, 3.0]
    found = analysis.stability_map(a, steps, steps, 0.1, theta=theta, power=3).results
    for i, j in np.ndindex(2, 2):
        g = analysis.primal_dual_operator(a, steps[i], steps[j], 0.1, theta)
        g = np.linalg.matrix_power(np.asarray(g), 3)
        assert_allclose(found[i, j], np.linalg.eigvalsh(g + g.conj().T)[-1] / 2)
