"""Inputs that need the tuned rules of `rna`. All share one compiled loop."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrna
from benchmarks.problems.objectives import rosenbrock
from tests.helpers import spd, train

SIZE = 8
ONES, WAVE = np.ones(SIZE), np.sin(1.0 + np.arange(SIZE))
MIXING = spd(np.logspace(-2, 0, SIZE))
POWERS = np.linspace(-2, 2, 30)[:, None] ** (2 * np.arange(SIZE))


def polynomial_fit(x):
    return jnp.sum((POWERS @ x - np.cos(np.linspace(-6, 6, 30))) ** 2)


def tiny_unknowns(x):
    return (1e12 * x - WAVE) @ MIXING @ (1e12 * x - WAVE) / 1e12


def log_cosh(x):
    return jnp.logaddexp(x, -x).sum()


# The objective, its start, and a budget of steps that the named rule is needed to meet.
INPUTS = {
    "the L-BFGS step": (rosenbrock, np.tile([-1.2, 1.0], SIZE // 2), 95),
    "extension": (lambda x: optax.huber_loss(x).sum(), 1e6 * ONES, 135),
    "the limit on a correction": (lambda x: log_cosh(MIXING @ x), 100 * WAVE, 60),
    "the limit on a step": (log_cosh, 15 * ONES, 22),
    "the exact cut of a parabola": (tiny_unknowns, 0 * ONES, 14),
    "rises, and no long step in a full window": (polynomial_fit, ONES, 95),
    "a ridge on stale pairs": (lambda x: jnp.cos(x[:-1] ** 2 - x[1:] / 2).sum(), ONES, 45),
}


@jax.jit
def gradient_norms(index, start):
    def loss(x):
        return jax.lax.switch(index, [f for f, _, _ in INPUTS.values()], x)

    path = train(jaxrna.rna(rescale=True), loss, start, 150)[2]
    return jax.lax.map(lambda x: jnp.linalg.norm(jax.grad(loss)(x)), path)


@pytest.mark.slow
@pytest.mark.parametrize("rule", INPUTS)
def test_an_input_that_needs(rule, x64):
    _, start, budget = INPUTS[rule]
    # Rounding moves the polynomial fit's count threefold, so one start would prove little.
    starts = start * (1 + 1e-13 * np.arange(61))[:, None]
    norms = np.stack([gradient_norms(list(INPUTS).index(rule), x0) for x0 in starts])
    assert np.median(np.nanmin(norms[:, :budget], axis=1)) <= 1e-6
