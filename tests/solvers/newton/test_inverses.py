"""The linear solve in a derivative: right, or NaN, or as short as was asked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrna
from tests.helpers import affine, contraction, second_differences, spd

pytestmark = pytest.mark.optimized


def boundary_rows():
    a = 63.0**2 * second_differences(64)
    a[[0, -1]] = np.eye(64)[[0, -1]]
    return a, np.minimum(np.arange(64.0), 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"max_steps": 50}, {"bounds": (1.0, 16_000.0)}, {"hermitian": False}],
    ids=str,
)
def test_an_operator_that_is_not_hermitian_has_a_right_gradient(options, x64):
    a, b = boundary_rows()
    slope = jax.grad(lambda b: jaxrna.solve_linear(a, b, **options).x[32])(b)
    assert_allclose(slope, np.linalg.inv(a)[32], atol=1e-6)


@pytest.mark.slow
def test_an_operator_on_which_conjugate_gradients_stall_has_no_gradient(x64):
    a, b = boundary_rows()
    assert jaxrna.solve_linear(a, b).status == jaxrna.Status.STALLED
    assert np.isnan(jax.grad(lambda b: jaxrna.solve_linear(a, b).x[32])(b)).all()


@pytest.mark.slow
def test_an_operator_with_no_transpose_is_tested_for_symmetry(x64):
    def total(b, a):
        def operator(v):
            once = lambda c: (1, a @ c[1])  # noqa: E731
            return jax.lax.while_loop(lambda c: c[0] < 1, once, (0, v))[1]

        return jaxrna.solve_linear(operator, b, rtol=1e-9).x.sum()

    slope, a = jax.jit(jax.grad(total)), spd(np.linspace(1, 2, 5))
    assert_allclose(slope(np.ones(5), a), np.linalg.inv(a).sum(0), rtol=1e-7)
    assert np.isnan(slope(np.ones(5), a + 0.01 * np.eye(5, k=1))).all()


@pytest.mark.slow
def test_a_map_that_conserves_a_sum_has_a_gradient_unless_a_parameter_changes_it(x64):
    def limit(a, leak, weights):
        def chain(p):
            return p @ jnp.array([[1 - a - leak * (a - 0.1), a], [0.3, 0.7]])

        return jaxrna.fixed_point(chain, np.full(2, 0.5)).x @ weights

    slope = jax.jit(jax.grad(limit))
    assert_allclose(slope(0.1, 0.0, np.array([1.0, 0])), -0.3 / 0.4**2, rtol=1e-6)
    assert_allclose(slope(0.1, 0.0, np.ones(2)), 0, atol=1e-12)
    assert np.isnan(slope(0.1, 1e-3, np.array([1.0, 0])))


@pytest.mark.slow
def test_a_drift_has_no_derivative():
    def first(a):
        return jaxrna.fixed_point(lambda z: (z[0] + a, z[1] / 2), (1.0, 1.0)).x[0]

    assert np.isnan(jax.grad(first)(0.0))


@pytest.mark.slow
def test_a_gradient_through_leaves_in_other_units(x64):
    h = np.linspace(0.1, 0.9, 20)

    def total(c, s):
        coupled = lambda z: (z[1] / s, s * (c - h * z[0]))  # noqa: E731
        return jaxrna.fixed_point(coupled, (0 * c, 0 * c)).x[0].sum()

    slope = jax.jit(jax.grad(total))
    for s in (1e-14, 1e-8, 1.0, 1e10, 1e14, 1e20):
        assert_allclose(slope(np.cos(np.arange(20.0)), s), 1 / (1 + h), rtol=1e-5)


@pytest.mark.slow
def test_adjoint_steps_of_a_map(x64):
    g, b = contraction(8)

    def slope(steps, g=g):
        solve = lambda b: jaxrna.fixed_point(  # noqa: E731
            affine, 0 * b, args=(g, b), adjoint_steps=steps
        )
        return jax.grad(lambda b: solve(b).x.sum())(b)

    assert_allclose(slope(0), 1)  # That of g @ x + b, with x held.
    exact, limited = np.linalg.inv(np.eye(8) - g).sum(0), jax.jit(slope)
    errors = [np.linalg.norm(limited(k, g) - exact) for k in (0, 3, 100)]
    assert errors[0] == pytest.approx(np.linalg.norm(1 - exact))
    assert errors[0] / 2 > errors[1] > 1e-4
    assert errors[2] < 1e-6
    assert np.isfinite(limited(3, np.eye(8))).all()


def test_adjoint_steps_of_a_minimum(x64):
    a = spd(np.logspace(-2, 0, 8))

    @jax.jit
    def residual(steps):
        def total(b):
            energy = lambda x: x @ (a @ x / 2 - b)  # noqa: E731
            return jaxrna.minimize(energy, 0 * b, adjoint_steps=steps).x.sum()

        return jnp.linalg.norm(a @ jax.grad(total)(np.ones(8)) - 1) / 8**0.5

    assert 1 > residual(1) > residual(3) > 1e-2
    assert residual(50) < 1e-7


def test_a_negative_count_is_refused():
    with pytest.raises(ValueError, match="adjoint_steps must be"):
        jaxrna.fixed_point(jnp.cos, 1.0, adjoint_steps=-1)


def test_a_slow_mode_is_not_taken_for_a_conserved_one():
    def step(x, r):
        return (1 - 1e-5) * x.mean() + (x - x.mean()) / 2 + r

    @jax.jit
    def slope(w):
        return jax.grad(lambda r: w @ jaxrna.fixed_point(step, 0 * r, args=(r,)).x)(0 * w)

    w = np.cos(np.arange(256.0) ** 2)
    means = np.array([0.1, 1e-3])
    found = np.array([slope(w - w.mean() + mean).mean() for mean in means])
    is_given = ~np.isnan(found)
    assert is_given.any()
    assert_allclose(found[is_given], 1e5 * means[is_given], rtol=0.02)
