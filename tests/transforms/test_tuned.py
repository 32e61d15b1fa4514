"""`rna`, `accelerate` and `anderson` in users' own loops."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxrna
from benchmarks import training
from benchmarks.problems import objectives
from tests.helpers import train


@pytest.mark.parametrize("size", [1, 2])
def test_the_smallest_memories_work(size):
    loss = objectives.rosenbrock
    assert jaxrna.minimize(loss, np.array([-1.2, 1]), method=jaxrna.rna(size)).success
    assert jaxrna.fixed_point(jnp.cos, 1.0, method=jaxrna.anderson(size)).num_evals < 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        jaxrna.anderson(),
        jaxrna.anderson(regularization=0.0),
        jaxrna.rna(),
        jaxrna.accelerate(optax.sgd(1.0)),
        jaxrna.online_rna(optax.sgd(1.0), regularization=0.0),
        jaxrna.restarted_rna(optax.sgd(1.0), tau=1e3),
    ],
)
def test_a_singular_or_zero_gram_matrix_is_harmless(optimizer):
    path = train(optimizer, lambda x: jnp.sum((x - 2) ** 2) / 4, jnp.zeros(3), 100)[2]
    assert_allclose(path[30:], 2, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("inner", ["sgd", "nesterov", "adam 0.02", "adam 0.05"])
@pytest.mark.parametrize("name", ["sonar-1e4", "digits"])
def test_accelerate_leaves_a_thousandth_of_the_gap(name, inner, x64):
    plain, accelerated = training.full_batch_gaps(objectives.CONVEX[name](), inner)
    assert accelerated <= plain / 1000


@pytest.mark.slow
@pytest.mark.parametrize("inner", ["sgd", "adam 0.02"])
def test_accelerate_does_not_stop_at_a_saddle(inner, x64):
    plain, accelerated = training.full_batch_gaps(objectives.NONCONVEX["mlp"](), inner)
    assert accelerated <= plain


@pytest.mark.slow
@pytest.mark.parametrize("inner", [optax.sgd(0.1), optax.sgd(0.1, 0.9), optax.adam(0.01)])
def test_accelerate_survives_minibatches(inner):
    plain, accelerated = (
        training.scores(training.minibatch_run(o, epochs=15)[0])[0]
        for o in (inner, jaxrna.accelerate(inner))
    )
    assert accelerated <= 1.1 * plain


# A small leaf stacks the terms of its inner products. A copy of the history would add 10.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "shape", "copies"),
    [
        (jaxrna.rna, (2**17,), 29),
        (jaxrna.rna, (512, 256), 30),
        (jaxrna.rna, (4, 64, 64), 34),
        (jaxrna.anderson, (2**17,), 28),
        (jaxrna.anderson, (512, 256), 29),
        (jaxrna.anderson, (4, 64, 64), 34),
        (functools.partial(jaxrna.rna, rescale=True), (2**17,), 36),
        (functools.partial(jaxrna.rna, rescale=True), (512, 256), 39),
    ],
)
def test_compiled_memory_is_two_copies_a_slot_and_a_few(make, shape, copies):
    size = np.prod(shape)

    def run(curvatures):
        return train(make(10), lambda x: jnp.sum(curvatures * x**2), curvatures, 20)[0]

    usage = jax.jit(run).lower(jnp.ones(shape)).compile().memory_analysis()
    assert usage.temp_size_in_bytes + usage.output_size_in_bytes <= copies * 4 * size
