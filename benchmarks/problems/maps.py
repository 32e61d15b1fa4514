"""Fixed-point problems. Each entry of a table builds its `Problem` when called."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems import data
from benchmarks.problems.objectives import Problem, Table

RTOL = 1e-8


def h_equation(omega: float) -> Problem:
    def step(h: Array, kernel: Array) -> Array:
        return 1 / (1 - kernel @ h)

    nodes = (np.arange(500) + 0.5) / 500
    kernel = omega / 1000 * nodes[:, None] / (nodes[:, None] + nodes)
    return Problem(step, np.ones(500), (kernel,), RTOL)


def neighbour_sum(u: Array) -> Array:
    """The four neighbours of each grid point, added, with zeros on the boundary."""
    p = jnp.pad(u, 1)
    return p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2]


def bratu() -> Problem:
    def step(u: Array) -> Array:
        return (neighbour_sum(u) + 6 * jnp.exp(u) / 33**2) / 4

    return Problem(step, np.zeros((32, 32)), (), RTOL)


def poisson_mixture() -> Problem:
    def step(x: Array, counts: Array) -> Array:
        k = jnp.arange(10.0)
        weights, means = jnp.array([x[0], 1 - x[0]])[:, None], x[1:, None]
        joint = weights * jnp.exp(-means) * means**k
        shares = counts * joint / joint.sum(axis=0)
        totals = shares.sum(axis=1)
        return jnp.append(totals[0] / counts.sum(), shares @ k / totals)

    counts = np.array([162.0, 267, 271, 185, 111, 61, 27, 8, 3, 1])
    return Problem(step, np.array([0.3, 1.0, 2.5]), (counts,), RTOL)


def sinkhorn() -> Problem:
    def step(f: Array, cost: Array) -> Array:
        def softmin(z: Array, axis: int) -> Array:
            return -0.004 * jax.nn.logsumexp(-z / 0.004, axis=axis, b=1 / 150)

        return softmin(cost - softmin(cost - f[:, None], 0), 1)

    a, y = data.digits()
    cost = ((a[y == 3][:150, None] - a[y == 8][:150]) ** 2).sum(axis=2)
    return Problem(step, np.zeros(150), (cost / cost.mean(),), RTOL)


def unit_sonar() -> data.Data:
    a, y = data.sonar()
    return a / np.linalg.norm(a, 2), y


def ista(dataset: data.Data, penalty: float = 0.01) -> Problem:
    def step(x: Array, a: Array, y: Array, weight: Array) -> Array:
        z = x - (a @ x - y) @ a
        return z - jnp.clip(z, -weight, weight)

    a, y = dataset
    return Problem(step, np.zeros(a.shape[1]), (a, y, penalty * abs(y @ a).max()), RTOL)


def nnls() -> Problem:
    def step(x: Array, a: Array, target: Array) -> Array:
        return jnp.maximum(x - (a @ x - target) @ a, 0)

    a, y = unit_sonar()
    return Problem(step, np.zeros(60), (a, y + 1), RTOL)


def arrow_hurwicz() -> Problem:
    def step(z: tuple[Array, Array], a: Array, b: Array) -> tuple[Array, Array]:
        y = (z[0] + a @ z[1] - b) / 2
        return y, (z[1] - y @ a) / (1 + 1e-3)

    return Problem(step, (np.zeros(208), np.zeros(60)), unit_sonar(), RTOL)


def bellman() -> Problem:
    def step(v: Array, transitions: Array, rewards: Array) -> Array:
        return jnp.max(rewards + 0.99 * transitions @ v, axis=0)

    rng = np.random.default_rng(0)
    p = rng.random((5, 200, 200)) * (rng.random((5, 200, 200)) < 0.03)
    p += np.eye(200) * (p.sum(axis=2, keepdims=True) == 0)
    args = p / p.sum(axis=2, keepdims=True), rng.normal(size=(5, 200))
    return Problem(step, np.zeros(200), args, RTOL)


def equilibrium() -> Problem:
    def step(z: Array, q: Array, b: Array) -> Array:
        return jnp.tanh(0.99 * q @ z + b)

    rng = np.random.default_rng(0)
    q = np.linalg.qr(rng.normal(size=(200, 200)))[0]
    return Problem(step, np.zeros(200), (q, 0.05 * rng.normal(size=200)), RTOL)


MAPS: Table = {
    "h-0.99": lambda: h_equation(0.99),
    "h-1": lambda: h_equation(1.0),
    "bratu": bratu,
    "em": poisson_mixture,
    "sinkhorn": sinkhorn,
    "ista": lambda: ista(unit_sonar()),
    "nnls": nnls,
    "arrow-hurwicz": arrow_hurwicz,
    "bellman": bellman,
    "equilibrium": equilibrium,
}
