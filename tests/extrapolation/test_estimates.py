import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxrna
from jaxrna import History
from tests.helpers import affine, contraction, spd

pytestmark = pytest.mark.usefixtures("x64")
seeds = st.integers(0, 10_000)


def random_history(seed, n=6, d=8):
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(n, d))
    return History(
        inputs, inputs + rng.normal(size=(n, d)) * np.logspace(0, -1, n)[:, None]
    )


@pytest.mark.parametrize(
    ("regularization", "weights", "point"),
    [
        (0.0, (-0.37048683, -0.70042286, 2.07090968), (3.91087499, 2.20297083, 0.77523582)),
        (
            0.01,
            (-0.27478219, -0.29371796, 1.56850015),
            (3.41778909, 2.02951613, 0.75873036),
        ),
    ],
)
def test_reference_values(regularization, weights, point):
    history = jaxrna.record(lambda x: jnp.array([0.9, 0.5, -0.3]) * x + 1, jnp.zeros(3), 3)
    assert_allclose(jaxrna.rna_weights(history, regularization), weights, atol=1e-8)
    found = jaxrna.extrapolate(history, regularization=regularization)
    assert_allclose(found, point, atol=1e-8)


@given(seeds, st.sampled_from([0.0, 0.3, 0.8]), st.booleans())
def test_equals_gmres(seed, momentum, is_complex):
    g, b = contraction(12, seed=seed)
    if is_complex:
        g, b = (g + 1j * g[::-1]) / 2, b + 0j
    history = jaxrna.record(affine, 0 * b, 7, args=(g, b), momentum=momentum)
    expected, _ = scipy.sparse.linalg.gmres(np.eye(12) - g, b, restart=6, maxiter=1, rtol=0)
    found = jaxrna.extrapolate(history, regularization=0.0, mixing=0.0)
    assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("num_steps", [9, 20])
def test_exact_once_the_history_spans_the_space(num_steps):
    g, b = np.diag(np.linspace(0.1, 0.95, 8)), np.ones(8)
    history = jaxrna.record(affine, np.zeros(8), num_steps, args=(g, b))
    found = jaxrna.extrapolate(history, regularization=0.0)
    assert_allclose(found, 1 / (1 - np.diag(g)), rtol=1e-8)


@pytest.mark.parametrize("start", [0.0, 2.0])
def test_rank_one_and_rank_zero_in_float32(start):
    history = jaxrna.record(lambda x: x / 2 + 1, jnp.full(3, start, "float32"), 10)
    assert_allclose(jaxrna.extrapolate(history, regularization=0.0), 2, rtol=1e-5)
    assert np.isfinite(jaxrna.rna_weights(history, 0.0)).all()


@pytest.mark.parametrize("tau", [0.01, 0.3, 1.0, 100.0])
def test_cna_equals_a_constrained_solver(tau):
    history = random_history(1)
    r = np.asarray(history.outputs - history.inputs)
    constraints = [
        {"type": "eq", "fun": lambda c: c.sum() - 1},
        {"type": "ineq", "fun": lambda c: (1 + tau) ** 2 / 6 - c @ c},
    ]
    expected = scipy.optimize.minimize(
        lambda c: np.sum((c @ r) ** 2), np.ones(6) / 6, constraints=constraints, tol=1e-14
    )
    assert_allclose(jaxrna.cna_weights(history, tau), expected.x, atol=1e-5)


@given(seeds, st.floats(-8, 2))
def test_weights_sum_to_one_obey_their_bound_and_convert(seed, exponent):
    history, ridge = random_history(seed, d=4), 10.0**exponent
    c = jaxrna.rna_weights(history, ridge)
    assert_allclose(c.sum(), 1)
    assert np.linalg.norm(c) <= np.sqrt((1 + 1 / ridge) / 6)
    tau = jaxrna.regularization_to_tau(history, ridge)
    assert_allclose(np.linalg.norm(c), (1 + tau) / np.sqrt(6))
    assert_allclose(jaxrna.cna_weights(history, tau), c, atol=1e-8)
    assert_allclose(jaxrna.tau_to_regularization(history, tau), ridge, rtol=1e-4)


