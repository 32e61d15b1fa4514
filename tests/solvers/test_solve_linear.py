"""`solve_linear`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose

import jaxrna
from benchmarks import linear
from jaxrna import Status
from tests.helpers import spd

A = spd(np.logspace(-2, 0, 30))
B = np.random.default_rng(0).normal(size=30)


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in linear.SYSTEMS if "1e6" not in n])
def test_unknown_bounds_cost_little_more_than_exact_ones(name, x64):
    exact, unknown = linear.with_and_without_bounds(linear.SYSTEMS[name]())
    assert exact.success
    assert unknown.success
    assert unknown.num_evals <= 1.5 * exact.num_evals


@pytest.mark.slow
def test_exact_bounds_take_the_steps_that_the_polynomial_needs(x64):
    found = jaxrna.solve_linear(A, B, bounds=(0.01, 1.0), rtol=1e-8)
    promised = jaxrna.analysis.chebyshev_bound(np.arange(200), 0.01, 1.0)
    assert found.success
    assert found.num_steps <= np.argmax(promised < 1e-8) + 1


@pytest.mark.parametrize("form", [np.asarray, sparse.BCOO.fromdense, sparse.BCSR.fromdense])
def test_forms_of_the_operator(form, x64):
    hermitian = A + 0.002j * (np.eye(30, k=1) - np.eye(30, k=-1))
    found = jaxrna.solve_linear(form(hermitian), B)
    assert_allclose(found.x, np.linalg.solve(hermitian, B), atol=1e-5)


def test_a_preconditioner_and_a_warm_start(x64):
    scales = np.logspace(0, 3, 30)
    a, m = A * scales * scales[:, None], np.diag(scales**-2.0)
    cold = jaxrna.solve_linear(a, B, preconditioner=m, rtol=1e-8)
    assert cold.success
    assert cold.num_evals < 250
    assert np.linalg.norm(a @ cold.x - B) <= 1e-8 * np.linalg.norm(B)
    assert jaxrna.solve_linear(a, B, preconditioner=m, x0=cold.x, rtol=1e-8).num_evals == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diagonal", "b", "bounds"),
    [
        ([1, 2, 3], [0, 0, 0], None),
        ([0, 1, 2], [0, 1, 2], None),
        ([3, 3, 3], [1, 2, 3], None),
        ([3, 3, 3], [1, 2, 3], (3, 3)),
        ([1, 2, 3], [1, 2, 3], (2.5, 3)),
        ([1e-25, 2e-25, 3e-25], [1, 2, 3], None),
        ([1e25, 2e25, 3e25], [1, 2, 3], None),
    ],
)
def test_degenerate_systems_are_solved(diagonal, b, bounds):
    a, b = np.diag(np.float32(diagonal)), np.array(b)
    found = jaxrna.solve_linear(a, b, bounds=bounds)
    assert found.success
    assert np.linalg.norm(a @ found.x - b) <= 1e-4 * np.linalg.norm(b)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "bounds"),
    [
        (np.diag(np.tile([12.0, -10.0], 15)), None),
        (A - 0.05 * np.eye(30), None),
        (A - 0.05 * np.eye(30), (0.01, 1.0)),
        (-A, None),
        (0 * A, None),
        (A, (0.01, 0.5)),
        (A, (1e-9, 1e-8)),
        (np.roll(np.eye(30), 1, axis=0), None),
    ],
)
def test_a_wrong_operator_or_bound_ends_early_and_honestly(a, bounds):
    found = jaxrna.solve_linear(a, B, bounds=bounds)
    residual = np.linalg.norm(a @ found.x - B) / np.linalg.norm(B)
    assert found.num_evals < 500
    assert residual <= (1e-4 if found.success else 1.000001)
    assert found.status != Status.MAX_STEPS


@pytest.mark.slow
def test_a_system_that_only_just_has_no_solution_fails(x64):
    eigenvalues = np.r_[0, np.geomspace(0.1, 1, 99)]
    solve = jax.jit(lambda a, b: jaxrna.solve_linear(a, b, max_steps=2000))
    for seed in range(40):
        a = spd(eigenvalues, seed)
        b = a @ np.cos(np.arange(100.0) ** 2) + 1e-3 * np.linalg.eigh(a)[1][:, 0]
        assert not solve(a, b).success, seed


@pytest.mark.slow
def test_a_singular_system_with_no_solution_fails():
    found = jaxrna.solve_linear(spd(np.linspace(0, 1, 30)), B)
    assert not found.success
    assert np.isfinite(found.x).all()


@pytest.mark.slow
def test_many_right_hand_sides():
    found = jaxrna.solve_linear(A, jnp.eye(30), rtol=1e-5)
    assert_allclose(A @ found.x, np.eye(30), atol=1e-4)
