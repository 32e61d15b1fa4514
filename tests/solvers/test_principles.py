"""What must hold for every input, on seeded draws and through the public API only.

Each test compiles once, and passes its draws as arguments.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrna
from tests.helpers import SOLVERS, affine, spd

pytestmark = pytest.mark.optimized

slow = pytest.mark.slow
STATES = np.arange(8)
EQUAL = np.full(8, 1 / 8)


@pytest.fixture
def accuracy(request):
    """Sets the precision, and gives the error that an answer may have in it."""
    with jax.enable_x64(request.param == "float64"):
        yield {"float32": 2e-3, "float64": 1e-6}[request.param]


def relative_error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


# What a map conserves, the answer conserves, and so do its derivatives.


def queue(p, up, down, xp=jnp):
    """A step of a chain that moves up or down with these probabilities, or else stays."""
    moves = up * xp.eye(8, k=1) + down * xp.eye(8, k=-1)
    return p @ (moves + xp.diag(1 - moves.sum(1)))


def stationary(up, down):
    weights = (up / down) ** STATES
    return weights / weights.sum()


def queues(count):
    return [(0.1, 0.3), *np.random.default_rng(0).uniform(0.05, 0.45, (count - 1, 2))]


@pytest.mark.parametrize(
    ("options", "accuracy"),
    [
        ({}, "float32"),
        ({"stride": 4}, "float64"),
        ({"jit": False}, "float64"),
        pytest.param({}, "float64", marks=slow),
        pytest.param({"stride": 2}, "float32", marks=slow),
        pytest.param({"stride": 16}, "float32", marks=slow),
        pytest.param({"stride": 4, "jit": False}, "float32", marks=slow),
        pytest.param({"bounds": (0, 1)}, "float32", marks=slow),
    ],
    indirect=["accuracy"],
    ids=str,
)
def test_the_probabilities_of_a_chain_sum_to_one(options, accuracy):
    is_compiled = options.get("jit", True)
    step = functools.partial(queue, xp=jnp if is_compiled else np)

    def solve(up, down):
        return jaxrna.fixed_point(step, jnp.asarray(EQUAL), args=(up, down), **options)

    solve = jax.jit(solve) if is_compiled else solve
    for rates in queues(100 if is_compiled else 20):
        found = solve(*map(float, rates))
        assert found.success, rates
        assert abs(found.x.sum() - 1) < accuracy / 10, rates
        assert relative_error(found.x, stationary(*rates)) < accuracy, rates


@pytest.mark.parametrize("stride", [1, pytest.param(4, marks=slow)])
def test_a_total_is_conserved_across_leaves_and_beside_a_bound(stride, x64):
    def step(parts, up, down):
        p = queue(jnp.concatenate(parts) + 1, up, down) - 1
        return p[:3], p[3:]

    @jax.jit
    def solve(*rates):
        start = EQUAL[:3] - 1, EQUAL[3:] - 1
        return jaxrna.fixed_point(step, start, args=rates, bounds=(-1, 0), stride=stride)

    for rates in queues(50):
        found = solve(*rates)
        assert found.success, rates
        assert_allclose(np.concatenate(found.x) + 1, stationary(*rates), atol=1e-5)


def limit(up, **options):
    return jaxrna.fixed_point(queue, EQUAL, args=(up, 0.4), **options).x


def slope_of_limit(up):
    p = stationary(up, 0.4)
    return p * (STATES - p @ STATES) / up


STRIDES_AND_PRECISIONS = pytest.mark.parametrize(
    ("stride", "accuracy"),
    [(None, "float32"), pytest.param(4, "float64", marks=slow)],
    indirect=["accuracy"],
)


@STRIDES_AND_PRECISIONS
def test_the_derivatives_of_a_chain_sum_to_zero(stride, accuracy):
    derivative = jax.jit(jax.jacfwd(functools.partial(limit, stride=stride)))
    for up in np.linspace(0.15, 0.35, 100):
        found = derivative(up)
        assert abs(found.sum()) < 5 * accuracy, up
        assert relative_error(found, slope_of_limit(up)) < 5 * accuracy, up


@slow
@STRIDES_AND_PRECISIONS
def test_the_gradient_of_a_chains_mean_is_right_and_of_its_total_zero(stride, accuracy):
    gradient = jax.jit(jax.grad(lambda up, weights: limit(up, stride=stride) @ weights))
    for up in np.linspace(0.15, 0.35, 20):
        expected = slope_of_limit(up) @ STATES
        assert_allclose(gradient(up, 1.0 * STATES), expected, rtol=5 * accuracy)
        assert abs(gradient(up, np.ones(8))) < 5 * accuracy, up


@slow
def test_each_probability_of_a_chain_has_a_gradient():
    gradient = jax.jit(jax.grad(lambda up, state: limit(up)[state]))
    for up in np.linspace(0.15, 0.35, 100):
        found = np.array([gradient(up, state) for state in STATES])
        assert relative_error(found, slope_of_limit(up)) < 1e-2, up


# Every small affine map with a well-conditioned I - J is solved.

SLOPES = (-100, -20, -3, -1, -0.5, 0.5, 0.9, 1.5, 3, 11, 20, 100)


@pytest.mark.parametrize(
    ("size", "options", "accuracy"),
    [
        ((), {}, "float32"),
        ((), {"bounds": (0, None)}, "float64"),
        pytest.param((), {"bounds": (0.5, None)}, "float32", marks=slow),
        pytest.param((), {"jit": False}, "float64", marks=slow),
        pytest.param((10_000,), {}, "float64", marks=slow),
        pytest.param((10_000,), {}, "float32", marks=slow),
        pytest.param((10_000,), {"bounds": (0, None)}, "float64", marks=slow),
    ],
    indirect=["accuracy"],
    ids=str,
)
def test_a_line_of_any_slope_is_solved(size, options, accuracy):
    def line(x, slope):
        return slope * x - (slope - 1)

    # A bound that clips the image would make another map of it.
    for slope in (s for s in SLOPES if s > 0 or "bounds" not in options):
        found = jaxrna.fixed_point(
            line, jnp.full(size, 2.0), args=(np.float32(slope),), **options
        )
        assert found.success, slope
        assert_allclose(found.x, 1, rtol=accuracy, err_msg=f"{slope=}")


def orthogonal(rng, size):
    return np.linalg.qr(rng.normal(size=(size, size)))[0]


def well_conditioned(rng, kind, size=4):
    """A matrix with singular values between 1 and 3."""
    left = orthogonal(rng, size)
    right = {
        "definite": left,
        "indefinite": left * np.resize([1, -1], size),
        "general": orthogonal(rng, size),
    }[kind]
    return (left * rng.uniform(1, 3, size)) @ right.T


@pytest.mark.parametrize("gain", [0.1, 1, 10, 100])
@pytest.mark.parametrize("kind", ["definite", "indefinite", "general"])
def test_an_affine_map_is_solved(kind, gain):
    """I - J is ±`gain` times a well-conditioned matrix."""
    for seed, sign in itertools.product(range(20), (1, -1)):
        rng = np.random.default_rng(seed)
        a = sign * gain * well_conditioned(rng, kind)
        answer, start = rng.normal(size=(2, 4))
        found = jaxrna.fixed_point(affine, start, args=(np.eye(4) - a, a @ answer))
        assert found.success, (seed, sign, start, answer)
        assert relative_error(found.x, answer) < 2e-3, (seed, sign)


def test_an_expanding_map_reaches_an_answer_of_the_other_sign():
    for slope in (1.1, 2.0, 20.0):
        found = jaxrna.fixed_point(lambda x, s: s * x + (s - 1), 1.0, args=(slope,))
        assert found.success, slope
        assert_allclose(found.x, -1, rtol=2e-3)


# A residual within atol passes, in every solver.


def systems(count, size, decades):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        yield spd(np.logspace(-decades, 0, size), seed), rng.normal(size=size)


VARIANTS = SOLVERS | {
    "not_hermitian": functools.partial(SOLVERS["solve_linear"], hermitian=False),
    "chebyshev": functools.partial(SOLVERS["solve_linear"], bounds=(0.0, 1.1)),
}


@pytest.mark.parametrize(
    "name",
    [
        "minimize",
        "fixed_point",
        "solve_linear",
        "chebyshev",
        pytest.param("not_hermitian", marks=slow),
        pytest.param("primal_dual", marks=slow),
    ],
)
def test_a_residual_within_atol_passes(name):
    @jax.jit
    def solve(a, b, atol, max_steps):
        return VARIANTS[name](a, b, 0 * b, atol=atol, max_steps=max_steps)

    assert solve(*next(systems(1, 100, 1)), 0.1, 2000).residual_norm <= 0.1
    for a, b in (*systems(3, 100, 1), *systems(3, 100, 3)):
        for atol in (1e3, 1.0, 0.1, 1e-2):
            for max_steps in (0, 30, 2000):
                found = solve(a, b, atol, max_steps)
                assert found.success or found.residual_norm > atol, (atol, max_steps)


# Forward and reverse derivatives agree with a dense solve, or are NaN.


@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.parametrize(
    "name",
    [
        "minimize",
        "fixed_point",
        *(
            pytest.param(n, marks=slow)
            for n in ("solve_linear", "not_hermitian", "primal_dual")
        ),
    ],
)
def test_a_derivative_is_that_of_a_dense_solve_or_nan(name, mode):
    @jax.jit
    def derivative(a, b, v):
        def solve(b):
            return VARIANTS[name](a, b, jnp.zeros(6)).x

        if mode == "forward":
            return jax.jvp(solve, (b,), (v,))[1]
        return jax.vjp(solve, b)[1](v)[0]

    count = 3 if name == "primal_dual" else 10  # Its failures take long.
    for decades in (1, 2, 4, 6):
        for seed, (a, b) in enumerate(systems(count, 6, decades)):
            rng = np.random.default_rng([seed, 1])
            if name not in ("minimize", "solve_linear"):
                skew = rng.normal(size=(6, 6)) * 10.0**-decades
                a = a + (skew - skew.T) / 2
            a, v = np.float32(a), rng.normal(size=6) * 10.0 ** rng.integers(-6, 7)
            found = derivative(a, b, v)
            if decades > 1 and np.isnan(found).all():
                continue
            expected = np.linalg.solve(np.float64(a if mode == "forward" else a.T), v)
            assert relative_error(found, expected) < 2e-2, (decades, seed)
