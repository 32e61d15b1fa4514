"""`rna` in a user's own loop: the learned scale, bounds, ℓ1 and a preconditioner."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import jaxrna
from benchmarks.problems import objectives, structured
from jaxrna.transforms import rna
from tests.helpers import spd, train

PLAIN, RESCALED = jaxrna.rna(), jaxrna.rna(rescale=True)
both = pytest.mark.parametrize("optimizer", [PLAIN, RESCALED], ids=["plain", "rescaled"])


def given(optimizer, **settings):
    """The optimizer with these extra arguments at every update."""
    update = functools.partial(optimizer.update, **settings)
    return optax.GradientTransformationExtraArgs(optimizer.init, update)


@pytest.mark.parametrize("rescale", [False, True])
def test_the_stored_products_match_products_taken_afresh(rescale, x64):
    a = spd(np.logspace(-0.5, 0, 20)) * np.outer(*[np.logspace(0, 1, 20)] * 2)
    state = train(jaxrna.rna(5, rescale=rescale), lambda x: x @ a @ x / 2, np.ones(20), 16)[
        1
    ]
    state, w = (state.base, state.weights) if rescale else (state, np.ones(20))
    assert (np.ptp(w) > 0) == rescale
    window = state.window
    s = window.point_rows * window.point_scales[:, None]
    d = window.residual_rows * window.residual_scales[:, None]
    assert window.valid.all()
    assert_allclose(d, s @ a, atol=1e-10)
    assert_allclose(window.gram, d * w @ d.T, atol=1e-10)
    assert_allclose(window.projections, d * w @ window.residual, atol=1e-10)
    assert_allclose(state.curvatures, s @ d.T, atol=1e-8)
    assert_allclose(state.slopes, s @ window.residual, atol=1e-8)


@both
def test_it_converges_without_values(optimizer, x64):
    start = np.tile([-1.2, 1.0], 3)
    last, state, _ = train(optimizer, objectives.rosenbrock, start, 200, with_value=False)
    assert_allclose(jaxrna.eval_params(state, last), 1, atol=1e-6)


@both
def test_a_rejected_trial_is_undone(optimizer):
    def loss(x):
        return 1e3 * (x - 0.01) ** 2

    last, state, path = train(optimizer, loss, jnp.zeros(()), 2)
    assert loss(path[0]) > loss(0.0)
    assert jaxrna.eval_params(state, last) == 0
    assert_allclose(last, 0.01, rtol=1e-3)


def test_the_scale_is_learned_in_any_units_and_on_complex_unknowns():
    """With the scale held at 1, the error is still 0.8 after these steps."""
    curvatures, center = (
        jnp.logspace(-5, 0, 50),
        jnp.exp(1j * jnp.arange(50, dtype="complex64")),
    )

    @jax.jit
    def error(unit):
        def loss(x):
            return unit * jnp.sum(curvatures * abs(x - center) ** 2)

        last, state, _ = train(RESCALED, loss, 0 * center, 250)
        return abs(jaxrna.eval_params(state, last) - center).max()

    for unit in 1e-20, 1.0, 1e20:
        assert error(unit) < 1e-3


def test_a_concave_step_is_extended_and_keeps_the_pairs(x64):
    def path(x):
        """Convex below 0, where a pair is made, and concave above."""
        return jnp.where(x < 0, 0.1, -0.001) * x**2 - x

    _, state, points = train(RESCALED, path, np.float64(-1.5), 4)
    steps = np.diff(points)
    assert points[1] > 0
    assert steps[2] > 1.5 * steps[1] > 0
    assert state.base.window.valid.any()


def poisson_regression(x):
    t = jnp.linspace(0, 50, 101)
    return jnp.mean(jnp.exp(x[0] + x[1] * t) - jnp.exp(1 + 0.02 * t) * (x[0] + x[1] * t))


def cancelling(x):
    y = jnp.float32(spd(np.logspace(-1, 0, 30))) @ x
    return jnp.sum(jnp.exp(y) - 1 - y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "start", "steps", "answer", "error"),
    [
        # After the cliff, the first pair makes every step too short to move x.
        (poisson_regression, [1.0, 1.0], 35, [1, 0.02], 1e-3),
        # Reversing a first step of length 1 loses the digits that matter here.
        (lambda x: 3.5e12 * (x - 4.003e-5) ** 2, 4.0031e-5, 8, 4.003e-5, 1e-11),
        # The values are all noise long before the gradients are.
        (cancelling, np.sin(np.arange(30)), 100, 0, 1e-5),
    ],
)
def test_rounding_in_float32_does_not_stop_progress(loss, start, steps, answer, error):
    last, state, _ = train(RESCALED, loss, jnp.array(start, "float32"), steps)
    assert_allclose(jaxrna.eval_params(state, last), answer, atol=error, rtol=0)


@functools.cache
def fit(optimizer):
    """Least squares under the given settings: the answer, and the points on the way."""

    @jax.jit
    def run(a, y, x0, bounds, l1):
        loss = functools.partial(structured.least_squares, a=a, y=y)
        last, state, path = train(given(optimizer, bounds=bounds, l1=l1), loss, x0, 150)
        return jaxrna.eval_params(state, last), path

    return run


def regression(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(30, 15)) * np.logspace(-1, 0, 15), 3 * rng.normal(size=30), rng


@both
def test_bounds_hold_at_every_step_and_the_active_ones_are_exact(optimizer, x64):
    for seed in range(10):
        a, y, rng = regression(seed)
        lower, upper = -rng.random(15), np.where(rng.random(15) < 0.3, np.inf, 0.7)
        start = 5 * rng.normal(size=15)  # Outside the bounds.
        x, path = fit(optimizer)(a, y, start, (lower, upper), np.zeros(15))
        right = scipy.optimize.lsq_linear(a, y, (lower, upper), "bvls", tol=1e-14)
        assert ((lower <= path) & (path <= upper)).all()
        assert_allclose(x, right.x, atol=1e-8)
        assert right.active_mask.any()
        assert ((x == lower) == (right.active_mask < 0)).all()
        assert ((x == upper) == (right.active_mask > 0)).all()


@pytest.mark.slow
@both
@pytest.mark.parametrize("positive", [False, True])
def test_l1_gives_the_lasso_with_exact_zeros(optimizer, positive, x64):
    bounds = np.full(15, 0.0 if positive else -np.inf), np.full(15, np.inf)
    for seed in range(5):
        a, y, rng = regression(seed)
        x = fit(optimizer)(a, y, rng.random(15), bounds, np.full(15, 3.0))[0]
        right = (
            Lasso(0.1, fit_intercept=False, positive=positive, tol=1e-14).fit(a, y).coef_
        )
        assert 0 < (right == 0).sum() < 15
        assert_allclose(x, right, atol=1e-8)
        assert ((x == 0) == (right == 0)).all()


@pytest.mark.parametrize(("optimizer", "size"), [(PLAIN, 100), (RESCALED, 5000)])
def test_a_preconditioner_makes_the_mesh_irrelevant(optimizer, size, x64):
    p = structured.poisson_energy(size)
    method = given(optimizer, preconditioner=structured.inverse_laplacian)
    last = train(method, lambda u: p.fun(u, *p.args), p.x0, 15)[0]
    first, final = (
        np.linalg.norm(jax.jit(jax.grad(p.fun))(u, *p.args)) for u in (p.x0, last)
    )
    assert final < 1e-6 * first


@pytest.mark.slow
def test_a_preconditioner_works_together_with_bounds_and_l1(x64):
    a, y, _ = regression(0)
    method = given(
        RESCALED, preconditioner=np.linalg.inv(a.T @ a), bounds=(0, None), l1=3.0
    )
    loss = functools.partial(structured.least_squares, a=a, y=y)
    last, state, _ = train(method, loss, np.zeros(15), 40)
    right = Lasso(0.1, fit_intercept=False, positive=True, tol=1e-14).fit(a, y).coef_
    assert_allclose(jaxrna.eval_params(state, last), right, atol=1e-8)


def test_constraints_are_handed_only_to_an_rna_that_gets_them_and_all_unknowns():
    x0 = {"a": jnp.ones(2), "b": jnp.ones(3)}
    dropping = optax.GradientTransformation(*RESCALED)
    for method, expected in [
        (optax.chain(optax.clip(1.0), RESCALED), True),
        (optax.masked(RESCALED, {"a": True, "b": True}), True),
        (optax.masked(RESCALED, {"a": True, "b": False}), False),
        (optax.flatten(RESCALED), False),
        (optax.with_extra_args_support(dropping), False),
        (jaxrna.anderson(), False),
    ]:
        assert rna.takes_constraints(method, x0) == expected


@pytest.mark.slow
def test_all_options_work_on_odd_leaves_under_strict_promotion(x64):
    params = {
        "w": jnp.ones((2, 3)),
        "b": jnp.ones((), "bfloat16"),
        "e": jnp.ones(0, "float32"),
    }
    method = given(RESCALED, bounds=(0.5, None), l1=0.1, preconditioner=lambda v: v)

    def update(params):
        return method.update(params, method.init(params), params, value=1.0)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        updates, state = jax.eval_shape(update, params)
    chex.assert_trees_all_equal_shapes_and_dtypes(updates, params)
    chex.assert_trees_all_equal_shapes_and_dtypes(
        state, jax.eval_shape(method.init, params)
    )
