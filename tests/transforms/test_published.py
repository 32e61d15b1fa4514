import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxrna
from benchmarks import training
from benchmarks.problems import objectives
from jaxrna.transforms import adaptive_nesterov as nesterov_module
from tests.helpers import spd, train

A = spd(np.linspace(0.05, 1, 12))
START = np.ones(12)


def loss(x):
    return x @ A @ x / 2


def weights(gradients, ridge):
    gram = gradients @ gradients.T
    z = np.linalg.solve(
        gram + ridge * np.linalg.norm(gram, 2) * np.eye(len(gram)), np.ones(len(gram))
    )
    return z / z.sum()


def by_hand(steps, ridge, restart=False, every=1):
    y, points, pending, path = START, [], [], []
    for k in range(steps):
        pending.append(y)
        if len(pending) == every:
            points, pending = [*points[-3:], np.mean(pending, axis=0)], []
            if not restart or len(points) == 4:
                y = weights(np.array(points) @ A, ridge(k)) @ points
                points = [] if restart else points
        y = y - 0.9 * A @ y
        path.append(y)
    return np.array(path)


@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.parametrize("make", [jaxrna.online_rna, jaxrna.restarted_rna])
def test_equals_the_published_scheme(make, every, x64):
    def schedule(k):
        return 1e-3 / (1.0 + jnp.asarray(k, float))

    optimizer = make(optax.sgd(0.9), 4, regularization=schedule, every=every)
    expected = by_hand(26, schedule, make is jaxrna.restarted_rna, every)
    assert_allclose(train(optimizer, loss, START, 26)[2], expected, atol=1e-9)


@pytest.mark.parametrize("setting", [{"regularization": 1e-6}, {"tau": 0.5}, {"tau": 0.0}])
def test_offline_equals_extrapolating_the_last_records(setting, x64):
    inner = optax.sgd(0.5, momentum=0.5)
    last, state, path = train(jaxrna.offline_rna(inner, 4, **setting), loss, START, 11)
    chex.assert_trees_all_equal(path, train(inner, loss, START, 11)[2])
    history = jaxrna.History(path[-5:-1], path[-5:-1] - path[-5:-1] @ A)
    expected = jaxrna.extrapolate(history, mixing=0.0, **setting)
    assert_allclose(jaxrna.eval_params(state, last), expected, atol=1e-9)


@pytest.mark.slow
def test_offline_improves_minibatch_training_without_touching_it():
    inner = optax.sgd(0.1, 0.9)
    optimizer = jaxrna.offline_rna(inner, every=training.STEPS_PER_EPOCH)
    params, (losses, _) = training.minibatch_run(optimizer)
    plain_params, (plain_losses, _) = training.minibatch_run(inner)
    chex.assert_trees_all_equal(params, plain_params)
    assert (losses[-10:] < plain_losses[-10:]).all()


def nesterov(loss, start, smoothness, strong_convexity, steps, **options):
    optimizer = jaxrna.adaptive_nesterov(smoothness, strong_convexity, **options)
    return train(optimizer, loss, start, steps)


@pytest.mark.slow
def test_adaptive_nesterov_on_madelon(x64):
    p = objectives.CONVEX["madelon"]()
    method = jaxrna.adaptive_nesterov(p.smoothness, p.strong_convexity)
    assert jaxrna.minimize(
        p.fun, p.x0, args=p.args, method=method, rtol=1e-7, max_steps=1500
    ).success


def gaps_over_nesterovs_bound(memory_size):
    d = np.logspace(-3, 0, 50)
    options = {"memory_size": memory_size, "regularization": 1e-10}
    _, state, path = nesterov(lambda x: d @ x**2 / 2, d**-0.5, 1.0, 1e-3, 1500, **options)
    bound = 50 * (1 - 1e-3**0.5) ** np.arange(1, 1501)
    return np.asarray(path) ** 2 @ d / 2 / bound, state


@pytest.mark.parametrize("memory_size", [3, 10])
def test_adaptive_nesterov_obeys_nesterovs_bound(memory_size, x64):
    ratios, state = gaps_over_nesterovs_bound(memory_size)
    assert ratios.max() < 1
    assert state.extrapolating


def test_the_published_test_loses_the_rate_and_the_guard_keeps_it(x64, monkeypatch):
    ratios, state = gaps_over_nesterovs_bound(2)
    assert not state.extrapolating
    # A guard on gradients gives up a factor of at most κ in values, and only for a while.
    assert ratios.max() < 400
    assert ratios[-500:].max() < 1

    monkeypatch.setattr(nesterov_module, "_ENVELOPE_FACTOR", np.inf)
    assert gaps_over_nesterovs_bound(2)[0][-1] > 1e10


def test_adaptive_nesterov_passes_keywords_to_the_objective():
    optimizer = jaxrna.adaptive_nesterov(1.0, 1.0)

    @jax.jit
    def update(x):
        extra = {"value": 2.0, "value_fn": lambda x, c: (x - c) ** 2 / 2, "c": 2.0, "d": 0}
        return optimizer.update(x - 2, optimizer.init(x), x, **extra)[0]

    assert update(0.0) == 2
