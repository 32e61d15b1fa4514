"""`solve_linear` with an upper bound alone."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrna
from benchmarks import linear

A, B = np.diag([1.0, 10.0]), np.ones(2)


@pytest.mark.slow
def test_a_lower_bound_of_zero_is_unknown_whether_traced_or_not():
    def solve(lower):
        return jaxrna.solve_linear(A, B, bounds=(lower, 10))

    batch = jax.vmap(solve)(np.array([0.0, 1.0]))
    assert batch.success.all()
    assert_allclose(batch.x, [[1, 0.1]] * 2, rtol=1e-3)
    assert batch.num_evals.tolist() == [solve(0.0).num_evals, solve(1.0).num_evals]


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in linear.SYSTEMS if "1e6" not in n])
def test_an_upper_bound_alone_costs_little_more_than_both(name, x64):
    system = linear.SYSTEMS[name]()
    both, one = (
        linear.solve(system, (a, system.bounds[1])) for a in (system.bounds[0], 0.0)
    )
    assert one.success
    assert one.num_evals <= 1.5 * both.num_evals


@pytest.mark.parametrize(("a", "upper"), [(A, 5.0), (np.diag([-1.0, 10.0]), 10.0)])
def test_a_wrong_upper_bound_or_operator_still_fails_early(a, upper):
    found = jaxrna.solve_linear(a, B, bounds=(0.0, upper))
    assert not found.success
    assert found.num_evals < 100


@pytest.mark.parametrize("double", [False, True], ids=["float32", "float64"])
def test_the_high_lower_bound_of_spectrum_bounds_is_corrected(double):
    eigenvalues, b = np.logspace(-4, 0, 200), np.ones(200)
    with jax.enable_x64(double):
        lower, upper = jaxrna.spectrum_bounds(np.diag(eigenvalues), b)
        estimated, unknown = (
            jaxrna.solve_linear(np.diag(eigenvalues), b, bounds=(a, upper))
            for a in (lower, 0 * lower)
        )
    assert float(lower) > 5 * eigenvalues[0]
    assert estimated.success
    assert_allclose(estimated.x, 1 / eigenvalues, rtol=1e-2)
    assert int(estimated.num_steps) <= 1.2 * int(unknown.num_steps)
