"""Equations F(x) = 0 that are not written as a map."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.objectives import Problem


def robertson(time_step: float) -> Problem:
    """An implicit Euler step of Robertson's kinetics, whose rates span nine decades."""
    start = np.array([1.0, 0.0, 0.0])

    def equation(y: Array) -> Array:
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return y - start - time_step * jnp.stack([-slow, slow - fast, fast])

    return Problem(equation, start)


def _laplacian(u: Array) -> Array:
    """On the unit interval or square, with zeros around it."""
    p, inside = jnp.pad(u, 1), (slice(1, -1),) * u.ndim
    shifts = (
        p[(*inside[:axis], side, *inside[axis + 1 :])]
        for axis in range(u.ndim)
        for side in (slice(2, None), slice(None, -2))
    )
    return (sum(shifts) - 2 * u.ndim * u) * (len(u) + 1) ** 2


def _bumps(shape: tuple[int, ...]) -> np.ndarray:
    points = np.meshgrid(*(np.linspace(0, 1, n + 2)[1:-1] for n in shape), indexing="ij")
    return np.prod([np.sin(3 * np.pi * t) * np.exp(-t) for t in points], 0) + points[0] / 4


def allen_cahn(shape: tuple[int, ...], time_step: float = 0.5) -> Problem:
    """An implicit Euler step of u' = 0.01 Δu + u - u³."""

    def equation(u: Array, before: Array) -> Array:
        return u - before - time_step * (0.01 * _laplacian(u) + u - u**3)

    return Problem(equation, _bumps(shape), (_bumps(shape),))


def conduction(shape: tuple[int, ...], time_step: float = 0.01) -> Problem:
    """An implicit Euler step of u' = Δ(u + u³), whose Jacobian is not symmetric."""

    def equation(u: Array, before: Array) -> Array:
        return u - before - time_step * _laplacian(u + u**3)

    return Problem(equation, _bumps(shape), (_bumps(shape),))


def economy(goods: int = 20, traders: int = 10, seed: int = 0) -> Problem:
    """Excess demand under constant elasticities, in log prices. The last good costs 1."""
    rng = np.random.default_rng(seed)
    tastes, stocks = rng.lognormal(size=(2, traders, goods))
    elasticities = rng.uniform(0.5, 2, (traders, 1))

    def excess(log_prices: Array) -> Array:
        logs = jnp.append(log_prices, 0)
        shares = jax.nn.softmax(np.log(tastes) + (1 - elasticities) * logs)
        demand = (stocks @ jnp.exp(logs)) @ shares / jnp.exp(logs)
        return (demand - stocks.sum(0))[:-1]

    return Problem(excess, np.zeros(goods - 1))
