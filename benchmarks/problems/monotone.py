"""Maps that never raise an objective: three kinds of EM, and alternating least squares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

from benchmarks.problems import maps
from benchmarks.problems.objectives import Problem

RTOL = 1e-8


class Monotone(NamedTuple):
    """A map, and the value `objective(x, *args)` that it lowers."""

    problem: Problem
    objective: Callable[..., Any]


def weights_step(w: Array, likelihoods: Array) -> Array:
    return w * (likelihoods / (likelihoods @ w)[:, None]).mean(0)


def weights_loss(w: Array, likelihoods: Array) -> Array:
    return w.sum() - jnp.log(likelihoods @ w).mean()


def mixture_weights(seed: int) -> Monotone:
    """The weights of 11 known binomial laws. Several belong at zero."""
    rng, rates = np.random.default_rng(seed), 0.01 + 0.098 * np.arange(11)
    odds = 1 / np.arange(1, 12) ** 2
    counts = rng.binomial(20, rng.choice(rates, 400, p=odds / odds.sum()))
    args = (stats.binom.pmf(counts[:, None], 20, rates),)
    return Monotone(Problem(weights_step, np.full(11, 1 / 11), args, RTOL), weights_loss)


def _poisson_loss(x: Array, counts: Array) -> Array:
    weights, means = jnp.array([x[0], 1 - x[0]])[:, None], x[1:, None]
    return -counts @ jnp.log((weights * jnp.exp(-means) * means ** jnp.arange(10.0)).sum(0))


def poisson_mixture(seed: int) -> Monotone:
    """Two Poisson laws, from a random start."""
    x0 = np.random.default_rng(seed).uniform([0.05, 0.1, 0.1], [0.95, 6, 6])
    return Monotone(maps.poisson_mixture()._replace(x0=x0), _poisson_loss)


def _log_joint(x: tuple[Array, ...], data: Array) -> Array:
    weights, means, variances = x
    squares = (data[:, None] - means) ** 2 / variances
    return jnp.log(weights / weights.sum()) - (squares + jnp.log(variances)) / 2


def _gaussian_step(x: tuple[Array, ...], data: Array) -> tuple[Array, ...]:
    shares = jax.nn.softmax(_log_joint(x, data))
    totals = shares.sum(0)
    means = data @ shares / totals
    return (
        totals / len(data),
        means,
        (shares * (data[:, None] - means) ** 2).sum(0) / totals,
    )


def _gaussian_loss(x: tuple[Array, ...], data: Array) -> Array:
    return -jax.nn.logsumexp(_log_joint(x, data), 1).mean()


def gaussian_mixture(seed: int) -> Monotone:
    """Three normal laws that overlap."""
    rng = np.random.default_rng(seed)
    data = rng.normal(size=1000) + rng.choice([-2.5, 0, 2.5], 1000)
    x0 = np.full(3, 1 / 3), np.sort(rng.normal(size=3)), np.full(3, data.var())
    return Monotone(Problem(_gaussian_step, x0, (data,), RTOL), _gaussian_loss)


def _cp_step(factors: tuple[Array, ...], tensor: Array) -> tuple[Array, ...]:
    for _ in range(3):
        _, b, c = factors
        right = jnp.einsum("ijk,jr,kr->ri", tensor, b, c)
        a = jnp.linalg.solve((b.T @ b) * (c.T @ c), right).T
        factors, tensor = (b, c, a), jnp.moveaxis(tensor, 0, -1)
    return factors


def _cp_loss(factors: tuple[Array, ...], tensor: Array) -> Array:
    return ((jnp.einsum("ir,jr,kr->ijk", *factors) - tensor) ** 2).sum()


def cp_fit(seed: int) -> Monotone:
    """A noisy tensor of rank 3, whose factors have nearly parallel columns."""
    rng = np.random.default_rng(seed)
    mixing = np.linalg.cholesky(0.8 + 0.2 * np.eye(3)).T
    true = [np.linalg.qr(rng.normal(size=(20, 3)))[0] @ mixing for _ in range(3)]
    tensor = np.einsum("ir,jr,kr->ijk", *true) + 1e-3 * rng.normal(size=(20, 20, 20))
    return Monotone(
        Problem(_cp_step, tuple(rng.random((3, 20, 3))), (tensor,), RTOL), _cp_loss
    )


FAMILIES = {
    "mixture weights": mixture_weights,
    "Poisson mixture": poisson_mixture,
    "Gaussian mixture": gaussian_mixture,
    "CP tensor fit": cp_fit,
}
