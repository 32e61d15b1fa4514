"""Cheap maps on a large grid. Each entry of a table takes the length of its side."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.maps import neighbour_sum
from benchmarks.problems.objectives import Problem

RTOL = 1e-6


def _neighbours(u: Array, mode: str = "constant") -> list[Array]:
    """North, south, west and east."""
    p, inner = jnp.pad(u, 1, mode), slice(1, -1)
    return [p[:-2, inner], p[2:, inner], p[inner, :-2], p[inner, 2:]]


def _coordinates(n: int) -> np.ndarray:
    return (1 + np.indices((n, n))) / (n + 1)


def _from_zero(step: Callable[..., Array], n: int, *args: np.ndarray) -> Problem:
    return Problem(step, np.zeros((n, n)), args, RTOL)


def bratu(n: int) -> Problem:
    """Jacobi's method for -Δu = 6 exp(u)."""
    return _from_zero(lambda u: (neighbour_sum(u) + 6 * jnp.exp(u) / (n + 1) ** 2) / 4, n)


def swirl(n: int) -> Problem:
    """Jacobi's method for diffusion in a circling flow, whose eigenvalues are complex."""

    def step(u: Array, down: Array, right: Array) -> Array:
        north, south, west, east = _neighbours(u)
        carried = down * (north - south) + right * (west - east)
        return (north + south + west + east + carried + (n + 1) ** -2) / 4

    x, y = _coordinates(n)
    speed = 100 / (n + 1)
    flow = speed * (2 * y - 1) * x * (1 - x), -speed * (2 * x - 1) * y * (1 - y)
    return _from_zero(step, n, *flow)


def obstacle(n: int) -> Problem:
    """A membrane stretched over a dome."""
    dome = 0.2 - 3 * ((_coordinates(n) - 0.5) ** 2).sum(0)
    return _from_zero(lambda u, dome: jnp.maximum(neighbour_sum(u) / 4, dome), n, dome)


def ising(n: int) -> Problem:
    """The mean field of a magnet at its critical temperature."""
    field = 1e-3 * np.random.default_rng(0).normal(size=(n, n))
    return _from_zero(lambda m, field: jnp.tanh(neighbour_sum(m) / 4 + field), n, field)


def values(n: int) -> Problem:
    """Value iteration, for a walker who chooses one move in five."""

    def step(v: Array, reward: Array) -> Array:
        a, b, c, d = _neighbours(v, "edge")
        best = jnp.maximum(jnp.maximum(a, b), jnp.maximum(c, d))
        return reward + 0.999 * (0.2 * (a + b + c + d) + 0.2 * best)

    x, y = _coordinates(n)
    return _from_zero(step, n, np.sin(7 * x) * np.cos(5 * y))


def links(n: int) -> Problem:
    """PageRank on a random graph with two links into each page."""

    def step(rank: Array, sources: Array, jump: Array) -> Array:
        return 0.891 * rank[sources[0]] + 0.099 * rank[sources[1]] + jump

    rng = np.random.default_rng(0)
    sources = rng.permuted(np.tile(np.arange(n * n), (2, 1)), axis=1)
    return Problem(step, np.zeros(n * n), (sources, rng.random(n * n)), RTOL)


def inpainting(n: int) -> Problem:
    """Smooth filling between a few known pixels, from a grey picture."""

    def step(u: Array, known: Array, picture: Array) -> Array:
        return jnp.where(known, picture, sum(_neighbours(u, "edge")) / 4)

    x, y = _coordinates(n)
    known = np.random.default_rng(0).random((n, n)) < 0.002
    return Problem(step, np.full((n, n), 0.5), (known, np.sin(9 * x * y)), RTOL)


def dual_denoising(n: int) -> Problem:
    """Projected gradient steps on the dual of a smoothed total variation, in two leaves."""

    def step(p: tuple[Array, Array], noisy: Array) -> tuple[Array, ...]:
        u = noisy + sum(q - jnp.roll(q, 1, axis) for axis, q in enumerate(p))
        moved = (0.999 * q + (jnp.roll(u, -1, axis) - u) / 8 for axis, q in enumerate(p))
        return tuple(jnp.clip(q, -0.3, 0.3) for q in moved)

    x, y = _coordinates(n)
    noisy = (x + y * y < 0.8) + 0.2 * np.random.default_rng(0).normal(size=(n, n))
    return Problem(step, (np.zeros((n, n)),) * 2, (noisy,), RTOL)


def damped_wave(n: int) -> Problem:
    """Jacobi's method for a Helmholtz equation with losses, in complex numbers."""
    source = np.exp(-200 * ((_coordinates(n) - 0.4) ** 2).sum(0))

    def step(u: Array, source: Array) -> Array:
        return (neighbour_sum(u) + source) / (4 + (5 + 100j) / n**2)

    return Problem(step, np.zeros((n, n), complex), (source,), RTOL)


def queues(n: int) -> Problem:
    """The power method for the lengths of two queues, whose long tails are tiny."""

    def step(p: Array) -> Array:
        north, south, west, east = _neighbours(p)
        moved = 0.2 * (north + west) + 0.22 * (south + east)
        return moved + stays * p

    leaves = np.zeros((n, n))
    leaves[:-1] += 0.2
    leaves[1:] += 0.22
    stays = 1 - leaves - leaves.T
    return Problem(step, np.full((n, n), n**-2.0), (), RTOL)


def red_black(n: int) -> Problem:
    """Gauss-Seidel's method for Poisson's equation with a rough source."""
    is_red = np.indices((n, n)).sum(0) % 2 == 0

    def step(u: Array, is_red: Array, source: Array) -> Array:
        u = jnp.where(is_red, (neighbour_sum(u) + source) / 4, u)
        return jnp.where(is_red, u, (neighbour_sum(u) + source) / 4)

    return _from_zero(step, n, is_red, np.random.default_rng(0).normal(size=(n, n)))


def eikonal(n: int) -> Problem:
    """Soft shortest paths to one corner. The answer spreads as a front."""

    def step(t: Array, cost: Array) -> Array:
        a, b, c, d = _neighbours(t, "edge")
        nearest = jnp.minimum(jnp.minimum(a, b), jnp.minimum(c, d))
        return (cost + 0.1 * nearest + 0.225 * (a + b + c + d)) * (cost > 0)

    cost = 1 + np.random.default_rng(0).random((n, n))
    cost[:2, :2] = 0
    return _from_zero(step, n, cost)


MAPS = {f.__name__: f for f in (bratu, swirl, obstacle, ising, values, links)}
FURTHER = {
    f.__name__.replace("_", " "): f
    for f in (inpainting, dual_denoising, damped_wave, queues, red_black, eikonal)
}
