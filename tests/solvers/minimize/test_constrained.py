"""Bounds, ℓ1 and preconditioners, against SciPy, scikit-learn and finite differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

import jaxrna
from benchmarks.problems import structured
from jaxrna import Status

ZERO = np.zeros(8)


def least_squares(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(20, 8)) / 5, rng.normal(size=20)


def misfit(x, a, b):
    return jnp.sum((a @ x - b) ** 2) / 2


def lasso(a, b, weight, **options):
    model = Lasso(
        weight / len(a), fit_intercept=False, tol=1e-12, max_iter=10**5, **options
    )
    return model.fit(a, b).coef_


def assert_same_support(x, expected, atol=1e-5):
    assert_allclose(x, expected, atol=atol)
    assert_array_equal(x == 0, expected == 0)


@given(seed=st.integers(0, 2**16))
def test_bounds_equal_scipys_and_are_never_left(seed):
    a, b = least_squares(seed)
    lower = np.random.default_rng(seed).choice([-np.inf, -0.3, 0.1], 8)
    upper = np.random.default_rng(seed + 1).choice([np.inf, 0.3, 0.7], 8)

    def solve(lower, upper):
        options = {"trace": lambda now: now.x, "max_steps": 200}
        return jaxrna.minimize(
            misfit, ZERO + 5, args=(a, b), bounds=(lower, upper), **options
        )

    with jax.enable_x64(True):
        found, positive = solve(lower, upper), solve(ZERO, ZERO + np.inf)
    expected = scipy.optimize.lsq_linear(a, b, (lower, upper), "bvls")
    x, tried = np.asarray(found.x), np.asarray(found.recorded)
    assert found.success
    assert_allclose(x, expected.x, atol=1e-5)
    assert_array_equal((x == lower) | (x == upper), expected.active_mask != 0)
    assert not ((tried < lower) | (tried > upper)).any()
    assert_same_support(np.asarray(positive.x), scipy.optimize.nnls(a, b)[0])


def test_a_lasso_path_is_one_vmap_and_a_bad_weight_stays_in_its_place(x64):
    a, b = least_squares(0)
    weights = np.array([0.03, 0.2, 0.6, 100.0, -1.0])
    found = jax.vmap(lambda w: jaxrna.minimize(misfit, ZERO, args=(a, b), l1=w))(weights)
    assert found.status.tolist() == [0, 0, 0, 0, Status.NON_FINITE]
    for weight, x, value in zip(weights[:4], found.x, found.value, strict=False):
        assert_same_support(x, lasso(a, b, weight))
        assert_allclose(value, misfit(x, a, b) + weight * abs(x).sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [None, optax.sgd(0.5, 0.5), jaxrna.accelerate(optax.sgd(0.5)), optax.lbfgs()],
    ids=["default", "momentum", "accelerate", "lbfgs"],
)
def test_any_method_takes_all_three_together(method, x64):
    a, b = least_squares(1)
    found = jaxrna.minimize(
        misfit,
        ZERO + 1,
        args=(a, b),
        method=method,
        bounds=(0, None),
        l1=0.1,
        preconditioner=np.diag(1 / (a * a).sum(0)),
    )
    assert found.success
    assert_same_support(found.x, lasso(a, b, 0.1, positive=True))


RNA = jaxrna.rna(rescale=True)
WRAPPED = {
    "partition": optax.partition({0: RNA, 1: optax.sgd(0.5)}, {"u": 0, "v": 1}),
    "flatten": optax.flatten(RNA),
    "no extra arguments": optax.GradientTransformation(*RNA),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRAPPED)
def test_rna_takes_all_three_inside_a_wrapper(name, x64):
    def joined(x):
        return jnp.concatenate([x["u"], x["v"]])

    @jax.jit
    def solve(a, b, lower):
        scales = dict(zip("uv", jnp.split(1 / (a * a).sum(0), [5]), strict=True))
        found = jaxrna.minimize(
            lambda x: misfit(joined(x), a, b),
            {"u": jnp.ones(5), "v": jnp.ones(3)},
            method=WRAPPED[name],
            bounds=(lower, None),
            l1=0.1,
            preconditioner=lambda v: optax.tree.mul(scales, v),
            rtol=1e-8,
        )
        return found.success, joined(found.x)

    for seed, lower in itertools.product(range(10), (0.0, -np.inf)):
        a, b = least_squares(seed)
        success, x = solve(a, b, lower)
        assert success
        assert_same_support(x, lasso(a, b, 0.1, positive=lower == 0))


@pytest.mark.slow
def test_derivatives_by_the_data_the_bounds_and_the_weight(x64):
    a, b = least_squares(2)

    @jax.jit
    def solve(b, lower, upper, weight):
        bounds = lower, upper
        found = jaxrna.minimize(
            misfit, ZERO, args=(a, b), bounds=bounds, l1=weight, rtol=1e-12
        )
        return found.x, found.value

    point = b, -0.3, ZERO + 0.4, 0.3
    x = np.asarray(solve(*point)[0])
    assert {-0.3, 0, 0.4} < set(x)
    check_grads(solve, point, order=1, modes=("fwd", "rev"), eps=1e-6)


@pytest.mark.parametrize(("size", "method"), [(50, None), (2000, WRAPPED["flatten"])])
def test_a_preconditioner_makes_the_mesh_irrelevant(size, method, x64):
    p = structured.poisson_energy(size)
    found = jaxrna.minimize(
        lambda x: p.fun(x["u"], *p.args),
        {"u": p.x0},
        method=method,
        preconditioner=lambda v: {"u": structured.inverse_laplacian(v["u"])},
    )
    assert found.success
    assert found.num_steps < 25 and found.num_evals <= 25 + 60  # With the judge's.


@pytest.mark.slow
def test_a_map_is_clipped_and_its_active_bounds_are_exact(x64):
    a, b = least_squares(3)

    def solve(upper):
        return jaxrna.fixed_point(
            lambda x: x - (a @ x - b) @ a / 2,
            ZERO - 1,
            bounds=(0, upper),
            trace=lambda now: now.x,
            max_steps=200,
        )

    found, tangent = jax.jvp(solve, (0.5,), (1.0,))
    expected, nearby = (
        scipy.optimize.lsq_linear(a, b, (0, upper), "bvls").x for upper in (0.5, 0.501)
    )
    assert found.success
    assert_same_support(found.x, expected)
    assert (found.x == 0.5).sum() == np.isclose(expected, 0.5).sum() > 0
    assert (np.nanmin(found.recorded), np.nanmax(found.recorded)) == (0, 0.5)
    assert_allclose(tangent.x, (nearby - expected) / 0.001, atol=1e-5)


@pytest.mark.slow
def test_traced_bounds_in_the_wrong_order_give_a_status():
    def solve(lower):
        return jaxrna.fixed_point(jnp.cos, 0.0, bounds=(lower, 1.0)).status

    assert jax.vmap(solve)(jnp.array([0, 2, jnp.nan])).tolist() == [0, 3, 3]


def test_a_bound_with_a_slope_of_zero_may_be_a_maximum(x64):
    def deviance(s, ratio):  # Of a variance component, which is written as a square.
        q = 1 + 6 * s * s
        return 12 * jnp.log(q) + 72 * jnp.log(1 + ratio / q)

    def solve(sigma, rtol=None):
        ratio = (1 + 6 * sigma * abs(sigma)) / 5
        return jaxrna.minimize(deviance, 1.0, args=(ratio,), bounds=(0, None), rtol=rtol)

    for sigma in np.linspace(0.15, 0.8, 27):
        found = solve(sigma)
        assert found.success
        assert_allclose(found.x, sigma, rtol=1e-5)
    # With too little variance between the groups, the bound is the minimum.
    assert solve(-0.2).success and solve(-0.2).x <= 1e-8
