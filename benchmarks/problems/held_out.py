"""Problems that check the defaults. Never tune on these."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn import datasets

from benchmarks.problems import data, maps, objectives
from benchmarks.problems.objectives import Problem, Table


def kernel_logistic() -> Problem:
    a, y = data.standardised(data.cancer())
    return objectives.logistic((np.exp(-((a[:, None] - a[:200]) ** 2).mean(2)), y), 1e6)


def minimal_surface() -> Problem:
    def area(inside: Array, frame: Array) -> Array:
        u = frame + jnp.pad(inside, 1)
        down, across = 33 * jnp.diff(u, axis=0), 33 * jnp.diff(u, axis=1)
        return jnp.sqrt(1 + down[:, 1:] ** 2 + across[1:] ** 2).mean()

    t = np.linspace(-1, 1, 34)
    frame = (t[:, None] ** 2 - t**2) / 4
    frame[1:-1, 1:-1] = 0
    return Problem(area, np.zeros((32, 32)), (frame,))


def bradley_terry() -> Problem:
    def loss(x: Array, winners: Array, losers: Array) -> Array:
        return jax.nn.softplus(x[losers] - x[winners]).sum() + 1e-2 * x @ x

    rng = np.random.default_rng(0)
    first = rng.integers(300, size=5000)
    second = np.clip(first + rng.integers(-10, 11, 5000), 0, 299)
    won = rng.logistic(size=5000) < (first - second) / 20
    games = np.where(won, first, second), np.where(won, second, first)
    return Problem(loss, np.zeros(300), games)


def phase_retrieval() -> Problem:
    def loss(x: Array, a: Array, b: Array) -> Array:
        return jnp.mean(((a @ x) ** 2 - b) ** 2)

    rng = np.random.default_rng(0)
    a = rng.normal(size=(600, 60)) * np.logspace(0, -1, 60)
    return Problem(loss, rng.normal(size=60), (a, (a @ rng.normal(size=60)) ** 2))


def scaling() -> Problem:
    def stress(x: Array, distances: Array) -> Array:
        found = jnp.sqrt(((x[:, None] - x) ** 2).sum(2) + 1e-9)
        return jnp.mean((found - distances) ** 2)

    a = datasets.load_iris().data
    start = np.random.default_rng(0).normal(size=(150, 2))
    return Problem(stress, start, (np.linalg.norm(a[:, None] - a, axis=2),))


def pagerank() -> Problem:
    rng = np.random.default_rng(0)
    links = sum(np.roll(np.eye(400), k, 0) * rng.random(400) for k in (-3, 1, 2))
    args = (links / links.sum(0),)
    return Problem(lambda x, p: 0.99 * p @ x + 0.01 / 400, np.zeros(400), args, maps.RTOL)


def mean_field() -> Problem:
    def step(spins: Array, field: Array) -> Array:
        return jnp.tanh(0.25 * maps.neighbour_sum(spins) + field)

    field = 0.002 * np.random.default_rng(0).normal(size=(40, 40))
    return Problem(step, np.zeros((40, 40)), (field,), maps.RTOL)


def riccati() -> Problem:
    def step(p: Array, a: Array, b: Array) -> Array:
        gain = jnp.linalg.solve(jnp.eye(2) + b.T @ p @ b, b.T @ p @ a)
        return a.T @ p @ (a - b @ gain) + 1e-3 * jnp.eye(len(a))

    rng = np.random.default_rng(0)
    args = 0.99 * np.linalg.qr(rng.normal(size=(12, 12)))[0], rng.normal(size=(12, 2))
    return Problem(step, np.zeros((12, 12)), args, maps.RTOL)


def geometric_median() -> Problem:
    def step(x: Array, points: Array) -> Array:
        weights = 1 / jnp.linalg.norm(points - x, axis=1)
        return weights @ points / weights.sum()

    return Problem(step, np.zeros(30), (data.cancer()[0],), maps.RTOL)


OBJECTIVES: Table = {
    "kernel logistic": kernel_logistic,
    "minimal surface": minimal_surface,
    "Bradley-Terry": bradley_terry,
    "phase retrieval": phase_retrieval,
    "scaling": scaling,
}

MAPS: Table = {
    "PageRank": pagerank,
    "mean field": mean_field,
    "Riccati": riccati,
    "geometric median": geometric_median,
}
