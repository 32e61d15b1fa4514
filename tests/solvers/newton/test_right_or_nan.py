"""Derivatives by the start, after a failure, and where rounding is near."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxrna
from benchmarks.problems import ordinary
from tests.helpers import SOLVERS, slow_except, spd

pytestmark = pytest.mark.optimized

MODES = pytest.mark.parametrize(
    "mode", [jax.jacfwd, jax.jacrev], ids=["forward", "reverse"]
)


def react(c, rate=1.0):
    return c + 0.1 * (rate * c[0] * c[1] - c[2]) * jnp.array([-1, -1, 1])


def unrolled(step, x, count=2000):
    return jax.lax.fori_loop(0, count, lambda _, x: step(x), x)


@MODES
@pytest.mark.parametrize("bits", slow_except([32, 64], 32))
def test_the_start_picks_the_totals_of_a_reaction(mode, bits):
    with jax.enable_x64(bits == 64):
        slope = mode(lambda c: jaxrna.fixed_point(react, c).x[2])(jnp.array([1.0, 2, 0]))
        assert_allclose(slope, [0.5, 0.5 - 2**0.5 / 4, 1 - 2**0.5 / 4], rtol=2e-3)


@pytest.mark.slow
def test_second_derivatives_by_the_start_and_a_parameter(x64):
    def product(solve):
        return jax.jit(jax.hessian(lambda t: solve(lambda c: react(c, t[3]), t[:3])[2]))

    t = jnp.array([1.0, 2, 0.1, 0.7])
    found = product(lambda step, c: jaxrna.fixed_point(step, c, rtol=1e-12).x)(t)
    assert_allclose(found, product(unrolled)(t), atol=1e-7)


@pytest.mark.slow
@MODES
@pytest.mark.parametrize("size", [6, 80])
def test_a_chain_by_its_start_and_its_rates(mode, size, x64):
    rng = np.random.default_rng(0)
    logits, starts = rng.normal(size=(2, size, size)), rng.uniform(size=(2, size))

    def limit(solve, t):
        def step(p):
            return p @ jax.nn.softmax(logits[0] + t[0] * logits[1])

        return solve(step, starts[0] + t[1] * starts[1])[:2]

    t = jnp.array([0.3, 0.2])
    found = jax.jit(mode(lambda t: limit(lambda *a: jaxrna.fixed_point(*a).x, t)))(t)
    assert_allclose(found, mode(lambda t: limit(unrolled, t))(t), rtol=1e-5)


@pytest.mark.slow
@MODES
@pytest.mark.parametrize("size", [3, 80])
@pytest.mark.parametrize("name", ["fixed_point", "minimize"])
def test_an_isolated_answer_ignores_the_start(mode, size, name):
    a = spd(np.linspace(0.3, 1, size))
    slope = mode(lambda t: SOLVERS[name](a, np.ones(size), t * np.ones(size)).x[0])(1.0)
    assert slope == 0


@pytest.mark.slow
@MODES
def test_a_minimum_that_is_not_unique(mode):
    def fit(t):  # Only the sum of the first two is determined.
        def loss(x):
            return (x[0] + x[1] - t[0]) ** 2 + (x[2] - 3 * t[0]) ** 2

        return jaxrna.minimize(loss, jnp.array([t[1], 0, t[1]])).x

    t = jnp.array([1.0, 0.2])
    assert_allclose(jax.jit(mode(lambda t: fit(t)[2]))(t), [3, 0], rtol=1e-4)
    assert np.isnan(jax.jit(mode(lambda t: fit(t)[0]))(t)[1])


@pytest.mark.slow
@MODES
def test_a_softmax_fit_from_zero_times_a_parameter(mode, x64):
    def predicted(counts):
        def loss(z):
            return -counts @ jax.nn.log_softmax(z)

        return jax.nn.softmax(jaxrna.minimize(loss, 0 * counts).x)

    counts = jnp.array([1.0, 2, 5])
    right = jax.jacfwd(lambda c: c / c.sum())(counts)
    assert_allclose(jax.jit(mode(predicted))(counts), right, atol=1e-6)


FAILURES = {
    "root": lambda a: jaxrna.root(lambda x: jnp.tanh(x) + a, 0.0, bounds=(-1, 1)).x,
    "minimiser": lambda a: jaxrna.minimize(lambda x: jnp.exp(-a * x), 0.0).x,
    "minimum": lambda a: jaxrna.minimize(lambda x: jnp.exp(-a * x), 0.0).value,
    "large map": lambda a: jaxrna.fixed_point(lambda x: x + a + jnp.sin(x), jnp.ones(70)).x[
        0
    ],
}


@MODES
@pytest.mark.parametrize("name", slow_except(FAILURES, "minimiser"))
def test_a_failed_solve_has_no_derivative(mode, name):
    assert np.isnan(jax.jit(mode(FAILURES[name]))(2.0))


@pytest.mark.slow
def test_a_failure_spoils_nothing_that_does_not_depend_on_it():
    def solve(a, shift):
        found = jaxrna.fixed_point(lambda x: x * x + a + shift, 0.0)
        return jnp.where(found.success, found.x, 0), found.x

    both, batch = jnp.array([0.16, 1.0]), jax.vmap(solve, (0, None))
    slope = jax.jit(jax.grad(lambda shift: batch(both, shift)[0].sum()))(0.0)
    assert_allclose(slope, 1 / 0.6, rtol=1e-3)
    tangent = jax.jvp(lambda a: batch(a, 0.0)[1], (both,), (jnp.array([1.0, 0]),))[1]
    assert_allclose(tangent, [1 / 0.6, 0], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [{"max_steps": 3}, {"adjoint_steps": 4}], ids=str)
def test_a_budget_keeps_a_derivative_at_the_best_point(budget):
    def solve(a):
        found = jaxrna.fixed_point(lambda x: x * x + a, 0.0, **budget)
        return found.x, found

    slope, found = jax.grad(solve, has_aux=True)(1.0)
    assert not found.success
    assert_allclose(slope, 1 / (1 - 2 * found.x), rtol=1e-3)


@pytest.mark.slow
def test_a_fitted_slope_by_the_response_is_a_row_of_the_pseudo_inverse():
    draws = [ordinary.draw_regression(np.random.default_rng(k), kind=0) for k in range(60)]
    p = jax.tree.map(lambda *leaves: np.stack(leaves), *draws)

    def slope(response, p):
        return jaxrna.minimize(
            ordinary.squares, p.x0, args=(p._replace(response=response),)
        ).x[1]

    found, right = (
        jax.jit(jax.vmap(jax.grad(slope)))(p.response, p),
        np.linalg.pinv(p.table)[:, 1],
    )
    errors = np.linalg.norm(found - right, axis=1) / np.linalg.norm(right, axis=1)
    assert np.isnan(errors).mean() < 0.05
    assert np.nanmax(errors) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("bits", [32, 64])
def test_an_implied_volatility_by_the_price_is_one_over_vega(bits):
    def price(sigma):
        spread = sigma * (10 / 365) ** 0.5
        strike = 93 * np.exp(-0.03 * 10 / 365).item()
        d = jnp.log(100 / strike) / spread + spread / 2
        return 100 * norm.cdf(d) - strike * norm.cdf(d - spread)

    def implied(quote):
        return jaxrna.root(lambda sigma: price(sigma) - quote, 0.2).x

    with jax.enable_x64(bits == 64):
        sigmas = jnp.linspace(0.25, 0.5, 500)
        slopes = jax.jit(jax.vmap(jax.grad(implied)))(price(sigmas))
        assert_allclose(slopes * jax.vmap(jax.grad(price))(sigmas), 1, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("bits", [32, 64])
def test_a_start_exactly_at_the_root(bits):
    def solve(h, c, x0):
        return jaxrna.root(lambda x: c * x - h, x0).x

    with jax.enable_x64(bits == 64):
        c = jnp.append(jnp.linspace(900, 1100, 50), jnp.linspace(5e-11, 7e-11, 50))
        x0 = jnp.linspace(260, 280, 100)
        assert_allclose(jax.jit(jax.vmap(jax.grad(solve)))(c * x0, c, x0) * c, 1, rtol=1e-5)
