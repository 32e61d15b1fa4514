"""Many small problems of one shape, to be solved under `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.objectives import Problem, logistic_loss

RTOL = 1e-4
_PENALTY = 1e-2


def clouds(number: int, points: int) -> Array:
    """Costs between two clouds, over an ε that ranges from 0.003 to 0.3 of their mean."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, number, points, 2))
    costs = ((x[:, :, None] - y[:, None] - 1) ** 2).sum(-1)
    shares = rng.permutation(np.geomspace(0.003, 0.3, number))
    return jnp.asarray(costs / (shares * costs.mean((1, 2)))[:, None, None])


def sinkhorn_in_logs(f: Array, cost: Array) -> Array:
    g = -jax.nn.logsumexp(f[:, None] - cost, 0)
    return -jax.nn.logsumexp(g - cost, 1)


def sinkhorn_by_products(f: Array, kernel: Array) -> Array:
    """The same map, given exp(-cost). It is cheaper, but needs float64 at a small ε."""
    return -jnp.log(kernel @ (1 / (jnp.exp(f) @ kernel)))


def tables(number: int, rows: int = 64, columns: int = 8) -> tuple[Array, Array]:
    """Features and labels, for so many logistic fits."""
    rng = np.random.default_rng(0)
    a = rng.standard_normal((number, rows, columns), "float32")
    scores = (a * rng.normal(size=(number, 1, columns))).sum(-1)
    return jnp.asarray(a), jnp.asarray(np.sign(scores + rng.logistic(size=scores.shape)))


def fit(a: Array, y: Array) -> Problem:
    return Problem(logistic_loss, jnp.zeros(a.shape[1], a.dtype), (a, y, _PENALTY), RTOL)