def test_tau_zero_is_the_mean():
    history = random_history(0)
    assert_allclose(jaxrna.extrapolate(history, tau=0.0), history.outputs.mean(0))


def test_the_chebyshev_rate_is_approached_near_the_solution():
    a = spd(np.linspace(0.02, 1, 30))
    gradient = jax.grad(lambda x: x @ a @ x / 2 + jnp.sum(jnp.exp(x) - 1 - x - x**2 / 2))
    ratios = []
    for distance in (1.0, 1e-3, 1e-8):
        x0 = distance * np.ones(30) / np.sqrt(30)
        history = jaxrna.record(lambda x: x - gradient(x), x0, 10)
        x = jaxrna.extrapolate(history, regularization=distance**1.5)
        ratios.append(np.linalg.norm(gradient(x)) / np.linalg.norm(gradient(x0)))
    rate = (1 - 0.02**0.5) / (1 + 0.02**0.5)
    assert ratios[0] > ratios[1] > ratios[2]
    assert ratios[2] <= 2 * rate**9


@pytest.mark.parametrize("name", ["regularization", "tau"])
def test_derivatives_and_vmap(name):
    g, b = contraction(3)  # Six steps in three dimensions: the Gram matrix is singular.

    @jax.jit
    def estimate(setting, mixing, momentum):
        history = jaxrna.record(affine, np.zeros(3), 6, args=(g, b), momentum=momentum)
        return jaxrna.extrapolate(history, mixing=mixing, **{name: setting})

    check_grads(estimate, (0.05, 0.7, 0.3), order=1, eps=1e-6)
    settings = np.array([[0.05, 0.2], [0.7, 1.0], [0.3, 0.0]])
    assert_allclose(jax.vmap(estimate)(*settings), [estimate(*s) for s in settings.T])


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_weights_ignore_scale_and_grouping(scale):
    history = jax.tree.map(np.float32, random_history(2))
    split = jax.tree.map(lambda x: {"a": scale * x[:, :3], "b": scale * x[:, 3:]}, history)
    assert_allclose(jaxrna.rna_weights(split), jaxrna.rna_weights(history), atol=1e-4)


def test_checkpoints_become_better_parameters():
    a = spd(np.linspace(0.02, 1, 6))

    def loss(p):
        return (p["w"] - 1) @ a @ (p["w"] - 1) / 2 + jnp.cosh(p["b"]) / 10 - 0.1

    checkpoints = [{"w": np.zeros(6), "b": 0.5}]
    for _ in range(9):
        grads = jax.grad(loss)(checkpoints[-1])
        checkpoints.append(jax.tree.map(jnp.subtract, checkpoints[-1], grads))
    history = History.from_iterates(checkpoints)
    assert loss(jaxrna.extrapolate(history)) < loss(checkpoints[-1]) / 10
    assert loss(jaxrna.extrapolate_best(history, loss)) < loss(checkpoints[-1]) / 10


def test_extrapolate_best_lengthens_a_short_step():
    history = jaxrna.record(lambda x: 0.99 * x + 0.01, 0.0, 2)
    timid = jaxrna.extrapolate(history, regularization=1e-4)
    best = jaxrna.extrapolate_best(history, lambda x: (x - 1) ** 2, regularizations=[1e-4])
    assert abs(best - 1) < abs(timid - 1) / 2


@pytest.mark.parametrize("objective", [jnp.sum, lambda x: jnp.nan * x.sum()])
def test_extrapolate_best_is_never_worse_than_the_last_output(objective):
    history = jaxrna.record(lambda x: x / 2 + 1, jnp.zeros(2), 4)
    found = jaxrna.extrapolate_best(history, objective, regularizations=[0.0, 1e-6])
    chex.assert_trees_all_equal(found, history.outputs[-1])


def test_extrapolate_best_has_derivatives():
    def best(target):
        history = jaxrna.record(lambda x: (x + target) / 2, 0.0, 3)
        return jaxrna.extrapolate_best(history, lambda x: (x - target) ** 2)

    assert_allclose(jax.vmap(jax.grad(best))(np.array([1.0, 2.0])), 1, rtol=1e-6)
