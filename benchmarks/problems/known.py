"""Random problems whose answers are known, and which are made to mislead a stopping rule.

They are slow or steep, start next to the answer or far from it, and sit on constants.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.random import Generator


class Draw(NamedTuple):
    """One problem. If it is split into two leaves, the second is multiplied by `unit`."""

    shape: Any  # An index into BOWLS, SLOPES, BENDS or ROOTLESS.
    matrix: Any
    answer: Any
    x0: Any
    unit: Any = 1.0
    factor: Any = 1.0  # It scales an objective, or each equation.
    offset: Any = 0.0  # It shifts an objective.


BOWLS = [
    lambda z: z * z / 2,
    lambda z: jnp.logaddexp(z, -z) - jnp.log(2.0),
    lambda z: z**4,
    lambda z: jnp.expm1(z) - z,
    lambda z: z * z / (jnp.sqrt(1 + z * z) + 1),
    lambda z: z * z + z**6,
]
QUARTIC, _EXPONENTIAL = 2, 3

# None of these has a minimum.
SLOPES = [
    lambda x: -jnp.log1p(x @ x),
    lambda x: 1 / (1 + x @ x),
    lambda x: jnp.exp(-x).sum(),
    lambda x: x.sum(),
    lambda x: -x @ x,
    lambda x: jnp.logaddexp(0, -x).sum(),
    lambda x: -jnp.sqrt(1 + x @ x),
    lambda x: jnp.exp(-x @ x),
    lambda x: (1 + x @ x) ** -0.25,
    lambda x: x[0] + x[1] ** 2,
]

# The residual of a map, from its linear part and the error. Two of them are bounded.
BENDS = [
    lambda linear, _: linear,
    lambda linear, _: jnp.tanh(linear),
    lambda linear, error: linear / jnp.sqrt(1 + error @ error),
]

# None of these has a root. Several underflow to 0, or round to it.
ROOTLESS = [
    lambda t: t * t + 1,
    lambda t: jnp.exp(-t),
    lambda t: 1 / (1 + t * t),
    lambda t: jnp.exp(-t * t),
    lambda t: 1 - jnp.tanh(t),
    lambda t: 1 + 0 * t,
    lambda t: 1 / t,
]


def bowl(x: Array, p: Draw) -> Array:
    return p.factor * (
        p.offset + lax.switch(p.shape, BOWLS, p.matrix @ (x - p.answer)).sum()
    )


def slope(x: Array, p: Draw) -> Array:
    return p.factor * lax.switch(p.shape, SLOPES, x)


def equations(x: Array, p: Draw) -> Array:
    error = x - p.answer
    return p.factor * lax.switch(p.shape, BENDS, p.matrix @ error, error)


def step(x: Array, p: Draw) -> Array:
    return x - equations(x, p)


def inconsistent(x: Array, p: Draw) -> Array:
    """All equations can be met but the last."""
    last = lax.switch(p.shape, ROOTLESS, x[-1])
    return p.factor * jnp.append(p.matrix @ x[:-1] - 1, last)


def _rotation(rng: Generator, size: int) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(size, size)))[0]


def _decade(rng: Generator, *powers: float) -> float:
    return 10.0 ** rng.choice(powers)


def draw_bowl(rng: Generator, size: int = 6) -> Draw:
    """The Hessian of a quadratic one has a condition number of up to 1e4."""
    shape, rotation = rng.integers(len(BOWLS)), _rotation(rng, size)
    matrix = rotation * np.logspace(0, -rng.choice([0, 0.5, 1, 2]), size)[:, None]
    answer = rng.normal(size=size) * rng.choice([0, 1, 1, 100])
    distance = _decade(rng, -6, -3, 0, 0, 1, 3)
    if shape == _EXPONENTIAL:
        distance = min(distance, 10)
    x0 = answer + distance * rng.normal(size=size)
    factor, offset = _decade(rng, -6, 0, 0, 6), rng.choice([0, 0, 1.0, 100])
    return Draw(shape, matrix, answer, x0, _decade(rng, -6, -3, 0, 3), factor, offset)


def draw_bowl_with_zeros(rng: Generator) -> Draw:
    """The second half of the answer is zero, and may start there."""
    p, kept = draw_bowl(rng), np.repeat([1, 0], 3)
    offsets = (p.x0 - p.answer) * np.maximum(kept, rng.integers(2))
    return p._replace(answer=p.answer * kept, x0=p.answer * kept + offsets, unit=1.0)


def draw_slope(rng: Generator) -> Draw:
    shape, factor = rng.integers(len(SLOPES)), _decade(rng, -4, 0, 4)
    return Draw(shape, None, np.full(2, np.nan), rng.normal(size=2), factor=factor)


def draw_map(rng: Generator, size: int = 6) -> Draw:
    """A symmetric map, a spiral or a skewed one. Its rate is between 0.5 and 0.9999."""
    gap, rotation = _decade(rng, -0.3, -1, -2, -3, -4), _rotation(rng, size)
    rates = 1 - np.geomspace(gap, 1, size) * rng.choice([1, 1.5])
    symmetric = rotation * rates @ rotation.T
    skew = np.eye(size) + rng.normal(size=(size, size)) / (2 * size**0.5)
    jacobians = symmetric, (1 - gap) * rotation, skew @ symmetric @ np.linalg.inv(skew)
    matrix = np.eye(size) - jacobians[rng.choice([0, 0, 1, 2])]
    answer = rng.normal(size=size) * rng.choice([0, 1, 1, 1e3]) + rng.choice([0, 0, 0, 100])
    x0 = answer + _decade(rng, -5, -2, 0, 0, 1, 3) * rng.normal(size=size)
    unit = _decade(rng, -14, -9, -6, -3, 0, 4)
    return Draw(rng.integers(len(BENDS)), matrix, answer, x0, unit)


def draw_two_maps(rng: Generator) -> Draw:
    """Each half has a rate of its own, and the first may drive the second."""
    first, second = (draw_map(rng, 3).matrix for _ in range(2))
    coupling = rng.choice([0, 0.1]) * rng.normal(size=(3, 3))
    matrix = np.block([[first, 0 * first], [coupling, second]])
    return draw_map(rng)._replace(matrix=matrix)


def draw_equations(rng: Generator, size: int = 6, decades: float = 0) -> Draw:
    """The residual of a map, in any unit. Those of its rows differ by up to `decades`."""
    unit = rng.choice([-1, 1]) * _decade(rng, -7, 0, 7)
    rows = 10 ** (rng.uniform(0, decades) * rng.uniform(size=size))
    return draw_map(rng, size)._replace(factor=unit * rows)


def draw_inconsistent(rng: Generator, size: int = 3) -> Draw:
    matrix = 2 * np.eye(size - 1) + rng.normal(size=(size - 1, size - 1)) / size
    factor = np.append(np.ones(size - 1), 10 ** rng.uniform(-6, 1))
    shape, x0 = rng.integers(len(ROOTLESS)), rng.normal(size=size)
    return Draw(shape, matrix, np.full(size, np.nan), x0, factor=factor)
