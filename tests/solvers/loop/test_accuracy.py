"""At default settings a success is true, and a true solution is a success."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxrna
from benchmarks.problems import data
from benchmarks.problems.objectives import rosenbrock
from jaxrna import Status
from tests.helpers import contraction, spd

pytestmark = pytest.mark.optimized

INDEX, TIMES = np.arange(1, 201), np.linspace(0, 50, 101)


def variable_dimension(x):
    s = INDEX @ (x - 1)
    return jnp.sum((x - 1) ** 2) + s**2 + s**4


def cliff(p):
    return (0.01 * p[0] - 0.03) ** 2 - p[0] + p[1] + jnp.exp(20 * (p[0] - p[1]))


def poisson(p):
    line = p[0] + p[1] * TIMES
    return jnp.mean(jnp.exp(line) - np.exp(1 + 0.02 * TIMES) * line)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bits", "loss", "x0", "expected", "atol"),
    [
        (64, variable_dimension, 1 - INDEX / 200, 1, 1e-4),
        (64, cliff, [0, -1], [3, 3 + np.log(20) / 20], 1e-4),
        (64, poisson, [1, 1], [1, 0.02], 1e-6),
        (32, poisson, [1, 1], [1, 0.02], 1e-3),
        (32, rosenbrock, [5, -5], 1, 1e-3),
    ],
    ids=["variable dimension", "cliff", "poisson", "poisson, float32", "rosenbrock"],
)
def test_a_steep_start(bits, loss, x0, expected, atol):
    with jax.enable_x64(bits == 64):
        found = jaxrna.minimize(loss, np.array(x0, float))
    assert found.success
    assert_allclose(found.x, expected, atol=atol)


def raw_logistic(w):
    a, y = map(jnp.asarray, data.cancer())
    return jnp.logaddexp(0, -y * (a @ w[1:] + w[0])).sum() + w @ w / 2


@pytest.mark.slow
def test_raw_features_in_float32_and_a_warm_start():
    rough = jaxrna.minimize(raw_logistic, np.zeros(31))
    assert rough.success
    assert_allclose(rough.value, 59.07, rtol=1e-3)
    with jax.enable_x64(True):
        tight = jaxrna.minimize(raw_logistic, np.zeros(31))
        again = jaxrna.minimize(raw_logistic, tight.x)
    assert again.success
    assert again.num_steps < 30 and again.num_evals <= 30 + 34  # With one Hessian.


@pytest.mark.slow
def test_a_clear_minimum_is_confirmed_in_few_steps(x64):
    def loss(x):
        return jnp.sum(jnp.cosh(np.linspace(0.3, 1, 20) * (x - np.arange(20) / 20)))

    fallen, right = (jaxrna.minimize(loss, np.zeros(20), rtol=r) for r in (1e-8, None))
    assert right.success and right.num_steps <= fallen.num_steps + 3


def test_a_given_tolerance_means_what_it_says(x64):
    found = jaxrna.minimize(lambda x: jnp.sum(x**4), np.full(2, 100), rtol=1e-3, trace=True)
    norms = np.asarray(found.trace.residual_norm)
    assert found.success
    assert found.num_steps == np.argmax(norms <= 1e-3 * norms[0]) > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["minimize", "fixed_point"])
def test_atol_alone_passes_early(name):
    solve = getattr(jaxrna, name)
    loose, full = (solve(jnp.cos, 1.0, atol=atol) for atol in (0.3, 0.0))
    assert loose.success
    assert 0.3 >= loose.residual_norm > 100 * full.residual_norm


@pytest.mark.slow
def test_an_infimum_at_infinity_is_no_success():
    assert jaxrna.minimize(lambda x: jnp.exp(-x), 0.0).status == Status.STALLED


@pytest.mark.slow
@pytest.mark.parametrize("bits", [32, 64])
def test_running_downhill_until_the_value_overflows_is_no_success(bits):
    def indef(x):  # CUTEst's INDEF, whose gradient is all rounding far out.
        return x.sum() + jnp.cos(2 * x[1:-1] - x[0] - x[-1]).sum() / 2

    with jax.enable_x64(bits == 64):
        starts = np.random.default_rng(0).random((8, 50))
        found = jax.vmap(lambda x0: jaxrna.minimize(indef, x0))(starts)
        assert (found.value < -1e30).any() and not found.success.any()


@pytest.mark.slow
def test_a_trial_on_a_plateau_above_the_best_point_is_no_success():
    def well(x):  # Steep on the right, and exactly level far to the left.
        return jnp.where(x < -1, 1.0, x**2)

    # The steps are to 0.5, which is lower than the plateau, and then to -2.5.
    method = optax.sgd(lambda step: jnp.where(step == 0, 0.45, 3.0))
    found = jaxrna.minimize(well, 5.0, method=method)
    assert found.status == Status.STALLED
    assert_allclose(found.x, 0.5, rtol=1e-5)


MATRIX = np.float32(spd(np.logspace(-2, 0, 4)))  # The same problem in both precisions.
SHAPES = [
    lambda z: z @ MATRIX @ z,
    lambda z: jnp.sum(np.logspace(-4, 0, 4) * z * z),
    lambda z: jnp.sum(jnp.logaddexp(MATRIX @ z, -MATRIX @ z)),
    lambda z: z @ z + z.sum() ** 4,
]


@jax.jit
def _minimum(shape, center, scale, factor, offset, x0):
    def loss(x):
        return factor * (jax.lax.switch(shape, SHAPES, (x - center) / scale) + offset)

    return jaxrna.minimize(loss, x0)


def _decades(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


def _sometimes(strategy):
    return st.just(0.0) | strategy


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "digits"), [(32, 3), (64, 9)])
@settings(max_examples=150)
@given(data=st.data())
def test_minima_at_any_start_scale_and_shift(bits, digits, data):
    rng = np.random.default_rng(data.draw(st.integers(0, 2**16)))
    scale, factor = data.draw(_decades(-4, 4)), data.draw(_decades(-6, 6))
    shift, offset = (data.draw(_sometimes(_decades(0, digits))) for _ in range(2))
    center = (scale * (shift + rng.normal(size=4))).astype(f"float{bits}")
    x0 = center + scale * data.draw(_decades(-digits, 3)) * rng.normal(size=4)
    with jax.enable_x64(bits == 64):
        found = _minimum(rng.integers(len(SHAPES)), center, scale, factor, offset, x0)
    rounding = 100 * np.finfo(center.dtype).eps * shift
    assert found.success
    assert abs(np.asarray(found.x) - center).max() / scale <= 10 ** (-bits / 14) + rounding


G, B = map(np.float32, contraction(4, radius=0.98))


@functools.cache
def _true_fixed_point():
    z = np.float64(B)
    for _ in range(3000):
        z = G @ z + B + np.sin(z) / 100
    return z


@jax.jit
def _fixed_point(shift, scale, x0):
    def step(x):
        z = (x - shift) / scale
        return shift + scale * (G @ z + B + jnp.sin(z) / 100)

    return jaxrna.fixed_point(step, x0)


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "digits"), [(32, 4), (64, 12)])
@settings(max_examples=150)
@given(data=st.data())
def test_fixed_points_at_any_start_scale_and_shift(bits, digits, data):
    rng = np.random.default_rng(data.draw(st.integers(0, 2**16)))
    scale, shift = data.draw(_decades(-8, 8)), data.draw(_sometimes(_decades(0, digits)))
    z = data.draw(st.sampled_from([_true_fixed_point() + shift, 0]))
    x0 = scale * (z + data.draw(_decades(-digits, digits)) * rng.normal(size=4))
    with jax.enable_x64(bits == 64):
        found = _fixed_point(scale * shift, scale, x0)
    error = np.float64(found.x) / scale - shift - _true_fixed_point()
    rounding = 30 * np.finfo(found.x.dtype).eps * shift
    assert found.success
    assert abs(error).max() <= 10 ** (-bits / 11) + rounding


@pytest.mark.slow
def test_plain_iteration_on_a_slow_map_is_not_stopped_by_its_small_steps():
    def slow(x):
        return np.float32([0.5, 0.999]) * x + np.float32([1, 0.001])

    found = jaxrna.fixed_point(slow, np.float32([1e4, 0]), method=optax.sgd(1.0))
    assert found.success
    assert_allclose(found.x, [2, 1], atol=2e-3)
