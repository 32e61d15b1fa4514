"""Ordinary fits, whose only fault is that of real tables: columns in their own units.

A table has a column of ones, one like a year, and standard normal ones. A refit starts from
the exact fit to all but a tenth of its rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from jax import Array
from numpy.random import Generator

# The mean and the spread of a year, an income and a temperature.
COLUMNS = (2010, 6), (50_000, 20_000), (290, 5)
_WARM_SHARE = 0.7


class Fit(NamedTuple):
    """Data that float32 holds exactly, a start, and the answer in float64."""

    table: np.ndarray
    response: np.ndarray
    x0: np.ndarray
    answer: np.ndarray


def _single(x: np.ndarray) -> np.ndarray:
    return x.astype("float32").astype(float)


def _table(
    rng: Generator, rows: int, columns: int, kind: int | None
) -> tuple[np.ndarray, ...]:
    """The table, and a random combination of its standardised columns."""
    mean, spread = COLUMNS[rng.integers(len(COLUMNS)) if kind is None else kind]
    standard = rng.normal(size=(rows, columns))
    standard[:, 0] = 1
    table = _single(standard)
    table[:, 1] = np.round(mean + spread * standard[:, 1])
    weights = rng.normal(size=columns) * rng.choice([0.1, 1], columns)
    return table, standard @ weights


def _fit(
    rng: Generator, table: np.ndarray, y: np.ndarray, exact: Callable[..., Any], warm: float
) -> Fit:
    old = len(y) * 9 // 10
    x0 = exact(table[:old], y[:old]) * (rng.uniform() < warm)
    return Fit(table, y, x0, exact(table, y))


def _least_squares(table: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(table, y)[0]


def _likeliest(table: np.ndarray, y: np.ndarray) -> np.ndarray:
    """By Newton's method, on orthonormal columns."""
    q, r = np.linalg.qr(table)
    z = np.zeros(len(r))
    for _ in range(30):
        p = scipy.special.expit(q @ z)
        z -= np.linalg.solve(q.T * (p * (1 - p)) @ q, q.T @ (p - y))
    return np.linalg.solve(r, z)


def draw_regression(
    rng: Generator,
    rows: int = 300,
    columns: int = 8,
    kind: int | None = None,
    warm: float = _WARM_SHARE,
) -> Fit:
    table, signal = _table(rng, rows, columns, kind)
    return _fit(rng, table, _single(signal + rng.normal(size=rows)), _least_squares, warm)


def draw_logistic(rng: Generator) -> Fit:
    table, signal = _table(rng, 300, 8, None)
    labels = 1.0 * (rng.uniform(size=300) < scipy.special.expit(signal))
    return _fit(rng, table, labels, _likeliest, _WARM_SHARE)


def draw_normal_equations(rng: Generator, **shape: int) -> Fit:
    """The answer is that of the system as float32 holds it."""
    table, y, x0, _ = draw_regression(rng, **shape)
    gram, moment = _single(table.T @ table), _single(table.T @ y)
    return Fit(gram, moment, x0, np.linalg.solve(gram, moment))


def squares(x: Array, p: Fit) -> Array:
    return jnp.mean((p.table @ x - p.response) ** 2) / 2


def log_loss(x: Array, p: Fit) -> Array:
    z = p.table @ x
    return jnp.mean(jax.nn.softplus(z) - p.response * z)


def peak(x: Array, p: Fit) -> Array:
    """The misfit of a Gaussian with a height, a centre and a width."""
    return jnp.mean(
        (x[0] * jnp.exp(-(((p.table - x[1]) / x[2]) ** 2) / 2) - p.response) ** 2
    )


def draw_peak(rng: Generator) -> Fit:
    """Its height is 1e4 times its width, and the start has half that height."""
    width = 10 ** rng.uniform(-1, 1)
    t, true = _single(width * np.linspace(0, 10, 100)), width * np.array([1e4, 5, 1])

    def curve(x: np.ndarray) -> np.ndarray:
        return x[0] * np.exp(-(((t - x[1]) / x[2]) ** 2) / 2)

    y = _single(curve(true) + 0.01 * true[0] * rng.normal(size=100))
    answer = scipy.optimize.least_squares(lambda x: curve(x) - y, true, x_scale=true).x
    return Fit(t, y, true * [0.5, rng.uniform(0.9, 1.1), rng.uniform(0.8, 1.5)], answer)


def held_out_error(
    log_weight: Array, p: Fit, solve: Callable[..., Any] = jnp.linalg.solve
) -> Array:
    """That of a kernel ridge fit to the first 60 points. The table is the kernel."""
    matrix = p.table[:60] + jnp.exp(log_weight) * jnp.eye(60, dtype=p.table.dtype)
    return jnp.mean((p.table[60:] @ solve(matrix, p.response[:60]) - p.response[60:]) ** 2)


def draw_ridge(rng: Generator) -> Fit:
    """A draw is repeated until it has one minimum, which lies downhill from 0."""
    t = rng.uniform(-3, 3, 120)
    kernel = _single(np.exp(-((t[:, None] - t[:60]) ** 2) / 2))
    y = _single(np.sin(2 * t) + 0.5 * rng.normal(size=120))
    values, vectors = np.linalg.eigh(kernel[:60])
    left, right = kernel[60:] @ vectors, vectors.T @ y[:60]

    def error(log_weight: float) -> float:
        return np.mean((left @ (right / (values + np.exp(log_weight))) - y[60:]) ** 2)

    grid = np.linspace(-9, 4, 131)
    errors = np.array([error(point) for point in grid])
    best = errors.argmin()
    num_minima = np.sum((errors[1:-1] < errors[:-2]) & (errors[1:-1] < errors[2:]))
    if num_minima != 1 or not -6 < grid[best] < -0.5 or errors[0] < errors[1]:
        return draw_ridge(rng)
    bracket = tuple(grid[best - 1 : best + 2])
    answer = scipy.optimize.minimize_scalar(error, bracket, tol=1e-10).x
    return Fit(kernel, y, np.zeros(()), np.array(answer))
