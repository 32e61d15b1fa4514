"""Derivatives of solutions."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.ode import odeint
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxrna
from benchmarks.problems import data
from tests.helpers import SOLVERS, affine, compilations, contraction, slow_except, spd

pytestmark = pytest.mark.optimized

A, B = spd(np.linspace(0.3, 1, 3)), np.array([1.0, -2.0, 0.5])


@pytest.mark.parametrize("name", slow_except(SOLVERS, "minimize", "primal_dual"))
def test_first_and_second_derivatives_equal_the_closed_form(name, x64):
    def through(solve):
        def loss(t):
            return jnp.sum(jnp.sin(solve(A + t[0] * np.eye(3), B * t[1] + t[0])))

        def all_orders(t):  # Forward over reverse, so it needs both modes.
            return jax.jvp(jax.value_and_grad(loss), (t,), (jnp.array([1.0, 0.3]),))

        return jax.jit(jax.vmap(all_orders))(jnp.array([[0.0, 1.0], [-0.1, 0.5]]))

    found = through(lambda a, b: SOLVERS[name](a, b, np.zeros(3), rtol=1e-10).x)
    chex.assert_trees_all_close(found, through(jnp.linalg.solve), rtol=1e-6)


@pytest.mark.slow
def test_a_nonsymmetric_map_equals_unrolled_iteration(x64):
    g, b = contraction(4)

    def solved(g):  # One parameter is closed over, and one passed.
        step = lambda x, b: jnp.tanh(g @ x + b)  # noqa: E731
        return jaxrna.fixed_point(step, np.zeros(4), args=(b * g[0, 0],), rtol=1e-12).x

    def unrolled(g):
        step = lambda _, x: jnp.tanh(g @ x + b * g[0, 0])  # noqa: E731
        return jax.lax.fori_loop(0, 400, step, np.zeros(4))

    assert_allclose(jax.jacrev(solved)(g), jax.jacrev(unrolled)(g), atol=1e-8)


@pytest.mark.slow
def test_check_grads_of_x_and_value(x64):
    @jax.jit
    def solve(b):
        loss = lambda x: jnp.sum(jnp.cosh(A @ x)) - b @ x  # noqa: E731
        found = jaxrna.minimize(loss, np.zeros(3), rtol=1e-12)
        return found.x, found.value

    check_grads(solve, (B,), order=1, modes=("fwd", "rev"))
    check_grads(jax.jit(jax.grad(lambda b: solve(b)[1])), (B,), order=1, modes=["rev"])


@pytest.mark.slow
def test_complex_unknowns(x64):
    a = A + 0.1j * (np.triu(A, 1) - np.tril(A, -1))
    for name in ("minimize", "fixed_point", "solve_linear"):

        def loss(b, solve=lambda a, b, n=name: SOLVERS[n](a, b, 0j * B).x):
            return jnp.sum(solve(a, b) ** 2).imag

        expected = jax.grad(loss)(B + 1j, jnp.linalg.solve)
        assert_allclose(jax.grad(loss)(B + 1j), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_lasso_penalty(x64):
    def total(weight):
        f, g = jaxrna.prox.squared_l2(center=B), jaxrna.prox.l1(weight)
        return jaxrna.primal_dual(np.eye(3), f, g, np.zeros(3)).x @ np.array([1, 10, 100])

    assert_allclose(jax.grad(total)(0.7), 9, rtol=1e-6)  # The last entry stays at zero.


@pytest.mark.slow
def test_aux_with_an_integer():
    def run(a):
        def g(x):
            return a * jnp.cos(x), {"count": jnp.int32(x > 0.5), "square": x * x}

        found = jaxrna.fixed_point(g, 0.0, has_aux=True)
        return found.aux["square"], found

    slope, found = jax.jit(jax.grad(run, has_aux=True))(1.0)
    x = found.x
    assert found.aux == {"count": 1, "square": x * x}
    assert_allclose(slope, 2 * x * np.cos(x) / (1 + np.sin(x)), rtol=1e-3)


@pytest.mark.slow
def test_a_million_unknowns_in_a_few_copies_at_any_scale():
    def loss(theta, scale):
        return scale * jaxrna.fixed_point(lambda x: x / 2 + theta, 0 * theta).x.sum()

    theta = jnp.ones(10**6)
    gradient = jax.jit(jax.grad(loss)).lower(theta, 1.0).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 80 * theta.nbytes
    for scale in (1.0, 1e-13, 1e-25, 0.0):
        assert_allclose(gradient(theta, scale), 2 * scale, rtol=1e-3)


def slope_at_the_fixed_point(g, b):
    start = jnp.linalg.lstsq(jnp.eye(len(b)) - g, b)[0]
    return jax.grad(lambda b: jaxrna.fixed_point(affine, start, args=(g, b)).x.sum())(b)


@pytest.mark.slow
def test_an_expanding_map_has_a_derivative_and_a_singular_one_gives_nan(x64):
    slope = jax.jit(slope_at_the_fixed_point)
    g, b = contraction(30, radius=6.0)
    assert_allclose(slope(g, b), np.linalg.inv(np.eye(30) - g).sum(0), rtol=1e-5)
    assert np.isnan(slope(np.diag(np.linspace(0, 1, 30)), 0 * b)).all()


@pytest.mark.slow
def test_a_large_expanding_map_converges_in_its_adjoint_too(x64):
    p = np.random.default_rng(0).normal(size=10_000)

    def band(x):
        return 10 * x - jnp.pad(x, 1)[2:] - jnp.pad(x, 1)[:-2]

    def total(p):
        found = jaxrna.fixed_point(lambda x: x + band(x) + 0.1 * x * x - p, 0 * p)
        return found.x.sum(), found

    slope, found = jax.grad(total, has_aux=True)(p)
    assert found.success
    assert_allclose(band(slope) + 0.2 * found.x * slope, 1, atol=1e-6)


@pytest.mark.slow
def test_a_deep_equilibrium_classifier_trains():
    a, y = data.digits()
    rng, optimizer = np.random.default_rng(0), optax.adam(0.03)
    shapes = {"in": (64, 16), "loop": (16, 16), "out": (16, 10)}
    start = {name: np.float32(0.1 * rng.normal(size=s)) for name, s in shapes.items()}

    def logits(w, inputs):
        loop = 0.9 * w["loop"] / jnp.linalg.norm(w["loop"], 2)
        layer = lambda z: jnp.tanh(z @ loop + inputs @ w["in"])  # noqa: E731
        return jaxrna.fixed_point(layer, jnp.zeros((len(inputs), 16))).x @ w["out"]

    def loss(w):
        return optax.softmax_cross_entropy_with_integer_labels(
            logits(w, a[:400]), y[:400]
        ).mean()

    def step(_, carry):
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    w, _ = jax.lax.fori_loop(0, 50, step, (start, optimizer.init(start)))
    assert np.mean(logits(w, a[400:800]).argmax(axis=1) == y[400:800]) > 0.75
    assert abs(w["loop"] - start["loop"]).max() > 0.1


@pytest.mark.slow
def test_a_ridge_penalty_is_tuned_through_minimize(x64):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(60, 20))
    y = a @ rng.normal(size=20) + 3 * rng.normal(size=60)

    def held_out(x):
        return jnp.mean((a[30:] @ x - y[30:]) ** 2)

    def validation(log_penalty):
        def ridge(x):
            return jnp.sum((a[:30] @ x - y[:30]) ** 2) + jnp.exp(log_penalty) * x @ x

        return held_out(jaxrna.minimize(ridge, np.zeros(20), rtol=1e-11).x)

    tuned = jaxrna.minimize(validation, 0.0, rtol=1e-5)
    grid = np.linspace(-2, 6, 401)
    gram, moment = a[:30].T @ a[:30], a[:30].T @ y[:30]
    exact = [held_out(np.linalg.solve(gram + np.exp(g) * np.eye(20), moment)) for g in grid]
    assert tuned.success
    assert_allclose(tuned.x, grid[np.argmin(exact)], atol=0.02)


@pytest.mark.slow
def test_a_fit_through_odeint_has_a_gradient(x64):
    times = np.linspace(0, 1, 4)

    def rate(observed):
        def misfit(k):
            path = odeint(lambda y, t, k: -k * y, 1.0, times, k, rtol=1e-10, atol=1e-10)
            return jnp.sum((path - observed) ** 2)

        return jaxrna.minimize(misfit, 1.0, rtol=1e-7).x

    exact = np.exp(-2 * times)
    slopes = -times * exact  # Of the path, by the rate.
    assert_allclose(jax.jit(jax.grad(rate))(exact), slopes / (slopes @ slopes), atol=1e-5)


@jax.custom_vjp
def only_reverse(x):
    return jnp.cos(x)


only_reverse.defvjp(lambda x: (only_reverse(x), x), lambda x, t: (-jnp.sin(x) * t,))


@jax.custom_vjp
def opaque_reverse(x):  # Nor can its derivative be transposed.
    return jnp.cos(x)


opaque_reverse.defvjp(
    lambda x: (opaque_reverse(x), x), lambda x, t: (looped(lambda t: -jnp.sin(x) * t, t),)
)


def looped(function, x):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, function(c[1])), (0, x))[1]


def only_forward(x):
    return looped(jnp.cos, x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cosine", "derivative"),
    [(only_reverse, jax.jacrev), (opaque_reverse, jax.jacrev), (only_forward, jax.jacfwd)],
)
def test_a_map_needs_only_the_mode_that_is_asked_for(cosine, derivative):
    m = np.float32([[0.5, 0.9], [0, -0.3]])

    def solve(b):
        x = jaxrna.fixed_point(lambda x: cosine(m @ x) + b, np.zeros(2)).x
        return x, x

    found = jax.jit(jax.vmap(derivative(solve, has_aux=True)))(
        np.float32([[0, 0], [0.1, 1]])
    )
    for slope, x in zip(*found, strict=True):
        expected = np.linalg.inv(np.eye(2) + np.sin(m @ x)[:, None] * m)
        assert_allclose(slope, expected, atol=1e-4)


@pytest.mark.slow
def test_a_second_gradient_outside_jit_compiles_nothing():
    def solve(a):
        return jaxrna.fixed_point(lambda x: a * jax.nn.softplus(x), 0.0).x

    jax.grad(solve)(0.3)
    with compilations() as messages:
        slope = jax.grad(solve)(0.4)
    assert slope > 0
    assert not messages
