"""Problems with an ℓ1 penalty, and one with a preconditioner."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems import data
from benchmarks.problems.objectives import Problem, Table


def summed_logistic(x: Array, a: Array, y: Array) -> Array:
    return jnp.sum(jax.nn.softplus(-y * (a @ x)))


def least_squares(x: Array, a: Array, y: Array) -> Array:
    return jnp.sum((a @ x - y) ** 2) / 2


def _wide() -> data.Data:
    """200 noisy measurements of 1,000 unknowns, of which 20 are not zero."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=(200, 1000))
    return a, a[:, :20] @ rng.normal(size=20) + 0.1 * rng.normal(size=200)


def sparse_fit(
    loss: Callable[..., Array], dataset: Callable[[], data.Data], share: float
) -> Problem:
    """The weight is `share` of the least one for which the answer is all zeros."""
    a, y = dataset()
    x0 = np.zeros(a.shape[1])
    weight = share * float(abs(jax.grad(loss)(x0, a, y)).max())
    return Problem(loss, x0, (a, y), 1e-8, l1=weight)


_FITS = {
    "logistic cancer": (summed_logistic, lambda: data.standardised(data.cancer())),
    "logistic sonar": (summed_logistic, data.sonar),
    "logistic madelon": (summed_logistic, lambda: data.standardised(data.madelon())),
    "lasso sonar": (least_squares, data.sonar),
    "lasso 200 x 1000": (least_squares, _wide),
}
SPARSE: Table = {
    f"{name}, {share}": functools.partial(sparse_fit, *fit, share)
    for name, fit in _FITS.items()
    for share in (0.1, 0.01)
}


def poisson_energy(size: int) -> Problem:
    """The energy of -u'' + u³ = f on (0, 1), with u = 0 at both ends."""

    def energy(u: Array, load: Array) -> Array:
        slopes = (size + 1) * jnp.diff(jnp.pad(u, 1))
        return (jnp.sum(slopes**2) / 2 + jnp.sum(u**4 / 4 - load * u)) / (size + 1)

    t = np.arange(1, size + 1) / (size + 1)
    return Problem(energy, np.zeros(size), (100 * np.sin(3 * np.pi * t) + 50,), 1e-6)


def inverse_laplacian(r: Array) -> Array:
    """Solves with the Hessian of the quadratic part of `poisson_energy`, by two sums."""
    n = len(r) + 1
    bent = jnp.cumsum(jnp.cumsum(r))
    return (bent[-1] * jnp.arange(1, n) / n - jnp.append(0, bent[:-1])) / n
