"""`primal_dual` against hand calculation, closed forms, scikit-learn and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.experimental import sparse
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import jaxrna
from benchmarks.problems import data, saddles
from jaxrna import prox
from tests.helpers import spd

PLAIN = optax.sgd(1.0)
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(20, 8)), RNG.normal(size=20)


def ridge(a=A, b=B, mu=0.5, **options):
    f, g = prox.squared_l2(center=b), prox.squared_l2(mu)
    return jaxrna.primal_dual(a, f, g, np.zeros(8, b.dtype), **options)


def closed_form(a=A, b=B, mu=0.5):
    return np.linalg.solve(a.conj().T @ a + mu * np.eye(8), a.conj().T @ b)


def test_two_plain_iterations_by_hand():
    # For (2x - 1)²/2 + x²/2: x⁺ = (x - y/2) / 1.25, y⁺ = (y + x̄ - 1/2) / 1.5.
    # From (1, 0): x = 0.8, x̄ = 0.7, y = 2/15; then x = 44/75, x̄ = 0.48, y = 17/225.
    f, g = prox.squared_l2(center=1.0), prox.squared_l2()
    steps = {"sigma": 0.5, "tau": 0.25, "theta": 0.5}
    found = jaxrna.primal_dual(
        np.array([[2.0]]), f, g, np.ones(1), method=PLAIN, max_steps=2, **steps
    )
    assert_allclose([found.x[0], found.dual[0]], [44 / 75, 17 / 225], rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tau": 0.01},
        {"theta": 0.0, "smoothness_f": 1.0, "strong_convexity_g": 0.5},
        {"method": jaxrna.online_rna(PLAIN), "smoothness_f": 1.0},
        {"method": PLAIN, "strong_convexity_g": 0.5},
        {"method": PLAIN, "smoothness_f": 1.0},
    ],
    ids=["default", "one step", "both", "published", "changing", "changing dual"],
)
def test_ridge_regression_equals_the_closed_form(options, x64):
    found = ridge(**options)
    assert found.success
    assert_allclose(found.x, closed_form(), atol=1e-6)
    assert_allclose(found.dual, A @ closed_form() - B, atol=1e-6)


def test_changing_steps_follow_the_published_recurrence(x64):
    x, y, sigma, tau, mu = np.zeros(8), np.zeros(20), 0.1, 0.2, 0.5
    options = {"sigma": sigma, "tau": tau, "strong_convexity_g": mu, "method": PLAIN}
    for _ in range(12):
        before, x = x, (x - tau * y @ A) / (1 + tau * mu)
        theta = 1 / np.sqrt(1 + 2 * mu * tau)
        tau, sigma = tau * theta, sigma / theta
        y = (y + sigma * (A @ (x + theta * (x - before)) - B)) / (1 + sigma)
    found = ridge(max_steps=12, trace=True, **options)
    assert np.argmin(found.trace.residual_norm) == 12
    assert_allclose(found.x, x, atol=1e-12)


@pytest.mark.slow
def test_complex_and_sparse_operators(x64):
    a, b = A + 1j * A[::-1], B * (1 - 2j)
    assert_allclose(ridge(a, b).x, closed_form(a, b), atol=1e-6)
    thin = A * (abs(A) > 1)
    for kind in (sparse.BCOO, sparse.BCSR):
        assert_allclose(ridge(kind.fromdense(thin)).x, closed_form(thin), atol=1e-6)


@pytest.mark.slow
def test_lasso_equals_scikit_learns_with_its_exact_zeros(x64):
    expected = Lasso(3 / 20, fit_intercept=False, tol=1e-14).fit(A, B).coef_
    found = jaxrna.primal_dual(A, prox.squared_l2(center=B), prox.l1(3.0), np.zeros(8))
    assert_allclose(found.x, expected, atol=1e-7)
    assert 0 < (expected == 0).sum() == (found.x == 0).sum()


@pytest.mark.slow
def test_linear_programs_feasible_or_not(x64):
    def solve(top):  # Inequalities, and one equality, as the blocks of an operator.
        f = prox.separable((prox.box(-np.inf, top), prox.box(0.1, 0.1)))
        g = prox.linear(A[0], prox.box(-1, 1))
        return jaxrna.primal_dual(lambda x: (A[2:] @ x, A[1] @ x), f, g, np.zeros(8))

    expected = scipy.optimize.linprog(A[0], A[2:], abs(B[2:]), A[1:2], 0.1, bounds=(-1, 1))
    found = solve(abs(B[2:]))
    assert found.success
    assert_allclose(found.x, expected.x, atol=1e-6)
    assert_allclose(found.dual[0], -expected.ineqlin.marginals, atol=1e-5)
    infeasible = solve(np.full(18, -9.0))
    assert not infeasible.success
    assert np.isfinite(infeasible.x).all()


@pytest.mark.slow
def test_figure_7(x64):
    problem = saddles.logistic(data.madelon(), 100.0)
    least = saddles.least_logistic_loss(data.madelon(), 100.0)
    ours, plain = (
        problem.objective(problem.solve(method=m, max_steps=500, rtol=0.0).x) - least
        for m in (None, PLAIN)
    )
    first = problem.objective(problem.x0) - least
    assert ours / first < 1e-10
    assert plain / first > 1e-3


@pytest.mark.slow
def test_the_missing_step_is_short_enough():
    def recording(v, step):  # The solution is the step itself.
        return 0 * v + step

    found = jaxrna.primal_dual(
        10 * np.eye(2), prox.squared_l2(), recording, np.zeros(2), sigma=1.0
    )
    assert found.success
    assert 0.009 <= found.x[0] <= 0.01


@pytest.mark.slow
def test_diagonal_steps_and_a_zero_operator(x64):
    f, g = prox.squared_l2(center=1.0), prox.squared_l2(center=2.0)
    a, steps = np.diag([1.0, 100.0]), np.array([0.9, 0.009])
    found = jaxrna.primal_dual(a, f, g, np.zeros(2), sigma=steps, tau=steps)
    assert_allclose(found.x, [3 / 2, 102 / 10001], atol=1e-6)
    assert_allclose(jaxrna.primal_dual(0 * a, f, g, np.zeros(2)).x, 2, rtol=1e-6)


@pytest.mark.slow
def test_steps_that_are_too_long():
    with pytest.raises(ValueError, match=r"sigma \* tau .* must be at most 1"):
        ridge(sigma=1.0, tau=1.0)
    found = ridge(lambda x: A @ x, sigma=1.0, tau=1.0, method=PLAIN)
    assert not found.success
    assert np.isfinite(found.x).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", [PLAIN, jaxrna.anderson(3)], ids=["plain", "anderson"])
def test_a_traced_curvature_that_says_nothing_is_as_if_not_given(method, x64):
    def run(**known):
        return ridge(method=method, rtol=0.0, max_steps=15, **known).x

    traced = jax.jit(lambda high, low: run(smoothness_f=high, strong_convexity_g=low))
    unknown = run()
    assert_allclose(traced(np.inf, 0.0), unknown, rtol=1e-9)
    assert_allclose(traced(1.0, 0.0), run(smoothness_f=1.0), rtol=1e-9)
    assert_allclose(traced(np.inf, 0.5), run(strong_convexity_g=0.5), rtol=1e-9)
    assert abs(traced(np.inf, 0.5) - unknown).max() > 1e-6


@pytest.mark.slow
def test_a_float64_sparse_matrix_with_a_float32_start(x64):
    f, g = prox.squared_l2(center=B), prox.squared_l2(0.5)
    found = jaxrna.primal_dual(sparse.BCOO.fromdense(A), f, g, np.zeros(8, "float32"))
    assert found.success
    assert found.x.dtype == "float32"
    assert_allclose(found.x, closed_form(), atol=1e-3)


@pytest.mark.slow
def test_an_empty_batch():
    assert jax.vmap(lambda mu: ridge(mu=mu).x)(jnp.zeros(0)).shape == (0, 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"tau": 0.05}], ids=["balanced steps", "fixed steps"]
)
def test_watching_each_step_changes_nothing(options, x64):
    options = {**options, "stride": 4, "rtol": 0.0, "max_steps": 30}
    seen = []
    watched = ridge(callback=seen.append, trace=lambda now: now.x, **options)
    quiet = ridge(**options)
    assert [now.num_steps for now in seen] == list(range(31))
    assert (quiet.num_steps, quiet.num_evals) == (30, watched.num_evals)
    assert_allclose(watched.recorded, [now.x for now in seen])
    assert np.isclose(watched.recorded, quiet.x, rtol=1e-9).all(1).any()
    # Both halves are shown in the user's coordinates.
    assert_allclose(seen[-1].x, closed_form(), atol=1e-3)
    assert_allclose(seen[-1].dual, A @ closed_form() - B, atol=1e-2)
    stop = ridge(
        callback=lambda now: now.num_steps == 13, trace=lambda now: now.x, **options
    )
    assert (stop.status, stop.num_steps) == (jaxrna.Status.STOPPED, 13)


@pytest.mark.slow
def test_watching_does_not_end_a_run_sooner():
    def status(a, b):
        f, g = prox.box(b, b), prox.zero()
        return jaxrna.primal_dual(a, f, g, 0 * b, trace=True, max_steps=500).status

    # These systems are solved to rounding well before the test of success has finished.
    a = np.float32([spd(np.linspace(0.05, 1, 6), seed) for seed in range(100)])
    b = np.float32(np.random.default_rng(0).normal(size=(100, 6)))
    statuses = np.array(list(map(jax.jit(status), a, b)))
    assert (statuses == jaxrna.Status.CONVERGED).all()


@pytest.mark.slow
def test_a_tolerance_applies_to_the_residual_of_the_plain_method(x64):
    first = ridge(method=PLAIN, max_steps=0).residual_norm
    found = ridge(rtol=1e-5)
    f, g = prox.squared_l2(center=B), prox.squared_l2(0.5)
    plain = jaxrna.primal_dual(A, f, g, found.x, y0=found.dual, method=PLAIN, max_steps=0)
    assert found.success
    assert_allclose(found.residual_norm, plain.residual_norm, rtol=1e-6)
    assert (
        found.residual_norm <= 1e-5 * first < ridge(rtol=1e-5, max_steps=10).residual_norm
    )
