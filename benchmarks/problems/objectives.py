"""Minimisation problems. Each entry of a table builds its `Problem` when called."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn import datasets

from benchmarks.problems import data


class Problem(NamedTuple):
    """An objective or a map `fun(x, *args)`, with its start and what is known of it."""

    fun: Callable[..., Any]
    x0: Any
    args: tuple[Any, ...] = ()
    rtol: float = 1e-7
    smoothness: float | None = None
    strong_convexity: float | None = None
    bounds: tuple[Any, Any] | None = None
    l1: Any = None

    def on_device(self) -> "Problem":
        """The same problem with JAX arrays of the default precision."""
        x0, args = jax.tree.map(jnp.asarray, (self.x0, self.args))
        return self._replace(x0=x0, args=args)


Table = dict[str, Callable[[], Problem]]


def logistic_loss(x: Array, a: Array, y: Array, mu: Array) -> Array:
    return jnp.mean(jax.nn.softplus(-y * (a @ x))) + mu / 2 * x @ x


def cross_entropy(logits: Array, y: Array) -> Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()


def softmax_loss(w: Array, a: Array, y: Array, mu: Array) -> Array:
    return cross_entropy(a @ w, y) + mu / 2 * jnp.sum(w**2)


def network_loss(w: tuple[Array, Array], a: Array, y: Array) -> Array:
    penalty = 5e-4 * sum(jnp.sum(layer**2) for layer in w)
    return cross_entropy(jnp.tanh(a @ w[0]) @ w[1], y) + penalty


def quadratic_loss(x: Array, diagonal: Array, b: Array) -> Array:
    return jnp.sum(x * (diagonal * x / 2 - b))


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def logistic(dataset: data.Data, kappa: float) -> Problem:
    a, y = dataset
    curvature = np.linalg.norm(a, 2) ** 2 / (4 * len(a))
    mu = curvature / (kappa - 1)
    x0 = np.zeros(a.shape[1])
    return Problem(logistic_loss, x0, (a, y, mu), 1e-7, curvature + mu, mu)


def softmax(dataset: data.Data, kappa: float) -> Problem:
    a, y = dataset
    curvature = np.linalg.norm(a, 2) ** 2 / (2 * len(a))
    mu = curvature / kappa
    x0 = np.zeros((a.shape[1], y.max() + 1))
    return Problem(softmax_loss, x0, (a, y, mu), 1e-7, curvature + mu, mu)


def quadratic(size: int = 1000) -> Problem:
    diagonal = np.logspace(-4, 0, size)
    b = np.random.default_rng(0).normal(size=size) * np.sqrt(diagonal)
    return Problem(quadratic_loss, np.zeros(size), (diagonal, b), 1e-7, 1.0, 1e-4)


def network(dataset: data.Data, width: int = 16, seed: int = 0) -> Problem:
    a, y = dataset
    rng = np.random.default_rng(seed)
    shapes = (a.shape[1], width), (width, y.max() + 1)
    w = tuple(0.1 * rng.normal(size=shape) for shape in shapes)
    return Problem(network_loss, w, (a[:600], y[:600]), 1e-4)


def _correlated(rows: int, columns: int, decades: float) -> np.ndarray:
    """A random design whose singular values spread over `decades`."""
    rng = np.random.default_rng(1)
    rotation = np.linalg.qr(rng.normal(size=(columns, columns)))[0]
    spread = np.logspace(0, -decades, columns)
    return rng.normal(size=(rows, columns)) * spread @ rotation


def poisson_regression() -> Problem:
    def loss(x: Array, a: Array, counts: Array) -> Array:
        return jnp.mean(jnp.exp(a @ x) - counts * (a @ x)) + 1e-6 * x @ x

    rng = np.random.default_rng(0)
    a = _correlated(1000, 80, 2)
    counts = rng.poisson(np.exp(a @ rng.normal(size=80) / 3)).astype(float)
    return Problem(loss, np.zeros(80), (a, counts))


def robust_regression() -> Problem:
    def loss(x: Array, a: Array, y: Array) -> Array:
        return optax.huber_loss(a @ x, y, delta=10.0).mean()

    a, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    return Problem(loss, np.zeros(10), (a, y))


def log_sum_exp() -> Problem:
    def loss(x: Array, a: Array, b: Array) -> Array:
        return 0.05 * jax.nn.logsumexp((a @ x - b) / 0.05)

    rng = np.random.default_rng(0)
    args = rng.normal(size=(500, 100)), rng.normal(size=500)
    return Problem(loss, np.zeros(100), args)


def squared_hinge() -> Problem:
    def loss(x: Array, a: Array, y: Array) -> Array:
        return jnp.mean(jax.nn.relu(1 - y * (a @ x)) ** 2) + 1e-4 * x @ x

    a, y = data.digits()
    return Problem(loss, np.zeros(64), (a, 2.0 * (y % 2) - 1))


def smoothed_denoising() -> Problem:
    def loss(x: Array, noisy: Array) -> Array:
        slopes = (jnp.diff(x, axis=axis) for axis in (0, 1))
        variation = sum(jnp.sum(jnp.sqrt(s**2 + 1e-5)) for s in slopes)
        return jnp.sum((x - noisy) ** 2) / 2 + 0.1 * variation

    noisy = data.photo(48) + 0.1 * np.random.default_rng(0).normal(size=(48, 48))
    return Problem(loss, noisy, (noisy,))


def matrix_completion() -> Problem:
    def loss(w: tuple[Array, Array], target: Array, seen: Array) -> Array:
        misfit = jnp.sum(seen * (w[0] @ w[1] - target) ** 2)
        return misfit + 0.01 * (jnp.sum(w[0] ** 2) + jnp.sum(w[1] ** 2))

    rng = np.random.default_rng(0)
    target = rng.normal(size=(60, 4)) * [3, 1, 0.5, 0.2] @ rng.normal(size=(4, 50))
    w = 0.1 * rng.normal(size=(60, 4)), 0.1 * rng.normal(size=(4, 50))
    return Problem(loss, w, (target, 1.0 * (rng.random((60, 50)) < 0.3)))


def powell(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    squares = (a + 10 * b) ** 2 + 5 * (c - d) ** 2
    return jnp.sum(squares + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def lennard_jones() -> Problem:
    def energy(x: Array) -> Array:
        i, j = np.triu_indices(len(x), 1)
        attraction = jnp.sum((x[i] - x[j]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(attraction**2 - attraction)

    lattice = 1.2 * np.indices((3, 3, 3)).reshape(3, -1).T
    return Problem(energy, lattice + 0.1 * np.random.default_rng(0).normal(size=(27, 3)))


CONVEX: Table = {
    "madelon": lambda: logistic(data.madelon(), 1e6),
    "madelon-std": lambda: logistic(data.standardised(data.madelon()), 1e6),
    "sonar-1e4": lambda: logistic(data.sonar(), 1e4),
    "sonar-1e6": lambda: logistic(data.sonar(), 1e6),
    "cancer": lambda: logistic(data.cancer(), 1e8),
    "digits": lambda: softmax(data.digits(), 1e5),
    "quadratic": quadratic,
}

NONCONVEX: Table = {
    "rosenbrock-2": lambda: Problem(rosenbrock, np.array([-1.2, 1.0])),
    "rosenbrock-20": lambda: Problem(rosenbrock, np.tile([-1.2, 1.0], 10)),
    "mlp": lambda: network(data.digits()),
}

FURTHER: Table = {
    "wine": lambda: softmax(datasets.load_wine(return_X_y=True), 1e8),
    "poisson": poisson_regression,
    "huber": robust_regression,
    "log-sum-exp": log_sum_exp,
    "squared-hinge": squared_hinge,
    "smoothed-tv": smoothed_denoising,
    "completion": matrix_completion,
    "powell": lambda: Problem(powell, np.tile([3.0, -1.0, 0.0, 1.0], 5)),
    "lennard-jones": lennard_jones,
    "mlp-iris": lambda: network(datasets.load_iris(return_X_y=True), 8),
}

# With 2 to 100 unknowns and a cheap function, the solver's own work is most of the time.
SMALL: Table = {
    "rosenbrock-2": NONCONVEX["rosenbrock-2"],
    "rosenbrock-20": NONCONVEX["rosenbrock-20"],
    "rosenbrock-100": lambda: Problem(rosenbrock, np.tile([-1.2, 1.0], 50)),
    "lennard-jones": lennard_jones,
    "mlp-iris": FURTHER["mlp-iris"],
}
