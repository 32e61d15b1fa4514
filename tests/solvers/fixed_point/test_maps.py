"""`fixed_point` on the benchmark's maps, and on maps that break other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxrna
from benchmarks import contractions
from benchmarks.problems.maps import MAPS

PLAIN = optax.sgd(1.0)
BUDGETS = {
    "h-0.99": 15,
    "h-1": 100,  # Its root is double, so it repels on one side, and steps are refused.
    "bratu": 200,
    "em": 40,
    "sinkhorn": 360,
    "ista": 1300,
    "nnls": 1100,
    "arrow-hurwicz": 220,
    "bellman": 65,
    "equilibrium": 600,
}


def solve(name, bits):
    with jax.enable_x64(bits == 64):
        p = MAPS[name]().on_device()
        return jax.device_get(jaxrna.fixed_point(p.fun, p.x0, args=p.args))


@pytest.mark.slow
@pytest.mark.parametrize("name", MAPS)
def test_the_benchmark_maps(name):
    double, single = solve(name, 64), solve(name, 32)
    assert double.success and double.num_steps < BUDGETS[name]
    # In float32 two are so slow that points 1 to 25% off have a residual of mere rounding.
    assert single.success or name in ("ista", "nnls")
    if single.success and name != "sinkhorn":  # Its answer is unique but for a constant.
        found, right = (np.hstack(jax.tree.leaves(s.x)) for s in (single, double))
        assert np.linalg.norm(found - right) <= 0.01 * np.linalg.norm(right)


def test_a_double_root_is_found_quickly_if_it_need_not_attract():
    with jax.enable_x64(True):
        p = MAPS["h-1"]().on_device()
        options = {"args": p.args, "method": jaxrna.anderson(), "rtol": p.rtol}
        found = jaxrna.fixed_point(p.fun, p.x0, **options)
        assert found.success and found.num_evals <= 40


@pytest.mark.slow
@pytest.mark.parametrize("bits", [32, 64])
def test_never_much_worse_than_plain_iteration(bits):
    with jax.enable_x64(bits == 64):
        plain, ours = contractions.compare(size=5, count=90)
    assert len(plain) > 80
    assert (ours <= 2 * plain + 20).all()


@pytest.mark.slow
@pytest.mark.parametrize("x0", [10.0, 50.0, np.array([10.0, -4, 30])])
@pytest.mark.parametrize(
    "g", [lambda x: x - jnp.tanh(x), lambda x: x - x / jnp.sqrt(1 + x * x)]
)
def test_a_secant_step_that_lands_far_away(g, x0):
    found, plain = (jaxrna.fixed_point(g, x0, method=m) for m in (None, PLAIN))
    assert found.success
    assert abs(found.x).max() <= 2e-4
    assert found.num_steps <= 2 * plain.num_steps + 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("g", "x0", "method", "expected"),
    [
        (jnp.sqrt, 0.01, None, 1),
        (jnp.zeros_like, 1.2, None, 0),
        (jnp.cos, 1, jaxrna.anderson(mixing=0.8, regularization=1e12), 0.739085),
        (lambda z: 0.9j * z + 1, 0j, None, 1 / (1 - 0.9j)),
        (lambda z: 0.9j * z.conj() + 1, 0j, None, (1 + 0.9j) / 0.19),
        (lambda x: 3 - 2 * x, 0.0, None, 1),
    ],
    ids=["domain", "constant", "heavy ridge", "complex", "conjugating", "expanding"],
)
def test_small_maps(g, x0, method, expected):
    found = jaxrna.fixed_point(g, x0, method=method)
    assert found.success
    assert_allclose(found.x, expected, rtol=2e-4)


def shifted(x, shift):
    return jnp.array([0.5, 0.9, 0.99]) * x + shift


@pytest.mark.slow
@pytest.mark.parametrize("bits", [32, 64])
def test_the_scale_of_the_map_does_not_matter(bits):
    steps = []
    with jax.enable_x64(bits == 64):
        for scale in (1e-25, 1e-14, 1.0, 1e14, 1e25):
            found = jaxrna.fixed_point(shifted, jnp.zeros(3), args=(scale,))
            assert found.success
            assert_allclose(found.x / scale, [2, 10, 100], rtol=1e-3)
            steps.append(found.num_steps)
    assert max(steps) <= min(steps) + 4


@pytest.mark.slow
@pytest.mark.parametrize("g", [lambda x: x + 1, lambda x: x + 1 + jnp.sin(x) / 2, jnp.exp])
def test_a_map_with_no_fixed_point_fails_at_a_finite_point(g):
    found = jaxrna.fixed_point(g, 0.0)
    assert not found.success
    assert np.isfinite(found.x)


@pytest.mark.slow
def test_a_failure_stays_in_its_lane():
    found = jax.vmap(lambda a: jaxrna.fixed_point(lambda x: a * x + 1, 0.0))(
        jnp.array([0, 0.5, 1, jnp.nan])
    )
    assert found.success.tolist() == [True, True, False, False]
    assert_allclose(found.x[:2], [1, 2], rtol=1e-4)
    assert (found.num_evals[:2] < 5 + 2).all()


def test_a_warm_start_succeeds_at_the_default_tolerance_only():
    near = np.nextafter(np.float32(0.7390851332), np.float32(1))
    assert jaxrna.fixed_point(jnp.cos, near).num_evals == 1 + 2  # With the judge's.
    strict = jaxrna.fixed_point(jnp.cos, near, rtol=1e-4)
    assert not strict.success or strict.x == jnp.cos(strict.x)


@pytest.mark.slow
def test_a_residual_near_the_largest_float_is_not_taken_for_zero():
    assert not jaxrna.fixed_point(lambda x: -x, 1.5e38, max_steps=0).success


def test_half_precision_keeps_its_dtype():
    for dtype in (jnp.bfloat16, jnp.float16):
        found = jaxrna.fixed_point(jnp.cos, jnp.ones(2, dtype))
        assert found.success
        assert found.x.dtype == dtype
        assert_allclose(np.float32(found.x), 0.739, atol=0.03)
